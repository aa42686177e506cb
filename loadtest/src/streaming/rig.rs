//! A master, its relays and two ends, each at a site of its own.

use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::TempDir;
use wavry_client::{Client, Connection, Home, Options};

use super::executor::Executor;
use super::stream::{SIZE, Stream};
use super::waiting::{pass, until};
use crate::bench::Machine;
use crate::deployment::{Launch, Master, Programs, Relay, USER};
use crate::figures::Figures;
use crate::relays::scratch_dir;
use crate::site::Site;
use crate::sys;

pub(super) const TCP_PORT: u16 = 443;
const WARM_UP: Duration = Duration::from_secs(1);

/// What both commands take.
#[derive(clap::Args)]
pub(super) struct RigOptions {
    /// For the moments of faults, the losses and the junk
    #[arg(long, default_value_t = 1)]
    pub(super) seed: u64,
    #[command(flatten)]
    pub(super) programs: Programs,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

impl RigOptions {
    /// Runs `measure` out of reach of the machine's network, and prints its figures.
    pub(super) fn run(&self, measure: impl AsyncFnOnce(&mut Figures) -> Result<()>) -> Result<()> {
        sys::catch_interrupts();
        wavry_service::allow_open_files();
        let (machine, mut figures) = (Machine::inspect(None, None)?, Figures::default());
        sys::isolate().context("cannot make a user namespace, which this command needs")?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(measure(&mut figures))?;
        figures.print(&machine, self.json)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum End {
    Sender,
    Receiver,
}

impl End {
    pub(super) const BOTH: [Self; 2] = [Self::Sender, Self::Receiver];

    pub(super) fn name(self) -> &'static str {
        if self == Self::Sender { "sender" } else { "receiver" }
    }
}

pub(super) struct Sites {
    pub(super) master: Site,
    pub(super) relays: Vec<Site>,
    ends: [Site; 2],
}

impl Sites {
    pub(super) fn new(relays: u8) -> Result<Self> {
        let relays = (10..10 + relays).map(Site::new).collect::<Result<_>>()?;
        Ok(Self { master: Site::new(1)?, ends: [Site::new(2)?, Site::new(3)?], relays })
    }

    pub(super) fn end(&self, end: End) -> &Site {
        &self.ends[end as usize]
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Site> {
        self.ends.iter().chain(&self.relays).chain([&self.master])
    }
}

pub(super) struct Rig {
    executors: [Executor; 2],
    master: Master,
    /// In the order of their sites.
    pub(super) relays: Vec<Relay>,
    /// One device plays both ends, so that they trust each other. They share no connection.
    home: TempDir,
}

impl Rig {
    /// The sites must be joined already. This thread moves to the master's.
    pub(super) async fn start(programs: &Programs, sites: &Sites, tcp: bool) -> Result<Self> {
        sites.master.enter()?;
        let launch = |site| Launch { site: Some(site), ..Launch::default() };
        let (master, mut relays) =
            (Master::start(&programs.wavry_master, launch(&sites.master))?, Vec::new());
        for site in &sites.relays {
            let (mut launch, listen) =
                (launch(site), format!("--tcp-listen={}:{TCP_PORT}", site.ip));
            launch.flags.extend(tcp.then_some(listen.as_str()));
            relays.push(Relay::start(&programs.wavry_relay, &master, launch).await?);
        }
        master.register(USER).await?;
        let (home, credentials) = (scratch_dir()?, master.credentials(USER));
        Client::login_and_save(master.link.url(), &credentials, Home::at(home.path()), USER)
            .await?;
        let executors = [Executor::at(&sites.ends[0])?, Executor::at(&sites.ends[1])?];
        Ok(Self { executors, master, relays, home })
    }

    /// Opens a session, and returns the host's connection and then the client's.
    pub(super) async fn connect(
        &self,
        [host, client]: [End; 2],
        options: &Options,
    ) -> Result<[Connection; 2]> {
        let device =
            || Client::open(Home::at(self.home.path())).map(|it| it.with_options(options.clone()));
        let (hosting, calling, name) = (device()?, device()?, format!("h{}", fastrand::u32(..)));
        let (host, client, called) = (self.at(host), self.at(client), name.clone());
        let mut listener = host.spawn(async move { hosting.host(&name).await }).await??;
        // The listener's socket brings the host its new leases, so it outlives the session.
        let (hand_over, accepted) = tokio::sync::oneshot::channel();
        host.spawn(async move {
            let _ = hand_over.send(listener.accept().await);
            std::future::pending::<()>().await;
        });
        let connected = client.spawn(async move { calling.connect(&called).await }).await??;
        Ok([accepted.await??, connected])
    }

    /// Starts `rate` datagrams a second from a host to its client, and lets that warm up.
    pub(super) async fn stream(
        &self,
        ends: [End; 2],
        options: &Options,
        rate: u32,
    ) -> Result<Stream> {
        let [sender, receiver] = self.connect(ends, options).await?;
        until("the path's MTU", || sender.stats().max_unsplit >= SIZE).await?;
        let stream =
            Stream::start([(self.at(ends[0]), sender), (self.at(ends[1]), receiver)], rate);
        stream.flows().await?;
        pass(WARM_UP).await?;
        Ok(stream)
    }

    /// How many leases the master has issued, renewals included.
    pub(super) fn leases(&mut self) -> Result<f64> {
        self.master.scrape()?.value(r#"leases_issued_total{region="unknown"}"#)
    }

    fn at(&self, end: End) -> &Executor {
        &self.executors[end as usize]
    }
}
