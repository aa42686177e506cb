//! What every route can reach.

use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use anyhow::Result;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use wavry_protocol::DeploymentId;
use wavry_protocol::api::Agreement;

use crate::accounts::Passwords;
use crate::bus::Bus;
use crate::couriers::Couriers;
use crate::db::Db;
use crate::fleet::{Asns, agreement};
use crate::keys::Keys;
use crate::leases::Terms;
use crate::limits::Limits;
use crate::metrics::Metrics;
use crate::steadiness::Steadiness;
use crate::{Clock, Settings, jobs, sweep};

pub(crate) struct App {
    pub(crate) clock: Clock,
    pub(crate) steadiness: Steadiness,
    pub(crate) deployment: DeploymentId,
    pub(crate) db: Db,
    pub(crate) bus: Bus,
    pub(crate) keys: Keys,
    pub(crate) passwords: Passwords,
    pub(crate) metrics: Metrics,
    pub(crate) recovery: crate::recovery::Desk,
    pub(crate) leases: crate::leases::Desk,
    pub(crate) nonces: crate::signatures::nonces::Desk,
    pub(crate) roster: crate::fleet::Roster,
    pub(crate) policy: RwLock<Arc<Policy>>,
    /// Cancelled when the master is to stop.
    pub(crate) stop: CancellationToken,
    /// Everything that must end before the database closes.
    pub(crate) tasks: TaskTracker,
}

impl App {
    /// Opens the database and the keys, making what a first start needs. It serves nothing.
    pub(crate) async fn open(settings: Settings, clock: Clock) -> Result<Arc<Self>> {
        wavry_service::clock::check()?;
        let (bus, metrics) = (Bus::default(), Metrics::new()?);
        let policy = Policy::new(settings, &clock)?;
        let db = Db::open(&policy.settings, bus.clone()).await?;
        Ok(Arc::new(Self {
            keys: Keys::open(&policy.settings, &db, clock.now()).await?,
            deployment: crate::signatures::deployment::id(&db).await?,
            steadiness: Steadiness::new(&clock, jobs::last_ran(&db, sweep::JOB).await?),
            passwords: Passwords::new(metrics.password_hashes.clone()),
            policy: RwLock::new(Arc::new(policy)),
            recovery: Default::default(),
            leases: Default::default(),
            nonces: Default::default(),
            roster: Default::default(),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
            clock,
            db,
            bus,
            metrics,
        }))
    }

    /// Sleeps, and says whether the master is still running.
    pub(crate) async fn pause(&self, time: Duration) -> bool {
        self.stop.run_until_cancelled(tokio::time::sleep(time)).await.is_some()
    }

    pub(crate) fn policy(&self) -> Arc<Policy> {
        self.policy.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) fn set_policy(&self, policy: Policy) {
        *self.policy.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(policy);
    }
}

/// The settings and what follows from them. A reload replaces it whole.
pub(crate) struct Policy {
    pub(crate) settings: Settings,
    pub(crate) terms: Terms,
    pub(crate) agreement: Option<Agreement>,
    pub(crate) asns: Asns,
    pub(crate) couriers: Couriers,
    pub(crate) limits: Arc<Limits>,
}

impl Policy {
    pub(crate) fn new(settings: Settings, clock: &Clock) -> Result<Self> {
        let terms = Terms::new(&settings)?;
        let agreement = settings.operator_agreement.as_deref().map(agreement::read).transpose()?;
        settings.fleet.check()?;
        let asns = Asns::open(settings.fleet.asn_database.as_deref())?;
        Ok(Self {
            limits: Arc::new(Limits::new(&settings, clock)),
            couriers: Couriers::new(&settings)?,
            terms,
            agreement,
            asns,
            settings,
        })
    }

    /// What callers have used of their allowances carries on, unless the allowances change.
    pub(crate) fn with(&self, settings: Settings, clock: &Clock) -> Result<Self> {
        let mut next = Self::new(settings, clock)?;
        if next.settings.limits == self.settings.limits && next.terms.life == self.terms.life {
            next.limits = self.limits.clone();
        }
        Ok(next)
    }
}
