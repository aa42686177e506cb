//! What the master knows of a relay.

use std::net::IpAddr;
use std::time::Duration;

use serde::Serialize;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, Row, query};
use utoipa::ToSchema;
use wavry_protocol::api::{Fallbacks, Heartbeat, RelayContact};
use wavry_protocol::{NoiseKey, RelayId, Timestamp};

use super::fallbacks::StoredFallbacks;
use super::verified::Verified;
use crate::base::db::{Columns, Tx, to_json};
use crate::base::settings::Settings;
use crate::fleet::reputation::sybil::SybilFlag;
use crate::fleet::reputation::{Facts, RelayState, Reputation, Route};

/// A registered relay.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Relay {
    /// Its Ed25519 key.
    pub(crate) relay_id: RelayId,
    /// Its standing.
    pub(crate) state: RelayState,
    /// Whether it registered with an admin's token.
    pub(crate) enrolled: bool,
    /// Its key for the binding handshake.
    noise_key: NoiseKey,
    /// Where it says that it is reached.
    addresses: Vec<String>,
    /// Where its operator says that it is.
    pub(crate) region: Option<String>,
    /// Its release.
    version: String,
    /// How many sessions it takes.
    pub(crate) max_sessions: u64,
    /// How much it forwards, in Mbit/s.
    max_bandwidth_mbps: u64,
    /// How many sessions it last said that it carries.
    pub(crate) sessions: u64,
    /// Whether it is stopping.
    pub(super) draining: bool,
    /// When it first registered.
    pub(super) registered_at: Timestamp,
    /// When it last registered or sent a heartbeat.
    pub(super) heard_at: Timestamp,
    /// How far its clock was ahead of the master's at its last heartbeat.
    pub(super) clock_ahead_ms: Option<i64>,
    /// What it shares with too many other volunteers. Any flag holds it on probation.
    pub(super) sybil_flags: Vec<SybilFlag>,
    /// Whether an admin has lifted that hold.
    #[serde(rename = "sybil_cleared")]
    pub(crate) cleared: bool,
    #[serde(skip)]
    pub(crate) reputation: Reputation,
    #[serde(skip)]
    pub(super) verified: Verified,
    #[serde(skip)]
    pub(super) fallbacks: StoredFallbacks,
    /// Sessions granted since its last heartbeat. They are counted only for a relay in service.
    #[serde(skip)]
    pub(crate) unreported: u64,
    /// Where a volunteer's last call came from.
    #[serde(skip)]
    seen_ip: Option<IpAddr>,
}

impl Relay {
    pub(crate) async fn find(db: &mut AnyConnection, id: RelayId) -> Result<Option<Self>> {
        let relay =
            query("SELECT * FROM relays LEFT JOIN relay_fallbacks ON relay_id = id WHERE id = $1");
        relay.bind(id.to_string()).fetch_optional(db).await?.as_ref().map(Self::read).transpose()
    }

    /// From a row of `relays`, joined with any that it has in `relay_fallbacks`.
    pub(super) fn read(row: &AnyRow) -> Result<Self> {
        let state: String = row.try_get("state")?;
        let state = RelayState::ALL.into_iter().find(|known| known.name() == state);
        let state =
            state.ok_or_else(|| sqlx::Error::Decode("a relay's state is unknown".into()))?;
        let mut reputation: Reputation = row.json("standing")?;
        reputation.state = state;
        Ok(Self {
            relay_id: row.parse("id")?,
            state,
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
            clock_ahead_ms: row.try_get("clock_ahead_ms")?,
            sybil_flags: row.json("flags")?,
            cleared: row.count("cleared")? != 0,
            reputation,
            verified: row.json("verified")?,
            fallbacks: row.json_optional("fallbacks")?.unwrap_or_default(),
            unreported: 0,
            seen_ip: row.parse_optional("seen_ip")?,
        })
    }

    /// What peers are given. Of a volunteer, it is only what a session has worked through.
    pub(crate) fn contact(&self) -> RelayContact {
        if self.enrolled {
            self.advertised()
        } else {
            self.verified.contact(&self.advertised(), self.heard_at)
        }
    }

    /// The relay's own word, which is for the master to test.
    pub(crate) fn advertised(&self) -> RelayContact {
        let addresses = self.addresses.clone();
        RelayContact { relay_id: self.relay_id, noise_key: self.noise_key, addresses }
    }

    /// Each advertised address that peers are given, and the form in which they are given it.
    pub(crate) fn given_addresses(&self) -> Vec<(String, String)> {
        if self.enrolled {
            return self.addresses.iter().map(|it| (it.clone(), it.clone())).collect();
        }
        self.routes().into_iter().map(|route| (route.address.clone(), route.pinned())).collect()
    }

    /// They are judged as of its last call, which for a relay in service is moments ago.
    fn routes(&self) -> Vec<&Route> {
        self.verified.current(&self.advertised(), self.heard_at)
    }

    /// The other ways to it that peers are given.
    pub(crate) fn given_fallbacks(&self) -> Fallbacks {
        self.fallbacks.given(self.enrolled, self.heard_at)
    }

    /// Whether it is chosen for peers that need TCP.
    pub(crate) fn has_tcp(&self) -> bool {
        self.fallbacks.has_tcp(self.enrolled, self.heard_at)
    }

    pub(crate) fn advertises_tcp(&self) -> bool {
        self.fallbacks.advertises_tcp()
    }

    /// The TCP routes that have worked within a day.
    pub(crate) fn held_tcp(&self) -> Vec<Route> {
        self.fallbacks.held(self.heard_at)
    }

    /// The advertised TCP addresses that are not known to work.
    pub(crate) fn unverified_tcp(&self) -> Vec<String> {
        self.fallbacks.unverified(self.heard_at)
    }

    pub(crate) fn has_room(&self) -> bool {
        self.has_room_for(1)
    }

    pub(crate) fn has_room_for(&self, more: u64) -> bool {
        self.would_have_room((self.sessions + self.unreported + more).saturating_sub(1))
    }

    /// Whether it would take another if it had `sessions`.
    pub(crate) fn would_have_room(&self, sessions: u64) -> bool {
        has_room(sessions, self.max_sessions, self.enrolled)
    }

    /// The advertised addresses that are still to be verified.
    pub(crate) fn unverified(&self) -> Vec<String> {
        self.addresses.iter().filter(|address| !self.has_verified(address)).cloned().collect()
    }

    pub(crate) fn is_verified(&self) -> bool {
        self.addresses.iter().any(|address| self.has_verified(address))
    }

    fn has_verified(&self, address: &str) -> bool {
        self.enrolled || self.routes().iter().any(|route| route.address == address)
    }

    /// Where the master has reached a volunteer, and then where it has seen it.
    pub(crate) fn ips(&self) -> impl Iterator<Item = IpAddr> {
        let reached = self.verified.all().map(|route| route.ip);
        reached.chain(self.seen_ip).filter(|_| !self.enrolled)
    }

    pub(crate) fn facts(&self) -> Facts {
        let on_trial = !self.enrolled && self.reputation.state != RelayState::Active;
        Facts {
            enrolled: self.enrolled,
            verified: self.verified.all().next().is_some(),
            held: on_trial && !self.cleared && !self.sybil_flags.is_empty(),
        }
    }

    /// Whether its sessions may be renewed where they are.
    pub(crate) fn may_keep_sessions(&self, now: Timestamp, settings: &Settings) -> bool {
        self.state != RelayState::Quarantined
            && !self.draining
            && self.heard_at > now - heartbeat_timeout(settings)
    }

    /// A volunteer's word for its region is not let into the metrics.
    pub(crate) fn trusted_region(&self) -> Option<&str> {
        self.region.as_deref().filter(|_| self.enrolled)
    }
}

/// How long a relay may go unheard before it is taken for dead.
pub(crate) fn heartbeat_timeout(settings: &Settings) -> Duration {
    Duration::from_secs(settings.heartbeat_interval_secs)
        .saturating_mul(settings.fleet.missed_heartbeats)
}

/// Adds a new relay. It has no room until its first [`report`].
pub(crate) async fn insert(tx: &mut Tx, id: RelayId, source: &str, now: Timestamp) -> Result<()> {
    query(
        "INSERT INTO relays (id, state, source, created_at, heard_at, enrolled, noise_key,
             addresses, version, max_sessions, max_bandwidth_mbps, sessions, draining,
             standing, verified, flags, cleared)
         VALUES ($1, $2, $3, $4, $4, 0, '', '[]', '', 0, 0, 0, 0, $5, '[]', '[]', 0)",
    )
    .bind(id.to_string())
    .bind(RelayState::New.name())
    .bind(source)
    .bind(now.as_millis())
    .bind(to_json(&Reputation::new(now))?)
    .execute(&mut **tx)
    .await
    .map(drop)
}

pub(crate) async fn enroll(tx: &mut Tx, id: RelayId) -> Result<()> {
    query("UPDATE relays SET enrolled = 1, flags = '[]' WHERE id = $1")
        .bind(id.to_string())
        .execute(&mut **tx)
        .await
        .map(drop)
}

/// Stores what a relay says of itself, which has been checked, and returns the relay as it
/// then is.
pub(crate) async fn report(
    tx: &mut Tx,
    id: RelayId,
    Heartbeat { info, sessions, draining, time, .. }: &Heartbeat,
    seen: IpAddr,
    now: Timestamp,
) -> Result<Relay> {
    query(
        "UPDATE relays SET noise_key = $1, addresses = $2, region = $3, version = $4,
             max_sessions = $5, max_bandwidth_mbps = $6, sessions = $7, draining = $8,
             heard_at = $9, seen_ip = CASE WHEN enrolled = 0 THEN $11 END,
             clock_ahead_ms = COALESCE($12, clock_ahead_ms)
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
    .bind(seen.to_string())
    .bind(time.map(|time| time.as_millis() - now.as_millis()))
    .execute(&mut **tx)
    .await?;
    Relay::find(tx, id).await?.ok_or(sqlx::Error::RowNotFound)
}

/// A volunteer that is nearly full may refuse a test session, since its count is a heartbeat old.
/// So it gets no others either, or it could serve without being measured.
pub(crate) fn has_room(sessions: u64, max_sessions: u64, enrolled: bool) -> bool {
    sessions * 10 < max_sessions * if enrolled { 10 } else { 9 }
}
