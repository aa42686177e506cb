//! The text that people choose, checked and put in one form.

use wavry_protocol::is_deceptive;

use crate::base::error::ApiError;

const MAX_EMAIL_BYTES: usize = 254;

/// An email address in lower case.
pub(crate) fn email(text: &str) -> Result<String, ApiError> {
    let email = text.trim().to_lowercase();
    let whole = email.split_once('@').is_some_and(|(user, domain)| {
        !user.is_empty() && !domain.is_empty() && !domain.contains('@')
    });
    if !whole
        || email.len() > MAX_EMAIL_BYTES
        || email.contains(|c| is_deceptive(c) || c.is_whitespace())
    {
        return Err(ApiError::new(
            400,
            "invalid_email",
            "expected an address like name@example.com",
        ));
    }
    Ok(email)
}

/// ASCII only, since other users see it and must not be misled by a letter that looks like another.
pub(crate) fn username(text: &str) -> Result<&str, ApiError> {
    let name = text.trim();
    if !is_word(name, 32, "._-") || !name.starts_with(|c: char| c.is_ascii_alphanumeric()) {
        let rule = "a username is 1 to 32 letters, digits, dots, hyphens and underscores, \
                    and begins with a letter or digit";
        return Err(ApiError::new(400, "invalid_username", rule));
    }
    Ok(name)
}

pub(crate) fn device(text: &str) -> Result<&str, ApiError> {
    let rule = "a device's name is 1 to 128 printable characters";
    printable(text, 128).ok_or(ApiError::new(400, "invalid_device_name", rule))
}

pub(crate) fn host(text: &str) -> Result<&str, ApiError> {
    let rule = "a host's name is 1 to 64 printable characters, with no `/`";
    printable(text, 64)
        // It is listed in lower case, which can be longer, and must be usable as listed.
        .filter(|name| !name.contains('/') && name.to_lowercase().chars().count() <= 64)
        .ok_or(ApiError::new(400, "invalid_host_name", rule))
}

/// `name` or `owner/name`, as the owner's username and the name in lower case.
pub(crate) fn host_path(text: &str) -> Result<(Option<&str>, String), ApiError> {
    let (owner, name) = match text.split_once('/') {
        Some((owner, name)) => (Some(username(owner)?), name),
        None => (None, text),
    };
    Ok((owner, host(name)?.to_lowercase()))
}

pub(crate) fn canary(text: &str) -> Result<&str, ApiError> {
    let rule = "a canary's name is 1 to 128 printable characters";
    printable(text, 128).ok_or(ApiError::new(400, "invalid_canary_name", rule))
}

/// Why an admin did something.
pub(crate) fn reason(text: &str) -> Result<&str, ApiError> {
    let rule = "a reason is 1 to 500 printable characters";
    printable(text, 500).ok_or(ApiError::new(400, "invalid_reason", rule))
}

/// Whether `text` is 1 to `max` ASCII letters, digits and `marks`.
pub(crate) fn is_word(text: &str, max: usize, marks: &str) -> bool {
    (1..=max).contains(&text.len())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || marks.contains(c))
}

fn printable(text: &str, max: usize) -> Option<&str> {
    let text = text.trim();
    ((1..=max).contains(&text.chars().count()) && !text.contains(is_deceptive)).then_some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_email_has_one_form() {
        assert_eq!(email(" Ada@Example.COM\r\n").unwrap(), "ada@example.com");
        let long = format!("{}@b", "a".repeat(253));
        for bad in ["", "ada", "@b", "a@", "a@b@c", "a b@c", "a\0@b", &long] {
            assert!(email(bad).is_err(), "{bad:?}");
        }
    }

    #[test]
    fn a_name_cannot_hide_or_move_text() {
        assert_eq!(host(" Büro PC ").unwrap(), "Büro PC");
        for bad in ["", " ", "a\nb", "a\u{1b}[2J", "a\u{202e}b", &"x".repeat(129)] {
            assert!(host(bad).is_err() && device(bad).is_err() && username(bad).is_err());
        }
        assert!(username("\u{430}da").is_err() && username("-ada").is_err());
    }
}
