//! Choosing the relay for a new session.

use std::time::Duration;

use sqlx::{AnyConnection, query};
use wavry_protocol::RelayId;
use wavry_protocol::api::Vantage;

use super::{Relay, RelayState};
use crate::app::App;
use crate::db::Columns;
use crate::http::Refusal;

const MISSED_HEARTBEATS: u64 = 3;
/// Room beyond this adds no weight, so a relay cannot win every session by boasting.
const MAX_WEIGHT: u64 = 100;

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
    let interval = app.policy().settings.heartbeat_interval_secs;
    let silence = Duration::from_secs(interval.saturating_mul(MISSED_HEARTBEATS));
    // Sessions granted since a relay's last heartbeat are not yet in its own count.
    let rows = query(
        "SELECT relays.*, (
             SELECT COUNT(*) FROM sessions WHERE sessions.relay_id = relays.id
             AND sessions.created_at >= relays.heard_at AND sessions.state = 'open'
         ) AS unreported
         FROM relays WHERE draining = 0 AND heard_at > $1 AND id NOT IN
         (SELECT target_id FROM bans WHERE expires_at IS NULL OR expires_at > $2)",
    )
    .bind((app.clock.now() - silence).as_millis())
    .bind(app.clock.now().as_millis())
    .fetch_all(db)
    .await?;
    let mut candidates = Vec::with_capacity(rows.len());
    for row in rows {
        let relay = Relay::read(&row)?;
        if wish.avoid.contains(&relay.relay_id) {
            continue;
        }
        let room = relay.max_sessions.saturating_sub(relay.sessions + row.count("unreported")?);
        candidates.push(Candidate { state: relay.state, room, relay });
    }
    choose(candidates, &mut fastrand::Rng::new()).ok_or_else(|| {
        Refusal::new(503, "no_relay", "no relay is up and has room; try again, or tell the admin")
    })
}

struct Candidate<R> {
    relay: R,
    state: RelayState,
    room: u64,
}

/// At random and in proportion to room, among the active relays if any has room.
fn choose<R>(mut candidates: Vec<Candidate<R>>, rng: &mut fastrand::Rng) -> Option<R> {
    candidates.retain(|candidate| candidate.room > 0);
    if candidates.iter().any(|candidate| candidate.state == RelayState::Active) {
        candidates.retain(|candidate| candidate.state == RelayState::Active);
    }
    let (mut chosen, mut total) = (None, 0);
    for Candidate { relay, room, .. } in candidates {
        let weight = room.min(MAX_WEIGHT);
        total += weight;
        if rng.u64(..total) < weight {
            chosen = Some(relay);
        }
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::RelayState::{Active, Probation};
    use super::*;

    fn shares<const N: usize>(fleet: [(RelayState, u64); N]) -> [u32; N] {
        let (mut rng, mut shares) = (fastrand::Rng::with_seed(1), [0; N]);
        for _ in 0..1000 {
            let candidates =
                (0..).zip(fleet).map(|(relay, (state, room))| Candidate { relay, state, room });
            if let Some(relay) = choose::<usize>(candidates.collect(), &mut rng) {
                shares[relay] += 1;
            }
        }
        shares
    }

    #[test]
    fn probation_serves_only_when_no_active_relay_has_room() {
        assert_eq!(shares([(Probation, 100), (Active, 1)]), [0, 1000]);
        assert_eq!(shares([(Probation, 1), (Active, 0)]), [1000, 0]);
        assert_eq!(shares([(Probation, 0), (Active, 0)]), [0, 0]);
    }

    #[test]
    fn load_follows_room_and_boasting_gains_nothing() {
        let [small, honest, boaster] = shares([(Active, 50), (Active, 100), (Active, 1 << 30)]);
        assert!(
            small.abs_diff(200) < 50 && honest.abs_diff(400) < 50 && boaster.abs_diff(400) < 50
        );
    }
}
