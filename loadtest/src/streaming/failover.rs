//! How long a stream stands still when its path fails.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{ValueEnum, value_parser};

use super::emulator::{Emulator, Fault};
use super::report::Report;
use super::rig::{End, Rig, RigOptions, Sites};
use super::stream::Stream;
use super::trace::millis;
use super::waiting::{pass, until, watch};

/// Datagrams a second.
const RATE: u32 = 500;
/// A fault comes at a random moment within this, so that rounds meet the timers in every phase.
const JITTER_MS: u64 = 500;
/// How long a stream is followed once it flows again.
const AFTERMATH: Duration = Duration::from_secs(2);
const STALL: Duration = Duration::from_millis(200);
const AFTER_STALL: Duration = Duration::from_millis(600);
const LOSS: f64 = 0.2;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// What to measure; may be repeated [default: all]
    #[arg(long, value_delimiter = ',')]
    case: Vec<Case>,
    /// The round trip between the two ends, by either path; may be repeated
    #[arg(long, value_name = "MS", value_delimiter = ',', default_value = "0,40", value_parser = value_parser!(u64).range(..=1000))]
    rtt_ms: Vec<u64>,
    /// Rounds of each case at each round trip
    #[arg(long, default_value_t = 5, value_name = "N", value_parser = value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// How long the first round of `loss` counts changes of path
    #[arg(long, default_value_t = 30, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    #[command(flatten)]
    rig: RigOptions,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Case {
    /// The direct path dies without a word
    Direct,
    /// The relay does, and there is another
    Relay,
    /// Each end's link stalls for 200 ms, under a relayed stream
    Stall,
    /// The direct path loses 20% one way
    Loss,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let cases = if options.case.is_empty() { Case::value_variants() } else { &options.case };
    let mut rng = fastrand::Rng::with_seed(options.rig.seed);
    options.rig.run(async |figures| {
        for &case in cases {
            for &rtt_ms in &options.rtt_ms {
                let name = format!("{}, round trip {rtt_ms} ms", case.name());
                for number in 1..=options.rounds {
                    let place = format!("{name}: round {number} of {}", options.rounds);
                    eprintln!("{place}");
                    let followed = (number == 1).then(|| Duration::from_secs(options.seconds));
                    let measured = async {
                        let round = Round::start(options, case, rtt_ms, &mut rng).await?;
                        match case {
                            Case::Direct | Case::Relay => round.death(case).await,
                            Case::Stall => round.stalls().await,
                            Case::Loss => round.loss(followed).await,
                        }
                    };
                    let mut report = Report { figures, case: &name };
                    for (figure, value) in measured.await.context(place)? {
                        report.add(figure, value);
                    }
                }
            }
        }
        Ok(())
    })
}

impl Case {
    fn name(self) -> &'static str {
        match self {
            Self::Direct => "Direct path dies",
            Self::Relay => "Relay dies",
            Self::Stall => "Four stalls",
            Self::Loss => "Lossy direct path",
        }
    }
}

struct Round {
    stream: Stream,
    rig: Rig,
    network: Emulator,
    sites: Sites,
}

impl Round {
    async fn start(
        options: &Options,
        case: Case,
        rtt_ms: u64,
        rng: &mut fastrand::Rng,
    ) -> Result<Self> {
        let sites = Sites::new(2)?;
        let ends = End::BOTH.map(|end| sites.end(end).ip);
        let delay = Duration::from_millis(rtt_ms) / 4;
        let links = sites.all().map(|site| (site, delay * ends.contains(&site.ip).into()));
        let network = Emulator::join(links, rng.u64(..))?;
        let rig = Rig::start(&options.rig.programs, &sites, false).await?;
        let mut session = wavry_client::Options::default();
        session.relay_only = matches!(case, Case::Relay | Case::Stall);
        let stream = rig.stream(End::BOTH, &session, RATE).await?;
        pass(Duration::from_millis(rng.u64(..JITTER_MS))).await?;
        let is_direct = || stream.sender.stats().direct && stream.receiver.stats().direct;
        until("a direct path", || session.relay_only || is_direct()).await?;
        Ok(Self { stream, rig, network, sites })
    }

    async fn death(mut self, case: Case) -> Result<Vec<(&'static str, f64)>> {
        let fault = match case {
            Case::Relay => Fault::Dead(self.relay_in_use()?),
            _ => Fault::Cut(End::BOTH.map(|end| self.sites.end(end).ip)),
        };
        let (leases, relay) = (self.rig.leases()?, self.stream.sender.relay_id());
        let began = self.stream.now();
        self.network.inflict(fault)?;
        self.stream.flows().await?;
        pass(AFTERMATH).await?;
        let has_left = || match case {
            Case::Relay => self.stream.sender.relay_id() != relay,
            _ => !self.stream.sender.stats().direct,
        };
        until("the sender to leave the dead path", has_left).await?;
        let (span, leases) = (began..self.stream.now(), self.rig.leases()? - leases);
        let trace = self.stream.finish().await?;
        self.network.finish()?;
        Ok(vec![
            ("delay before, ms", millis(trace.delays(&(Duration::ZERO..began))?[0])),
            ("longest silence, ms", millis(trace.longest_silence(&span))),
            ("datagrams lost", trace.lost(&(Duration::ZERO..span.end)) as f64),
            ("renewals at the master", leases),
        ])
    }

    /// Each end's link holds its packets once, and drops them once.
    async fn stalls(mut self) -> Result<Vec<(&'static str, f64)>> {
        let (leases, began) = (self.rig.leases()?, self.stream.now());
        for holds in [true, false] {
            for end in End::BOTH {
                let (at, until) = (self.sites.end(end).ip, Instant::now() + STALL);
                self.network.inflict(Fault::Stall { at, until, holds })?;
                pass(STALL + AFTER_STALL).await?;
            }
        }
        let (span, leases) = (began..self.stream.now(), self.rig.leases()? - leases);
        let trace = self.stream.finish().await?;
        self.network.finish()?;
        Ok(vec![
            ("longest silence, ms", millis(trace.longest_silence(&span))),
            ("datagrams lost", trace.lost(&span) as f64),
            ("renewals at the master", leases),
        ])
    }

    async fn loss(self, followed: Option<Duration>) -> Result<Vec<(&'static str, f64)>> {
        let [from, to] = End::BOTH.map(|end| self.sites.end(end).ip);
        let (is_direct, began) = (|| self.stream.sender.stats().direct, self.stream.now());
        self.network.inflict(Fault::Loss { from, to, share: LOSS })?;
        until("the stream to be relayed", || !is_direct()).await?;
        let (relayed, mut was_direct, mut changes) = (self.stream.now(), false, 0);
        let count = || {
            let before = std::mem::replace(&mut was_direct, is_direct());
            changes += u32::from(before != was_direct);
            Ok(())
        };
        watch(followed.unwrap_or_default(), count).await?;
        let after = relayed..self.stream.now();
        let trace = self.stream.finish().await?;
        self.network.finish()?;
        let mut measured = vec![
            ("time until relayed, ms", millis(relayed - began)),
            ("datagrams lost until then", trace.lost(&(began..relayed)) as f64),
        ];
        if followed.is_some() {
            measured.push(("changes of path afterwards", changes.into()));
            measured.push(("datagrams lost afterwards", trace.lost(&after) as f64));
        }
        Ok(measured)
    }

    fn relay_in_use(&mut self) -> Result<Ipv4Addr> {
        let mut busy = Vec::new();
        for (site, relay) in self.sites.relays.iter().zip(&mut self.rig.relays) {
            if site.within(|| relay.scrape())?.value("sessions_active")? > 0.0 {
                busy.push(site.ip);
            }
        }
        ensure!(busy.len() == 1, "{} relays have the session", busy.len());
        Ok(busy[0])
    }
}
