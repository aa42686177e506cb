//! Choosing the relay for a session.

mod cache;
mod choice;
#[cfg(test)]
mod simulation;

use std::sync::Arc;

use wavry_protocol::RelayId;
use wavry_protocol::api::Vantage;

use self::cache::Entry;
pub(crate) use self::cache::Selector;
use self::choice::choose;
use crate::base::error::ApiError;
use crate::fleet::relays::Relay;

/// What a session asks of its relay.
#[derive(Default)]
pub(crate) struct Criteria {
    /// Where its peers are, as far as they have said. Nothing in them is checked or bounded.
    pub(crate) vantages: Vec<Vantage>,
    /// Relays that will not do.
    pub(crate) avoid: Vec<RelayId>,
    pub(crate) enrolled_only: bool,
    /// Whether a peer needs TCP. A relay without it is then chosen only for want of any other.
    pub(crate) tcp: bool,
}

impl Criteria {
    fn allow(&self, relay: &Relay) -> bool {
        !self.avoid.contains(&relay.relay_id) && (relay.enrolled || !self.enrolled_only)
    }
}

/// The caller must hold no connection to the database.
pub(crate) async fn select(
    selector: &Arc<Selector>,
    criteria: &Criteria,
) -> Result<Arc<Relay>, ApiError> {
    let rules = &selector.core.policy().settings.fleet;
    let draw_among = |entries: &[Entry], tcp_only: bool| {
        let is_eligible = |relay: &Relay| criteria.allow(relay) && (!tcp_only || relay.has_tcp());
        let allowed: Vec<_> = entries.iter().filter(|entry| is_eligible(&entry.relay)).collect();
        let candidates: Vec<_> = allowed.iter().map(|entry| entry.candidate()).collect();
        let chosen = choose(&candidates, &criteria.vantages, rules, &mut fastrand::Rng::new());
        chosen.map(|index| allowed[index].take())
    };
    let draw = |entries: &[Entry]| {
        let with_tcp = if criteria.tcp { draw_among(entries, true) } else { None };
        with_tcp.or_else(|| draw_among(entries, false))
    };
    cache::find(selector, draw).await?.ok_or_else(no_relay)
}

/// Whether [`select`] could find a relay with TCP.
pub(crate) async fn any_has_tcp(
    selector: &Arc<Selector>,
    criteria: &Criteria,
) -> sqlx::Result<bool> {
    let serves = |it: &Entry| {
        criteria.allow(&it.relay) && it.relay.has_tcp() && it.candidate().is_eligible()
    };
    Ok(cache::find(selector, |entries| entries.iter().any(serves).then_some(())).await?.is_some())
}

/// Refuses if [`select`] would find no relay.
pub(crate) async fn check_room(selector: &Arc<Selector>) -> Result<(), ApiError> {
    let any =
        |entries: &[Entry]| entries.iter().any(|it| it.candidate().is_eligible()).then_some(());
    cache::find(selector, any).await?.ok_or_else(no_relay)
}

pub(crate) fn no_relay() -> ApiError {
    ApiError::new(503, "no_relay", "no relay is up and has room; try again, or tell the admin")
}
