//! Streams through a relay's TCP port, where UDP is blocked.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{ValueEnum, value_parser};

use super::report::Report;
use super::rig::{End, Rig, RigOptions, Sites, TCP_PORT};
use super::router::Router;
use super::strangers::{self, Strangers};
use super::stream::{SIZE, Stream};
use super::trace::{Span, millis};
use super::waiting::{pass, watch};
use crate::site::Site;

/// The bottleneck's rate, in kbit/s for each Mbit/s offered.
const BOTTLENECK: u32 = 400;
/// The end of the run through a bottleneck, over which delay is taken.
const TAIL: Duration = Duration::from_secs(5);
/// How long a stream is followed before a stall, and once it flows again.
const BEFORE_STALL: Duration = Duration::from_secs(1);
const AFTER_STALL: Duration = Duration::from_secs(4);
/// Delay is normal when, for [`STEADY`], every datagram arrives within this of the earlier p99.
const MARGIN: Duration = Duration::from_millis(20);
const STEADY: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// What to measure; may be repeated [default: all]
    #[arg(long, value_delimiter = ',')]
    case: Vec<Case>,
    /// Rounds of each case. Their stalls grow longer, evenly, by less than a second in all
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// How long a case lasts [default: clean 10, bottleneck 60, the stall itself 5, flood 15 and as long before it]
    #[arg(long, value_parser = value_parser!(u64).range(1..=600))]
    seconds: Option<u64>,
    /// What each stream offers, in Mbit/s [default: clean 80, bottleneck and stall 50, flood 20]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=100))]
    mbps: Option<u32>,
    /// The flood's connections, each from a /24 of its own
    #[arg(long, default_value_t = 1000, value_name = "N", value_parser = value_parser!(u16).range(1..=10_000))]
    connections: u16,
    /// The mean wait before one that was closed opens again
    #[arg(long, default_value_t = 1000, value_name = "MS", value_parser = value_parser!(u64).range(..=60_000))]
    reopen_ms: u64,
    /// TCP's algorithm at every end [default: this machine's]
    #[arg(long, value_name = "NAME", value_parser = ["bbr", "cubic", "reno"])]
    congestion_control: Option<String>,
    #[command(flatten)]
    rig: RigOptions,
}

#[derive(Clone, Copy, ValueEnum)]
enum Case {
    /// A clean link, with the sender on TCP
    CleanSender,
    /// With the receiver on TCP
    CleanReceiver,
    /// With both on TCP
    CleanBoth,
    /// The sender is on TCP, and its leg carries 40% of what is offered
    BottleneckSender,
    /// The same of the receiver
    BottleneckReceiver,
    /// The sender is on TCP, and its link drops every packet for a while
    StallSender,
    /// The same of the receiver
    StallReceiver,
    /// Connections stall or send junk, beside a stream on UDP and one on TCP
    Flood,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let cases = if options.case.is_empty() { Case::value_variants() } else { &options.case };
    let mut rng = fastrand::Rng::with_seed(options.rig.seed);
    options.rig.run(async |figures| {
        for &case in cases {
            let name = case.to_possible_value().context("a case has no name")?;
            for number in 1..=options.rounds {
                let place = format!("{}: round {number} of {}", name.get_name(), options.rounds);
                eprintln!("{place}");
                let report = Report { figures, case: name.get_name() };
                measure(options, case, number, rng.u64(..), report).await.context(place)?;
            }
        }
        Ok(())
    })
}

async fn measure(
    options: &Options,
    case: Case,
    number: u32,
    seed: u64,
    report: Report<'_>,
) -> Result<()> {
    let blocked: &[End] = match case {
        Case::CleanBoth => &End::BOTH,
        Case::CleanReceiver | Case::BottleneckReceiver | Case::StallReceiver => &[End::Receiver],
        _ => &[End::Sender],
    };
    let (sites, outside) = (Sites::new(1)?, Site::new(4)?);
    let router =
        Router::join(sites.all().chain([&outside]), options.congestion_control.as_deref())?;
    blocked.iter().try_for_each(|&end| router.block_udp(sites.end(end)))?;
    let rig = Rig::start(&options.rig.programs, &sites, true).await?;
    let round = Round { options, blocked, report, rig, router, sites };
    match case {
        Case::CleanSender | Case::CleanReceiver | Case::CleanBoth => round.clean().await,
        Case::BottleneckSender | Case::BottleneckReceiver => round.bottleneck(blocked[0]).await,
        Case::StallSender | Case::StallReceiver => {
            // Retries come at whole seconds, so one length of stall would always meet them in one phase.
            let extra = f64::from(number - 1) / f64::from(options.rounds);
            round.stall(blocked[0], Duration::from_secs_f64(extra)).await
        }
        Case::Flood => round.flood(&outside, seed).await,
    }
}

struct Round<'a> {
    options: &'a Options,
    /// The ends that have no UDP.
    blocked: &'a [End],
    report: Report<'a>,
    rig: Rig,
    router: Router,
    sites: Sites,
}

impl Round<'_> {
    async fn clean(mut self) -> Result<()> {
        let stream = self.stream(End::BOTH, 80).await?;
        let (cpu, began) = (self.relay_cpu()?, stream.now());
        pass(self.time(10)).await?;
        let (cpu, span) = (self.relay_cpu()? - cpu, began..stream.now());
        let trace = stream.finish().await?;
        self.report.rates(&trace, &span);
        self.report.add("lost, %", trace.lost_percent(&span));
        self.report.delays("delay", &trace, &span)?;
        self.report.add("the relay's CPU, % of a core", percent(cpu, span.end - span.start));
        Ok(())
    }

    async fn bottleneck(mut self, end: End) -> Result<()> {
        let toward = if end == End::Sender { &self.sites.relays[0] } else { self.sites.end(end) };
        self.router.throttle(toward, self.options.mbps.unwrap_or(50) * BOTTLENECK)?;
        let stream = self.stream(End::BOTH, 50).await?;
        let (leases, began) = (self.rig.leases()?, stream.now());
        pass(self.time(60)).await?;
        let (span, leases) = (began..stream.now(), self.rig.leases()? - leases);
        let trace = stream.finish().await?;
        self.report.rates(&trace, &span);
        let tail = span.end.saturating_sub(TAIL).max(began)..span.end;
        self.report.delays("delay in the last five seconds", &trace, &tail)?;
        self.report
            .add("longest delay of all, ms", millis(trace.delays(&(Duration::ZERO..span.end))?[2]));
        self.report.add("longest silence, ms", millis(trace.longest_silence(&span)));
        self.report.add("renewals at the master", leases);
        Ok(())
    }

    async fn stall(mut self, end: End, extra: Duration) -> Result<()> {
        let (stream, site) = (self.stream(End::BOTH, 50).await?, self.sites.end(end));
        let began = stream.now();
        pass(BEFORE_STALL).await?;
        let before = began..stream.now();
        self.router.set_stalled(site, true)?;
        pass(self.time(5) + extra).await?;
        // Taken first, so that the time to lift the stall counts against the product.
        let ended = stream.now();
        self.router.set_stalled(site, false)?;
        stream.flows().await?;
        pass(AFTER_STALL).await?;
        let after = ended..stream.now();
        let trace = stream.finish().await?;
        let limit = trace.delays(&before)?[1] + MARGIN;
        self.report.add("normal delay is under, ms", millis(limit));
        self.report.add("longest silence, ms", millis(trace.longest_silence(&(began..after.end))));
        self.report.add("longest delay afterwards, ms", millis(trace.delays(&after)?[2]));
        let normal = trace.recovery(&after, limit, STEADY);
        self.report.add("became normal (1) or not (0)", u8::from(normal.is_some()).into());
        self.report
            .add("from its end until normal, ms", millis(normal.unwrap_or(after.end) - ended));
        Ok(())
    }

    async fn flood(mut self, outside: &Site, seed: u64) -> Result<()> {
        self.router.delegate(strangers::NETWORK, outside)?;
        let (time, &Options { connections, reopen_ms, .. }) = (self.time(15), self.options);
        let streams =
            [self.stream([End::Receiver; 2], 20).await?, self.stream([End::Sender; 2], 20).await?];
        let quiet = self.observe("without", &streams, time).await?;

        let (relay, pause) =
            ((self.sites.relays[0].ip, TCP_PORT), Duration::from_millis(reopen_ms));
        let strangers = Strangers::start(outside, relay.into(), connections, pause, seed)?;
        let flooded = self.observe("with", &streams, time).await?;
        let ([opened, websockets], asked) = (strangers.opened(), Instant::now());
        let joined = self.rig.connect([End::Sender; 2], &wavry_client::Options::relay_only()).await;
        self.report.add(
            "with, a new session over TCP opened (1) or not (0)",
            u8::from(joined.is_ok()).into(),
        );
        self.report.add("with, time to open it, ms", millis(asked.elapsed()));
        drop(strangers);
        if let Err(error) = joined {
            eprintln!("no session opened during the flood: {error:#}");
        }
        self.report.add("connections opened a second", opened as f64 / time.as_secs_f64());
        self.report.add("WebSockets opened a second", websockets as f64 / time.as_secs_f64());

        for (n, (stream, transport)) in streams.into_iter().zip(["UDP", "TCP"]).enumerate() {
            let trace = stream.finish().await?;
            for (phase, span) in [("without", &quiet[n]), ("with", &flooded[n])] {
                self.report.add(&format!("{phase}, {transport} lost, %"), trace.lost_percent(span));
                self.report.delays(&format!("{phase}, {transport} delay"), &trace, span)?;
            }
        }
        Ok(())
    }

    /// Reports what the relay uses for `time`, and returns that time as each stream counts it.
    async fn observe(
        &mut self,
        phase: &str,
        streams: &[Stream; 2],
        time: Duration,
    ) -> Result<[Span; 2]> {
        let (cpu, began, mut descriptors) =
            (self.relay_cpu()?, streams.each_ref().map(Stream::now), 0);
        let (relay, mut looks) = (&mut self.rig.relays[0].child, 0u32..);
        let count = || {
            // Listing hundreds of descriptors is itself a load.
            if looks.next().is_some_and(|look| look.is_multiple_of(20)) {
                descriptors = descriptors.max(relay.descriptors()?);
            }
            Ok(())
        };
        watch(time, count).await?;
        let (peak, cpu) = (relay.peak_bytes()? as f64 / 1e6, relay.cpu_time()? - cpu);
        self.report.add(&format!("{phase}, the relay's peak memory, MB"), peak);
        self.report.add(&format!("{phase}, the relay's peak descriptors"), descriptors as f64);
        self.report.add(&format!("{phase}, the relay's CPU, % of a core"), percent(cpu, time));
        Ok([0, 1].map(|n| began[n]..streams[n].now()))
    }

    /// Starts a relayed stream, and checks that just the ends with no UDP are on TCP.
    async fn stream(&self, ends: [End; 2], usual_mbps: u32) -> Result<Stream> {
        let rate = self.options.mbps.unwrap_or(usual_mbps) * 1_000_000 / (8 * SIZE as u32);
        let stream = self.rig.stream(ends, &wavry_client::Options::relay_only(), rate).await?;
        for (end, connection) in ends.into_iter().zip([&stream.sender, &stream.receiver]) {
            let tcp = connection.stats().tcp;
            let transport = if tcp { "TCP" } else { "UDP" };
            ensure!(tcp == self.blocked.contains(&end), "the {} is on {transport}", end.name());
        }
        Ok(stream)
    }

    fn time(&self, usual_seconds: u64) -> Duration {
        Duration::from_secs(self.options.seconds.unwrap_or(usual_seconds))
    }

    fn relay_cpu(&mut self) -> Result<Duration> {
        self.rig.relays[0].child.cpu_time()
    }
}

fn percent(part: Duration, whole: Duration) -> f64 {
    100.0 * part.div_duration_f64(whole)
}
