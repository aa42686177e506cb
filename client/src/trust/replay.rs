//! Checking the master's copy of a ring against what is already known of it.

use wavry_protocol::RingId;
use wavry_protocol::api::{RingMark, RingPage};
use wavry_protocol::ring::{Ring, RingError};

use crate::Distrust;

/// A ring as a person has named it.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Expected {
    /// This fits every fork of it too.
    Id(RingId),
    Mark(RingMark),
}

impl Expected {
    pub(crate) fn id(self) -> RingId {
        match self {
            Self::Id(ring_id) | Self::Mark(RingMark { ring_id, .. }) => ring_id,
        }
    }

    pub(crate) fn mark(self) -> Option<RingMark> {
        if let Self::Mark(mark) = self { Some(mark) } else { None }
    }
}

pub(crate) struct Replay<'a> {
    /// Whose ring it is, unless it is the account's own.
    pub(crate) username: Option<&'a str>,
    /// A point that the log must pass through.
    pin: Option<RingMark>,
    /// Another, which a person has named, until the log has passed through it.
    awaited: Option<RingMark>,
    pub(crate) ring: Option<Ring>,
}

impl<'a> Replay<'a> {
    /// `known`, if there is one, has been checked against `pin`.
    pub(crate) fn new(
        username: Option<&'a str>,
        known: Option<Ring>,
        pin: Option<RingMark>,
    ) -> Self {
        let pin = known.as_ref().map(RingMark::from).or(pin);
        Self { username, pin, awaited: None, ring: known }
    }

    /// From the start, of a log that must also pass through `mark`.
    pub(crate) fn through(
        username: Option<&'a str>,
        mark: Option<RingMark>,
        pin: Option<RingMark>,
    ) -> Self {
        Self { username, pin, awaited: mark, ring: None }
    }

    pub(crate) fn length(&self) -> u64 {
        self.ring.as_ref().map_or(0, Ring::length)
    }

    /// Takes in the entries after [`Replay::length`], and says whether that was the last of them.
    pub(crate) fn take(&mut self, page: &RingPage) -> Result<bool, Distrust> {
        let whose = || self.username.map(str::to_owned);
        let (replaced, rewritten) = (Distrust::Replaced(whose()), Distrust::Rewritten(whose()));
        let Some(mark) = page.mark else {
            return if self.pin.is_none() && self.ring.is_none() {
                Ok(true)
            } else {
                Err(rewritten)
            };
        };
        if self.pin.is_some_and(|pin| pin.ring_id != mark.ring_id) {
            return Err(replaced);
        }
        for entry in &page.entries {
            let ring = match &mut self.ring {
                Some(ring) => ring.append(entry).map(|()| ring),
                empty => Ring::start(entry).map(|ring| empty.insert(ring)),
            };
            let reached = RingMark::from(&*ring.map_err(|error| match error {
                RingError::OutOfPlace => rewritten.clone(),
                error => Distrust::Forged(error),
            })?);
            if self.pin.is_some_and(|pin| pin.length == reached.length && pin != reached) {
                return Err(rewritten);
            }
            self.awaited.take_if(|awaited| *awaited == reached);
        }
        let reached = self.ring.as_ref().map(RingMark::from);
        match reached == Some(mark) {
            true if self.awaited.is_some() => Err(Distrust::UnexpectedRing),
            true if self.pin.is_none_or(|pin| pin.length <= mark.length) => Ok(true),
            false if !page.entries.is_empty() && self.length() < mark.length => Ok(false),
            _ => Err(rewritten),
        }
    }
}

#[cfg(test)]
mod tests {
    use wavry_protocol::api::{RingChange, RingEntry};
    use wavry_protocol::ring::Digest;
    use wavry_protocol::{Timestamp, UserId};

    use super::*;
    use crate::Device;

    /// A log whose entries differ by the letters of `steps`.
    fn log(device: &Device, steps: &str) -> (Ring, RingPage) {
        let sign = |previous, change, step: char| {
            let vault = Digest::of(&step.to_string());
            RingEntry::sign(previous, change, vault, Timestamp::from_millis(0), device.author())
        };
        let start =
            RingChange::Start { user_id: UserId::from_bytes([1; 16]), device: device.keys() };
        let mut entries = vec![sign(None, start, '-')];
        let mut ring = Ring::start(&entries[0]).unwrap();
        for step in steps.chars() {
            entries.push(sign(Some(ring.head()), RingChange::Sync, step));
            ring.append(entries.last().unwrap()).unwrap();
        }
        let mark = Some((&ring).into());
        (ring, RingPage { mark, entries, vault: None })
    }

    #[test]
    fn only_an_extension_of_what_was_seen_or_pinned_is_taken() {
        let (device, stranger) = (Device::generate("a"), Device::generate("b"));
        let (known, _) = log(&device, "ab");
        let rewritten = Err(Distrust::Rewritten(None));
        let mut posing = log(&stranger, "abc").1;
        posing.mark.as_mut().unwrap().ring_id = known.id();
        for (page, expected) in [
            (log(&device, "ab").1, Ok(true)),
            (log(&device, "abcd").1, Ok(true)),
            (log(&device, "a").1, rewritten.clone()),
            (log(&device, "ax").1, rewritten.clone()),
            (log(&device, "axc").1, rewritten.clone()),
            (RingPage { mark: None, entries: vec![], vault: None }, rewritten.clone()),
            (log(&stranger, "abc").1, Err(Distrust::Replaced(None))),
            (posing, rewritten.clone()),
        ] {
            for (known, pin) in [(Some(known.clone()), None), (None, Some((&known).into()))] {
                let mut replay = Replay::new(None, known, pin);
                let entries = page.entries.iter().skip(replay.length() as usize).cloned().collect();
                assert_eq!(replay.take(&RingPage { entries, ..page.clone() }), expected);
            }
        }
    }

    #[test]
    fn a_mark_tells_forks_of_one_ring_apart() {
        let device = Device::generate("a");
        let mark: RingMark = RingMark::from(&log(&device, "ab").0).to_string().parse().unwrap();
        let unexpected = Err(Distrust::UnexpectedRing);
        for (steps, expected) in
            [("ab", &Ok(true)), ("abc", &Ok(true)), ("a", &unexpected), ("axc", &unexpected)]
        {
            let page = log(&device, steps).1;
            assert_eq!(page.mark.unwrap().ring_id, mark.ring_id);
            assert_eq!(Replay::through(None, Some(mark), None).take(&page), *expected);
        }
    }

    #[test]
    fn a_log_may_come_in_pages_but_not_stall() {
        let (_, whole) = log(&Device::generate("a"), "abc");
        let page = |range: std::ops::Range<usize>| RingPage {
            entries: whole.entries[range].to_vec(),
            ..whole.clone()
        };
        let mut replay = Replay::new(None, None, None);
        assert_eq!(replay.take(&page(0..2)), Ok(false));
        assert_eq!(replay.take(&page(2..2)), Err(Distrust::Rewritten(None)));
        assert_eq!(replay.take(&page(2..4)), Ok(true));
    }
}
