//! `wavry-master recover-admin`.

use std::path::PathBuf;

use anyhow::Result;

use super::open_master;
use crate::auth::admins;
use crate::base::settings::Settings;

pub(super) async fn recover(settings: Settings, name: &str, file: Option<PathBuf>) -> Result<()> {
    let file = file.unwrap_or(settings.folder()?.join(admins::TOKEN_FILE));
    let core = open_master(settings).await?;
    let expires_at = admins::recover(&core, name, &file).await;
    core.db.close().await;
    println!(
        "{} is a full admin with no second factor. Their only token is in {}, and lasts until {}.",
        name.trim(),
        file.display(),
        expires_at?
    );
    Ok(())
}
