//! Single-use secrets that an admin hands out: invitations for users, enrolment tokens for relays.

mod routes;

use std::time::Duration;

use sqlx::{AnyConnection, query};
use uuid::Uuid;
use wavry_protocol::api::EnrollToken;
use wavry_protocol::{Secret, Timestamp, random_bytes};

pub(super) use self::routes::routes;
use crate::auth::admins::Admin;
use crate::base::clock::DAY;
use crate::base::db::Tx;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::keys::digest;

const USUAL_LIFE: Duration = Duration::from_secs(7 * DAY.as_secs());

#[derive(Debug, Clone, Copy)]
pub(crate) enum Kind {
    Invite,
    Enrollment,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Invite => "invite",
            Self::Enrollment => "enrollment",
        }
    }
}

/// An invitation for the program that runs the master.
pub(crate) async fn invite(core: &Core) -> sqlx::Result<Secret> {
    issue_locally(core, Kind::Invite).await
}

/// An enrolment token for the program that runs the master.
pub(crate) async fn enroll_token(core: &Core) -> sqlx::Result<Secret> {
    issue_locally(core, Kind::Enrollment).await
}

async fn issue_locally(core: &Core, kind: Kind) -> sqlx::Result<Secret> {
    let (_, secret) = issue(core, core.db.write().await?, None, kind, USUAL_LIFE, None).await?;
    Ok(secret)
}

/// Makes one of either kind, and commits. Returns its id, and the text to hand out.
async fn issue(
    core: &Core,
    mut tx: Tx,
    admin: Option<&Admin>,
    kind: Kind,
    life: Duration,
    note: Option<&str>,
) -> sqlx::Result<(Uuid, Secret)> {
    const EVENT: &str = "voucher_issued";
    // Hexadecimal, so that a command line never takes it for a flag.
    let secret = Secret::from(hex::encode(random_bytes::<16>()));
    let (id, now) = (Uuid::new_v4(), core.clock.now());
    query(
        "INSERT INTO vouchers (id, digest, kind, note, created_by, created_at, expires_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7)",
    )
    .bind(id.to_string())
    .bind(digest(secret.expose()))
    .bind(kind.name())
    .bind(note.map(str::to_owned))
    .bind(admin.map(|admin| admin.name.clone()))
    .bind(now.as_millis())
    .bind((now + life).as_millis())
    .execute(&mut *tx)
    .await?;
    let record = admin.map_or(Record::new(Class::Admin, EVENT), |admin| admin.record(EVENT));
    record.about(id).detail(kind.name()).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(match kind {
        Kind::Invite => (id, secret),
        Kind::Enrollment => (id, EnrollToken { root_key: core.keys.root_key(), secret }.encode()),
    })
}

/// Whether [`spend`] would succeed just now.
pub(crate) async fn is_good(
    db: &mut AnyConnection,
    kind: Kind,
    secret: &Secret,
    now: Timestamp,
) -> sqlx::Result<bool> {
    let row =
        query("SELECT kind FROM vouchers WHERE digest = $1 AND kind = $2 AND expires_at > $3")
            .bind(digest(secret.expose().trim()))
            .bind(kind.name())
            .bind(now.as_millis())
            .fetch_optional(db)
            .await?;
    Ok(row.is_some())
}

/// Uses one up, and says whether it was good.
pub(crate) async fn spend(
    tx: &mut Tx,
    kind: Kind,
    secret: &Secret,
    now: Timestamp,
) -> sqlx::Result<bool> {
    let deleted = query("DELETE FROM vouchers WHERE digest = $1 AND kind = $2 AND expires_at > $3")
        .bind(digest(secret.expose().trim()))
        .bind(kind.name())
        .bind(now.as_millis())
        .execute(&mut **tx)
        .await?;
    Ok(deleted.rows_affected() == 1)
}

pub(crate) async fn sweep(tx: &mut Tx, now: Timestamp) -> sqlx::Result<()> {
    let expired = query("DELETE FROM vouchers WHERE expires_at <= $1").bind(now.as_millis());
    expired.execute(&mut **tx).await.map(drop)
}
