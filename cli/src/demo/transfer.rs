//! Getting every byte across, since a connection by itself may lose datagrams.
//!
//! A datagram is a number (8), the microsecond at which it was sent (8), and a piece; an empty
//! piece is the end. The receiver answers with the number that it wants next. If that stops
//! growing, the sender repeats all that is unanswered.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use tokio::time::timeout;
use wavry_client::Connection;
use wavry_client::session::MAX_UNSPLIT;

use super::TIMEOUT;
use super::report::{Latency, Stream};
use super::source::Source;

const HEADER_LEN: usize = 16;
const PIECE: usize = MAX_UNSPLIT - HEADER_LEN;
/// Room for a keyframe, which then goes out back to back.
const WINDOW: usize = 192;
const REPEAT_AFTER: Duration = Duration::from_millis(100);
const MAX_LATENCY_SAMPLES: usize = 1 << 20;

pub(super) async fn run(
    source: Source,
    sender: Connection,
    receiver: Connection,
) -> Result<Stream> {
    let began = Instant::now();
    let receiving = tokio::spawn(receive(receiver, began));
    let sent = Sender { connection: &sender, began, unanswered: VecDeque::new(), next: 0 }
        .send(source)
        .await?;
    let (seconds, packets) = (began.elapsed().as_secs_f64(), sender.stats().sent);
    sender.close().await;
    let Received { sha256, bytes, packets: arrived, mut delays, .. } = receiving.await??;
    let sha256 = hex::encode(sha256.finalize());
    ensure!(sha256 == sent, "what arrived has SHA-256 {sha256}, and what was sent {sent}");
    delays.sort_unstable();
    let percentile = |percent: usize| {
        delays.get(delays.len() * percent / 100).map_or(0.0, |&micros| micros as f64 / 1000.0)
    };
    let lost = packets.saturating_sub(arrived);
    Ok(Stream {
        sha256,
        bytes,
        seconds,
        mbps: bytes as f64 * 8.0 / seconds / 1e6,
        packets,
        lost,
        loss_percent: lost as f64 * 100.0 / packets as f64,
        latency_ms: Latency { p50: percentile(50), p99: percentile(99) },
    })
}

struct Sender<'a> {
    connection: &'a Connection,
    began: Instant,
    unanswered: VecDeque<Vec<u8>>,
    next: u64,
}

impl Sender<'_> {
    /// Returns the SHA-256 of the source, once all of it has arrived.
    async fn send(mut self, mut source: Source) -> Result<String> {
        let mut sha256 = Sha256::new();
        loop {
            let block = source.next().await?;
            if block.is_empty() {
                self.push(&[&[]]).await?;
                self.wait_for_room(WINDOW).await?;
                return Ok(hex::encode(sha256.finalize()));
            }
            sha256.update(&block);
            for pieces in block.chunks(PIECE).collect::<Vec<_>>().chunks(WINDOW / 4) {
                self.push(pieces).await?;
            }
        }
    }

    async fn push(&mut self, pieces: &[&[u8]]) -> Result<()> {
        self.wait_for_room(pieces.len()).await?;
        let now = (self.began.elapsed().as_micros() as u64).to_be_bytes();
        let datagrams: Vec<_> = pieces
            .iter()
            .zip(self.next..)
            .map(|(piece, number)| [&number.to_be_bytes(), &now, *piece].concat())
            .collect();
        self.connection.send_batch(&datagrams).await?;
        self.next += pieces.len() as u64;
        self.unanswered.extend(datagrams);
        Ok(())
    }

    async fn wait_for_room(&mut self, room: usize) -> Result<()> {
        let began = Instant::now();
        while self.unanswered.len() + room > WINDOW {
            ensure!(began.elapsed() < TIMEOUT, "the stream has stalled");
            let Ok(answer) = timeout(REPEAT_AFTER, self.connection.recv()).await else {
                self.connection.send_batch(self.unanswered.make_contiguous()).await?;
                continue;
            };
            let wanted = u64::from_be_bytes(*answer?.first_chunk().context("a short answer")?);
            let still_unanswered = self.next.saturating_sub(wanted) as usize;
            self.unanswered.drain(..self.unanswered.len().saturating_sub(still_unanswered));
        }
        Ok(())
    }
}

#[derive(Default)]
struct Received {
    sha256: Sha256,
    bytes: u64,
    packets: u64,
    /// In microseconds.
    delays: Vec<u64>,
    wanted: u64,
}

/// Returns when the sender closes.
async fn receive(connection: Connection, began: Instant) -> Result<Received> {
    let (mut received, mut early, mut batch) = (Received::default(), BTreeMap::new(), Vec::new());
    while connection.recv_batch(&mut batch).await.is_ok() {
        let now = began.elapsed().as_micros() as u64;
        for datagram in batch.drain(..) {
            let header = u128::from_be_bytes(*datagram.first_chunk().context("a short datagram")?);
            let (number, sent_at) = ((header >> 64) as u64, header as u64);
            received.packets += 1;
            let new = number >= received.wanted
                && early.insert(number, datagram.slice(HEADER_LEN..)).is_none();
            if new && received.delays.len() < MAX_LATENCY_SAMPLES {
                received.delays.push(now.saturating_sub(sent_at));
            }
        }
        while let Some(piece) = early.remove(&received.wanted) {
            received.sha256.update(&piece);
            received.bytes += piece.len() as u64;
            received.wanted += 1;
        }
        // It fails only once the sender has closed, which the next read reports.
        let _ = connection.send(&received.wanted.to_be_bytes()).await;
    }
    Ok(received)
}
