//! Logging this device in: by its key if that will do, else by password.

use anyhow::{Context, Result};
use clap::Args;
use wavry_client::{Client, Credentials, Error, Home, MasterUrl};

use crate::passphrase;
use crate::step_up::CodePrompt;

#[derive(Args)]
#[group(skip)]
pub(crate) struct Options {
    /// The master's URL [default: that of this device's last login]
    #[arg(long, value_name = "URL", env = "WAVRY_MASTER")]
    master: Option<MasterUrl>,
    /// The account's email address [default: that of this device's last login]
    #[arg(long, env = "WAVRY_EMAIL")]
    email: Option<String>,
    #[command(flatten)]
    flags: CodePrompt,
    /// What to call this device, the first time [default: the machine's name]
    #[arg(long, value_name = "NAME")]
    device_name: Option<String>,
    /// Encrypt this device's key under a passphrase, typed or in WAVRY_PASSPHRASE_FILE
    #[arg(long)]
    encrypt_key: bool,
    /// Become a new device, with new keys; for a folder that was copied from another machine
    #[arg(long)]
    new_device: bool,
}

/// The login that is saved on this device.
pub(crate) fn saved() -> Result<Client> {
    Ok(Client::open(passphrase::home()?)?)
}

pub(crate) async fn run(options: Options) -> Result<Client> {
    let Options { master, email, flags, device_name, encrypt_key, new_device } = options;
    let prompt = flags.prompt;
    let known = Home::locate()?.last_account()?;
    let advice =
        "this device has not logged in before; run `wavry login --master URL --email EMAIL`";
    let master = master.or_else(|| Some(known.clone()?.0)).context(advice)?;
    let email = email.or_else(|| Some(known.clone()?.1)).context(advice)?;
    let is_same_user =
        |known: &(_, String)| known.1.trim().to_lowercase() == email.trim().to_lowercase();
    let last_url = known.filter(is_same_user).map(|known| known.0);

    let mut home = passphrase::home()?;
    // Opened now, so that a wrong passphrase is named before the password is asked for.
    let old = home.saved_device()?;
    if encrypt_key && !home.is_encrypted()? {
        home = home.change_passphrase(Some(passphrase::choose()?))?;
    }
    // A script that gives the password means it to be checked.
    let piped = prompt.password_stdin.then(|| prompt.secret("password"));
    if let Some(last_url) = last_url.filter(|_| !new_device && !matches!(piped, Some(Ok(_)))) {
        match Client::login_with_key_at(&master, home.clone()).await {
            Err(Error::NotLoggedIn) if last_url != master => eprintln!(
                "This device last logged in at {last_url}, and its key is enough only for the same master with the same pin. Give the password only if you trust {master}."
            ),
            Err(Error::NotLoggedIn) => {}
            Err(error) if error.code() == Some("device_revoked") => {}
            outcome => return Ok(outcome?),
        }
    }
    let password = piped.unwrap_or_else(|| prompt.secret("password"))?;
    let old_name = old.as_ref().filter(|_| !new_device).map(|device| device.name().to_owned());
    let name = device_name.or(old_name).unwrap_or_else(machine_name);
    // After a try that failed, the folder's key is the new one already.
    if new_device && let Some(copied) = home.last_device()?.or(old.map(|device| device.id())) {
        let file = home.retire_device(copied)?;
        if file.exists() {
            eprintln!(
                "This device gets new keys. The old ones are in {}; delete that file if another machine still uses them.",
                file.display()
            );
        }
    }
    let attempt = async |credentials: &Credentials| {
        Client::login_and_save(&master, credentials, home.clone(), &name).await
    };
    let credentials = Credentials::new(&email, password);
    let id = home.device(&name)?.id();
    let mut outcome = attempt(&credentials).await;
    if refused_with(&outcome, "device_revoked") {
        eprintln!(
            "This device was removed from the account, so it gets new keys. The old ones are in {}.",
            home.retire_device(id)?.display()
        );
        outcome = attempt(&credentials).await;
    }
    if refused_with(&outcome, "totp_required") {
        let send = async |factor| Client::send_login_code(&master, &credentials, factor).await;
        let code = flags.code(send).await?;
        outcome = attempt(&credentials.with_totp_code(code)).await;
    }
    Ok(outcome?)
}

fn refused_with(outcome: &Result<Client, Error>, code: &str) -> bool {
    outcome.as_ref().is_err_and(|error| error.code() == Some(code))
}

fn machine_name() -> String {
    let name: String =
        rustix::system::uname().nodename().to_string_lossy().chars().take(64).collect();
    if name.is_empty() { "device".into() } else { name }
}
