//! Keeping each relay's reputation in the database, and acting on its changes.

use std::time::Duration;

use sqlx::{Result, query};
use tracing::info;
use wavry_protocol::{RelayId, Timestamp};

use super::store::{Relay, heartbeat_timeout};
use crate::base::clock::{Clock, DAY};
use crate::base::db::{Columns, Tx, to_json};
use crate::base::settings::Settings;
use crate::fleet::reputation::sybil::{self, Volunteer};
use crate::fleet::reputation::{
    Asns, Change, LONGEST_OUTAGE, Observation, Outcome, RelayState, Route, is_outage,
};
use crate::platform::audit::{Audit, Class, Record};
use crate::platform::core::Core;

/// A volunteer that has been silent this long is left out of clusters.
const GONE: Duration = DAY.saturating_mul(7);

/// The relay, if a change has quarantined it. The caller tells its sessions to move, in the same
/// transaction.
#[must_use]
pub(crate) struct Evacuation(pub(crate) Option<RelayId>);

/// Takes in one piece of evidence, and makes any change of state that follows.
pub(crate) async fn observe(
    core: &Core,
    asns: &Asns,
    tx: &mut Tx,
    relay: RelayId,
    observation: Observation,
) -> Result<Evacuation> {
    let Some(mut relay) = Relay::find(tx, relay).await? else { return Ok(Evacuation(None)) };
    let (policy, was_new) = (core.policy(), relay.state == RelayState::New);
    let (rules, now) = (&policy.settings.fleet, core.clock.now());
    let counts = match &observation {
        Observation::Synthetic { route, outcome } => relay.try_route(route, *outcome, now),
        Observation::Probe { .. } => relay.is_verified(),
        Observation::Feedback { .. } => true,
    };
    if counts && relay.state != RelayState::Quarantined {
        relay.reputation.note(&observation, now, rules);
        let outage = observation.is_failure(rules)
            && outage(&core.clock, &core.policy().settings, tx, &relay).await?;
        relay.reputation.count(&observation, outage, now, rules);
    }
    let evacuation = review(core, tx, &mut relay).await?;
    if was_new && relay.state != RelayState::New {
        flag_clusters(core, asns, tx).await?;
    }
    Ok(evacuation)
}

impl Relay {
    /// Notes how a route did, and says whether that bears on the score.
    fn try_route(&mut self, route: &Route, outcome: Outcome, now: Timestamp) -> bool {
        let advertised = self.advertised();
        let known = self.verified.all().any(|known| known == route);
        // The relay moved while the session ran. That excuses a time-out, but not bad forwarding.
        if !route.is_among(&advertised) {
            return known && matches!(outcome, Outcome::Carried { .. });
        }
        if self.enrolled {
            return true;
        }
        if outcome.delivered() {
            self.verified.add(route, &advertised, now);
            return true;
        }
        if known && matches!(outcome, Outcome::TimedOut) {
            self.verified.drop_failed(route, &advertised, now);
        }
        if !self.is_verified() {
            self.reputation.session_failed = Some(true);
        }
        known
    }
}

/// Only relays that have earned trust have a say, and not for long once they fail, or a few could
/// fail together to shield every other.
async fn outage(clock: &Clock, settings: &Settings, tx: &mut Tx, relay: &Relay) -> Result<bool> {
    save(tx, relay).await?;
    let row = query(
        "SELECT COUNT(*) AS watched, COUNT(failing_since) AS failing FROM relays
         WHERE (state = 'active' OR state = 'degraded' AND enrolled = 1)
         AND draining = 0 AND heard_at > $1 AND (failing_since IS NULL OR failing_since > $2)",
    )
    .bind((clock.now() - heartbeat_timeout(settings)).as_millis())
    .bind((clock.now() - LONGEST_OUTAGE).as_millis())
    .fetch_one(&mut **tx)
    .await?;
    Ok(is_outage(row.count("failing")?, row.count("watched")?, &settings.fleet))
}

/// Makes the change that is due, if any, and saves the relay's reputation.
pub(crate) async fn review(core: &Core, tx: &mut Tx, relay: &mut Relay) -> Result<Evacuation> {
    let facts = relay.facts();
    match relay.reputation.review(facts, core.clock.now(), &core.policy().settings.fleet) {
        Some(due) => change(&core.clock, &core.audit, tx, relay, due).await,
        None => save(tx, relay).await.map(|()| Evacuation(None)),
    }
}

pub(crate) async fn change(
    clock: &Clock,
    audit: &Audit,
    tx: &mut Tx,
    relay: &mut Relay,
    to: Change,
) -> Result<Evacuation> {
    let detail = format!("{} -> {}: {}", relay.state.name(), to.0.name(), to.1);
    info!(relay_id = %relay.relay_id, detail, "a relay's state changes");
    relay.state = to.0;
    relay.reputation.enter(to, clock.now());
    save(tx, relay).await?;

    let record = Record::new(Class::Relay, "relay_state_changed").about(relay.relay_id);
    record.detail(detail).write(audit, tx).await?;
    Ok(Evacuation((relay.state == RelayState::Quarantined).then_some(relay.relay_id)))
}

pub(crate) async fn save(tx: &mut Tx, relay: &Relay) -> Result<()> {
    query(
        "UPDATE relays SET state = $1, standing = $2, failing_since = $3, verified = $4,
         cleared = $5 WHERE id = $6",
    )
    .bind(relay.reputation.state.name())
    .bind(to_json(&relay.reputation)?)
    .bind(relay.reputation.failing_since.filter(|_| relay.is_verified()).map(Timestamp::as_millis))
    .bind(to_json(&relay.verified)?)
    .bind(i64::from(relay.cleared))
    .bind(relay.relay_id.to_string())
    .execute(&mut **tx)
    .await
    .map(drop)
}

/// Brings every volunteer's Sybil flags up to date.
pub(super) async fn flag_clusters(core: &Core, asns: &Asns, tx: &mut Tx) -> Result<()> {
    let policy = core.policy();
    let rows = query(
        "SELECT * FROM relays LEFT JOIN relay_fallbacks ON relay_id = id
         WHERE enrolled = 0 AND heard_at > $1",
    )
    .bind((core.clock.now() - GONE).as_millis())
    .fetch_all(&mut **tx)
    .await?;
    let relays = rows.iter().map(Relay::read).collect::<Result<Vec<_>>>()?;
    let volunteer = |relay: &Relay| Volunteer {
        places: relay.ips().map(|ip| asns.place(ip)).collect(),
        registered_at: relay.registered_at,
    };
    let volunteers: Vec<_> = relays.iter().map(volunteer).collect();
    for (relay, flags) in relays.iter().zip(sybil::flags(&volunteers, &policy.settings.fleet)) {
        if flags == relay.sybil_flags {
            continue;
        }
        let flags = to_json(&flags)?;
        query("UPDATE relays SET flags = $1 WHERE id = $2")
            .bind(flags.as_str())
            .bind(relay.relay_id.to_string())
            .execute(&mut **tx)
            .await?;
        let record = Record::new(Class::Relay, "relay_flags_changed").about(relay.relay_id);
        record.detail(flags).write(&core.audit, tx).await?;
    }
    Ok(())
}
