//! Two ends on a virtual path that queues without limit, as proxies and kernels nearly do.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::framing::Violation;
use super::state::State;
use super::{Queue, fuzz};

const DATAGRAM: usize = 1250;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

struct Path {
    began: Instant,
    millis: u64,
    one_way: Duration,
    sender: State,
    receiver: State,
    queue: Queue,
    bottleneck: VecDeque<Vec<u8>>,
    /// How much of the first message there has passed.
    passed: usize,
    /// Towards the receiver, and back.
    wires: [VecDeque<(Instant, Vec<u8>)>; 2],
}

/// The share of the datagrams that arrived, and the longest that any took.
struct Outcome(f64, Duration);

impl Path {
    fn new(rtt_ms: u64) -> Self {
        Self {
            began: Instant::now(),
            millis: 0,
            one_way: ms(rtt_ms / 2),
            sender: State::new(),
            receiver: State::new(),
            queue: Queue::default(),
            bottleneck: VecDeque::new(),
            passed: 0,
            wires: Default::default(),
        }
    }

    /// Offers `offered` Mbit/s, in 50 frames a second, to a bottleneck of `rate`.
    fn run(&mut self, time_ms: u64, offered: usize, rate: usize) -> Outcome {
        let (mut sent, mut arrived, mut longest) = (0, 0, Duration::ZERO);
        for _ in 0..time_ms {
            self.millis += 1;
            let now = self.began + ms(self.millis);
            if self.millis.is_multiple_of(20) {
                let mut datagram = [0; DATAGRAM];
                datagram[..8].copy_from_slice(&self.millis.to_be_bytes());
                self.queue.push(now, std::iter::repeat_n(&datagram[..], 2 * offered));
                sent += 2 * offered;
            }
            while let Some((_, ack)) = self.wires[1].pop_front_if(|it| it.0 <= now) {
                self.sender.receive(now, ack.into()).unwrap();
            }
            let next = || self.sender.next_message(now, &mut self.queue.lock());
            self.bottleneck.extend(std::iter::from_fn(next));
            self.passed = if self.bottleneck.is_empty() { 0 } else { self.passed + rate * 125 };
            while let Some(message) = self.bottleneck.pop_front_if(|it| it.len() <= self.passed) {
                self.passed -= message.len();
                self.wires[0].push_back((now + self.one_way, message));
            }
            while let Some((_, message)) = self.wires[0].pop_front_if(|it| it.0 <= now) {
                for datagram in self.receiver.receive(now, message.into()).unwrap().iter() {
                    let left = u64::from_be_bytes(*datagram.first_chunk().unwrap());
                    (arrived, longest) = (arrived + 1, longest.max(ms(self.millis - left)));
                }
            }
            let ack = self.receiver.next_message(now, &mut Queue::default().lock());
            self.wires[1].extend(ack.map(|ack| (now + self.one_way, ack)));
        }
        Outcome(arrived as f64 / sent.max(1) as f64, longest)
    }
}

#[test]
fn a_path_with_room_loses_nothing() {
    for rtt in [2, 40, 200] {
        let mut path = Path::new(rtt);
        path.run(5000, 80, 200);
        path.queue.take_dropped();
        let Outcome(_, longest) = path.run(10_000, 80, 200);
        assert!(path.queue.take_dropped() == 0 && longest < ms(rtt / 2 + 30), "{rtt}: {longest:?}");
    }
}

#[test]
fn a_bottleneck_is_kept_full_and_costs_datagrams_and_not_delay() {
    for (rtt, rate) in [(2, 20), (40, 20), (100, 20), (40, 2)] {
        let mut path = Path::new(rtt);
        path.run(5000, 50, 100);
        path.run(60_000, 50, rate);
        let Outcome(share, longest) = path.run(5000, 50, rate);
        assert!(share > 0.95 * rate as f64 / 50.0, "{rtt} ms, {rate} Mbit/s: {share}");
        assert!(longest < ms(250), "{rtt} ms, {rate} Mbit/s: {longest:?}");
    }
}

#[test]
fn half_a_second_after_a_stall_all_is_as_before() {
    for rtt in [2, 40] {
        let mut path = Path::new(rtt);
        path.run(5000, 50, 100);
        path.run(5000, 50, 0);
        path.run(500, 50, 100);
        let Outcome(share, longest) = path.run(1000, 50, 100);
        assert!(share > 0.99 && longest < ms(rtt / 2 + 30), "{rtt} ms: {share}, {longest:?}");
    }
}

#[test]
fn a_path_that_grows_longer_is_filled_again() {
    let mut path = Path::new(10);
    path.run(5000, 20, 100);
    path.one_way = ms(100);
    path.run(15_000, 20, 100);
    assert!(path.run(5000, 20, 100).0 > 0.99);
}

#[test]
fn messages_have_the_documented_bytes() {
    let (mut state, queue, now) = (State::new(), Queue::default(), Instant::now());
    let message = [&[0, 0, 0, 0, 0, 20][..], &[1; 20], &[0, 21], &[2; 21]].concat();
    let datagrams = state.receive(now, message.into()).unwrap();
    assert!(datagrams.iter().eq([&[1; 20][..], &[2; 21]]));
    assert_eq!(state.next_message(now, &mut queue.lock()), None);
    assert_eq!(state.next_message(now + ms(10), &mut queue.lock()).unwrap(), [0, 0, 0, 45]);
    queue.push(now, [&[3; 20][..]]);
    let answer = [&[0, 0, 0, 45, 0, 20][..], &[3; 20]].concat();
    assert_eq!(state.next_message(now, &mut queue.lock()).unwrap(), answer);
}

#[test]
fn a_message_that_breaks_the_framing_is_refused() {
    let record = |stated: u16, len| [&[0; 4][..], &stated.to_be_bytes(), &vec![0; len]].concat();
    for (message, why) in [
        (vec![0; 3], "short"),
        (vec![0; 5], "length"),
        (record(19, 19), "length"),
        (record(1501, 1501), "length"),
        (record(30, 29), "length"),
        (vec![0, 0, 0, 1], "never sent"),
    ] {
        let Violation(said) =
            State::new().receive(Instant::now(), Bytes::from(message)).unwrap_err();
        assert!(said.contains(why), "{said}");
    }
}

#[test]
fn the_fuzz_target_survives_seeded_mutations_of_its_samples() {
    let (mut rng, samples) = (fastrand::Rng::with_seed(3), fuzz::samples());
    for _ in 0..2000 {
        let mut input = rng.choice(&samples).unwrap().clone();
        let at = rng.usize(..40);
        input[at] = rng.u8(..);
        fuzz::run(&input);
    }
}
