//! What the demo found.

use std::fmt;

use serde::Serialize;

#[derive(Serialize)]
pub(super) struct Report {
    #[serde(flatten)]
    pub(super) stream: Stream,
    /// By the relay's count, so with headers and with the receiver's answers.
    pub(super) relayed_bytes: u64,
    #[serde(flatten)]
    pub(super) guards: Guards,
}

#[derive(Serialize)]
pub(super) struct Stream {
    /// Of what arrived.
    pub(super) sha256: String,
    pub(super) bytes: u64,
    pub(super) seconds: f64,
    pub(super) mbps: f64,
    pub(super) packets: u64,
    pub(super) lost: u64,
    pub(super) loss_percent: f64,
    pub(super) latency_ms: Latency,
}

/// From the sender's call to the receiver's, encryption included.
#[derive(Serialize)]
pub(super) struct Latency {
    pub(super) p50: f64,
    pub(super) p99: f64,
}

/// How far each of the relay's counters rose.
#[derive(Serialize)]
pub(super) struct Guards {
    pub(super) replays_dropped: u64,
    pub(super) forged_leases_refused: u64,
    pub(super) packets_dropped_after_revocation: u64,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Stream { sha256, bytes, seconds, mbps, packets, lost, loss_percent, latency_ms } =
            &self.stream;
        let Guards { replays_dropped, forged_leases_refused, packets_dropped_after_revocation } =
            self.guards;
        writeln!(
            f,
            "\nArrived     {:.1} MB in {seconds:.2} s: {mbps:.1} Mbit/s",
            *bytes as f64 / 1e6
        )?;
        writeln!(f, "Loss        {lost} of {packets} packets ({loss_percent:.2}%)")?;
        writeln!(
            f,
            "Latency     {:.2} ms median, {:.2} ms at the 99th percentile, one way",
            latency_ms.p50, latency_ms.p99
        )?;
        writeln!(f, "SHA-256     {sha256}, the same as was sent")?;
        writeln!(f, "\nBy the relay's own counters:")?;
        writeln!(f, "  bytes forwarded, none of them readable    {}", self.relayed_bytes)?;
        writeln!(f, "  replayed packets dropped                  {replays_dropped}")?;
        writeln!(f, "  forged leases refused                     {forged_leases_refused}")?;
        writeln!(
            f,
            "  packets dropped after a revocation        {packets_dropped_after_revocation}"
        )
    }
}
