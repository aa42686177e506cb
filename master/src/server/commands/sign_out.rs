//! `wavry-master sign-out-all`.

use anyhow::Result;
use sqlx::query;

use super::open_master;
use crate::base::settings::Settings;
use crate::ops::key_admin::Change;
use crate::ops::kill_switches;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::sessions::revocation::{self, Scope};

/// Everything besides a login that opens a door without a password.
const WITHDRAWALS: [&str; 5] = [
    "UPDATE devices SET key_login = 0",
    "DELETE FROM sent_codes",
    "UPDATE recovery_tickets SET state = 'cancelled' WHERE state IN ('pending', 'approved')",
    "DELETE FROM admin_tokens",
    "DELETE FROM vouchers",
];

pub(super) async fn everyone(settings: Settings) -> Result<()> {
    let core = open_master(settings).await?;
    let revoked = withdraw(&core).await;
    core.db.close().await;
    println!(
        "The master is locked down. Sessions revoked: {}. Users must give their passwords again, and
relays must prove their keys. No admin's token, invitation or enrolment token is left.
Next, run `wavry-master recover-admin`, and with its token `wavry admin lockdown off`.",
        revoked?
    );
    Ok(())
}

async fn withdraw(core: &Core) -> sqlx::Result<usize> {
    let mut change = Change::begin(core).await?;
    let revoked = revocation::revoke_all(&mut change.tx, Scope::All, change.now).await?;
    kill_switches::lock_down(&mut change.tx, "everyone was signed out").await?;
    change.reset_encryption().await?;
    for statement in WITHDRAWALS {
        query(statement).execute(&mut *change.tx).await?;
    }
    let record = Record::new(Class::Incident, "everyone_signed_out").by("local");
    change.commit(record.detail(format!("revoked={revoked}"))).await.map(|()| revoked)
}
