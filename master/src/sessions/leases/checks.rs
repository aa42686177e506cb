//! The last look at a lease before it is issued.

use std::collections::HashMap;

use serde_json::json;
use sqlx::Row;
use sqlx::any::AnyRow;
use wavry_protocol::Role;
use wavry_protocol::api::Peer;

use super::pending::PendingLease;
use crate::auth::{devices, logins};
use crate::base::clock::Clock;
use crate::base::db::{Batch, Columns, Tx, to_json};
use crate::base::error::ApiError;
use crate::base::settings::Settings;
use crate::fleet::relays;
use crate::fleet::selection::Selector;
use crate::platform::switches::{Switches, Target};
use crate::sessions::shares;

/// More sessions than come to one relay between its being listed and their commit.
const MARGIN: u64 = 1000;

/// Both peers, by [`Role::index`], or `None` if the lease must be decided afresh.
type Verdict = Result<Option<[Peer; 2]>, ApiError>;

/// Subqueries, unlike joins, leave the planner no choice but the indexes.
const FACTS: &str = "SELECT
    (SELECT COUNT(*) FROM facts WHERE name = 'lockdown') AS lockdown,
    (SELECT COUNT(*) FROM facts WHERE name = 'relay_mode_off') AS relay_mode_off,
    (SELECT revision FROM key_ring) AS key_revision,
    COALESCE((SELECT generation FROM sessions WHERE id = value->>'id' AND state = 'open'), 0)
        AS generation,
    (SELECT COUNT(*) FROM logins WHERE id = value->>'login'
        AND expires_at > CAST(value->>'now' AS BIGINT)) AS logins,
    (SELECT noise_key || addresses FROM relays WHERE id = value->>'relay' AND draining = 0
        AND state <> 'quarantined' AND heard_at > CAST(value->>'alive' AS BIGINT)) AS relay,
    COALESCE((SELECT relays.sessions + (SELECT COUNT(*) FROM sessions WHERE relay_id = relays.id
            AND sessions.created_at >= relays.heard_at AND sessions.state = 'open')
        FROM relays WHERE id = value->>'crowded_relay'), 0) AS relay_sessions,
    (SELECT COUNT(*) FROM bans WHERE target_id = value->>'relay'
        AND (expires_at IS NULL OR expires_at > CAST(value->>'now' AS BIGINT))) AS relay_bans,
    (SELECT COUNT(*) FROM bans WHERE target_id = value->>'client'
        AND (expires_at IS NULL OR expires_at > CAST(value->>'now' AS BIGINT))) AS client_bans,
    (SELECT COUNT(*) FROM bans WHERE target_id = value->>'host'
        AND (expires_at IS NULL OR expires_at > CAST(value->>'now' AS BIGINT))) AS host_bans,
    (SELECT COUNT(*) FROM shares WHERE owner = value->>'host' AND name_key = value->>'name'
        AND grantee = value->>'client') AS shares,
    (SELECT username FROM users WHERE id = value->>'client') AS client_name,
    (SELECT username FROM users WHERE id = value->>'host') AS host_name,
    (SELECT noise_key FROM devices WHERE user_id = value->>'client'
        AND id = value->>'client_device') AS client_key,
    (SELECT noise_key FROM devices WHERE user_id = value->>'host'
        AND id = value->>'host_device') AS host_key
    FROM batch ORDER BY n";

pub(super) struct Checked {
    /// One for each lease, in their order.
    pub(super) verdicts: Vec<Verdict>,
    pub(super) key_revision: i64,
}

/// Refuses the whole batch if a kill switch forbids leases.
pub(super) async fn check(
    clock: &Clock,
    settings: &Settings,
    selector: &Selector,
    tx: &mut Tx,
    batch: &[PendingLease],
) -> Result<Checked, ApiError> {
    let now = clock.now();
    let alive = now - relays::heartbeat_timeout(settings);
    let question = |PendingLease { session, relay, arrives, login, .. }: &PendingLease| {
        let ([client, host], lease) = (session.devices, &session.lease);
        json!({
            "id": lease.session_id, "name": session.host_name, "login": login,
            "client": client.user, "client_device": client.id,
            "host": host.user, "host_device": host.id,
            "relay": lease.relay_id, "now": now.as_millis(), "alive": alive.as_millis(),
            // Counting a large relay's sessions is slow, and matters only near its limit.
            "crowded_relay": (*arrives && !relay.has_room_for(MARGIN)).then_some(lease.relay_id),
        })
    };
    let rows = Batch::new(FACTS, batch.iter().map(question).collect())?.run(tx).await?;
    let first = rows.first().ok_or(sqlx::Error::RowNotFound)?;
    Switches::read(first)?.check_leasing()?;
    let key_revision = first.try_get("key_revision")?;

    let mut arrivals = HashMap::new();
    let verdict = |(pending, facts): (&PendingLease, &AnyRow)| {
        let earlier = arrivals.entry(pending.relay.relay_id).or_insert(0);
        let verdict = decide(selector, pending, facts, *earlier);
        *earlier += u64::from(pending.arrives && matches!(verdict, Ok(Some(_))));
        verdict
    };
    Ok(Checked { verdicts: batch.iter().zip(&rows).map(verdict).collect(), key_revision })
}

/// `earlier` is how many sessions of this batch have gone to the same relay.
fn decide(selector: &Selector, pending: &PendingLease, facts: &AnyRow, earlier: u64) -> Verdict {
    let PendingLease { session, relay, arrives, asker, .. } = pending;
    if facts.count("generation")? + 1 != session.generation {
        return Ok(None);
    }
    if *arrives {
        let listed = relay.advertised();
        let listed = format!("{}{}", listed.noise_key, to_json(&listed.addresses)?);
        if facts.try_get::<Option<String>, _>("relay")? != Some(listed)
            || facts.count("relay_bans")? > 0
            || !relay.would_have_room(facts.count("relay_sessions")? + earlier)
        {
            selector.forget();
            return Ok(None);
        }
    }
    let [client, host] = session.devices.map(|device| device.user);
    if client != host && facts.count("shares")? == 0 {
        return Err(shares::not_shared());
    }
    let peer = |role: Role| {
        let (device, [bans, name, key]) = match role {
            Role::Client => (session.devices[0], ["client_bans", "client_name", "client_key"]),
            Role::Host => (session.devices[1], ["host_bans", "host_name", "host_key"]),
        };
        match (facts.count(bans)?, facts.parse_optional(key)?) {
            (0, Some(noise_key)) => {
                let username = facts.try_get(name)?;
                Ok(Peer { user_id: device.user, username, device_id: device.id, noise_key })
            }
            // Another user's ban is not the asker's business.
            _ if role != *asker => {
                let detail = "the other device has gone offline; try again later";
                Err(ApiError::new(409, "host_offline", detail))
            }
            (0, None) => Err(devices::revoked()),
            _ => Err(Target::User(device.user).banned()),
        }
    };
    let (own, other) = (peer(*asker)?, peer(asker.other())?);
    if facts.count("logins")? == 0 {
        return Err(logins::ended_error());
    }
    Ok(Some(if *asker == Role::Client { [own, other] } else { [other, own] }))
}
