//! Choosing the relay for a session.

use std::sync::Arc;

use futures_util::TryStreamExt;
use sqlx::{AnyConnection, query};
use wavry_protocol::RelayId;
use wavry_protocol::api::Vantage;

use super::Relay;
use super::choice::choose;
use super::relays::silence;
use super::roster::{self, Entry};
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
    pub(crate) enrolled_only: bool,
}

/// The caller must hold no connection to the database.
pub(crate) async fn select(app: &Arc<App>, wish: &Wish) -> Result<Arc<Relay>, Refusal> {
    let rules = &app.policy().settings.fleet;
    let draw = |entries: &[Entry]| {
        let will_do = |relay: &Relay| {
            !wish.avoid.contains(&relay.relay_id) && (relay.enrolled || !wish.enrolled_only)
        };
        let allowed: Vec<_> = entries.iter().filter(|entry| will_do(&entry.relay)).collect();
        let candidates: Vec<_> = allowed.iter().map(|entry| entry.candidate()).collect();
        let chosen = choose(&candidates, &wish.vantages, rules, &mut fastrand::Rng::new());
        chosen.map(|index| allowed[index].take())
    };
    roster::find(app, draw).await?.ok_or_else(no_relay)
}

/// Refuses if [`select`] would find no relay.
pub(crate) async fn check_room(app: &Arc<App>) -> Result<(), Refusal> {
    let any = |entries: &[Entry]| entries.iter().any(|it| it.candidate().will_do()).then_some(());
    roster::find(app, any).await?.ok_or_else(no_relay)
}

pub(crate) fn no_relay() -> Refusal {
    Refusal::new(503, "no_relay", "no relay is up and has room; try again, or tell the admin")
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
    .fetch(db);
    let read = async |row| {
        // A large fleet must not hold up the requests that share this thread.
        tokio::task::consume_budget().await;
        let mut relay = Relay::read(&row)?;
        relay.unreported = row.count("unreported")?;
        Ok(relay)
    };
    rows.and_then(read).try_collect().await
}
