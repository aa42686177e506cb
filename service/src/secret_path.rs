//! Paths that name secrets. People give the secret itself by mistake, so such a path is never
//! printed unless it is plainly a path, and no file is named after a key.

use std::borrow::Cow;
use std::path::{Component, Path};

use anyhow::{Result, ensure};

const EXTENSIONS: [&str; 12] = [
    "key",
    "token",
    "pem",
    "crt",
    "password",
    "passphrase",
    "pin",
    "secret",
    "txt",
    "json",
    "toml",
    "env",
];
/// 128 bits in hexadecimal.
const LEAST_HEX: usize = 32;
/// A little under 256 bits in base64.
const LEAST_BASE64: usize = 40;

/// Refuses a path that is a key or a token, and no file. `what` is the setting or argument.
pub fn check(what: &str, path: &Path) -> Result<()> {
    ensure!(
        !is_key_shaped(path) || path.symlink_metadata().is_ok(),
        "{what} takes a file's path, and was given what looks like the secret itself; save the \
         secret in a file, and name that"
    );
    Ok(())
}

/// What to call the file in a message.
pub fn shown(path: &Path) -> Cow<'_, str> {
    let is_plain =
        path.symlink_metadata().is_ok() || has_extension(path) || starts_in_a_folder(path);
    match is_plain && !is_key_shaped(path) {
        true => path.to_string_lossy(),
        false => "the secret's file (its name is not shown, as it may be the secret itself)".into(),
    }
}

/// Whether `text` has the form of a key or a token. A password has no form to go by.
pub fn looks_like_a_key(text: &str) -> bool {
    let text = text.trim().trim_matches(['"', '\'']);
    let is_hex = |part: &str| {
        let digits = part.trim_start_matches("0x").replace([' ', '\n', ':'], "");
        digits.len() >= LEAST_HEX && digits.bytes().all(|b| b.is_ascii_hexdigit())
    };
    let is_base64 = |part: &str| {
        let part = part.replace(['\r', '\n'], "");
        part.len() >= LEAST_BASE64
            && part.bytes().all(|b| b.is_ascii_alphanumeric() || b"+/=-_".contains(&b))
            && part.bytes().any(|b| b.is_ascii_uppercase())
            && part.bytes().any(|b| b.is_ascii_lowercase())
    };
    text.contains("-----BEGIN ")
        || text.starts_with('{') && text.ends_with('}')
        || ["wavry-storage-v1.", "wavry-root-v1."].iter().any(|prefix| text.starts_with(prefix))
        || text.split('.').any(|part| is_hex(part) || is_base64(part))
}

/// Whether the path, or the file's name in it, looks like a key.
pub fn is_key_shaped(path: &Path) -> bool {
    // A folder may well be named by a hash, and base64 may hold slashes.
    let name = path.file_name().filter(|_| starts_in_a_folder(path)).unwrap_or(path.as_os_str());
    !has_extension(path) && looks_like_a_key(&name.to_string_lossy())
}

fn has_extension(path: &Path) -> bool {
    path.extension().is_some_and(|it| EXTENSIONS.iter().any(|known| it == *known))
}

fn starts_in_a_folder(path: &Path) -> bool {
    let folders = path.ancestors().skip(1);
    let mut named = folders.filter(|it| it.components().any(|part| part != Component::RootDir));
    named.any(Path::is_dir)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_refused_and_not_shown_however_it_is_written() {
        let hex = "5a".repeat(32);
        for text in [
            hex.clone(),
            hex[1..].to_uppercase(),
            format!(" '0x{hex}'\n"),
            format!("/tmp/{hex}"),
            format!("wavry-storage-v1.{hex}"),
            ["5a"; 32].join(" "),
            "/q83vEjRWeJCrze8S/FZ4kKvN7xI0Vni+q83vEjRWeJA=".into(),
            "-----BEGIN PRIVATE KEY-----\nMC4C/AQ\n-----END PRIVATE KEY-----\n".into(),
            "MC4CAQAwBQYDK2VwBCIEIq83vEjR\nWeJCrze8SFZ4kKvN7xI0Vni".into(),
            r#"{"version":1,"release_key":"a"}"#.into(),
        ] {
            assert!(check("it", Path::new(&text)).is_err(), "{text}");
            assert!(shown(Path::new(&text)).contains("not shown"), "{text}");
        }
    }

    #[test]
    fn a_password_is_not_shown() {
        for text in ["hunter2", "correct horse", "p@ss/word.1", "/hunter2", "123456"] {
            assert!(shown(Path::new(text)).contains("not shown"), "{text}");
        }
    }

    #[test]
    fn a_path_is_taken_and_shown_whether_or_not_its_file_exists() {
        let hex = "5a".repeat(32);
        for text in [
            "storage.key".into(),
            "./pin".into(),
            "/tmp/SomeLongFolderThatIsNotThere/AndAnotherOne/storage_key".into(),
            format!("/tmp/{hex}/storage"),
            format!("/tmp/storage-{hex}"),
            format!("{hex}.key"),
        ] {
            check("it", Path::new(&text)).unwrap();
            assert_eq!(shown(Path::new(&text)), text);
        }
    }
}
