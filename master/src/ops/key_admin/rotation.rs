//! Each replica's watch on the keys: it follows the schedule, and passes changes on to its relays.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tracing::{info, warn};
use wavry_protocol::Timestamp;
use wavry_protocol::api::{RelayPush, Revocations};

use super::change::Change;
use crate::base::bus::{Event, Topic};
use crate::base::clock::DAY;
use crate::base::clock_guard::ClockGuard;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::keys::{Keyring, Schedule};

/// A subcommand cannot notify a master on SQLite, so its changes are found by looking.
const POLL: Duration = Duration::from_secs(1);
const WARNING_DAYS: u32 = 30;

pub(crate) struct Rotator {
    core: Arc<Core>,
    clock_guard: Arc<ClockGuard>,
    announced: Arc<Keyring>,
    warned_at: Option<Timestamp>,
}

impl Rotator {
    /// Catches up with the schedule, before the master serves.
    pub(crate) async fn start(core: &Arc<Core>, clock_guard: Arc<ClockGuard>) -> Result<Self> {
        let mut rotator = Self {
            core: core.clone(),
            clock_guard,
            announced: core.keys.keyring(),
            warned_at: None,
        };
        rotator.step().await?;
        let root_key = core.keys.root_key();
        match rotator.announced.signers.root {
            Some(_) => info!(%root_key, "the root key is online, encrypted in the database"),
            None => info!(%root_key, "the root key is away"),
        }
        Ok(rotator)
    }

    pub(crate) async fn run(mut self) {
        let (core, mut news, mut failing) = (self.core.clone(), None, false);
        let watch = async {
            loop {
                news = news.take().or_else(|| core.bus.subscribe(Topic::Replicas));
                let result = self.step().await;
                if let (Err(error), false) = (&result, failing) {
                    warn!("cannot keep the keys up to date, and retrying: {error:#}");
                }
                failing = result.is_err();
                match &mut news {
                    Some(events) => {
                        if let Ok(None) = tokio::time::timeout(POLL, events.next()).await {
                            news = None;
                        }
                    }
                    None => tokio::time::sleep(POLL).await,
                }
            }
        };
        core.stop.run_until_cancelled(watch).await;
    }

    async fn step(&mut self) -> Result<()> {
        self.announce().await?;
        let (schedule, now) = (Schedule::new(&self.core.policy().settings), self.core.clock.now());
        // With the root key at hand, keys that a wrong clock spends can be made again.
        let may_spend = self.clock_guard.is_steady() || self.announced.signers.root.is_some();
        if may_spend && self.announced.is_behind(schedule, now) {
            self.catch_up().await?;
            self.announce().await?;
        }
        let needed_by = self.announced.signers.root_needed_by(schedule, now);
        if let Some(by) = needed_by.filter(|&by| by <= now + WARNING_DAYS * DAY)
            && self.warned_at.is_none_or(|at| now >= at + DAY)
        {
            warn!(%by, "the root key is needed to sign more keys: run `wavry-master keys certify`");
            self.warned_at = Some(now);
        }
        Ok(())
    }

    async fn catch_up(&self) -> Result<()> {
        let mut change = Change::begin(&self.core).await?;
        // Another replica may have been first.
        if !change.keyring.is_behind(change.schedule, change.now) {
            return Ok(());
        }
        let rotated = change.keyring.catch_up(change.schedule, change.now)?.join(" ");
        if rotated.is_empty() {
            return Ok(change.commit(None).await?);
        }
        let record = Record::new(Class::Admin, "keys_rotated").by("schedule").detail(&rotated);
        change.commit(record).await?;
        info!(keys = rotated, "rotated keys on schedule");
        Ok(())
    }

    async fn announce(&mut self) -> sqlx::Result<()> {
        let Core { keys, db, bus, .. } = &*self.core;
        let keyring = keys.load(&mut *db.read().await?).await?;
        let old = std::mem::replace(&mut self.announced, keyring.clone());
        if Arc::ptr_eq(&old, &keyring) {
            return Ok(());
        }
        let push = |push| bus.publish(Topic::Relays, Event::Push(push));
        if keyring.signers.document != old.signers.document {
            push(RelayPush::Keys(Box::new(keyring.signers.document.clone())));
        }
        let mut kids = keyring.signers.revoked.clone();
        kids.retain(|kid| !old.signers.revoked.contains(kid));
        if !kids.is_empty() {
            push(RelayPush::Revoked(Revocations { kids, ..Revocations::default() }));
        }
        // Any open socket might have been opened with a forged token.
        if keyring.tokens.reset_at != old.tokens.reset_at {
            bus.publish(Topic::Devices, Event::Resync);
            bus.publish(Topic::Relays, Event::Resync);
        }
        Ok(())
    }
}
