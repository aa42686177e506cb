//! The names that an account's hosts go by.

use sqlx::{AnyConnection, query, query_scalar};
use uuid::Uuid;
use wavry_protocol::UserId;
use wavry_protocol::api::Signal;

use crate::base::bus::{Event, Topic};
use crate::base::db::{Columns, Db, Tx};
use crate::base::error::ApiError;
use crate::base::ids::{DeviceRef, SocketId};
use crate::platform::core::Core;
use crate::platform::replicas;

/// How many names an account may have online, and how many more it remembers.
const MAX_PER_USER: i64 = 256;

/// A host that is online.
pub(crate) struct Host {
    pub(crate) device: DeviceRef,
    pub(super) socket: SocketId,
    /// The replica that has the socket.
    pub(super) replica: Uuid,
}

impl Host {
    /// `None` for a name that is unknown, and `Some(None)` for one that is offline.
    pub(crate) async fn look_up(
        db: &mut AnyConnection,
        user: UserId,
        name: &str,
    ) -> sqlx::Result<Option<Option<Self>>> {
        let row = query(
            "SELECT device_id, replica, CASE WHEN replicas.heard_at > $3 THEN socket_id END AS socket_id
         FROM hosts LEFT JOIN replicas ON replicas.id = hosts.replica
         WHERE user_id = CAST($1 AS TEXT) AND name_key = CAST($2 AS TEXT)",
        )
        .bind(user.to_string())
        .bind(name.to_lowercase())
        .bind(replicas::alive_since().as_millis())
        .fetch_optional(db)
        .await?;
        row.map(|row| {
            let device = DeviceRef { user, id: row.parse("device_id")? };
            let replica = row.parse("replica")?;
            Ok(row.parse_optional("socket_id")?.map(|socket| Self { device, socket, replica }))
        })
        .transpose()
    }
}

/// Gives `host` the name, in place of any that its socket had.
pub(super) async fn claim(core: &Core, host: &Host, name: &str) -> Result<(), ApiError> {
    let user = host.device.user;
    let mut tx = core.db.write().await?;
    release_in(&mut tx, host.socket).await?;
    if let Some(holder) = Host::look_up(&mut tx, user, name).await?.flatten() {
        if holder.device != host.device {
            let detail = "another device of this account is online under that name; stop it, or choose another name";
            return Err(ApiError::new(409, "host_name_taken", detail));
        }
        // Mostly the old socket is dead. If it is not, its program should know that it is unheard.
        let notice = ApiError::new(
            409,
            "host_replaced",
            "another program on this device took the name; stop one of them, or choose another name",
        );
        let notice = Event::SignalTo(holder.socket, Signal::Error(notice.into()));
        tx.publish(Topic::Device(holder.device), notice);
    } else {
        make_room(&mut tx, user).await?;
    }
    query(
        "INSERT INTO hosts (user_id, name_key, device_id, socket_id, seen_at, replica)
         VALUES ($1, $2, $3, $4, $5, $6)
         ON CONFLICT (user_id, name_key)
         DO UPDATE SET device_id = $3, socket_id = $4, seen_at = $5, replica = $6",
    )
    .bind(user.to_string())
    .bind(name.to_lowercase())
    .bind(host.device.id.to_string())
    .bind(host.socket.to_string())
    .bind(core.clock.now().as_millis())
    .bind(host.replica.to_string())
    .execute(&mut *tx)
    .await?;
    Ok(tx.commit().await?)
}

async fn make_room(tx: &mut Tx, user: UserId) -> Result<(), ApiError> {
    let online: i64 = query_scalar(
        "SELECT COUNT(*) FROM hosts JOIN replicas ON replicas.id = hosts.replica
         WHERE user_id = $1 AND socket_id IS NOT NULL AND heard_at > $2",
    )
    .bind(user.to_string())
    .bind(replicas::alive_since().as_millis())
    .fetch_one(&mut **tx)
    .await?;
    if online >= MAX_PER_USER {
        let detail = format!("an account may have {MAX_PER_USER} hosts online; stop one first");
        return Err(ApiError::new(403, "too_many_hosts", detail));
    }
    query(
        "DELETE FROM hosts WHERE user_id = $1
         AND (socket_id IS NULL OR replica NOT IN (SELECT id FROM replicas WHERE heard_at > $3))
         AND name_key NOT IN
         (SELECT name_key FROM hosts WHERE user_id = $1 ORDER BY seen_at DESC LIMIT $2)",
    )
    .bind(user.to_string())
    .bind(MAX_PER_USER)
    .bind(replicas::alive_since().as_millis())
    .execute(&mut **tx)
    .await?;
    Ok(())
}

/// Takes the socket's name offline, unless another socket has taken it over.
pub(super) async fn release(db: &Db, socket: SocketId) -> sqlx::Result<()> {
    let mut tx = db.write().await?;
    release_in(&mut tx, socket).await?;
    tx.commit().await
}

async fn release_in(tx: &mut Tx, socket: SocketId) -> sqlx::Result<()> {
    let release = query("UPDATE hosts SET socket_id = NULL WHERE socket_id = $1");
    release.bind(socket.to_string()).execute(&mut **tx).await.map(drop)
}
