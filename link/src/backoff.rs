//! Waiting between attempts.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::network::{Changes, Generation};

/// Delays that double up to a ceiling, each shortened at random by up to half, so that callers
/// that failed together do not return together.
#[derive(Debug, Clone)]
pub struct Backoff {
    first: Duration,
    ceiling: Duration,
    next: Duration,
    /// The network as it was when the last wait ended.
    tried_on: Option<Generation>,
}

impl Backoff {
    /// Starts at `first` and stops growing at `ceiling`.
    pub fn new(first: Duration, ceiling: Duration) -> Self {
        Self { first, ceiling, next: first, tried_on: None }
    }

    /// How long to wait after one more failure.
    pub fn delay(&mut self) -> Duration {
        let delay = self.next.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.next = self.next.saturating_mul(2).min(self.ceiling);
        delay
    }

    /// Sleeps for `at_least`, and then for the next delay. A change of network, even during the
    /// attempt that has just failed, cuts that delay short and starts the delays again.
    pub async fn wait(&mut self, at_least: Duration) {
        let mut changes = Changes::since(self.tried_on.unwrap_or_else(Generation::now));
        sleep(at_least).await;
        if timeout(self.delay(), changes.changed()).await.is_ok() {
            self.reset();
        }
        self.tried_on = Some(Generation::now());
    }

    /// Starts again after a success.
    pub fn reset(&mut self) {
        (self.next, self.tried_on) = (self.first, None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::network::Simulated;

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

    #[tokio::test]
    async fn a_change_of_network_ends_the_delay_but_not_the_wait_that_was_asked_for() {
        let (network, hour) = (Simulated::take().await, Duration::from_secs(3600));
        let (mut backoff, asked) = (Backoff::new(hour, 8 * hour), Duration::from_millis(50));
        let began = std::time::Instant::now();
        let waits = async {
            tokio::join!(biased; backoff.wait(asked), async { network.change() });
            assert!(began.elapsed() >= asked);
            // This one comes while the caller is trying again.
            network.change();
            backoff.wait(Duration::ZERO).await;
        };
        timeout(Duration::from_secs(60), waits).await.unwrap();
        assert_eq!(backoff.next, hour);
        assert!(timeout(asked, backoff.wait(Duration::ZERO)).await.is_err());
    }
}
