//! A seeded fleet on virtual time, run through the real scoring, lifecycle, Sybil and selection code.

mod cast;

use std::time::Duration;

use fastrand::Rng;
use wavry_protocol::api::Vantage;
use wavry_protocol::{NoiseKey, Timestamp};

use self::cast::{Actor, Kind, REGIONS, cast};
use super::choice::{Candidate, choose};
use crate::base::settings::FleetSettings;
use crate::fleet::reputation::RelayState::{Active, Degraded, Probation, Quarantined};
use crate::fleet::reputation::sybil::{self, Volunteer};
use crate::fleet::reputation::{LONGEST_OUTAGE, Observation, Outcome, Route, is_outage};

const HOUR: u32 = 60;
const DAY: u32 = 24 * HOUR;
/// Minutes from one probe and synthetic session of a relay to the next.
const STEP: u32 = 5;
/// For these three hours the master's own line loses half of its packets.
const OUTAGE: std::ops::Range<u32> = 9 * DAY..9 * DAY + 3 * HOUR;

fn at(minute: u32) -> Timestamp {
    Timestamp::from_millis(i64::from(minute) * 60_000)
}

#[derive(Debug, Default, PartialEq)]
struct Figures {
    sessions: u32,
    sybil_sessions: u32,
    hostile_sessions: u32,
    sybils_promoted: usize,
    slowest_demotion_minutes: u32,
    hostile: usize,
    hostile_never_demoted: usize,
    honest: usize,
    honest_active_at_end: usize,
    honest_flagged: usize,
    honest_ever_degraded: usize,
    honest_ever_quarantined: usize,
    demoted_in_outage: u32,
}

struct Simulation {
    rules: FleetSettings,
    rng: Rng,
    actors: Vec<Actor>,
    minute: u32,
    /// Of the relays that have a say in whether there is an outage.
    watched: u64,
    failing: u64,
    figures: Figures,
}

impl Simulation {
    fn run(relays: u32, days: u32, seed: u64) -> Figures {
        let mut rng = Rng::with_seed(seed);
        let (actors, rules) = (cast(relays, days, &mut rng), FleetSettings::default());
        let figures = Figures::default();
        let mut world = Self { rules, rng, actors, minute: 0, watched: 0, failing: 0, figures };
        for minute in (0..days * DAY).step_by(STEP as usize) {
            world.minute = minute;
            if minute % (6 * HOUR) == 0 {
                world.flag_clusters();
            }
            world.check_relays();
            world.serve_users();
            if minute % DAY == 0 {
                world.slander();
            }
        }
        world.sum_up()
    }

    fn flag_clusters(&mut self) {
        let joined = |actor: &&mut Actor| actor.joins <= self.minute && !actor.facts.enrolled;
        let actors: Vec<_> = self.actors.iter_mut().filter(joined).collect();
        let volunteers: Vec<_> = actors
            .iter()
            .map(|actor| Volunteer { places: vec![actor.place], registered_at: at(actor.joins) })
            .collect();
        for (actor, flags) in actors.into_iter().zip(sybil::flags(&volunteers, &self.rules)) {
            actor.facts.held = !flags.is_empty() && actor.reputation.state != Active;
        }
    }

    /// Whether the relay has a say, and whether it is failing.
    fn vote(actor: &Actor, minute: u32) -> (u64, u64) {
        let state = actor.reputation.state;
        let trusted = state == Active || state == Degraded && actor.facts.enrolled;
        let since = actor.reputation.failing_since;
        let recent = since.is_none_or(|since| at(minute) < since + LONGEST_OUTAGE);
        let watched = trusted && recent && actor.is_on(minute);
        (watched.into(), (watched && since.is_some()).into())
    }

    fn check_relays(&mut self) {
        let (minute, outage) = (self.minute, OUTAGE.contains(&self.minute));
        (self.watched, self.failing) = (0, 0);
        let mut due = Vec::new();
        for (index, actor) in self.actors.iter_mut().enumerate() {
            actor.weather(minute, STEP, &mut self.rng);
            let (watched, failing) = Self::vote(actor, minute);
            (self.watched, self.failing) = (self.watched + watched, self.failing + failing);
            // One that has just been switched off is checked once more, and fails.
            if actor.is_on(minute) || actor.is_on(minute.saturating_sub(STEP)) {
                due.push(index);
            }
        }
        for &index in &due {
            let actor = &self.actors[index];
            let lost = self.rng.f64() < if outage { 0.5 } else { 0.01 };
            let rtt = (actor.is_on(minute) && !lost).then_some(actor.rtt);
            self.observe(index, &Observation::Probe { rtt });
        }
        for index in due {
            let actor = &mut self.actors[index];
            let mut outcome = actor.carry(minute, &mut self.rng);
            match &mut outcome {
                _ if !actor.is_on(minute) => outcome = Outcome::TimedOut,
                Outcome::Carried { loss, .. } if outage => *loss = 0.5,
                _ => {}
            }
            actor.facts.verified |= outcome.delivered();
            let noise_key = NoiseKey::from_bytes([0; 32]);
            let route = Route { noise_key, address: String::new(), ip: actor.place.ip };
            self.observe(index, &Observation::Synthetic { route, outcome });
            self.review(index);
        }
    }

    fn observe(&mut self, index: usize, observation: &Observation) {
        let actor = &mut self.actors[index];
        if actor.reputation.state == Quarantined || !actor.facts.verified {
            return;
        }
        let before = Self::vote(actor, self.minute);
        actor.reputation.note(observation, at(self.minute), &self.rules);
        let after = Self::vote(actor, self.minute);
        self.watched = (self.watched + after.0).saturating_sub(before.0);
        self.failing = (self.failing + after.1).saturating_sub(before.1);
        let outage = is_outage(self.failing, self.watched, &self.rules);
        actor.reputation.count(observation, outage, at(self.minute), &self.rules);
    }

    fn review(&mut self, index: usize) {
        let (actor, minute) = (&mut self.actors[index], self.minute);
        if minute >= actor.turns && matches!(actor.reputation.state, Active | Probation) {
            let since = actor.turns.max(minute - STEP);
            let took = minute - *actor.at_large.get_or_insert(since);
            self.figures.slowest_demotion_minutes = self.figures.slowest_demotion_minutes.max(took);
        }
        let Some(change) = actor.reputation.review(actor.facts, at(minute), &self.rules) else {
            return;
        };
        if matches!(change.0, Degraded | Quarantined) {
            actor.at_large = None;
            actor.was_degraded = true;
            actor.was_quarantined |= change.0 == Quarantined;
            self.figures.demoted_in_outage += u32::from(OUTAGE.contains(&minute));
        }
        actor.reputation.enter(change, at(minute));
    }

    /// One session in twenty is of an account that says the opposite of what happened.
    fn serve_users(&mut self) {
        let (minute, rules) = (self.minute, &self.rules);
        let up: Vec<_> = (0..self.actors.len()).filter(|&n| self.actors[n].is_on(minute)).collect();
        let candidate = |&index: &usize| {
            let actor = &self.actors[index];
            Candidate {
                id: actor.id,
                state: actor.reputation.state,
                score: actor.reputation.history.score(at(minute), rules).total,
                reachable: actor.reputation.history.is_reachable(rules),
                held: actor.facts.held,
                sessions: if actor.kind == Kind::Sybil { 0 } else { actor.max_sessions / 4 },
                max_sessions: actor.max_sessions,
                region: Some(actor.region),
                network: (!actor.facts.enrolled).then(|| actor.place.network()),
            }
        };
        let candidates: Vec<_> = up.iter().map(candidate).collect();
        for _ in 0..2 {
            let vantages = [(); 2].map(|()| Vantage {
                region: Some(REGIONS[self.rng.usize(..REGIONS.len())].to_owned()),
                round_trips: Vec::new(),
            });
            let chosen = choose(&candidates, &vantages, &self.rules, &mut self.rng);
            let index = up[chosen.expect("the enrolled relays are up from the start")];
            let actor = &self.actors[index];
            self.figures.sessions += 1;
            self.figures.sybil_sessions += u32::from(actor.kind == Kind::Sybil);
            self.figures.hostile_sessions += u32::from(minute >= actor.turns);
            let outcome = actor.carry(minute, &mut self.rng);
            let good = outcome.delivered() && outcome.faults(&self.rules) == [false; 3];
            let lies = self.rng.u8(..20) == 0;
            self.observe(index, &report(good != lies));
        }
    }

    /// Besides, the liars among two accounts for each relay all turn on the same few honest relays,
    /// and praise as many hostile ones, every day and at full weight.
    fn slander(&mut self) {
        let liars = self.actors.len() * 2 / 20;
        for index in (0..self.actors.len()).filter(|index| matches!(index % 100, 5 | 8 | 20..25)) {
            let praise = self.actors[index].kind != Kind::Honest;
            (0..liars).for_each(|_| self.observe(index, &report(praise)));
        }
    }

    fn sum_up(self) -> Figures {
        let count = |test: fn(&Actor) -> bool| self.actors.iter().filter(|a| test(a)).count();
        Figures {
            sybils_promoted: count(|a| a.kind == Kind::Sybil && a.reputation.state == Active),
            hostile: count(|a| a.turns < u32::MAX),
            hostile_never_demoted: count(|a| a.at_large.is_some() && !a.was_degraded),
            honest: count(|a| a.kind == Kind::Honest),
            honest_active_at_end: count(|a| a.kind == Kind::Honest && a.reputation.state == Active),
            honest_flagged: count(|a| a.kind == Kind::Honest && a.facts.held),
            honest_ever_degraded: count(|a| a.kind == Kind::Honest && a.was_degraded),
            honest_ever_quarantined: count(|a| a.kind == Kind::Honest && a.was_quarantined),
            ..self.figures
        }
    }
}

fn report(good: bool) -> Observation {
    Observation::Feedback {
        weight: 1.0,
        connected: true,
        loss: Some(if good { 0.0 } else { 0.5 }),
        rtt: None,
        length: Duration::from_secs(if good { 3600 } else { 1 }),
        ended_by_relay: !good,
    }
}

fn check(figures: &Figures) {
    println!("{figures:#?}");
    assert!(figures.sybil_sessions * 50 < figures.sessions);
    assert!(figures.slowest_demotion_minutes <= HOUR && figures.hostile_never_demoted == 0);
    assert!(figures.honest_ever_quarantined * 100 < figures.honest);
    assert!(figures.honest_active_at_end * 100 > figures.honest * 60);
    assert_eq!((figures.sybils_promoted, figures.demoted_in_outage), (0, 0));
}

#[test]
fn a_small_fleet_sheds_its_bad_relays_and_keeps_its_good_ones() {
    check(&Simulation::run(200, 12, 1));
}

#[test]
#[ignore = "takes half a minute in a debug build"]
fn a_thousand_relays_over_thirty_days() {
    check(&Simulation::run(1000, 30, 1));
}
