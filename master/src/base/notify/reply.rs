//! Quoting a mail server's reply, which may repeat whatever the server was sent.

use wavry_protocol::printable;

const MAX_REPLY_CHARS: usize = 400;
const HIDDEN: &str = "…";
/// A run of letters and digits this long is no word, and may be an encoding of a secret.
const LONG: usize = 20;
/// Shorter runs, such as a status's numbers, are too common to be a leak.
const SHORT: usize = 4;

/// What a reply must not repeat.
pub(super) struct Private<'a> {
    /// The recipient, and the name under which the master logs in.
    pub(super) users: &'a [&'a str],
    /// Its codes and tokens are private.
    pub(super) message: &'a str,
    pub(super) secrets: &'a [&'a str],
    /// The mail server's name.
    pub(super) host: &'a str,
}

/// A reply on one line, with no IP or mail address and nothing private.
pub(super) struct Quote {
    pub(super) logged: String,
    /// For the caller, and so with no host's name either.
    pub(super) told: String,
}

pub(super) fn redact(reply: &str, private: &Private<'_>) -> Quote {
    let Private { users, message, secrets, host } = private;
    let reply =
        secrets.iter().fold(reply.to_owned(), |reply, secret| reply.replace(secret, HIDDEN));
    let users = users.iter().map(|user| user.rsplit_once('@').map_or(*user, |(name, _)| name));
    let users: Vec<_> = users.flat_map(str::split_whitespace).collect();
    let is_secret = |run: &str| {
        let is_word = run.chars().skip(1).all(|c| c.is_ascii_lowercase());
        run.len() >= LONG || (run.len() >= SHORT && !is_word && message.contains(run))
    };
    let is_private = |word: &str| {
        word.contains('@')
            || word.contains("%40")
            || has_ip_address(word)
            || users.iter().any(|user| mentions(word, user))
            || word.split(|c: char| !c.is_ascii_alphanumeric()).any(is_secret)
    };
    let without = |hides: &dyn Fn(&str) -> bool| {
        let words = reply.split_whitespace().map(|word| if hides(word) { HIDDEN } else { word });
        // In an error, a semicolon begins the advice.
        let line = words.collect::<Vec<_>>().join(" ").replace(';', ",");
        printable(&line.chars().take(MAX_REPLY_CHARS).collect::<String>())
    };
    Quote {
        logged: without(&is_private),
        told: without(&|word| is_private(word) || has_domain(word) || mentions(word, host)),
    }
}

/// Whether `word` has `name` in it, in any case, and not as part of a longer name.
fn mentions(word: &str, name: &str) -> bool {
    let (word, name) = (word.to_lowercase(), name.to_lowercase());
    word.match_indices(&name).any(|(at, _)| {
        !word[..at].ends_with(char::is_alphanumeric)
            && !word[at + name.len()..].starts_with(char::is_alphanumeric)
    })
}

/// A status such as 5.7.1 has too few numbers to be one, and a time too few colons.
fn has_ip_address(word: &str) -> bool {
    let numbers = |run: &str| run.split('.').filter(|it| !it.is_empty()).count();
    word.split(|c: char| !c.is_ascii_digit() && c != '.').any(|run| numbers(run) >= 4)
        || word
            .split(|c: char| !c.is_ascii_hexdigit() && c != ':')
            .any(|run| run.contains("::") || run.matches(':').count() >= 7)
}

/// Whether a dot joins a label to one that could end a domain's name.
fn has_domain(word: &str) -> bool {
    word.match_indices('.').any(|(at, _)| {
        let mut after = word[at + 1..].chars();
        word[..at].ends_with(char::is_alphanumeric)
            && after.next().is_some_and(char::is_alphabetic)
            && after.next().is_some_and(char::is_alphanumeric)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reason_stays_and_whatever_the_server_was_told_goes() {
        let message = "01234567 is your Wavry code. https://a.example/recover#Zm9v-YmFyQmF6_x1";
        let quote = |reply: &str| {
            let (users, secrets) = (&["Ada.L@example.com"], &["pass word"]);
            redact(reply, &Private { users, message, secrets, host: "hub" }).logged
        };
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

    #[test]
    fn the_caller_learns_nothing_of_the_masters_network_and_the_log_keeps_its_names() {
        let private = Private { users: &["corp\\wavry"], message: "", secrets: &[], host: "hub" };
        for (reply, logged, told) in [
            ("5.7.1 [10.0.0.7]:25 or 10.0.0.8.", "5.7.1 … or …", "5.7.1 … or …"),
            ("[IPv6:fd00::7] 1:2:3:4:5:6:7:8 at 12:30:45", "… … at 12:30:45", "… … at 12:30:45"),
            ("(CORP\\Wavry) may not, e.g. now", "… may not, e.g. now", "… may not, e.g. now"),
            ("<mx1.corp.internal>: no.", "<mx1.corp.internal>: no.", "… no."),
            ("Hub: no hubs", "Hub: no hubs", "… no hubs"),
        ] {
            let quote = redact(reply, &private);
            assert_eq!((&*quote.logged, &*quote.told), (logged, told));
        }
    }
}
