//! The second factor's codes, and the session that one buys.

use std::io::{ErrorKind, IsTerminal};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use wavry_client::Home;
use wavry_link::MasterUrl;
use wavry_protocol::Secret;
use wavry_service::files;

use super::api::{Api, Fields, code};
use crate::prompt::Prompt;

/// The file for the session of one token at one master, if this user has a folder to keep it in.
pub(super) struct SavedSession(Option<PathBuf>);

impl SavedSession {
    pub(super) fn of(master: &MasterUrl, token: &Secret) -> Self {
        let hash = Sha256::new().chain_update(format!("{master}\n")).chain_update(token.expose());
        let name = format!("admin-{}.session", hex::encode(&hash.finalize()[..8]));
        Self(Home::locate().ok().map(|home| home.path().join(name)))
    }

    pub(super) fn load(&self) -> Option<Secret> {
        files::read_secret(self.0.as_ref()?).ok()
    }

    /// Keeps the session in `answer`, and returns what may be shown of it.
    fn keep(&self, answer: &Value) -> Result<Value> {
        let session = answer["session_token"].as_str().context("the master sent no session")?;
        let path =
            self.0.as_ref().context("there is nowhere to keep the session; set WAVRY_HOME")?;
        path.parent().into_iter().try_for_each(files::create_private_dir)?;
        files::write_private(path, session.as_bytes())?;
        Ok(json!({ "logged_in_until": answer["expires_at"] }))
    }

    pub(super) fn forget(&self) -> Result<()> {
        let Some(path) = &self.0 else { return Ok(()) };
        match std::fs::remove_file(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.with_context(|| format!("cannot remove {}", path.display())),
        }
    }
}

pub(super) async fn log_in(api: &mut Api, route: &str) -> Result<Value> {
    api.session = None;
    let answer = match api.call(route, Fields::new()).await {
        Err(error) if code(&error) == Some("totp_required") => api.call(route, ask()?).await?,
        answer => answer?,
    };
    api.saved.keep(&answer)
}

pub(super) async fn log_out(api: &mut Api, route: &str) -> Result<Value> {
    ensure!(api.session.is_some(), "you are not logged in with this token");
    match api.call(route, Fields::new()).await {
        // It had ended already.
        Err(_) if api.session.is_none() => Ok(Value::Null),
        answer => answer.and_then(|answer| api.saved.forget().map(|()| answer)),
    }
}

pub(super) async fn enable_code(api: &mut Api, route: &str) -> Result<Value> {
    let answer = api.call(route, ask()?).await?;
    api.saved.keep(&answer)
}

pub(super) async fn with_code(api: &mut Api, route: &str, mut fields: Fields) -> Result<Value> {
    match api.call(route, fields.clone()).await {
        // With no session a code would not help, and the refusal says to log in.
        Err(error) if code(&error) == Some("totp_required") && api.session.is_some() => {
            fields.extend(ask()?);
            api.call(route, fields).await
        }
        answer => answer,
    }
}

fn ask() -> Result<Fields> {
    let prompt = Prompt { password_stdin: !std::io::stdin().is_terminal() };
    let code = prompt.secret("second factor's code")?;
    Ok(Fields::from_iter([("totp_code".into(), code.expose().into())]))
}
