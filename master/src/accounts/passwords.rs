//! Argon2id, on few enough threads that a flood of logins leaves memory and time for leases.

use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use prometheus::IntCounter;
use tokio::sync::Semaphore;
use wavry_protocol::Secret;

use crate::http::Refusal;

const MIN_CHARACTERS: usize = 8;
const MAX_BYTES: usize = 1024;
/// Each takes 19 MiB while it works.
const MAX_WORKERS: usize = 4;
const MAX_WAITING: usize = 64;

pub(crate) struct Passwords {
    workers: Arc<Semaphore>,
    places: Semaphore,
    /// Checked when there is no such account, so that the answer takes as long.
    decoy: String,
    hashes: IntCounter,
}

impl Passwords {
    pub(crate) async fn new(hashes: IntCounter) -> anyhow::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let decoy = tokio::task::spawn_blocking(|| hash(&Secret::random())).await?;
        Ok(Self {
            workers: Arc::new(Semaphore::new((cores / 2).clamp(1, MAX_WORKERS))),
            places: Semaphore::new(MAX_WAITING),
            decoy: decoy.map_err(|error| anyhow!("cannot hash passwords: {error}"))?,
            hashes,
        })
    }

    /// A PHC string, which holds its own salt and costs.
    pub(super) async fn hash(&self, password: Secret) -> Result<String, Refusal> {
        self.work(move || hash(&password)).await?.map_err(Refusal::internal)
    }

    pub(super) async fn verify(
        &self,
        password: Secret,
        stored: Option<&str>,
    ) -> Result<bool, Refusal> {
        let hash = PasswordHash::new(stored.unwrap_or(&self.decoy)).map_err(Refusal::internal)?;
        let verify = move || Argon2::default().verify_password(password.expose().as_bytes(), &hash);
        Ok(self.work(verify).await?.is_ok() && stored.is_some())
    }

    async fn work<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let _place = self.places.try_acquire().map_err(|_| {
            Refusal::new(503, "busy", "too many people are logging in; try again shortly")
                .retry_after(Duration::from_secs(2))
        })?;
        let worker = self.workers.clone().acquire_owned().await.map_err(Refusal::internal)?;
        self.hashes.inc();
        // The thread holds the permit, since it works on after a caller hangs up.
        let job = move || {
            let _worker = worker;
            job()
        };
        tokio::task::spawn_blocking(job).await.map_err(Refusal::internal)
    }
}

fn hash(password: &Secret) -> argon2::password_hash::Result<String> {
    Ok(Argon2::default().hash_password(password.expose().as_bytes())?.to_string())
}

pub(super) fn check_new(password: &Secret) -> Result<(), Refusal> {
    let password = password.expose();
    if password.chars().count() < MIN_CHARACTERS || password.len() > MAX_BYTES {
        let rule = format!(
            "a password has at least {MIN_CHARACTERS} characters and at most {MAX_BYTES} bytes"
        );
        return Err(Refusal::new(400, "invalid_password", rule));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_full_queue_turns_logins_away() {
        let passwords = Passwords::new(IntCounter::new("hashes", "done").unwrap()).await.unwrap();
        assert!(passwords.decoy.starts_with("$argon2id$v=19$m=19456,t=2,p=1$"));
        let waiting = passwords.places.try_acquire_many(MAX_WAITING as u32).unwrap();
        assert_eq!(passwords.verify("guess".into(), None).await.unwrap_err().code(), "busy");
        drop(waiting);
        assert!(!passwords.verify("guess".into(), None).await.unwrap());
    }
}
