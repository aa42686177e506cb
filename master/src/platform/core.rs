//! The services that every domain uses. State that belongs to one domain lives in that domain.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::base::bus::Bus;
use crate::base::clock::Clock;
use crate::base::db::Db;
use crate::base::reloadable::Reloadable;
use crate::base::settings::Settings;
use crate::platform::audit::Audit;
use crate::platform::keys::Keys;
use crate::platform::metrics::Metrics;
use crate::platform::rate_limits::Limits;
use crate::platform::terms::Terms;

pub(crate) struct Core {
    pub(crate) clock: Clock,
    pub(crate) db: Db,
    pub(crate) bus: Bus,
    pub(crate) keys: Arc<Keys>,
    pub(crate) audit: Audit,
    pub(crate) metrics: Metrics,
    policy: Reloadable<Policy>,
    /// Cancelled when the master is to stop.
    pub(crate) stop: CancellationToken,
    /// Everything that must end before the database closes.
    pub(crate) tasks: TaskTracker,
}

impl Core {
    /// Opens the database and the keys, making what a first start needs. It serves nothing.
    pub(crate) async fn open(settings: Settings, clock: Clock) -> Result<Arc<Self>> {
        let (bus, metrics) = (Bus::default(), Metrics::new()?);
        let policy = Policy::new(settings, &clock)?;
        let db = Db::open(&policy.settings, bus.clone()).await?;
        let keys = Arc::new(Keys::open(&policy.settings, &db, clock.now()).await?);
        Ok(Arc::new(Self {
            audit: Audit::new(clock.clone(), keys.clone()),
            policy: Reloadable::new(policy),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
            clock,
            db,
            bus,
            keys,
            metrics,
        }))
    }

    /// Sleeps, and says whether the master is still running.
    pub(crate) async fn pause(&self, time: Duration) -> bool {
        self.stop.run_until_cancelled(tokio::time::sleep(time)).await.is_some()
    }

    pub(crate) fn policy(&self) -> Arc<Policy> {
        self.policy.get()
    }

    /// What callers have used of their allowances carries on, unless the allowances change.
    pub(crate) fn reload(&self, settings: Settings) -> Result<()> {
        let (old, mut next) = (self.policy(), Policy::new(settings, &self.clock)?);
        if next.settings.limits == old.settings.limits && next.terms.life == old.terms.life {
            next.limits = old.limits.clone();
        }
        self.policy.set(next);
        Ok(())
    }
}

/// The settings and what follows from them. A reload replaces it whole.
pub(crate) struct Policy {
    pub(crate) settings: Settings,
    pub(crate) terms: Terms,
    pub(crate) limits: Arc<Limits>,
}

impl Policy {
    fn new(settings: Settings, clock: &Clock) -> Result<Self> {
        let terms = Terms::new(&settings)?;
        Ok(Self { limits: Arc::new(Limits::new(&settings, clock)), terms, settings })
    }
}
