//! Waiting between attempts.

use std::time::Duration;

/// Delays that double up to a ceiling, each shortened at random by up to half, so that callers
/// that failed together do not return together.
#[derive(Debug, Clone)]
pub struct Backoff {
    first: Duration,
    ceiling: Duration,
    next: Duration,
}

impl Backoff {
    /// Starts at `first` and stops growing at `ceiling`.
    pub fn new(first: Duration, ceiling: Duration) -> Self {
        Self { first, ceiling, next: first }
    }

    /// How long to wait after one more failure.
    pub fn delay(&mut self) -> Duration {
        let delay = self.next.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.next = self.next.saturating_mul(2).min(self.ceiling);
        delay
    }

    /// Starts again after a success.
    pub fn reset(&mut self) {
        self.next = self.first;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_to_the_ceiling_with_jitter() {
        let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(8));
        for limit in [1.0, 2.0, 4.0, 8.0, 8.0] {
            assert!((limit / 2.0..=limit).contains(&backoff.delay().as_secs_f64()));
        }
        assert_ne!(backoff.delay(), backoff.delay());
        backoff.reset();
        assert!(backoff.delay() <= Duration::from_secs(1));
    }
}
