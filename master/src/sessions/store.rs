//! Sessions in the database.

use serde_json::json;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, Row, query, query_scalar};
use wavry_protocol::api::{Grant, Peer, Signal, WithFallbacks};
use wavry_protocol::lease::Lease;
use wavry_protocol::{Jti, Kbps, Role, Secret, Timestamp};

use crate::base::bus::{Event, Topic};
use crate::base::clock::DAY;
use crate::base::db::{Batch, Columns, Tx, to_json};
use crate::base::ids::DeviceRef;
use crate::fleet::relays::Relay;
use crate::platform::audit::{Class, Record};
use crate::platform::keys::Keys;

/// Longer than a lease can be renewed, so that a late peer is told that its session ended.
const KEEP_DAYS: u32 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum SessionState {
    Open,
    Closed,
    Revoked,
}

impl SessionState {
    const ALL: [Self; 3] = [Self::Open, Self::Closed, Self::Revoked];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Closed => "closed",
            Self::Revoked => "revoked",
        }
    }
}

pub(super) struct Session {
    pub(super) state: SessionState,
    /// By [`Role::index`].
    pub(super) devices: [DeviceRef; 2],
    /// The name that the host was asked for by, in lower case.
    pub(super) host_name: String,
    pub(super) generation: u64,
    /// The rate that the client asked for, if it did.
    pub(super) kbps: Option<Kbps>,
    /// The newest lease, which also ends last.
    pub(super) lease: Lease,
}

impl Session {
    /// The session that `jti` is a lease of, and when that lease ends.
    pub(super) async fn find(
        db: &mut AnyConnection,
        jti: Jti,
    ) -> Result<Option<(Self, Timestamp)>> {
        let row = query(
            "SELECT sessions.*, leases.expires_at AS lease_expires_at
             FROM leases JOIN sessions ON sessions.id = leases.session_id
             WHERE leases.jti = CAST($1 AS TEXT)",
        )
        .bind(jti.to_string())
        .fetch_optional(db)
        .await?;
        row.map(|row| Ok((Self::read(&row)?, row.time("lease_expires_at")?))).transpose()
    }

    pub(super) fn read(row: &AnyRow) -> Result<Self> {
        let state: String = row.try_get("state")?;
        let state = SessionState::ALL.into_iter().find(|known| known.name() == state);
        Ok(Self {
            state: state
                .ok_or_else(|| sqlx::Error::Decode("a session's state is unknown".into()))?,
            devices: [
                DeviceRef { user: row.parse("client_user")?, id: row.parse("client_device")? },
                DeviceRef { user: row.parse("host_user")?, id: row.parse("host_device")? },
            ],
            host_name: row.try_get("host_name")?,
            generation: row.count("generation")?,
            kbps: u32::try_from(row.count("kbps")?).ok().and_then(Kbps::new),
            lease: row.json("claims")?,
        })
    }

    /// Whether its peers are two users' devices.
    pub(super) fn is_shared(&self) -> bool {
        self.devices[0].user != self.devices[1].user
    }

    /// `None` for a stranger. A device that is both peers is the client.
    pub(super) fn role_of(&self, device: DeviceRef) -> Option<Role> {
        Role::BOTH.into_iter().find(|role| self.devices[role.index()] == device)
    }

    /// Sends `signal` to both peers when `tx` commits.
    pub(super) fn tell_peers(&self, tx: &mut Tx, signal: &Signal) {
        let [client, host] = self.devices;
        for device in [client].into_iter().chain((host != client).then_some(host)) {
            tx.publish(Topic::Device(device), Event::from(signal.clone()));
        }
    }

    /// `role`'s copy of the newest lease, which `token` is the signed form of.
    pub(super) fn grant(
        &self,
        role: Role,
        token: &Secret,
        peer: Peer,
        relay: &Relay,
        now: Timestamp,
    ) -> WithFallbacks<Grant> {
        let grant = Grant {
            session_id: self.lease.session_id,
            jti: self.lease.jti,
            generation: self.generation,
            lease: token.clone(),
            expires_in_ms: self.lease.exp.since(now).as_millis() as u64,
            role,
            relay: relay.contact(),
            peer,
        };
        WithFallbacks::new(grant, relay.given_fallbacks())
    }

    /// Begins the audit record of something that a peer did to the session.
    pub(super) fn record(&self, keys: &Keys, event: &'static str, peer: DeviceRef) -> Record {
        Record::new(Class::Session, event).by(peer.pseudonym(keys)).about(self.lease.session_id)
    }

    pub(super) async fn set_state(&self, tx: &mut Tx, state: SessionState) -> Result<()> {
        query("UPDATE sessions SET state = $1 WHERE id = $2")
            .bind(state.name())
            .bind(self.lease.session_id.to_string())
            .execute(&mut **tx)
            .await
            .map(drop)
    }
}

/// The statements that store sessions that are new or have a new lease.
pub(super) fn batches(sessions: &[&Session]) -> Result<[Batch; 2]> {
    let row = |session: &&Session| {
        let ([client, host], lease) = (session.devices, &session.lease);
        Ok(json!({
            "id": lease.session_id, "relay": lease.relay_id, "claims": to_json(lease)?,
            "client": client.user, "client_device": client.id,
            "host": host.user, "host_device": host.id, "name": session.host_name,
            "generation": session.generation, "kbps": session.kbps.map_or(0, Kbps::get),
            "iat": lease.iat.as_millis(), "exp": lease.exp.as_millis(),
        }))
    };
    let upsert = "INSERT INTO sessions (id, state, relay_id, claims, client_user, client_device,
            host_user, host_device, host_name, generation, kbps, created_at, expires_at)
        SELECT value->>'id', 'open', value->>'relay', value->>'claims', value->>'client',
            value->>'client_device', value->>'host', value->>'host_device', value->>'name',
            CAST(value->>'generation' AS BIGINT), CAST(value->>'kbps' AS BIGINT),
            CAST(value->>'iat' AS BIGINT), CAST(value->>'exp' AS BIGINT)
        FROM batch WHERE true
        ON CONFLICT (id) DO UPDATE SET relay_id = excluded.relay_id, claims = excluded.claims,
            generation = excluded.generation, expires_at = excluded.expires_at";
    let upsert = Batch::new(upsert, sessions.iter().map(row).collect::<Result<_>>()?)?;
    let row = |Session { lease, .. }: &&Session| {
        (lease.jti, lease.session_id, lease.relay_id, lease.exp.as_millis())
    };
    let insert = "INSERT INTO leases (jti, session_id, relay_id, expires_at)
        SELECT value->>0, value->>1, value->>2, CAST(value->>3 AS BIGINT) FROM batch";
    Ok([upsert, Batch::new(insert, sessions.iter().map(row).collect())?])
}

pub(crate) async fn count_active_sessions(db: &mut AnyConnection, now: Timestamp) -> Result<i64> {
    query_scalar("SELECT COUNT(*) FROM sessions WHERE state = 'open' AND expires_at > $1")
        .bind(now.as_millis())
        .fetch_one(db)
        .await
}

/// The device as a host is told of it, and how many live sessions its user has asked for.
pub(super) async fn asker(
    db: &mut AnyConnection,
    device: DeviceRef,
    now: Timestamp,
) -> Result<(Peer, u64)> {
    let row = query(
        "SELECT username, noise_key, (SELECT COUNT(*) FROM sessions
             WHERE client_user = CAST($1 AS TEXT) AND state = 'open'
             AND expires_at > CAST($3 AS BIGINT)) AS active
         FROM devices JOIN users ON users.id = user_id
         WHERE user_id = CAST($1 AS TEXT) AND devices.id = CAST($2 AS TEXT)",
    )
    .bind(device.user.to_string())
    .bind(device.id.to_string())
    .bind(now.as_millis())
    .fetch_one(db)
    .await?;
    Ok((device.peer(&row)?, row.count("active")?))
}

pub(crate) async fn sweep_sessions(tx: &mut Tx, now: Timestamp) -> Result<()> {
    for statement in
        ["DELETE FROM leases WHERE expires_at < $1", "DELETE FROM sessions WHERE expires_at < $1"]
    {
        query(statement).bind((now - KEEP_DAYS * DAY).as_millis()).execute(&mut **tx).await?;
    }
    Ok(())
}
