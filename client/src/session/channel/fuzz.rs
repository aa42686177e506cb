//! Two ends of a channel under any sequence of events: a hostile network, or a hostile peer.

use std::collections::HashMap;

use arbitrary::{Arbitrary, Unstructured};

use super::*;

const EVENTS: usize = 200;

#[derive(Arbitrary)]
enum Event<'a> {
    Send {
        class: u8,
        len: u16,
    },
    /// Passes on all that this end has sent.
    Flush,
    /// Passes on one body out of turn, changed if `flip` is not 0.
    Deliver {
        index: u8,
        at: u16,
        flip: u8,
    },
    Lose {
        index: u8,
    },
    /// Bytes from a stranger.
    Inject(&'a [u8]),
    /// Bytes from a peer that holds the keys and follows no rule.
    Seal(&'a [u8]),
    Fragment {
        number: u8,
        index: u8,
        count: u8,
        len: u8,
    },
    Pad(bool),
    Wait {
        seconds: u8,
    },
}

struct End {
    channel: Channel,
    sent: Vec<Vec<u8>>,
    inboxes: [Inbox; 3],
    /// The classes and lengths of messages that are on their way here, by their numbers.
    expected: HashMap<u32, (TrafficClass, usize)>,
    peer_is_honest: bool,
    delivered: usize,
}

impl Carrier for Vec<Vec<u8>> {
    fn carry(&mut self, _: Instant, len: usize, fill: impl FnOnce(&mut [u8])) {
        let mut body = vec![0; len];
        fill(&mut body);
        self.push(body);
    }
}

fn message(number: u32, len: usize) -> Vec<u8> {
    let mut message = number.to_be_bytes().repeat(len.div_ceil(4));
    message.truncate(len);
    message
}

impl End {
    fn receive(&mut self, now: Instant, body: &[u8]) {
        self.channel.receive(
            now,
            &body[..body.len().min(MAX_LEN)],
            &mut self.sent,
            &mut self.inboxes,
        );
        self.channel.arrivals();
        for (class, inbox) in TrafficClass::ALL.into_iter().zip(&mut self.inboxes) {
            let Some(got) = inbox.pop() else { continue };
            assert!(got.len() <= class.limit());
            self.delivered += 1;
            if self.peer_is_honest {
                let number = u32::from_be_bytes(*got.first_chunk().expect("a message was made up"));
                assert_eq!(self.expected.remove(&number), Some((class, got.len())));
                assert_eq!(got, message(number, got.len()));
            }
        }
    }
}

/// Returns how many messages arrived.
pub(crate) fn run(input: &[u8]) -> usize {
    let (mut now, keys) = (Instant::now(), [8, 16].map(|seed| NoiseSecret::from_bytes([seed; 32])));
    let mut ends = Role::BOTH.map(|role| {
        let (own, peer) = (keys[role.index()].clone(), keys[role.other().index()].public_key());
        End {
            channel: Channel::new(now, SessionId::from_bytes([1; 16]), role, own, peer),
            sent: Vec::new(),
            inboxes: Default::default(),
            expected: HashMap::new(),
            peer_is_honest: true,
            delivered: 0,
        }
    });
    let mut input = Unstructured::new(input);
    // Half of all inputs begin with a clean handshake.
    let opening = if input.arbitrary().unwrap_or(true) { 5 } else { 0 };
    for step in 0..EVENTS {
        let next = match step {
            0 => Ok((false, Event::Wait { seconds: 0 })),
            _ if step <= opening => Ok((step % 2 == 0, Event::Flush)),
            _ if input.is_empty() => break,
            _ => input.arbitrary(),
        };
        let Ok((is_host, event)) = next else { break };
        let [client, host] = &mut ends;
        let (from, to) = if is_host { (host, client) } else { (client, host) };
        match event {
            Event::Send { class, len } => {
                let class = TrafficClass::ALL[usize::from(class) % 3];
                let len = (usize::from(len) >> (len % 8)).clamp(4, class.limit());
                to.expected.insert(step as u32, (class, len));
                from.channel.send(now, class, [&[], &message(step as u32, len)], &mut from.sent);
            }
            Event::Flush => from.sent.drain(..).for_each(|body| to.receive(now, &body)),
            Event::Deliver { index, at, flip } if !from.sent.is_empty() => {
                let mut body = from.sent[usize::from(index) % from.sent.len()].clone();
                let at = usize::from(at) % body.len();
                body[at] ^= flip.saturating_sub(128);
                to.receive(now, &body);
            }
            Event::Lose { index } if !from.sent.is_empty() => {
                from.sent.remove(usize::from(index) % from.sent.len());
            }
            Event::Deliver { .. } | Event::Lose { .. } => {}
            Event::Inject(body) => to.receive(now, body),
            Event::Seal(plaintext) => {
                to.peer_is_honest = false;
                from.channel.seal(
                    now,
                    &[&plaintext[..plaintext.len().min(MAX_UNSPLIT)]],
                    &mut from.sent,
                );
            }
            Event::Fragment { number, index, count, len } => {
                to.peer_is_honest = false;
                let header = [kind::FRAGMENT, 0, 0, 0, number, index % 70, count % 70];
                from.channel.seal(
                    now,
                    &[&header, &vec![len % 8; 4 * usize::from(len)]],
                    &mut from.sent,
                );
            }
            Event::Pad(fully) => {
                from.channel.padding = if fully { Padding::Full } else { Padding::Classes }
            }
            Event::Wait { seconds } => {
                now += Duration::from_secs(seconds.into());
                ends.iter_mut().for_each(|end| end.channel.run_timers(now, &mut end.sent));
            }
        }
    }
    ends.iter().map(|end| end.delivered).sum()
}

#[test]
fn seeded_events_deliver_only_what_was_sent() {
    let mut rng = fastrand::Rng::with_seed(9);
    let mut input = || std::iter::repeat_with(|| rng.u8(..)).take(600).collect::<Vec<_>>();
    assert!((0..200).map(|_| run(&input())).sum::<usize>() > 50);
}
