//! Starting, reloading and stopping a master.

use std::fs::{File, TryLockError};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::{Arc, PoisonError, RwLock};

use anyhow::{Context, Result, bail};
use tokio::task::JoinHandle;
use tokio_util::sync::DropGuard;
use tracing::{info, warn};
use wavry_link::MasterUrl;
use wavry_link::tcp::Stream;
use wavry_protocol::{PublicKey, Secret};
use wavry_service::files::{self, KeysMark};
use wavry_service::monitor::{Monitor, Monitored};

use crate::auth::{accounts, admins, invites};
use crate::base::clock::Clock;
use crate::base::db::Db;
use crate::base::settings::Settings;
use crate::ops::monitoring::Monitoring;
use crate::ops::{dashboard, key_admin, sweep};
use crate::platform::http::{self, Endpoint};
use crate::platform::replicas;
use crate::server::app::App;
use crate::server::own_relay::OwnRelay;
use crate::server::router;
use crate::sessions::activity;
use crate::workflows::health_checks;

/// A running master. Dropping it stops it, without waiting as [`Master::shutdown`] does.
pub struct Master {
    app: Arc<App>,
    monitoring: Arc<Monitoring>,
    address: SocketAddr,
    endpoint: Arc<RwLock<Endpoint>>,
    own_relay: OwnRelay,
    monitor: Monitor,
    /// The tasks without which it cannot serve. They outlast any absence of the database.
    vital: [JoinHandle<()>; 3],
    folder_lock: File,
    stop: DropGuard,
}

impl Master {
    /// Opens the data folder, making what a first start needs, and begins to serve.
    pub async fn start(settings: Settings) -> Result<Self> {
        Self::start_with_clock(settings, Clock::default()).await
    }

    /// As [`Master::start`], by a clock that the caller can move.
    #[doc(hidden)]
    pub async fn start_with_clock(settings: Settings, clock: Clock) -> Result<Self> {
        let listener = http::listen(settings.listen)
            .with_context(|| format!("cannot listen on {} (listen)", settings.listen))?;
        let address = listener.local_addr()?;
        let folder = settings.folder()?;
        files::create_private_dir(&folder)?;
        let folder_lock = lock(&folder)?;

        let mark = KeysMark::of(&folder);
        Db::inspect(&settings, mark.warning()).await?;
        let app = Arc::new(App::open(settings.clone(), clock).await?);
        let App { core, asns, clock_guard, .. } = &*app;
        mark.leave()?;
        let rotator = key_admin::Rotator::start(core, clock_guard.clone()).await?;
        let endpoint = Endpoint::new(&settings, address, &core.keys.certificate())?;
        admins::make_first(core, &folder.join(admins::TOKEN_FILE)).await?;
        let replica_events = core.db.listen().await.context("cannot listen for other replicas")?;
        replicas::join(core).await?;
        sweep::once(core, &asns.get(), clock_guard).await?;

        let monitoring = Arc::new(Monitoring::new(core.clone())?);
        let monitor = Monitor::start(settings.metrics_listen, monitoring.clone()).await?;
        info!(service = %"api", %address, url = %endpoint.url, "listening");
        info!(service = %"metrics", address = %monitor.address(), "listening");
        info!(url = %dashboard::url(&endpoint.url), "serving the dashboard");
        endpoint.warn_of_pins(None);
        app.recovery.configure(&endpoint.url, &app.notifier.get());
        let own_url = endpoint.lasting_local_url.clone();
        let endpoint = Arc::new(RwLock::new(endpoint));
        let own_relay = OwnRelay::new(core.clone());
        let router = own_relay.mount(dashboard::mount(core, router::router(&app)?));
        let server =
            core.tasks.spawn(http::serve(core.clone(), listener, endpoint.clone(), router));
        core.tasks.spawn(activity::run(core.clone()));
        core.tasks.spawn(admins::warn_of_expiry(core.clone()));
        core.tasks.spawn({
            let core = core.clone();
            async move { core.stop.run_until_cancelled(core.db.run_checkpoints()).await }
        });
        core.tasks.spawn(health_checks::run(core.clone(), asns.clone(), own_url));
        let vital = [
            server,
            core.tasks.spawn(rotator.run()),
            core.tasks.spawn(sweep::run(core.clone(), asns.clone(), clock_guard.clone())),
        ];
        core.tasks.spawn(replicas::run(core.clone(), replica_events));
        let stop = core.stop.clone().drop_guard();
        Ok(Self {
            app,
            monitoring,
            address,
            endpoint,
            own_relay,
            monitor,
            vital,
            folder_lock,
            stop,
        })
    }

    /// The URL to give to users, with the certificate's pin if they need it.
    pub fn url(&self) -> MasterUrl {
        self.endpoint.read().unwrap_or_else(PoisonError::into_inner).url.clone()
    }

    /// The URL that reaches the master from its own machine, across renewals of `tls_cert`.
    pub fn lasting_local_url(&self) -> MasterUrl {
        self.endpoint.read().unwrap_or_else(PoisonError::into_inner).lasting_local_url.clone()
    }

    /// The same, for use at once: with `tls_cert` it pins that certificate's present key.
    pub fn local_url(&self) -> MasterUrl {
        self.endpoint.read().unwrap_or_else(PoisonError::into_inner).local_url.clone()
    }

    /// Where admins point a browser.
    pub fn dashboard_url(&self) -> String {
        dashboard::url(&self.url())
    }

    /// The address of the API.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// The address of `/metrics`, `/healthz` and `/readyz`.
    pub fn metrics_addr(&self) -> SocketAddr {
        self.monitor.address()
    }

    /// The key that relays pin.
    pub fn root_key(&self) -> PublicKey {
        self.app.core.keys.root_key()
    }

    /// Returns once the master has run a task, and never if it is stuck or a vital task has died.
    /// It does not ask the database, which a restart would not bring back.
    pub async fn responsive(&self) {
        let core = self.app.core.clone();
        let ran = tokio::spawn(async move { drop(core.policy()) }).await;
        if ran.is_err() || self.vital.iter().any(JoinHandle::is_finished) {
            std::future::pending().await
        }
    }

    /// Whether it is ready and if not why, in one line.
    pub async fn summary(&self) -> String {
        match self.monitoring.readiness().await {
            Ok(()) => "Serving".to_owned(),
            Err(why) => format!("Not ready: {why}"),
        }
    }

    /// Whether anyone has registered.
    pub async fn has_users(&self) -> Result<bool> {
        Ok(accounts::any(&self.app.core.db).await?)
    }

    /// Makes an invitation, which admits one user within a week.
    pub async fn invite(&self) -> Result<Secret> {
        Ok(invites::invite(&self.app.core).await?)
    }

    /// Makes a token that enrols one relay as trusted within a week.
    pub async fn enroll_token(&self) -> Result<Secret> {
        Ok(invites::enroll_token(&self.app.core).await?)
    }

    /// Serves a relay on the master's own port. From now on each WebSocket at
    /// [`wavry_link::tcp::PATH`] goes to `accept` once its handshake is answered, with the
    /// caller's address. The master then neither counts nor closes it. `accept` must not block.
    pub fn serve_relay(&self, accept: impl Fn(IpAddr, Box<dyn Stream>) + Send + Sync + 'static) {
        self.own_relay.set(Arc::new(accept));
    }

    /// Applies new settings and reads the certificate again. After an error nothing has changed.
    pub fn reload(&self, mut settings: Settings) -> Result<()> {
        let mut endpoint = self.endpoint.write().unwrap_or_else(PoisonError::into_inner);
        let policy = self.app.core.policy();
        let old = &policy.settings;
        keep("data_dir", &mut settings.data_dir, &old.data_dir);
        keep("database_url", &mut settings.database_url, &old.database_url);
        keep(
            "database_password_file",
            &mut settings.database_password_file,
            &old.database_password_file,
        );
        keep("listen", &mut settings.listen, &old.listen);
        keep("metrics_listen", &mut settings.metrics_listen, &old.metrics_listen);
        keep("log_level", &mut settings.log_level, &old.log_level);

        let next = Endpoint::new(&settings, self.address, &self.app.core.keys.certificate())?;
        if next.tls.is_some() != endpoint.tls.is_some() {
            bail!("these settings turn TLS on or off, which takes a restart");
        }
        self.app.reload(settings)?;
        self.app.recovery.configure(&next.url, &self.app.notifier.get());
        next.warn_of_pins(Some(&endpoint));
        *endpoint = next;
        Ok(())
    }

    /// Closes the listeners, every connection and the database, and releases the data folder.
    pub async fn shutdown(self) {
        drop(self.stop);
        self.app.core.tasks.close();
        self.app.core.tasks.wait().await;
        self.monitor.stop().await;
        self.app.core.db.close().await;
        // Closing the file is not enough while a child process, forked just now, has a copy.
        let _ = self.folder_lock.unlock();
    }
}

/// Two masters on one SQLite file would not hear each other's offers and revocations.
fn lock(folder: &Path) -> Result<File> {
    let path = folder.join("master.lock");
    let cannot = || format!("cannot lock {}", path.display());
    let file = File::options().create(true).append(true).open(&path).with_context(cannot)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => bail!("another master is using {}", folder.display()),
        Err(TryLockError::Error(error)) => Err(error).with_context(cannot),
    }
}

fn keep<T: PartialEq + Clone>(setting: &str, new: &mut T, old: &T) {
    if new != old {
        warn!(setting, "this change takes effect at the next start");
        new.clone_from(old);
    }
}
