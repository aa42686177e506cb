//! An admin's session, kept on disk between commands.

use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use wavry_client::Home;
use wavry_link::MasterUrl;
use wavry_protocol::Secret;
use wavry_service::files;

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
    pub(super) fn keep(&self, answer: &Value) -> Result<Value> {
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
