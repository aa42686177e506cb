//! Sealing and opening bodies, under keys that overlap while they change.

use std::time::{Duration, Instant};

use snow::StatelessTransportState;
use wavry_protocol::{ReplayWindow, WindowSize};

/// The bit of a body's first byte that marks it as sealed. The rest are the epoch's low bits.
pub(super) const SEALED: u8 = 0x80;
/// The nonce in front, and Poly1305's tag behind.
pub(super) const OVERHEAD: usize = 8 + 16;
/// The bit of a nonce that marks a probe or its answer. Those are numbered apart.
const PROBE_SPACE: u64 = 1 << 55;
const COUNTER_MASK: u64 = PROBE_SPACE - 1;
/// How long the old keys still open packets once the other end is known to use the new.
const OVERLAP: Duration = Duration::from_secs(30);

struct Epoch {
    mark: u8,
    noise: Box<StatelessTransportState>,
    /// Whether anything has been opened with it.
    proved: bool,
}

pub(super) struct Opened {
    pub(super) len: usize,

    pub(super) first_under_its_keys: bool,
}

#[derive(Default)]
pub(super) struct Keys {
    /// The client's new keys, until the host shows that it has them too.
    next: Option<Epoch>,
    current: Option<Epoch>,
    previous: Option<Epoch>,
    previous_until: Option<Instant>,
    /// The counter of ordinary packets, then that of probes. They span all epochs.
    counters: [u64; 2],
    windows: [ReplayWindow; 2],
    opened: u64,
}

impl Keys {
    pub(super) fn can_seal(&self) -> bool {
        self.current.is_some()
    }

    /// Opens with these keys from now on, and seals with them once the other end has.
    pub(super) fn expect(&mut self, epoch: u32, noise: Box<StatelessTransportState>) {
        self.next = Some(Epoch { mark: SEALED | epoch as u8, noise, proved: false });
    }

    /// Seals with these keys from now on.
    pub(super) fn switch(&mut self, epoch: u32, noise: Box<StatelessTransportState>) {
        self.expect(epoch, noise);
        self.advance();
    }

    /// `body` is [`OVERHEAD`] longer than `plaintext`.
    pub(super) fn seal(&mut self, plaintext: &[u8], is_probe: bool, body: &mut [u8]) {
        let (Some(epoch), Some((front, rest))) = (&self.current, body.split_first_chunk_mut())
        else {
            return;
        };
        // At a billion packets a second, 55 bits last a year and a key two minutes.
        let counter = &mut self.counters[usize::from(is_probe)];
        *counter += 1;
        let space = if is_probe { PROBE_SPACE } else { 0 };
        let nonce = u64::from(epoch.mark) << 56 | space | *counter & COUNTER_MASK;
        *front = nonce.to_be_bytes();
        // It fails only on sizes that no packet has, and then leaves zeros, which open as nothing.
        let _ = epoch.noise.write_message(nonce, plaintext, rest);
    }

    /// Opens a body that is genuine and new. `plaintext` has room for the whole body.
    pub(super) fn open(
        &mut self,
        now: Instant,
        body: &[u8],
        plaintext: &mut [u8],
    ) -> Option<Opened> {
        let (&front, sealed) = body.split_first_chunk::<8>()?;
        let nonce = u64::from_be_bytes(front);
        let epochs = [&mut self.current, &mut self.next, &mut self.previous];
        let epoch = epochs.into_iter().flatten().find(|epoch| epoch.mark == front[0])?;
        let len = epoch.noise.read_message(nonce, sealed, plaintext).ok()?;
        let is_probe = nonce & PROBE_SPACE != 0;
        if !self.windows[usize::from(is_probe)].accept(nonce & COUNTER_MASK, WindowSize::MAX) {
            return None;
        }
        self.opened += u64::from(!is_probe);
        let first_under_its_keys = !std::mem::replace(&mut epoch.proved, true);
        if first_under_its_keys {
            if self.next.as_ref().is_some_and(|next| next.proved) {
                self.advance();
            }
            self.previous_until = self.previous.as_ref().map(|_| now + OVERLAP);
        }
        Some(Opened { len, first_under_its_keys })
    }

    pub(super) fn arrivals(&self) -> (u64, u64) {
        (self.opened, self.windows[0].highest() - self.opened)
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        self.previous_until
    }

    pub(super) fn run_timers(&mut self, now: Instant) {
        if self.previous_until.take_if(|until| now >= *until).is_some() {
            self.previous = None;
        }
    }

    fn advance(&mut self) {
        self.previous = std::mem::replace(&mut self.current, self.next.take());
        self.previous_until = None;
    }
}
