//! What the master knows of a relay.

use serde::Serialize;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, Row, query, query_scalar};
use utoipa::ToSchema;
use wavry_protocol::api::{Heartbeat, RelayContact};
use wavry_protocol::{NoiseKey, RelayId, Timestamp};

use crate::db::{Columns, Tx, to_json};

/// How far the master trusts a relay.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RelayState {
    /// It is chosen first.
    Active,
    /// It is chosen only when no active relay has room.
    Probation,
    /// An admin has banned it. It is never stored, since a ban runs out by itself.
    Banned,
}

impl RelayState {
    pub(crate) const ALL: [Self; 3] = [Self::Active, Self::Probation, Self::Banned];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Probation => "probation",
            Self::Banned => "banned",
        }
    }
}

/// A registered relay.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Relay {
    /// Its Ed25519 key.
    pub(crate) relay_id: RelayId,
    /// Its standing.
    pub(super) state: RelayState,
    /// Whether it registered with an admin's token.
    pub(super) enrolled: bool,
    /// Its key for the binding handshake.
    noise_key: NoiseKey,
    /// Where peers are sent.
    addresses: Vec<String>,
    /// Where its operator says that it is.
    region: Option<String>,
    /// Its release.
    version: String,
    /// How many sessions it takes.
    pub(super) max_sessions: u64,
    /// How much it forwards, in Mbit/s.
    max_bandwidth_mbps: u64,
    /// How many sessions it last said that it carries.
    pub(super) sessions: u64,
    /// Whether it is stopping.
    pub(super) draining: bool,
    /// When it first registered.
    registered_at: Timestamp,
    /// When it last registered or sent a heartbeat.
    pub(super) heard_at: Timestamp,
}

impl Relay {
    pub(crate) async fn find(db: &mut AnyConnection, id: RelayId) -> Result<Option<Self>> {
        let relay = query("SELECT * FROM relays WHERE id = $1").bind(id.to_string());
        relay.fetch_optional(db).await?.as_ref().map(Self::read).transpose()
    }

    pub(super) fn read(row: &AnyRow) -> Result<Self> {
        let state: String = row.try_get("state")?;
        let state = RelayState::ALL.into_iter().find(|known| known.name() == state);
        Ok(Self {
            relay_id: row.parse("id")?,
            state: state.ok_or_else(|| sqlx::Error::Decode("a relay's state is unknown".into()))?,
            enrolled: row.count("enrolled")? != 0,
            noise_key: row.parse("noise_key")?,
            addresses: row.json("addresses")?,
            region: row.try_get("region")?,
            version: row.try_get("version")?,
            max_sessions: row.count("max_sessions")?,
            max_bandwidth_mbps: row.count("max_bandwidth_mbps")?,
            sessions: row.count("sessions")?,
            draining: row.count("draining")? != 0,
            registered_at: row.time("created_at")?,
            heard_at: row.time("heard_at")?,
        })
    }

    pub(crate) fn contact(&self) -> RelayContact {
        let addresses = self.addresses.clone();
        RelayContact { relay_id: self.relay_id, noise_key: self.noise_key, addresses }
    }

    /// A volunteer's word for its region is not let into the metrics.
    pub(crate) fn trusted_region(&self) -> Option<&str> {
        self.region.as_deref().filter(|_| self.enrolled)
    }
}

/// Adds a relay on probation. It has no room until its first [`report`].
pub(super) async fn insert(tx: &mut Tx, id: RelayId, source: &str, now: Timestamp) -> Result<()> {
    query(
        "INSERT INTO relays (id, state, source, created_at, heard_at, enrolled, noise_key,
             addresses, version, max_sessions, max_bandwidth_mbps, sessions, draining)
         VALUES ($1, $2, $3, $4, $4, 0, '', '[]', '', 0, 0, 0, 0)",
    )
    .bind(id.to_string())
    .bind(RelayState::Probation.name())
    .bind(source)
    .bind(now.as_millis())
    .execute(&mut **tx)
    .await
    .map(drop)
}

pub(super) async fn enroll(tx: &mut Tx, id: RelayId) -> Result<()> {
    query("UPDATE relays SET enrolled = 1, state = $1 WHERE id = $2")
        .bind(RelayState::Active.name())
        .bind(id.to_string())
        .execute(&mut **tx)
        .await
        .map(drop)
}

/// Stores what a relay says of itself, which has been checked.
pub(super) async fn report(
    tx: &mut Tx,
    id: RelayId,
    Heartbeat { info, sessions, draining }: &Heartbeat,
    now: Timestamp,
) -> Result<()> {
    query(
        "UPDATE relays SET noise_key = $1, addresses = $2, region = $3, version = $4,
             max_sessions = $5, max_bandwidth_mbps = $6, sessions = $7, draining = $8, heard_at = $9
         WHERE id = $10",
    )
    .bind(info.noise_key.to_string())
    .bind(to_json(&info.addresses)?)
    .bind(info.region.clone())
    .bind(info.version.as_str())
    .bind(i64::from(info.max_sessions))
    .bind(i64::from(info.max_bandwidth_mbps))
    .bind(i64::from(*sessions))
    .bind(i64::from(*draining))
    .bind(now.as_millis())
    .bind(id.to_string())
    .execute(&mut **tx)
    .await
    .map(drop)
}

pub(crate) async fn count_in(
    db: &mut AnyConnection,
    state: RelayState,
    now: Timestamp,
) -> Result<i64> {
    query_scalar(
        "SELECT COUNT(*) FROM relays WHERE $1 = CASE WHEN id IN
         (SELECT target_id FROM bans WHERE expires_at IS NULL OR expires_at > $2)
         THEN 'banned' ELSE state END",
    )
    .bind(state.name())
    .bind(now.as_millis())
    .fetch_one(db)
    .await
}
