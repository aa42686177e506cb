//! Choosing the relay for a session.

use sqlx::{AnyConnection, query};
use wavry_protocol::RelayId;
use wavry_protocol::api::Vantage;

use super::Relay;
use super::choice::{Candidate, choose};
use super::relays::silence;
use crate::app::App;
use crate::db::Columns;
use crate::http::Refusal;

/// What a session asks of its relay.
#[derive(Default)]
pub(crate) struct Wish {
    /// Where its peers are, as far as they have said. Nothing in them is checked or bounded.
    pub(crate) vantages: Vec<Vantage>,
    /// Relays that will not do.
    pub(crate) avoid: Vec<RelayId>,
}

pub(crate) async fn select(
    app: &App,
    db: &mut AnyConnection,
    wish: &Wish,
) -> Result<Relay, Refusal> {
    let (policy, now) = (app.policy(), app.clock.now());
    let rules = &policy.settings.fleet;
    let mut relays = checkable(app, db).await?;
    relays.retain(|relay| relay.is_verified() && !wish.avoid.contains(&relay.relay_id));
    let candidates: Vec<_> = relays
        .iter()
        .map(|relay| Candidate {
            id: relay.relay_id,
            state: relay.state,
            score: relay.standing.history.score(now, rules).total,
            reachable: relay.standing.history.is_reachable(rules),
            held: relay.facts().held,
            sessions: relay.sessions + relay.unreported,
            max_sessions: relay.max_sessions,
            region: relay.region.as_deref(),
            network: relay.ips().next().map(|ip| policy.asns.place(ip).network()),
        })
        .collect();
    let chosen = choose(&candidates, &wish.vantages, rules, &mut fastrand::Rng::new());
    chosen.map(|index| relays.swap_remove(index)).ok_or_else(|| {
        Refusal::new(503, "no_relay", "no relay is up and has room; try again, or tell the admin")
    })
}

/// The relays that are worth probing and testing.
pub(crate) async fn checkable(app: &App, db: &mut AnyConnection) -> sqlx::Result<Vec<Relay>> {
    let rows = query(
        "SELECT relays.*, (
             SELECT COUNT(*) FROM sessions WHERE sessions.relay_id = relays.id
             AND sessions.created_at >= relays.heard_at AND sessions.state = 'open'
         ) AS unreported
         FROM relays WHERE draining = 0 AND state <> 'quarantined' AND heard_at > $1 AND id NOT IN
         (SELECT target_id FROM bans WHERE expires_at IS NULL OR expires_at > $2)",
    )
    .bind((app.clock.now() - silence(&app.policy().settings)).as_millis())
    .bind(app.clock.now().as_millis())
    .fetch_all(db)
    .await?;
    let read = |row| {
        let mut relay = Relay::read(row)?;
        relay.unreported = Columns::count(row, "unreported")?;
        Ok(relay)
    };
    rows.iter().map(read).collect()
}
