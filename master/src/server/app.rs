//! Every domain's state, made at start and refreshed by a reload. No lower layer sees it whole.

use std::sync::Arc;

use anyhow::Result;
use wavry_protocol::api::Agreement;

use crate::auth::accounts::Passwords;
use crate::auth::signatures::Verifier;
use crate::base::clock::Clock;
use crate::base::clock_guard::ClockGuard;
use crate::base::jobs;
use crate::base::notify::Notifier;
use crate::base::reloadable::Reloadable;
use crate::base::settings::Settings;
use crate::fleet::relays::agreement;
use crate::fleet::reputation::Asns;
use crate::fleet::selection::Selector;
use crate::ops::sweep;
use crate::platform::core::Core;
use crate::sessions::leases::Issuer;
use crate::workflows::recovery::Recovery;

pub(super) struct App {
    pub(super) core: Arc<Core>,
    pub(super) verifier: Arc<Verifier>,
    pub(super) passwords: Arc<Passwords>,
    pub(super) notifier: Reloadable<Notifier>,
    pub(super) recovery: Arc<Recovery>,
    pub(super) asns: Reloadable<Asns>,
    pub(super) agreement: Reloadable<Option<Agreement>>,
    pub(super) issuer: Arc<Issuer>,
    pub(super) clock_guard: Arc<ClockGuard>,
}

impl App {
    /// Opens the database and the keys, making what a first start needs. It serves nothing.
    pub(super) async fn open(settings: Settings, clock: Clock) -> Result<Self> {
        wavry_service::clock::check()?;
        let Loaded { agreement, asns, notifier } = Loaded::new(&settings)?;
        let (core, asns) = (Core::open(settings, clock).await?, Reloadable::new(asns));
        let selector = Arc::new(Selector::new(core.clone(), asns.clone()));
        let last_swept = jobs::last_ran(&core.db, sweep::JOB).await?;
        Ok(Self {
            verifier: Arc::new(Verifier::open(core.clone()).await?),
            passwords: Arc::new(Passwords::new(core.metrics.password_hashes.clone())),
            notifier: Reloadable::new(notifier),
            recovery: Arc::new(Recovery::new()),
            agreement: Reloadable::new(agreement),
            issuer: Arc::new(Issuer::new(core.clone(), selector)),
            clock_guard: Arc::new(ClockGuard::new(&core.clock, last_swept)),
            core,
            asns,
        })
    }

    /// After an error nothing has changed. The parts are replaced one by one, and none depends on
    /// another's version.
    pub(super) fn reload(&self, settings: Settings) -> Result<()> {
        let Loaded { agreement, asns, notifier } = Loaded::new(&settings)?;
        self.core.reload(settings)?;
        self.agreement.set(agreement);
        self.asns.set(asns);
        self.notifier.set(notifier);
        Ok(())
    }
}

/// What the domains make of the settings, and of the files that those name.
struct Loaded {
    agreement: Option<Agreement>,
    asns: Asns,
    notifier: Notifier,
}

impl Loaded {
    fn new(settings: &Settings) -> Result<Self> {
        let agreement = settings.operator_agreement.as_deref().map(agreement::read).transpose()?;
        settings.fleet.check()?;
        let asns = Asns::open(settings.fleet.asn_database.as_deref())?;
        Ok(Self { agreement, asns, notifier: Notifier::new(settings)? })
    }
}
