//! The few messages of PostgreSQL's protocol that the bridge reads or writes.

use subtle::ConstantTimeEq;

/// Its length, and the code 1234.5679.
pub(super) const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];
/// A pool tries again after this SQLSTATE.
pub(super) const CANNOT_CONNECT_NOW: &str = "57P03";
pub(super) const CONNECTION_FAILURE: &str = "08006";

/// The `StartupMessage` for the server, given the `body` of sqlx's. It is `None` unless that has
/// `ticket` as its application's name.
pub(super) fn rewrite(
    body: &[u8],
    ticket: &str,
    application_name: Option<&str>,
) -> Option<Vec<u8>> {
    let (version, parameters) = body.split_at_checked(4)?;
    let mut texts = parameters.split(|&byte| byte == 0);
    let (mut body, mut admitted) = (version.to_vec(), false);
    while let Some(name) = texts.next().filter(|name| !name.is_empty()) {
        let value = texts.next()?;
        let value = match name {
            b"application_name" => {
                admitted = value.ct_eq(ticket.as_bytes()).into();
                application_name.map(str::as_bytes)
            }
            // PgBouncer refuses it, and no column holds a float.
            b"extra_float_digits" => None,
            _ => Some(value),
        };
        body.extend(value.map(|value| [name, b"\0", value, b"\0"].concat()).unwrap_or_default());
    }
    body.push(0);
    admitted.then(|| with_length(&body))
}

/// A fatal `ErrorResponse`.
pub(super) fn error(sqlstate: &str, text: &str) -> Vec<u8> {
    let fields = format!("SFATAL\0VFATAL\0C{sqlstate}\0M{}\0\0", text.replace('\0', ""));
    [&b"E"[..], &with_length(fields.as_bytes())].concat()
}

fn with_length(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    const BODY: &[u8] = b"\0\x03\0\0user\0ada\0extra_float_digits\x002\0application_name\0key\0\0";

    #[test]
    fn the_server_gets_neither_the_ticket_nor_what_a_pooler_refuses() {
        assert_eq!(rewrite(BODY, "key", None).unwrap(), b"\0\0\0\x12\0\x03\0\0user\0ada\0\0");
        assert!(
            rewrite(BODY, "key", Some("w")).unwrap().ends_with(b"ada\0application_name\0w\0\0")
        );
    }

    #[test]
    fn nothing_passes_without_the_whole_ticket() {
        assert_eq!(rewrite(BODY, "kez", None), None);
        assert!((0..BODY.len() - 2).all(|len| rewrite(&BODY[..len], "key", None).is_none()));
    }
}
