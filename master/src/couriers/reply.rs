//! Quoting a mail server's reply, which may repeat whatever the server was sent.

use wavry_protocol::printable;

const MAX_REPLY_CHARS: usize = 400;
const HIDDEN: &str = "…";
/// A run of letters and digits this long is no word, and may be an encoding of a secret.
const LONG: usize = 20;
/// Shorter runs, such as a status's numbers, are too common to be a leak.
const SHORT: usize = 4;

/// `reply` on one line, without addresses, `secrets`, or the codes and tokens in `message`.
pub(super) fn redact(reply: &str, to: &str, message: &str, secrets: &[&str]) -> String {
    let reply =
        secrets.iter().fold(reply.to_owned(), |reply, secret| reply.replace(secret, HIDDEN));
    let user = to.rsplit_once('@').map_or(to, |(user, _)| user).to_lowercase();
    let is_secret = |run: &str| {
        let is_word = run.chars().skip(1).all(|c| c.is_ascii_lowercase());
        run.len() >= LONG || (run.len() >= SHORT && !is_word && message.contains(run))
    };
    let is_private = |word: &str| {
        let bare = |text: &str| text.trim_matches(|c: char| !c.is_alphanumeric()).to_lowercase();
        word.contains('@')
            || word.contains("%40")
            || word.split(['/', '=', ':']).any(|part| bare(part) == bare(&user))
            || word.split(|c: char| !c.is_ascii_alphanumeric()).any(is_secret)
    };
    let words: Vec<_> =
        reply.split_whitespace().map(|word| if is_private(word) { HIDDEN } else { word }).collect();
    // In an error, a semicolon begins the advice.
    let line = words.join(" ").replace(';', ",");
    printable(&line.chars().take(MAX_REPLY_CHARS).collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reason_stays_and_whatever_the_server_was_told_goes() {
        let message = "01234567 is your Wavry code. https://a.example/recover#Zm9v-YmFyQmF6_x1";
        let quote = |reply: &str| redact(reply, "Ada.L@example.com", message, &["pass word"]);
        let reason = "5.7.1 Your code is spam, see https://help.example/mail/?p=BadHelo";
        assert_eq!(quote(reason), reason);
        for (reply, quoted) in [
            ("5.1.1 <ada.l@example.com>: no such user", "5.1.1 … no such user"),
            ("user \"ADA.L\" unknown in /var/mail/ada.l", "user … unknown in …"),
            ("rejected: \"01234567 is your\"", "rejected: … is your\""),
            ("bad link recover#Zm9v-YmFy=\r\nQmF6_x1", "bad link … …"),
            ("pass word is wrong; AGFkYQBwYXNzIHdvcmQAYWRh", "… is wrong, …"),
            ("a\u{1b}[2J\nb", "a\u{fffd}[2J b"),
        ] {
            assert_eq!(quote(reply), quoted);
        }
        assert_eq!(quote(&"no ".repeat(1000)).len(), MAX_REPLY_CHARS);
    }
}
