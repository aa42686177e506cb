//! Carrying datagrams. One task serves all of a session's flows, in batches.

mod monitor;
mod numbers;
mod socket;
mod sources;
mod splits;
mod table;
mod targets;
mod waker;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::task::JoinError;

use self::monitor::Monitor;
use self::socket::Batch;
pub(super) use self::socket::Socket;
pub(super) use self::sources::Sources;
pub(super) use self::targets::Targets;
use self::waker::ReadyQueue;
use super::control::Control;
use super::wire::Flow;
use crate::Error;
use crate::pipe::Pipe;

/// Messages taken from the session between two looks at the sockets.
const MESSAGES: usize = 64;
const SWEEP: Duration = Duration::from_secs(30);

/// The local sockets of one end of the tunnel.
pub(super) trait End {
    /// Names a socket.
    type Key: Copy + Send + Sync + 'static;

    /// Whether it chose the flows' numbers, and so can read short headers before they are agreed.
    const NUMBERS_FLOWS: bool;

    fn ready_queue(&mut self) -> &mut ReadyQueue<Self::Key>;

    /// Reads a socket that is ready into `batch`, and appends each datagram's flow to `flows`.
    fn read(&mut self, now: Instant, key: Self::Key, batch: &mut Batch, flows: &mut Vec<Flow>);

    /// Passes on datagrams of one flow. Says whether a program listens, unless they were dropped.
    fn write(
        &mut self,
        now: Instant,
        flow: Flow,
        datagrams: &[&[u8]],
        batch: &mut Batch,
    ) -> Option<bool>;

    /// Forgets the flows that have gone idle.
    fn expire(&mut self, now: Instant);
}

/// Runs until the session ends.
pub(super) async fn carry(
    pipe: Pipe,
    mut end: impl End,
    control: Arc<Control>,
) -> Result<Infallible, Error> {
    let (mut batch, mut flows, mut messages) = (Batch::new()?, Vec::new(), Vec::new());
    let (mut headers, mut monitor) = (Vec::new(), Monitor::new(control.clone(), pipe.clone()));
    let mut sweep = tokio::time::interval(SWEEP);
    loop {
        tokio::select! {
            key = end.ready_queue().ready() => {
                flows.clear();
                let (now, short) = (Instant::now(), control.extended.get());
                end.read(now, key, &mut batch, &mut flows);
                headers.clear();
                headers.extend(flows.iter().map(|flow| (flow.port(), flow.header(short))));
                let mut outgoing = [[&[][..]; 2]; socket::READS];
                for (message, ((port, header), (_, datagram))) in
                    outgoing.iter_mut().zip(headers.iter().zip(batch.datagrams()))
                {
                    *message = [&header[..], datagram];
                    monitor.carried(now, *port, header.len(), datagram.len());
                }
                if !flows.is_empty() {
                    pipe.send(&outgoing[..flows.len()]).await?;
                }
            }
            arrived = pipe.recv(&mut messages, MESSAGES) => {
                arrived?;
                deliver(&mut end, &messages, &mut batch, control.extended.get(), &mut monitor);
                messages.clear();
            }
            _ = sweep.tick() => end.expire(Instant::now()),
        }
    }
}

/// Why the task that ran [`carry`] stopped.
pub(super) fn failure(stopped: Result<Result<Infallible, Error>, JoinError>) -> Error {
    stopped.map_or_else(|error| io::Error::from(error).into(), |Err(error)| error)
}

fn deliver<E: End>(
    end: &mut E,
    messages: &[Bytes],
    batch: &mut Batch,
    extended: bool,
    monitor: &mut Monitor,
) {
    let (now, short) = (Instant::now(), extended || E::NUMBERS_FLOWS);
    let mut messages = messages.iter().filter_map(|message| Flow::split(message, short)).peekable();
    while let Some((flow, first)) = messages.next() {
        let (mut run, mut count) = ([first; MESSAGES], 1);
        while let Some((_, datagram)) =
            messages.next_if(|&(next, _)| next == flow && count < MESSAGES)
        {
            run[count] = datagram;
            count += 1;
        }
        let Some(listening) = end.write(now, flow, &run[..count], batch) else { continue };
        monitor.delivered(now, flow.port(), listening);
        // With no control stream the sender cannot say what it splits, so this end judges for it.
        for datagram in run[..count].iter().filter(|_| !extended) {
            monitor.carried(now, flow.port(), flow.header(false).len(), datagram.len());
        }
    }
}
