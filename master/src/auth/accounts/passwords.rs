//! Argon2id, on few enough threads that a flood of logins leaves memory and time for leases.

use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounter;
use tokio::sync::Semaphore;
use wavry_protocol::Secret;

use super::costs::Costs;
use crate::base::error::ApiError;
use crate::base::latency::exclude;

const MIN_CHARACTERS: usize = 8;
const MAX_BYTES: usize = 1024;
/// Each takes `argon2_memory_kib` while it works.
const MAX_WORKERS: usize = 4;
const MAX_WAITING: usize = 64;

pub(crate) struct Passwords {
    workers: Arc<Semaphore>,
    places: Semaphore,
    hashes: IntCounter,
}

impl Passwords {
    pub(crate) fn new(hashes: IntCounter) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            workers: Arc::new(Semaphore::new((cores / 2).clamp(1, MAX_WORKERS))),
            places: Semaphore::new(MAX_WAITING),
            hashes,
        }
    }

    pub(super) async fn hash(&self, costs: Costs, password: Secret) -> Result<String, ApiError> {
        exclude(self.work(move || costs.hash(&password))).await?.map_err(ApiError::internal)
    }

    /// `stored` is `None` when there is no such account, and the answer then takes as long.
    pub(super) async fn verify(
        &self,
        costs: Costs,
        password: Secret,
        stored: Option<String>,
    ) -> Result<bool, ApiError> {
        let verify = move || costs.verify(&password, stored.as_deref());
        exclude(self.work(verify)).await?.map_err(ApiError::internal)
    }

    async fn work<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        let _place = self.places.try_acquire().map_err(|_| {
            ApiError::new(503, "busy", "too many people are logging in; try again shortly")
                .retry_after(Duration::from_secs(2))
        })?;
        let worker = self.workers.clone().acquire_owned().await.map_err(ApiError::internal)?;
        self.hashes.inc();
        // The thread holds the permit, since it works on after a caller hangs up.
        let job = move || {
            let _worker = worker;
            job()
        };
        tokio::task::spawn_blocking(job).await.map_err(ApiError::internal)
    }
}

pub(super) fn check_new(password: &Secret) -> Result<(), ApiError> {
    let password = password.expose();
    if password.chars().count() < MIN_CHARACTERS || password.len() > MAX_BYTES {
        let rule = format!(
            "a password has at least {MIN_CHARACTERS} characters and at most {MAX_BYTES} bytes"
        );
        return Err(ApiError::new(400, "invalid_password", rule));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn waiting_for_a_hash_is_not_counted_as_the_masters_time() {
        let passwords = Passwords::new(IntCounter::new("hashes", "done").unwrap());
        let (costs, pause) = (
            Costs::new(&crate::base::settings::Settings::default().accounts),
            Duration::from_millis(400),
        );
        let busy =
            passwords.workers.acquire_many(passwords.workers.available_permits() as u32).await;
        let began = std::time::Instant::now();
        let ((_, hashing), (_, verifying), ()) = tokio::join!(
            crate::base::latency::measure(passwords.hash(costs, "guess".into())),
            crate::base::latency::measure(passwords.verify(costs, "guess".into(), None)),
            async {
                tokio::time::sleep(pause).await;
                drop(busy);
            }
        );
        assert!(hashing + verifying < began.elapsed() - pause / 2);
    }

    #[tokio::test]
    async fn a_full_queue_turns_logins_away() {
        let passwords = Passwords::new(IntCounter::new("hashes", "done").unwrap());
        let costs = Costs::new(&crate::base::settings::Settings::default().accounts);
        let waiting = passwords.places.try_acquire_many(MAX_WAITING as u32).unwrap();
        assert_eq!(passwords.verify(costs, "guess".into(), None).await.unwrap_err().code(), "busy");
        drop(waiting);
        assert!(!passwords.verify(costs, "guess".into(), None).await.unwrap());
    }
}
