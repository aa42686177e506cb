//! Access that comes from the master's own machine: the first admin, and recovery.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use sqlx::{Row, query};
use tracing::{info, warn};
use wavry_protocol::{Secret, Timestamp};
use wavry_service::{files, secret_path};

use super::directory::{self, AdminProfile};
use super::role::Role;
use super::{second_factor, tokens};
use crate::base::clock::DAY;
use crate::base::db::Tx;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;

pub(crate) const FIRST_NAME: &str = "admin";
/// In the data folder.
pub(crate) const TOKEN_FILE: &str = "admin.token";
const NOTICE: Duration = Duration::from_secs(30 * DAY.as_secs());

/// Makes an admin if there is none, and leaves the token in `path`.
pub(crate) async fn make_first(core: &Core, path: &Path) -> Result<()> {
    let mut tx = core.db.write().await?;
    if query("SELECT id FROM admins LIMIT 1").fetch_optional(&mut *tx).await?.is_none() {
        let expires_at = grant(core, tx, FIRST_NAME, "admin_created", path).await?;
        info!(file = ?path, %expires_at, "wrote the first admin's token");
    }
    Ok(())
}

/// Makes `name` a full admin with no second factor and one token, which it leaves in `path`.
/// Returns when that token ends.
pub(crate) async fn recover(core: &Core, name: &str, path: &Path) -> Result<Timestamp> {
    secret_path::check("--out", path)?;
    let name = directory::name(name).context(directory::NAME_RULE)?;
    grant(core, core.db.write().await?, &name, "admin_recovered", path).await
}

async fn grant(
    core: &Core,
    mut tx: Tx,
    name: &str,
    event: &'static str,
    path: &Path,
) -> Result<Timestamp> {
    let now = core.clock.now();
    let id = match AdminProfile::find(&mut tx, name).await? {
        Some(admin) => admin.id,
        None => directory::insert(&mut tx, name, Role::Full, now).await?,
    };
    let promote = query("UPDATE admins SET role = $1 WHERE id = $2").bind(Role::Full.name());
    promote.bind(id.to_string()).execute(&mut *tx).await?;
    second_factor::remove(&mut tx, id).await?;
    // Whoever has found a lost token must not gain by the second factor's going.
    let lost = query("DELETE FROM admin_tokens WHERE admin_id = $1").bind(id.to_string());
    lost.execute(&mut *tx).await?;

    let note = Some("made on the master's machine");
    let new = tokens::issue(&mut tx, id, note, now, tokens::longest_life(&core.policy().settings))
        .await?;
    let detail = format!("name={name} role={} token={}", Role::Full.name(), new.id);
    Record::new(Class::Admin, event).about(id).detail(detail).write(&core.audit, &mut tx).await?;
    // The file comes first: a crash in between must not leave an admin whose token nobody has.
    let line = Secret::from(format!("{}\n", new.token.expose()));
    files::write_private(path, line.expose().as_bytes())?;
    tx.commit().await?;
    Ok(new.expires_at)
}

/// Logs, at start and then daily, each admin who is about to be locked out or has been.
pub(crate) async fn warn_of_expiry(core: Arc<Core>) {
    loop {
        if let Err(error) = warn_once(&core).await {
            warn!(%error, "cannot look for admins' tokens that are about to expire");
        }
        if !core.pause(DAY).await {
            return;
        }
    }
}

async fn warn_once(core: &Core) -> sqlx::Result<()> {
    let now = core.clock.now();
    let soon = now + NOTICE.min(tokens::longest_life(&core.policy().settings) / 4);
    let admins = query(
        "SELECT name, (SELECT MAX(expires_at) FROM admin_tokens WHERE admin_id = admins.id) AS until
         FROM admins",
    );
    for row in admins.fetch_all(&mut *core.db.read().await?).await? {
        let admin: String = row.try_get("name")?;
        match row.try_get::<Option<i64>, _>("until")?.map(Timestamp::from_millis) {
            Some(until) if until > soon => {}
            Some(until) if until > now => warn!(
                admin, %until,
                "this admin's last token expires soon; make another with `wavry admin tokens add`"
            ),
            _ => warn!(admin, "this admin has no token left; see `wavry-master recover-admin`"),
        }
    }
    Ok(())
}
