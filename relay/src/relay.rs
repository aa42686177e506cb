//! A running relay: starting, reloading, draining and stopping it.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use tokio::sync::{Mutex, Notify, oneshot, watch};
use tokio::task::JoinSet;
use tracing::{error, info, warn};
use wavry_link::tcp::{Connection, Stream};
use wavry_link::{Link, dial};
use wavry_protocol::api::RelayInfo;
use wavry_service::monitor::{Monitor, Monitored};

use crate::clock::Clock;
use crate::control::{Authority, MasterCache, MasterLink};
use crate::engine::{Forwarder, Limits, Registry, Request, Shared};
use crate::metrics::Metrics;
use crate::net::{Features, Listeners};
use crate::shard::{self, ShardContext};
use crate::state::{Core, HeartbeatState};
use crate::status::{MasterStatus, Status, UpdateStatus};
use crate::tcp::{Arrivals, Gateway, Listener};
use crate::{Identity, Settings, advertising};

const DRAIN_POLL: Duration = Duration::from_millis(50);

/// A relay that is serving. Dropping it stops it without waiting.
pub struct Relay {
    settings: Settings,
    identity: Identity,
    core: Arc<Core>,
    context: ShardContext,
    threads: Vec<std::thread::JoinHandle<()>>,
    monitor: Monitor,
    gateway: Arc<Gateway>,
    /// The gateway's, whose connections end with it.
    limits: watch::Sender<Limits>,
    tcp_addresses: Vec<SocketAddr>,
    /// Whether it reaches the master through a proxy.
    is_proxied: bool,
    tasks: JoinSet<Infallible>,
}

impl Relay {
    /// Binds the sockets and starts serving. It does not wait for the master.
    pub async fn start(settings: Settings) -> Result<Self> {
        let authority = Authority::of(&settings)?;
        let data_dir = settings.data_dir()?;
        let identity = Identity::open(&data_dir)?;
        let cache_path = MasterCache::path(&data_dir);
        let is_proxied = !advertising::needs_own_address(&settings)
            && settings.master.as_ref().is_some_and(|url| dial::is_proxied(url.host()));
        let (trust, master) = match authority {
            Authority::Operator(trust) => (trust, None),
            Authority::Master { url, root_key, enroll_token } => {
                let cache = MasterCache::open(&cache_path, root_key)?;
                let link = if is_proxied { Link::new(url) } else { Link::without_proxy(url) }?;
                (cache.trust(), Some((link, enroll_token, cache)))
            }
        };
        let buffer = settings.socket_buffer_kib as usize * 1024;
        let listeners = Listeners::open(
            &settings.listen,
            settings.worker_count(),
            buffer,
            settings.features(),
        )?;
        let tcp_listeners = Listener::open(&settings.tcp_listen)?;
        let tcp_addresses =
            tcp_listeners.iter().map(Listener::address).collect::<Result<Vec<_>, _>>()?;
        let workers = listeners.workers.len();
        let core = Arc::new(Core {
            shared: Arc::new(Shared::new(workers as u32)),
            metrics: Arc::new(Metrics::new(workers)?),
            registered: watch::Sender::new(master.is_none()),
            master: settings.master.as_ref().map(|url| {
                watch::Sender::new(MasterStatus { url: url.to_string(), ..Default::default() })
            }),
            updates: watch::Sender::new(None),
            heartbeat_state: watch::Sender::new(HeartbeatState {
                info: info(&settings, &identity, &listeners),
                fallbacks: advertising::fallbacks(
                    &settings,
                    [&listeners.addresses, &tcp_addresses],
                    is_proxied,
                ),
                draining: false,
                agreement: settings.accept_agreement.clone(),
            }),
            relay_id: identity.relay_id(),
            had_keys: master.as_ref().is_none_or(|(.., cache)| cache.has_keys()),
            inboxes: std::iter::repeat_with(Arc::default).take(workers).collect(),
            listeners,
            connections: Arc::default(),
            scrape: Mutex::new(()),
        });
        let monitor = Monitor::start(settings.metrics_listen, core.clone()).await?;

        let mut tasks = JoinSet::new();
        if let Some((link, enroll_token, cache)) = master {
            let (identity, core, heartbeat_state) =
                (identity.clone(), core.clone(), core.heartbeat_state.subscribe());
            tasks.spawn(
                MasterLink {
                    link,
                    identity,
                    enroll_token,
                    cache: cache.into(),
                    cache_path,
                    heartbeat_state,
                    core,
                }
                .run(),
            );
        }
        let context = ShardContext {
            clock: Clock::start(),
            features: core.listeners.features,
            metrics: core.metrics.clone(),
            connections: core.connections.clone(),
            failure: Arc::new(Notify::new()),
        };
        let limits = watch::Sender::new(settings.limits());
        let gateway = Arc::new(Gateway {
            connections: core.connections.clone(),
            arrivals: (0..workers)
                .map(|_| Arrivals::new().map(Arc::new))
                .collect::<Result<_, _>>()?,
            shared: core.shared.clone(),
            clock: context.clock,
            limits: limits.subscribe(),
            refused: core.metrics.tcp_refused.clone(),
        });
        for listener in tcp_listeners {
            tasks.spawn(listener.run(gateway.clone()));
        }
        let mut relay = Self {
            settings,
            identity,
            core,
            context,
            threads: Vec::new(),
            monitor,
            gateway,
            limits,
            tcp_addresses,
            is_proxied,
            tasks,
        };
        relay.spawn_shards(Arc::new(trust)).context("cannot start a worker")?;
        relay.announce();
        Ok(relay)
    }

    /// The relay's public keys.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The UDP addresses that it serves.
    pub fn local_addrs(&self) -> &[SocketAddr] {
        &self.core.listeners.addresses
    }

    /// The TCP addresses that it serves.
    pub fn tcp_addrs(&self) -> &[SocketAddr] {
        &self.tcp_addresses
    }

    /// Takes WebSockets that an HTTP server in this program has accepted, each with its caller's
    /// address.
    pub fn upgrades(&self) -> impl Fn(IpAddr, Box<dyn Stream>) + Send + Sync + use<> {
        let gateway = self.gateway.clone();
        move |peer, stream| {
            gateway.serve(peer, stream, async |stream| Ok(Connection::upgraded(stream).await))
        }
    }

    /// The address of its metrics.
    pub fn metrics_addr(&self) -> SocketAddr {
        self.monitor.address()
    }

    /// Its metrics, in Prometheus's text format.
    pub async fn metrics(&self) -> String {
        wavry_service::monitor::render(&self.core.gather().await)
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// How it stands, and what is wrong.
    pub fn status(&self) -> Status {
        self.core.report()
    }

    /// Sets what its status says of updates, which are the work of the program that runs it.
    pub fn show_updates(&self, updates: UpdateStatus) {
        self.core.updates.send_replace(Some(updates));
    }

    /// Waits until the master has accepted the relay. With no master, it returns at once.
    pub async fn registered(&self) {
        let _ = self.core.registered.subscribe().wait_for(|&registered| registered).await;
    }

    /// Waits for a fault that the relay cannot go on after.
    pub async fn failure(&self) -> anyhow::Error {
        self.context.failure.notified().await;
        anyhow!("one of the relay's threads has failed")
    }

    /// Returns once every one of its threads has taken a turn, and so never if one is stuck.
    pub async fn responsive(&self) {
        let (probe, dropped) = oneshot::channel::<Infallible>();
        self.core.broadcast(&Request::LivenessProbe(Arc::new(probe)));
        let _ = dropped.await;
    }

    /// Applies settings that were read again, with no session lost. If they could not be read or
    /// do not agree, it logs why and keeps the old ones. Returns whether it applied them.
    pub fn reload(&mut self, settings: Result<Settings>) -> bool {
        let outcome = settings.and_then(|settings| self.apply(settings));
        match &outcome {
            Ok(()) => info!("settings reloaded"),
            Err(cause) => error!("reload refused, and the old settings stay: {cause:#}"),
        }
        self.core.metrics.reloads[usize::from(outcome.is_err())].inc();
        outcome.is_ok()
    }

    /// Refuses new sessions, warns the peers, and waits until they have gone or time is up.
    pub async fn drain(&self) {
        let (clock, time_limit) =
            (self.context.clock, Duration::from_secs(self.settings.drain_secs));
        let until = clock.now() + time_limit;
        self.core.broadcast(&Request::Drain { until });
        self.core.metrics.draining.set(1);
        self.core.heartbeat_state.send_modify(|heartbeat_state| heartbeat_state.draining = true);
        info!(sessions = self.core.shared.sessions(), seconds = time_limit.as_secs(), "draining");
        // The first pause also gives the master time to hear of it.
        loop {
            tokio::time::sleep(DRAIN_POLL).await;
            if self.core.shared.sessions() == 0 || clock.now() >= until {
                return;
            }
        }
    }

    /// Tells every peer that the relay is stopping, and waits for its threads to end.
    pub async fn stop(mut self) {
        let (threads, core) = (std::mem::take(&mut self.threads), Arc::downgrade(&self.core));
        self.tasks.shutdown().await;
        drop(self);
        let _ = tokio::task::spawn_blocking(|| {
            threads.into_iter().for_each(|thread| drop(thread.join()))
        })
        .await;
        // The sockets close with the last aborted task, after which the ports can be bound again.
        while core.strong_count() > 0 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        info!("relay stopped");
    }

    fn spawn_shards(&mut self, trust: Arc<crate::engine::Trust>) -> std::io::Result<()> {
        let (core, limits) = (&self.core, self.settings.limits());
        for (index, (sockets, inbox)) in
            core.listeners.workers.iter().zip(&core.inboxes).enumerate()
        {
            let forwarder = Forwarder::new(index as u32, core.shared.clone(), limits);
            let noise_key = self.identity.0.noise_secret.clone();
            let registry = Registry::new(
                self.identity.relay_id(),
                noise_key,
                core.shared.clone(),
                limits,
                trust.clone(),
            );
            self.threads.extend(shard::spawn(
                index,
                (sockets.clone(), self.gateway.arrivals[index].clone()),
                (forwarder, registry),
                inbox,
                &self.context,
            )?);
        }
        Ok(())
    }

    fn announce(&self) {
        let Features { batching, gro, gso } = self.context.features;
        info!(relay_id = %self.identity.relay_id(), workers = self.core.inboxes.len(), batching, gro, gso, "relay started");
        for address in self.local_addrs() {
            info!(%address, "relay listening");
        }
        for address in self.tcp_addrs() {
            info!(%address, "relay taking TCP");
        }
        info!(address = %self.metrics_addr(), "relay metrics listening");
    }

    fn apply(&mut self, mut settings: Settings) -> Result<()> {
        let fixed = settings.keep_fixed(&self.settings);
        settings.check_values()?;
        ensure!(
            !(self.is_proxied && advertising::needs_own_address(&settings)),
            "the master would take the proxy's address for this relay's; give every advertised \
             address its host, or restart the relay to reach the master directly"
        );
        // An enrolment token is not read again: its operator may well have deleted it.
        if settings.master.is_none()
            && let Authority::Operator(trust) = Authority::of(&settings)?
        {
            self.core.broadcast(&Request::Trust(Arc::new(trust)));
        }
        self.core.broadcast(&Request::Limits(settings.limits()));
        self.limits.send_replace(settings.limits());
        self.core.heartbeat_state.send_modify(|heartbeat_state| {
            heartbeat_state.fallbacks = advertising::fallbacks(
                &settings,
                [self.local_addrs(), self.tcp_addrs()],
                self.is_proxied,
            );
            heartbeat_state.info = info(&settings, &self.identity, &self.core.listeners);
            heartbeat_state.agreement.clone_from(&settings.accept_agreement);
        });
        self.settings = settings;
        if !fixed.is_empty() {
            warn!("these settings change only at a restart: {}", fixed.join(", "));
        }
        Ok(())
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.core.broadcast(&Request::Stop);
    }
}

fn info(settings: &Settings, identity: &Identity, listeners: &Listeners) -> RelayInfo {
    RelayInfo {
        noise_key: identity.noise_key(),
        addresses: advertising::addresses(settings, &listeners.addresses),
        region: settings.region.clone(),
        max_sessions: settings.max_sessions,
        max_bandwidth_mbps: settings.max_bandwidth_mbps,
        version: env!("CARGO_PKG_VERSION").to_owned(),
    }
}
