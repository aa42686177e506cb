//! The thread that runs a forwarder.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{Clock, Inbox, Surroundings};
use crate::engine::{Command, Effect, Forwarder};
use crate::metrics::WorkerMetrics;
use crate::net::{BATCH, Io, Socket, prefetch};

/// Commands that may wait before the clerk does.
const COMMANDS: usize = 256;

pub(super) struct CommandSender {
    queue: SyncSender<Command>,
    bell: UnixStream,
}

pub(super) struct CommandReceiver {
    queue: Receiver<Command>,
    bell: UnixStream,
}

/// A queue whose receiver can wait for it and for sockets at once.
pub(super) fn channel() -> io::Result<(CommandSender, CommandReceiver)> {
    let (sender, receiver) = mpsc::sync_channel(COMMANDS);
    let (ring, hear) = UnixStream::pair()?;
    ring.set_nonblocking(true)?;
    hear.set_nonblocking(true)?;
    Ok((
        CommandSender { queue: sender, bell: ring },
        CommandReceiver { queue: receiver, bell: hear },
    ))
}

impl CommandSender {
    pub(super) fn send(&self, command: Command) {
        // The first fails only if the worker has gone; the second, if the bell is ringing already.
        let _ = self.queue.send(command);
        let _ = (&self.bell).write(&[0]);
    }
}

pub(super) struct Worker {
    sockets: Arc<[Socket]>,
    io: Io,
    forwarder: Forwarder,
    inbox: Arc<Inbox>,
    clock: Clock,
    metrics: WorkerMetrics,
}

impl Worker {
    pub(super) fn new(
        index: usize,
        sockets: Arc<[Socket]>,
        forwarder: Forwarder,
        inbox: Arc<Inbox>,
        around: &Surroundings,
    ) -> Self {
        let io = Io::new(sockets.clone(), around.features);
        Self {
            sockets,
            io,
            forwarder,
            inbox,
            clock: around.clock,
            metrics: WorkerMetrics::new(around.metrics.clone(), index),
        }
    }

    /// Returns when it is told to stop, or its clerk has gone.
    pub(super) fn run(mut self, commands: &CommandReceiver) {
        let sockets = self.sockets.clone();
        let mut sources = sources(&sockets, commands);
        while self.turn(&mut sources, commands) {}
    }

    /// Sleeps until there is something to do, does it, and says whether to go on.
    pub(super) fn turn(&mut self, sources: &mut [PollFd<'_>], commands: &CommandReceiver) -> bool {
        let patience = self.forwarder.next_timer().map(|due| due.since(self.clock.now()));
        let patience = patience.and_then(|patience| Timespec::try_from(patience).ok());
        if poll(sources, patience.as_ref()).is_err() {
            return true;
        }
        let mut go_on = true;
        for (index, _) in
            sources.iter().enumerate().filter(|(_, source)| !source.revents().is_empty())
        {
            if index < self.sockets.len() {
                self.forward(index);
            } else {
                go_on = !matches!((&commands.bell).read(&mut [0; COMMANDS]), Ok(0));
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
            std::mem::take(&mut self.io.calls.counts),
        );
        go_on
    }

    /// Under load, more has come by the time that a batch is sent, and reading again is cheaper
    /// than asking first. After a full batch's worth, the other sockets and the bell get a turn.
    fn forward(&mut self, socket: usize) {
        let mut reads = 0;
        while reads < BATCH {
            // The kernel's work evicts the sessions from the cache. Fetched together, they wait once.
            self.io
                .receive(socket)
                .filter_map(|read| self.forwarder.state_for(read))
                .for_each(prefetch);
            self.forwarder.begin_batch(self.clock.now());
            let read =
                self.io.relay(|from, datagram, place| self.forwarder.handle(from, datagram, place));
            self.forwarder.end_batch();
            if read == 0 {
                return;
            }
            reads += read;
        }
    }

    fn carry_out_effects(&mut self) {
        for effect in self.forwarder.effects.drain(..) {
            match effect {
                Effect::Send(to, datagram) => self.io.send(&to, &datagram),
                Effect::Order(order) => self.inbox.order(order),
                Effect::Present(presented) => {
                    if let Err(reason) = self.inbox.present(presented) {
                        self.forwarder.counts.dropped[reason as usize] += 1;
                    }
                }
            }
        }
    }
}

/// What a worker waits on: its sockets, then its bell.
pub(super) fn sources<'a>(sockets: &'a [Socket], commands: &'a CommandReceiver) -> Vec<PollFd<'a>> {
    let sockets = sockets.iter().map(|socket| PollFd::new(&socket.udp, PollFlags::IN));
    sockets.chain([PollFd::new(&commands.bell, PollFlags::IN)]).collect()
}
