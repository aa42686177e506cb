//! The thread that runs a forwarder.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{Inbox, ShardContext};
use crate::clock::Clock;
use crate::engine::{Command, Effect, Forwarder};
use crate::metrics::WorkerMetrics;
use crate::net::{BATCH, Io, Socket, prefetch};
use crate::tcp::{Arrivals, Connections};

/// Commands that may wait before the handshaker does.
const COMMANDS: usize = 256;

pub(super) struct CommandSender {
    queue: SyncSender<Command>,
    wakeup: UnixStream,
}

pub(super) struct CommandReceiver {
    queue: Receiver<Command>,
    wakeup: UnixStream,
}

/// A queue whose receiver can wait for it and for sockets at once.
pub(super) fn channel() -> io::Result<(CommandSender, CommandReceiver)> {
    let (sender, receiver) = mpsc::sync_channel(COMMANDS);
    let (writer, reader) = UnixStream::pair()?;
    writer.set_nonblocking(true)?;
    reader.set_nonblocking(true)?;
    Ok((
        CommandSender { queue: sender, wakeup: writer },
        CommandReceiver { queue: receiver, wakeup: reader },
    ))
}

impl CommandSender {
    pub(super) fn send(&self, command: Command) {
        // The first fails only if the worker has gone; the second, if a wake-up is pending already.
        let _ = self.queue.send(command);
        let _ = (&self.wakeup).write(&[0]);
    }
}

pub(super) struct Worker {
    sockets: Arc<[Socket]>,
    arrivals: Arc<Arrivals>,
    connections: Arc<Connections>,
    io: Io,
    forwarder: Forwarder,
    inbox: Arc<Inbox>,
    clock: Clock,
    metrics: WorkerMetrics,
}

impl Worker {
    pub(super) fn new(
        index: usize,
        (sockets, arrivals): (Arc<[Socket]>, Arc<Arrivals>),
        forwarder: Forwarder,
        inbox: Arc<Inbox>,
        context: &ShardContext,
    ) -> Self {
        let io = Io::new(sockets.clone(), context.connections.clone(), context.features);
        Self {
            sockets,
            arrivals,
            connections: context.connections.clone(),
            io,
            forwarder,
            inbox,
            clock: context.clock,
            metrics: WorkerMetrics::new(context.metrics.clone(), index),
        }
    }

    /// Returns when it is told to stop, or its handshaker has gone.
    pub(super) fn run(mut self, commands: &CommandReceiver) {
        let (sockets, arrivals) = (self.sockets.clone(), self.arrivals.clone());
        let mut sources = sources(&sockets, &arrivals, commands);
        while self.turn(&mut sources, commands) {}
    }

    /// Sleeps until there is something to do, does it, and says whether to go on.
    pub(super) fn turn(&mut self, sources: &mut [PollFd<'_>], commands: &CommandReceiver) -> bool {
        let time_limit = self.forwarder.next_timer().map(|due| due.since(self.clock.now()));
        let time_limit = time_limit.and_then(|time_limit| Timespec::try_from(time_limit).ok());
        if poll(sources, time_limit.as_ref()).is_err() {
            return true;
        }
        let mut go_on = true;
        for (index, _) in
            sources.iter().enumerate().filter(|(_, source)| !source.revents().is_empty())
        {
            if index < self.sockets.len() {
                self.forward(index);
            } else if index == self.sockets.len() {
                self.forward_from_tcp();
            } else {
                go_on = !matches!((&commands.wakeup).read(&mut [0; COMMANDS]), Ok(0));
                for command in commands.queue.try_iter().take(COMMANDS) {
                    go_on &= !matches!(command, Command::Stop);
                    self.forwarder.apply(self.clock.now(), command);
                }
            }
        }
        self.forwarder.run_timers(self.clock.now());
        self.carry_out_effects();
        self.metrics.add(
            std::mem::take(&mut self.forwarder.counts),
            std::mem::take(&mut self.io.syscalls.counts),
        );
        go_on
    }

    /// Under load, more has come by the time that a batch is sent, and reading again is cheaper
    /// than asking first. After a full batch's worth, other sockets and commands get a turn.
    fn forward(&mut self, socket: usize) {
        let mut reads = 0;
        while reads < BATCH {
            // The kernel's work evicts the sessions from the cache. Fetched together, they wait once.
            self.io
                .receive(socket)
                .filter_map(|read| self.forwarder.state_for(read))
                .for_each(prefetch);
            let read = self.relay();
            if read == 0 {
                return;
            }
            reads += read;
        }
    }

    fn forward_from_tcp(&mut self) {
        let mut arrivals = Vec::new();
        self.arrivals.take(&mut arrivals);
        self.io.load(
            arrivals.iter().flat_map(|it| it.datagrams.iter().map(|datagram| (it.from, datagram))),
        );
        self.relay();
    }

    /// Judges and sends what was last read, and returns how many reads that was.
    #[inline(never)]
    fn relay(&mut self) -> usize {
        self.forwarder.begin_batch(self.clock.now());
        let reads =
            self.io.relay(|from, datagram, slot| self.forwarder.handle(from, datagram, slot));
        self.forwarder.end_batch();
        reads
    }

    fn carry_out_effects(&mut self) {
        for effect in self.forwarder.effects.drain(..) {
            match effect {
                Effect::Send(to, datagram) => self.io.send(&to, &datagram),
                Effect::Request(request) => self.inbox.submit(request),
                Effect::Bound(id, cap) => self.connections.on_bound(id, cap),
                Effect::Left(id) => self.connections.on_left(id),
                Effect::Present(presented) => {
                    if let Err(reason) = self.inbox.present(presented) {
                        self.forwarder.counts.dropped[reason as usize] += 1;
                    }
                }
            }
        }
    }
}

/// What a worker waits on: its sockets, messages from TCP, and commands.
pub(super) fn sources<'a>(
    sockets: &'a [Socket],
    arrivals: &'a Arrivals,
    commands: &'a CommandReceiver,
) -> Vec<PollFd<'a>> {
    let sockets = sockets.iter().map(|socket| PollFd::new(&socket.udp, PollFlags::IN));
    let wakeups = [&arrivals.wakeup, &commands.wakeup].map(|it| PollFd::new(it, PollFlags::IN));
    sockets.chain(wakeups).collect()
}
