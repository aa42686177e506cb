//! The passphrase of the device's key: from `WAVRY_PASSPHRASE_FILE`, else from the terminal.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use wavry_client::{Error, Home};
use wavry_protocol::Secret;
use wavry_service::files;

use crate::prompt::Prompt;

const VARIABLE: &str = "WAVRY_PASSPHRASE_FILE";

/// The device's folder, with the passphrase if its key has one.
pub(crate) fn home() -> Result<Home, Error> {
    let home = Home::locate()?;
    if !home.is_encrypted()? {
        return Ok(home);
    }
    let passphrase =
        from_file().unwrap_or_else(|| ask("Enter the passphrase of this device's key: "));
    Ok(home.with_passphrase(passphrase.map_err(|error| Error::Files(format!("{error:#}")))?))
}

/// A passphrase for a key that has none yet.
pub(crate) fn choose() -> Result<Secret> {
    from_file().unwrap_or_else(typed_twice)
}

/// `wavry account passphrase`. Returns what to tell the user.
pub(crate) fn change(remove: bool, prompt: Prompt) -> Result<&'static str> {
    let home = home()?;
    // So that a wrong passphrase is named before the next is asked for.
    home.saved_device()?.ok_or(Error::NotLoggedIn)?;
    if remove {
        home.change_passphrase(None)?;
        return Ok("This device's key has no passphrase now.");
    }
    let new = if prompt.password_stdin { prompt.secret("new passphrase") } else { typed_twice() };
    // The space around one in a file does not count, so it counts nowhere.
    home.change_passphrase(Some(trimmed(&new?)?))?;
    Ok(
        "This device's key is encrypted. Commands ask for the passphrase, or read the file that WAVRY_PASSPHRASE_FILE names.",
    )
}

fn from_file() -> Option<Result<Secret>> {
    let path = std::env::var_os(VARIABLE).filter(|path| !path.is_empty())?;
    Some(files::read_secret(Path::new(&path)).context(VARIABLE))
}

fn typed_twice() -> Result<Secret> {
    let passphrase = ask("Choose a passphrase for this device's key: ")?;
    ensure!(ask("Enter it again: ")? == passphrase, "the two passphrases differ");
    Ok(passphrase)
}

fn ask(question: &str) -> Result<Secret> {
    let typed = rpassword::prompt_password(question).with_context(|| {
        format!("cannot ask for the key's passphrase; in a script, name a file in {VARIABLE}")
    })?;
    trimmed(&typed.into())
}

fn trimmed(passphrase: &Secret) -> Result<Secret> {
    let text = passphrase.expose().trim();
    ensure!(!text.is_empty(), "the passphrase is empty");
    Ok(text.into())
}
