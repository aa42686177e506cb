//! `wavry-master recover-admin`.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::app::App;
use crate::db::Db;
use crate::{Clock, Settings, admin};

pub(super) async fn recover(settings: Settings, name: &str, file: Option<PathBuf>) -> Result<()> {
    // Otherwise a mistyped folder would become a new master, and this would seem to have worked.
    let default = Db::default_path(&settings)?;
    ensure!(
        settings.database_url.is_some() || default.exists(),
        "there is no database at {}; give --data-dir or --database-url",
        default.display()
    );
    let file = file.unwrap_or(settings.folder()?.join(admin::TOKEN_FILE));
    let app = App::open(settings, Clock::default()).await?;
    let expires_at = admin::recover(&app, name, &file).await;
    app.db.close().await;
    println!(
        "{} is a full admin with no second factor. Their only token is in {}, and lasts until {}.",
        name.trim(),
        file.display(),
        expires_at?
    );
    Ok(())
}
