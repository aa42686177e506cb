//! The client's flows: one for each source that sends to a local port.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use super::numbers::Numbers;
use super::table::Table;
use super::waker::KeyedWaker;
use super::{Batch, End, Flow, ReadyQueue, Socket};

/// A local port's place in the list, and the address that sent to it.
type Source = (usize, SocketAddr);

pub(in crate::tunnel) struct Sources {
    ports: Vec<Port>,
    ready_queue: ReadyQueue<usize>,
    sources: Table<Source>,
    flows: HashMap<Source, Flow>,
    numbers: Numbers,
}

struct Port {
    socket: Arc<Socket>,
    remote: u16,
    keyed_waker: KeyedWaker<usize>,
}

impl Sources {
    /// Takes each local socket with the host's port that it leads to.
    pub(in crate::tunnel) fn new(sockets: Vec<(Arc<Socket>, u16)>) -> Self {
        let ready_queue = ReadyQueue::new();
        let ports = sockets.into_iter().enumerate().map(|(index, (socket, remote))| {
            let keyed_waker = ready_queue.keyed_waker(index);
            keyed_waker.waker.wake_by_ref();
            Port { socket, remote, keyed_waker }
        });
        let ports = ports.collect();
        let (sources, flows, numbers) = (Table::new(), HashMap::new(), Numbers::default());
        Self { ports, ready_queue, sources, flows, numbers }
    }

    fn flow_of(&mut self, now: Instant, source: Source) -> Flow {
        if let Some(&flow) = self.flows.get(&source) {
            self.sources.touch(now, flow);
            return flow;
        }
        let port = self.ports[source.0].remote;
        let flow = self.numbers.take(now, port, |flow| self.sources.contains(flow));
        let evicted = self.sources.insert(now, flow, source);
        if let Some(flow) = evicted.and_then(|source| self.flows.remove(&source)) {
            self.numbers.give_back(now, flow);
        }
        self.flows.insert(source, flow);
        flow
    }
}

impl End for Sources {
    type Key = usize;

    const NUMBERS_FLOWS: bool = true;

    fn ready_queue(&mut self) -> &mut ReadyQueue<usize> {
        &mut self.ready_queue
    }

    fn read(&mut self, now: Instant, index: usize, batch: &mut Batch, flows: &mut Vec<Flow>) {
        let Port { socket, keyed_waker, .. } = &self.ports[index];
        let _ = socket.read(batch);
        socket.watch(&keyed_waker.waker);
        let mut last = None;
        for (from, _) in batch.datagrams() {
            let flow = match last {
                Some((same, flow)) if same == from => flow,
                _ => self.flow_of(now, (index, from)),
            };
            last = Some((from, flow));
            flows.push(flow);
        }
    }

    fn write(
        &mut self,
        now: Instant,
        flow: Flow,
        datagrams: &[&[u8]],
        batch: &mut Batch,
    ) -> Option<bool> {
        let &mut (index, to) = self.sources.touch(now, flow)?;
        let _ = self.ports[index].socket.write(to, datagrams, batch);
        Some(true)
    }

    fn expire(&mut self, now: Instant) {
        for flow in self.sources.expired(now).filter_map(|source| self.flows.remove(&source)) {
            self.numbers.give_back(now, flow);
        }
    }
}
