//! The host's flows: each has its own socket, so that the program can tell them apart.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Instant;

use super::table::Table;
use super::waker::KeyedWaker;
use super::{Batch, End, Flow, ReadyQueue, Socket};
use crate::tunnel::{LOOPBACKS, Ports, Protocol};

/// A flow, and a place in [`LOOPBACKS`].
type Key = (Flow, usize);

pub(in crate::tunnel) struct Targets {
    offered: Ports,
    ready_queue: ReadyQueue<Key>,
    targets: Table<Target>,
}

#[derive(Default)]
struct Target {
    /// One for each loopback address that has been tried. They are kept, so that a program that
    /// restarts finds the flow at the same port.
    sockets: [Option<(Socket, KeyedWaker<Key>)>; LOOPBACKS.len()],
    /// The address at which the program was last found.
    found: Option<usize>,
}

impl Targets {
    pub(in crate::tunnel) fn new(offered: Ports) -> Self {
        Self { offered, ready_queue: ReadyQueue::new(), targets: Table::new() }
    }
}

impl End for Targets {
    type Key = Key;

    const NUMBERS_FLOWS: bool = false;

    fn ready_queue(&mut self) -> &mut ReadyQueue<Key> {
        &mut self.ready_queue
    }

    fn read(&mut self, now: Instant, (flow, at): Key, batch: &mut Batch, flows: &mut Vec<Flow>) {
        let Some(Target { sockets, found }) = self.targets.touch(now, flow) else {
            return;
        };
        if let Some((socket, keyed_waker)) = &sockets[at] {
            if socket.read(batch).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused) {
                *found = None;
            }
            socket.watch(&keyed_waker.waker);
            flows.extend(batch.datagrams().map(|_| flow));
        }
    }

    fn write(
        &mut self,
        now: Instant,
        flow: Flow,
        datagrams: &[&[u8]],
        batch: &mut Batch,
    ) -> Option<bool> {
        if !self.targets.contains(flow) && self.offered.contains(Protocol::Udp, flow.port()) {
            self.targets.insert(now, flow, Target::default());
        }
        let target = self.targets.touch(now, flow)?;
        // With no descriptor to be had, an idle flow's will serve for the next datagram.
        if target.write(flow, datagrams, batch, &self.ready_queue).is_err() {
            self.targets.evict();
            return None;
        }
        Some(target.found.is_some())
    }

    fn expire(&mut self, now: Instant) {
        self.targets.expired(now).for_each(drop);
    }
}

impl Target {
    /// Fails if not even an IPv4 socket can be opened.
    fn write(
        &mut self,
        flow: Flow,
        datagrams: &[&[u8]],
        batch: &mut Batch,
        ready_queue: &ReadyQueue<Key>,
    ) -> io::Result<()> {
        let address = |at: usize| SocketAddr::new(LOOPBACKS[at], flow.port());
        if let Some(at) = self.found
            && let Some((socket, _)) = &self.sockets[at]
            && socket.write(address(at), datagrams, batch).is_ok()
        {
            return Ok(());
        }
        self.found = None;
        for (at, slot) in self.sockets.iter_mut().enumerate() {
            let (socket, _) = match slot {
                Some(opened) => opened,
                None => match Socket::connect(address(at)) {
                    Ok(socket) => {
                        let keyed_waker = ready_queue.keyed_waker((flow, at));
                        socket.watch(&keyed_waker.waker);
                        slot.insert((socket, keyed_waker))
                    }
                    Err(error) if at == 0 => return Err(error),
                    Err(_) => break,
                },
            };
            // On loopback the refusal is back by the time that the send returns.
            if socket.write(address(at), datagrams, batch).is_ok() && !socket.was_refused() {
                self.found = Some(at);
                break;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::table::MAX_FLOWS;
    use super::*;

    #[tokio::test]
    async fn evicted_flows_leave_nothing_in_the_queue() {
        let program = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        let port = program.local_addr().unwrap().port();
        let mut targets = Targets::new([(Protocol::Udp, port..=port)].into_iter().collect());
        let mut batch = Batch::new().unwrap();
        for number in 0..3 * MAX_FLOWS as u16 {
            targets.write(Instant::now(), Flow::new(port, number), &[b"ping"], &mut batch);
            let (_, from) = program.recv_from(&mut [0; 8]).unwrap();
            program.send_to(b"pong", from).unwrap();
            tokio::task::yield_now().await;
            // Fewer than the table holds, which keeps within any limit on open files.
            if number >= 100 {
                targets.targets.evict();
            }
        }
        let mut ready = 0;
        while tokio::time::timeout(Duration::from_millis(50), targets.ready_queue.ready())
            .await
            .is_ok()
        {
            ready += 1;
        }
        assert!((1..=100).contains(&ready), "{ready}");
    }
}
