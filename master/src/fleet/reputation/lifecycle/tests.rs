use wavry_protocol::NoiseKey;

use super::*;
use crate::base::clock::DAY;
use crate::fleet::reputation::observation::{Outcome, Route};

const SECOND: Duration = Duration::from_secs(1);
const QUICK: Option<Duration> = Some(Duration::from_millis(10));

struct Subject {
    reputation: Reputation,
    facts: Facts,
    rules: FleetSettings,
    now: Timestamp,
}

impl Subject {
    fn on_probation() -> Self {
        let now = Timestamp::from_millis(0);
        let facts = Facts { enrolled: false, verified: true, held: false };
        let mut relay =
            Self { reputation: Reputation::new(now), facts, rules: Default::default(), now };
        assert_eq!(relay.wait(SECOND), Probation);
        relay
    }

    fn active() -> Self {
        let mut relay = Self::on_probation();
        relay.wait(7 * DAY);
        assert_eq!(relay.carry(300, carried(0.0, 0, 0)), Active);
        relay
    }

    fn wait(&mut self, time: Duration) -> RelayState {
        self.now = self.now + time;
        if let Some(change) = self.reputation.review(self.facts, self.now, &self.rules) {
            self.reputation.enter(change, self.now);
        }
        self.reputation.state
    }

    fn see(&mut self, times: u32, observation: &Observation) -> RelayState {
        for _ in 0..times {
            self.reputation.count(observation, false, self.now, &self.rules);
            self.wait(SECOND);
        }
        self.reputation.state
    }

    /// It answers a probe for each session.
    fn carry(&mut self, times: u32, outcome: Outcome) -> RelayState {
        self.see(times, &Observation::Probe { rtt: QUICK });
        self.see(times, &session(outcome))
    }

    fn score(&self) -> f64 {
        self.reputation.history.score(self.now, &self.rules).total
    }
}

fn session(outcome: Outcome) -> Observation {
    let (noise_key, ip) = (NoiseKey::from_bytes([0; 32]), [192, 0, 2, 1].into());
    Observation::Synthetic { route: Route { noise_key, address: String::new(), ip }, outcome }
}

fn carried(loss: f64, delay_ms: u64, jitter_ms: u64) -> Outcome {
    let [added_delay, jitter] = [delay_ms, jitter_ms].map(Duration::from_millis);
    Outcome::Carried { loss, delay: added_delay, added_delay, jitter, corrupted: false }
}

fn report(good: bool) -> Observation {
    let (loss, rtt, length) = (None, None, Duration::ZERO);
    Observation::Feedback { weight: 1.0, connected: true, loss, rtt, length, ended_by_relay: !good }
}

#[test]
fn probation_takes_time_and_sessions_and_a_score_and_no_hold() {
    let good = carried(0.0, 0, 0);
    let mut early = Subject::on_probation();
    assert_eq!(early.carry(300, good), Probation);
    assert_eq!(early.wait(6 * DAY), Probation);
    assert_eq!(early.wait(DAY), Active);

    let [mut idle, mut disliked, mut held] = [(); 3].map(|()| Subject::on_probation());
    held.facts.held = true;
    for relay in [&mut idle, &mut disliked, &mut held] {
        relay.wait(7 * DAY);
        assert_eq!(relay.carry(99, good), Probation);
    }
    disliked.see(30, &report(false));
    assert_eq!(
        [idle, disliked, held].map(|mut r| r.carry(1, good)),
        [Active, Probation, Probation]
    );
}

#[test]
fn sustained_loss_delay_jitter_corruption_or_refusal_demotes_whatever_the_rest_says() {
    let (added_delay, jitter) = (Duration::ZERO, Duration::ZERO);
    let whole =
        |delay, corrupted| Outcome::Carried { loss: 0.0, delay, added_delay, jitter, corrupted };
    let (corrupt, slow) = (whole(Duration::ZERO, true), whole(SECOND, false));
    let refused = Outcome::Full { had_room: true };
    for bad in
        [carried(0.2, 0, 0), carried(0.0, 50, 0), carried(0.0, 0, 50), corrupt, slow, refused]
    {
        let mut relay = Subject::active();
        relay.see(1000, &report(true));
        assert_eq!(relay.carry(2, bad), Active);
        assert_eq!(relay.carry(1, bad), Degraded);
        assert!(relay.reputation.cause.starts_with("score 59; 3 of the latest 6 test sessions"));
        assert_eq!(relay.carry(44, bad), Degraded);
        assert_eq!(relay.carry(1, bad), Quarantined);
    }
}

#[test]
fn recovery_takes_an_unbroken_day_and_skips_no_probation() {
    let (good, bad) = (carried(0.0, 0, 0), carried(0.2, 0, 0));
    for (mut relay, before) in [(Subject::active(), Active), (Subject::on_probation(), Probation)] {
        for _ in 0..2 {
            relay.carry(3, bad);
            relay.carry(20, good);
            assert_eq!(relay.wait(DAY * 3 / 4), Degraded);
        }
        assert_eq!(relay.wait(DAY / 4), before);
    }
}

#[test]
fn a_quarantine_ends_in_a_fresh_probation() {
    let mut relay = Subject::active();
    assert_eq!(relay.carry(48, carried(0.2, 0, 0)), Quarantined);
    assert_eq!(relay.wait(7 * DAY - SECOND), Quarantined);
    assert_eq!([relay.wait(SECOND), relay.wait(SECOND)], [Probation; 2]);
}

#[test]
fn lying_accounts_alone_cannot_quarantine() {
    let mut distant = Subject::on_probation();
    distant.see(300, &Observation::Probe { rtt: Some(SECOND) });
    distant.see(300, &session(carried(0.0, 0, 0)));
    assert_eq!(distant.see(10_000, &report(false)), Degraded);
    assert!(distant.score() < 40.0);
}

#[test]
fn a_relay_that_is_switched_off_is_unreachable_but_not_demoted() {
    let mut relay = Subject::on_probation();
    relay.carry(1, carried(0.0, 0, 0));
    relay.see(500, &Observation::Probe { rtt: None });
    assert_eq!(relay.see(500, &session(Outcome::TimedOut)), Probation);
    assert!(!relay.reputation.history.is_reachable(&relay.rules));
    relay.carry(1, carried(0.0, 0, 0));
    assert!(relay.reputation.history.is_reachable(&relay.rules));
}

#[test]
fn evidence_weighs_half_after_a_day() {
    let [mut old, mut fresh] = [(); 2].map(|()| Subject::on_probation());
    old.see(20, &report(false));
    old.wait(DAY);
    fresh.see(10, &report(false));
    assert!((old.score() - fresh.score()).abs() < 0.01 && fresh.score() < 60.0);
}

#[test]
fn refusing_costs_only_a_relay_that_claims_to_have_room() {
    let Subject { mut reputation, rules, now, .. } = Subject::on_probation();
    let mut after_refusal = |had_room| {
        reputation.count(&session(Outcome::Full { had_room }), false, now, &rules);
        reputation.history.score(now, &rules).total.round()
    };
    assert_eq!([after_refusal(false), after_refusal(true)], [80.0, 76.0]);
}

#[test]
fn a_relay_that_is_honestly_full_is_not_demoted() {
    assert_eq!(Subject::active().carry(100, Outcome::Full { had_room: false }), Active);
}

#[test]
fn timing_out_two_sessions_in_three_degrades_but_does_not_quarantine() {
    let mut relay = Subject::active();
    for round in 0..100 {
        relay.carry(2, Outcome::TimedOut);
        assert_eq!(relay.carry(1, carried(0.0, 0, 0)), if round == 0 { Active } else { Degraded });
    }
}

#[test]
fn an_enrolled_relay_is_degraded_at_worst() {
    let mut relay = Subject::active();
    relay.facts.enrolled = true;
    assert_eq!(relay.carry(100, carried(0.0, 0, 50)), Degraded);
}
