//! When to ping the master, and when to take its socket for dead.

use std::time::{Duration, Instant};

/// Just over half of the 25 s between the master's own pings, so that one of ours fits between two.
const IDLE: Duration = Duration::from_secs(13);
/// With [`IDLE`], it leaves 2 s to be back within 20.
const PATIENCE: Duration = Duration::from_secs(5);
const PATIENCE_AFTER_CHANGE: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Copy)]
pub(crate) enum Liveness {
    Quiet { ping_at: Instant, patience: Duration },
    Pinged { give_up_at: Instant },
}

impl Liveness {
    pub(crate) fn heard(now: Instant) -> Self {
        Self::Quiet { ping_at: now + IDLE, patience: PATIENCE }
    }

    pub(crate) fn network_changed(&mut self, now: Instant) {
        let patience = PATIENCE_AFTER_CHANGE;
        *self = match *self {
            Self::Quiet { .. } => Self::Quiet { ping_at: now, patience },
            Self::Pinged { give_up_at } => {
                Self::Pinged { give_up_at: give_up_at.min(now + patience) }
            }
        }
    }

    pub(crate) fn pinged(&mut self, now: Instant) {
        if let Self::Quiet { patience, .. } = *self {
            *self = Self::Pinged { give_up_at: now + patience };
        }
    }

    /// When to give up if an answer is awaited, and otherwise when to ping.
    pub(crate) fn due(&self) -> Instant {
        let (Self::Quiet { ping_at: due, .. } | Self::Pinged { give_up_at: due }) = *self;
        due
    }

    pub(crate) fn awaits_answer(&self) -> bool {
        matches!(self, Self::Pinged { .. })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The second at which a socket that hears nothing is given up, if the network changes at these.
    fn given_up(changes: &[u64]) -> u64 {
        let began = Instant::now();
        let mut liveness = Liveness::heard(began);
        let ends = |&second: &u64| {
            let now = began + Duration::from_secs(second);
            if changes.contains(&second) {
                liveness.network_changed(now);
            }
            if liveness.due() <= now && !liveness.awaits_answer() {
                liveness.pinged(now);
            }
            liveness.due() <= now
        };
        (0..60).find(ends).unwrap()
    }

    #[test]
    fn a_dead_socket_is_given_up_in_18_seconds_or_3_after_the_first_change() {
        assert_eq!(given_up(&[]), 18);
        assert_eq!(given_up(&[2]), 5);
        assert_eq!(given_up(&[2, 3, 4, 5]), 5);
        assert_eq!(given_up(&[14]), 17);
        assert_eq!(given_up(&[17]), 18);
    }
}
