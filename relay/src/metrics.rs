//! The relay's metrics. Every series exists from the start, and no label comes from the network.

use std::sync::Arc;

use prometheus::core::Collector;
use prometheus::{Gauge, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, Result};
use wavry_protocol::packet::RejectCode;

use crate::engine::{Counts, DropReason, Event};
use crate::net::IoCounts;

/// In the order of their codes, from 1.
const REJECTIONS: [&str; 7] =
    ["expired", "invalid", "wrong_relay", "full", "revoked", "rate_limited", "not_yet_valid"];

pub(crate) struct Metrics {
    pub(crate) registry: Registry,
    pub(crate) sessions: IntGauge,
    pub(crate) draining: IntGauge,
    pub(crate) tasks: IntGauge,
    pub(crate) kernel_drops: IntCounter,
    pub(crate) master_configured: IntGauge,
    pub(crate) master_connected: IntGauge,
    pub(crate) clock_offset: Gauge,
    /// With a peer bound, then without.
    pub(crate) tcp_connections: [IntGauge; 2],
    pub(crate) tcp_refused: IntCounter,
    /// Applied, then refused.
    pub(crate) reloads: Vec<IntCounter>,
    pub(crate) bytes: IntCounter,
    packets: IntCounter,
    worker_packets: Vec<IntCounter>,
    dropped: Vec<IntCounter>,
    /// Valid, then invalid.
    validations: Vec<IntCounter>,
    rejections: Vec<IntCounter>,
    cookies: IntCounter,
    over_soft_cap: IntCounter,
    subnet_blocks: IntCounter,
    gro_packets: IntCounter,
    gso_packets: IntCounter,
    gso_fallbacks: IntCounter,
}

impl Metrics {
    pub(crate) fn new(workers: usize) -> Result<Self> {
        let registry = Registry::new();
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("wavry_relay");
        let counter = |name, help| register(&registry, IntCounter::with_opts(opts(name, help))?);
        let gauge = |name, help| register(&registry, IntGauge::with_opts(opts(name, help))?);
        let labelled = |name, help, label, values: &[&str]| -> Result<Vec<IntCounter>> {
            let family = register(&registry, IntCounterVec::new(opts(name, help), &[label])?)?;
            values.iter().map(|value| family.get_metric_with_label_values(&[value])).collect()
        };
        let reasons: Vec<_> = DropReason::ALL.iter().map(|reason| reason.label()).collect();
        let workers: Vec<_> = (0..workers).map(|index| index.to_string()).collect();
        let workers: Vec<_> = workers.iter().map(String::as_str).collect();
        let clock_offset =
            opts("clock_offset_seconds", "How far this clock is ahead of the master's.");
        let tcp = opts("tcp_connections", "TCP connections, by whether a peer is bound.");
        let tcp = register(&registry, IntGaugeVec::new(tcp, &["state"])?)?;
        Ok(Self {
            tcp_connections: ["bound", "unbound"].map(|state| tcp.with_label_values(&[state])),
            tcp_refused: counter(
                "tcp_refused_total",
                "TCP connections over their address's rate.",
            )?,
            sessions: gauge("sessions_active", "Sessions with a peer bound.")?,
            draining: gauge("draining", "1 while the relay is stopping.")?,
            tasks: gauge("tasks", "Asynchronous tasks that are alive.")?,
            kernel_drops: counter(
                "kernel_drops_total",
                "Reads that the kernel dropped before the relay saw them.",
            )?,
            master_configured: gauge("master_configured", "1 if the relay runs with a master.")?,
            master_connected: gauge("master_connected", "1 while the master's push link is up.")?,
            clock_offset: register(&registry, Gauge::with_opts(clock_offset)?)?,
            reloads: labelled(
                "reloads_total",
                "Reloads of the settings.",
                "result",
                &["applied", "refused"],
            )?,
            bytes: counter("bytes_forwarded_total", "UDP payload forwarded.")?,
            packets: counter("packets_forwarded_total", "Packets forwarded.")?,
            worker_packets: labelled(
                "worker_packets_total",
                "Packets forwarded by each worker.",
                "worker",
                &workers,
            )?,
            dropped: labelled("packets_dropped_total", "Packets dropped.", "reason", &reasons)?,
            validations: labelled(
                "lease_validations_total",
                "Leases accepted, and leases found bad.",
                "result",
                &["valid", "invalid"],
            )?,
            rejections: labelled(
                "lease_rejections_total",
                "LEASE_REJECT packets sent.",
                "code",
                &REJECTIONS,
            )?,
            cookies: counter("cookies_sent_total", "COOKIE packets sent.")?,
            over_soft_cap: counter(
                "soft_cap_exceeded_total",
                "Sessions that went over their soft cap.",
            )?,
            subnet_blocks: counter("subnet_blocks_total", "Subnets blocked for invalid leases.")?,
            gro_packets: counter("gro_packets_total", "Packets received in coalesced reads.")?,
            gso_packets: counter("gso_packets_total", "Packets sent in coalesced sends.")?,
            gso_fallbacks: counter(
                "gso_fallbacks_total",
                "Coalesced sends that failed and went out packet by packet.",
            )?,
            registry,
        })
    }

    pub(crate) fn record(&self, event: &Event) {
        match *event {
            Event::Accepted => self.validations[0].inc(),
            Event::Refused { cause, told, .. } => {
                self.rejections[told as usize - 1].inc();
                // These two say nothing about the lease.
                if !matches!(cause, RejectCode::Full | RejectCode::RateLimited) {
                    self.validations[1].inc();
                }
            }
            Event::Dropped(reason) => self.dropped[reason as usize].inc(),
            Event::OverSoftCap(_) => self.over_soft_cap.inc(),
            Event::SubnetBlocked { .. } => self.subnet_blocks.inc(),
            Event::Started(_) | Event::Ended { .. } | Event::SourceLimited { .. } => {}
        }
    }
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: C) -> Result<C> {
    registry.register(Box::new(collector.clone()))?;
    Ok(collector)
}

/// One worker's way into the metrics, used once a batch.
pub(crate) struct WorkerMetrics {
    metrics: Arc<Metrics>,
    index: usize,
}

impl WorkerMetrics {
    pub(crate) fn new(metrics: Arc<Metrics>, index: usize) -> Self {
        Self { metrics, index }
    }

    pub(crate) fn add(&self, mut counts: Counts, io: IoCounts) {
        let metrics = &self.metrics;
        counts.dropped[DropReason::SendFailed as usize] += io.send_failed;
        counts.dropped[DropReason::TcpQueue as usize] += io.tcp_dropped;
        let totals = [
            (&metrics.bytes, counts.bytes),
            (&metrics.packets, counts.packets),
            (&metrics.worker_packets[self.index], counts.packets),
            (&metrics.cookies, counts.cookies),
            (&metrics.gro_packets, io.received_coalesced),
            (&metrics.gso_packets, io.sent_coalesced),
            (&metrics.gso_fallbacks, io.gso_fallbacks),
        ];
        for (counter, count) in totals.into_iter().chain(metrics.dropped.iter().zip(counts.dropped))
        {
            if count > 0 {
                counter.inc_by(count);
            }
        }
    }
}
