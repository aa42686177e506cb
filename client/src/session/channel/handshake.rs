//! Noise XX over a path that loses, repeats and reorders, run again for each epoch's keys.
//!
//! The client alone keeps a timer. It repeats message 1 until message 2 comes, and message 3
//! until something comes under the new keys. The host answers each copy.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use snow::{Builder, HandshakeState, StatelessTransportState};
use wavry_protocol::packet::MAX_LEN;
use wavry_protocol::{NoiseKey, NoiseSecret, Role, SessionId};

use crate::session::retry::Retry;

const PATTERN: &str = "Noise_XX_25519_ChaChaPoly_BLAKE2s";
const PROLOGUE: &[u8] = b"wavry-e2e-v1";
pub(super) const EPOCH_LIFE: Duration = Duration::from_secs(120);
/// The message's number and the epoch.
const HEADER_LEN: usize = 5;
/// A spoiled copy of message 1 looks like another message 1, so the host answers a few at once.
const CANDIDATES: usize = 4;
const LAST_REPEATS: u32 = 8;
const AFTER_FAILURE: Duration = Duration::from_millis(500);

/// What to do about a handshake message.
pub(super) enum Step {
    Ignore,
    /// It proved a key that is not the other device's.
    WrongKey,
    Send(Vec<u8>),
    /// The client has the epoch's keys, and this last message gives them to the host.
    Offer(u32, Box<StatelessTransportState>, Vec<u8>),
    /// The host has the epoch's keys.
    Switch(u32, Box<StatelessTransportState>),
    /// The client has not yet seen that the host has them.
    Reconfirm,
}

enum State {
    /// The client, until the next handshake is due.
    Idle(Instant),
    SentFirst {
        noise: Box<HandshakeState>,
        message: Vec<u8>,
        retry: Retry,
    },
    SentLast {
        message: Vec<u8>,
        retry: Retry,
    },
    /// The host, with the last message of the last handshake.
    Answering {
        candidates: VecDeque<Candidate>,
        final_message: Vec<u8>,
    },
}

struct Candidate {
    first: Vec<u8>,
    reply: Vec<u8>,
    noise: HandshakeState,
}

pub(super) struct Handshakes {
    session: SessionId,
    device_key: NoiseSecret,
    peer_key: NoiseKey,
    /// The epoch in hand, which is also how many have finished.
    epoch: u32,
    state: State,
}

/// The epoch that a handshake message is for.
pub(super) fn epoch(message: &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(*message.get(1..)?.first_chunk()?))
}

impl Handshakes {
    pub(super) fn new(
        now: Instant,
        session: SessionId,
        role: Role,
        device_key: NoiseSecret,
        peer_key: NoiseKey,
    ) -> Self {
        let state = match role {
            Role::Client => State::Idle(now),
            Role::Host => {
                State::Answering { candidates: VecDeque::new(), final_message: Vec::new() }
            }
        };
        Self { session, device_key, peer_key, epoch: 0, state }
    }

    pub(super) fn finished(&self) -> u64 {
        self.epoch.into()
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        match &self.state {
            State::Idle(until) => Some(*until),
            State::SentFirst { retry, .. } | State::SentLast { retry, .. } => Some(retry.due),
            State::Answering { .. } => None,
        }
    }

    /// The message that the client is due to send, if any.
    pub(super) fn poll(&mut self, now: Instant) -> Option<Vec<u8>> {
        let begin = match &self.state {
            State::Idle(until) => now >= *until,
            // Forged first messages may have crowded this handshake out at the host.
            State::SentLast { retry, .. } => {
                self.epoch == 0 && retry.tries >= LAST_REPEATS && now >= retry.due
            }
            _ => false,
        };
        if begin {
            self.state = State::Idle(now + AFTER_FAILURE);
            let mut noise = Box::new(self.start(Role::Client).ok()?);
            let message = write(&mut noise, 1, self.epoch).ok()?;
            self.state = State::SentFirst { noise, message, retry: Retry::at(now) };
        }
        match &mut self.state {
            State::SentFirst { message, retry, .. } | State::SentLast { message, retry }
                if now >= retry.due =>
            {
                // The host may be a moment from binding, so the first repeats come quickly.
                retry.tried(now, if retry.tries < 2 { 0.25 } else { 1.0 });
                Some(message.clone())
            }
            _ => None,
        }
    }

    /// Something has come under new keys. Says whether that ends a handshake of the client's.
    pub(super) fn confirm(&mut self, now: Instant) -> bool {
        let waiting = match self.state {
            State::SentLast { .. } => true,
            State::Answering { .. } => false,
            // The host did finish the handshake that was given up on.
            _ => self.epoch == 0,
        };
        if waiting {
            (self.state, self.epoch) = (State::Idle(now + EPOCH_LIFE), self.epoch + 1);
        }
        waiting
    }

    pub(super) fn receive(&mut self, now: Instant, message: &[u8]) -> Step {
        let step = match (&self.state, message.first()) {
            (State::Answering { final_message, .. }, Some(3)) if final_message == message => {
                Ok(Step::Reconfirm)
            }
            _ if epoch(message) != Some(self.epoch) => Ok(Step::Ignore),
            (State::Answering { .. }, Some(1)) => self.first(message),
            (State::SentFirst { .. }, Some(2)) => self.second(now, message),
            (State::Answering { .. }, Some(3)) => self.third(message),
            _ => Ok(Step::Ignore),
        };
        // A message that does not read leaves the handshake as it was.
        step.unwrap_or(Step::Ignore)
    }

    fn first(&mut self, message: &[u8]) -> Result<Step, snow::Error> {
        let mut noise = self.start(Role::Host)?;
        let State::Answering { candidates, .. } = &mut self.state else {
            return Ok(Step::Ignore);
        };
        if let Some(candidate) = candidates.iter().find(|candidate| candidate.first == message) {
            return Ok(Step::Send(candidate.reply.clone()));
        }
        read(&mut noise, message)?;
        let reply = write(&mut noise, 2, self.epoch)?;
        candidates.truncate(CANDIDATES - 1);
        candidates.push_front(Candidate { first: message.to_vec(), reply: reply.clone(), noise });
        Ok(Step::Send(reply))
    }

    fn second(&mut self, now: Instant, message: &[u8]) -> Result<Step, snow::Error> {
        if let State::SentFirst { noise, .. } = &mut self.state {
            read(noise, message)?;
        }
        let State::SentFirst { mut noise, .. } =
            std::mem::replace(&mut self.state, State::Idle(now + AFTER_FAILURE))
        else {
            return Ok(Step::Ignore);
        };
        // Checked before message 3, which would show a stranger this device's key.
        if noise.get_remote_static() != Some(self.peer_key.as_bytes()) {
            return Ok(Step::WrongKey);
        }
        let last = write(&mut noise, 3, self.epoch)?;
        let keys = Box::new(noise.into_stateless_transport_mode()?);
        let mut retry = Retry::at(now);
        retry.tried(now, 1.0);
        self.state = State::SentLast { message: last.clone(), retry };
        Ok(Step::Offer(self.epoch, keys, last))
    }

    fn third(&mut self, message: &[u8]) -> Result<Step, snow::Error> {
        let State::Answering { candidates, final_message } = &mut self.state else {
            return Ok(Step::Ignore);
        };
        let reader =
            candidates.iter_mut().position(|candidate| read(&mut candidate.noise, message).is_ok());
        let Some(Candidate { noise, .. }) = reader.and_then(|index| candidates.remove(index))
        else {
            return Ok(Step::Ignore);
        };
        if noise.get_remote_static() != Some(self.peer_key.as_bytes()) {
            return Ok(Step::WrongKey);
        }
        let keys = Box::new(noise.into_stateless_transport_mode()?);
        candidates.clear();
        *final_message = message.to_vec();
        self.epoch += 1;
        Ok(Step::Switch(self.epoch - 1, keys))
    }

    fn start(&self, role: Role) -> Result<HandshakeState, snow::Error> {
        let prologue = [PROLOGUE, self.session.as_bytes(), &self.epoch.to_be_bytes()].concat();
        let builder = builder(&self.device_key, &prologue)?;
        match role {
            Role::Client => builder.build_initiator(),
            Role::Host => builder.build_responder(),
        }
    }
}

pub(super) fn builder<'a>(
    key: &'a NoiseSecret,
    prologue: &'a [u8],
) -> Result<Builder<'a>, snow::Error> {
    Builder::new(PATTERN.parse()?).local_private_key(key.expose())?.prologue(prologue)
}

fn write(noise: &mut HandshakeState, number: u8, epoch: u32) -> Result<Vec<u8>, snow::Error> {
    let mut message = [0; 128];
    let len = noise.write_message(&[], &mut message)?;
    Ok([&[number][..], &epoch.to_be_bytes(), &message[..len]].concat())
}

/// Payloads are ignored, so that a later release can add them.
fn read(noise: &mut HandshakeState, message: &[u8]) -> Result<usize, snow::Error> {
    noise.read_message(message.get(HEADER_LEN..).unwrap_or_default(), &mut [0; MAX_LEN])
}
