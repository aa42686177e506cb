//! One connection's life, from its acceptance to its end.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use prometheus::IntCounter;
use tokio::sync::{Semaphore, watch};
use wavry_link::tcp::{Connection, Stream};
use wavry_protocol::packet::Packet;

use super::allowance::Allowance;
use super::arrivals::{Arrival, Arrivals};
use super::connections::{Connections, Place};
use crate::clock::Clock;
use crate::engine::{ConnectionId, Limits, Path, Shared};

/// Messages of one connection that may wait for its worker. After those it is not read.
const MAX_WAITING: usize = 8;
/// A message is about as much work as this many bytes, however short it is.
const MESSAGE_COST: usize = 256;

pub(crate) struct Gateway {
    pub(crate) connections: Arc<Connections>,
    /// For each worker.
    pub(crate) arrivals: Vec<Arc<Arrivals>>,
    pub(crate) shared: Arc<Shared>,
    pub(crate) clock: Clock,
    /// Every connection ends when the sender is dropped.
    pub(crate) limits: watch::Receiver<Limits>,
    pub(crate) refused: IntCounter,
}

impl Gateway {
    /// Serves a new connection from `peer`, unless that address is over its limit. `open` takes
    /// it as far as an open WebSocket.
    pub(crate) fn serve<F: Future<Output = io::Result<Connection>> + Send>(
        self: &Arc<Self>,
        peer: IpAddr,
        stream: impl Stream,
        open: impl FnOnce(Box<dyn Stream>) -> F + Send + 'static,
    ) {
        let from = Path::over_tcp(peer, ConnectionId::new(0));
        if !self.shared.admits_connection(self.clock.now(), &from, &self.limits.borrow()) {
            return self.refused.inc();
        }
        let (gateway, place) = (self.clone(), self.connections.admit(peer));
        tokio::spawn(async move {
            let stream = Box::new(Allowance::new(stream, place.meter().clone()));
            let mut limits = gateway.limits.clone();
            tokio::select! {
                biased;
                () = place.expired() => {}
                _ = limits.wait_for(|_| false) => {}
                // Why a stranger's connection failed is of no use to the operator.
                _ = async { gateway.carry(&place, open(stream).await?).await } => {}
            }
        });
    }

    async fn carry(&self, place: &Place, mut connection: Connection) -> io::Result<()> {
        place.set_queue(connection.queue());
        let (permits, mut owner) = (Arc::new(Semaphore::new(MAX_WAITING)), None);
        loop {
            let datagrams = connection.recv().await?;
            place.meter().charge(Instant::now(), MESSAGE_COST);
            // A connection is one peer's, so it has one worker and ends with that peer's binding.
            for datagram in datagrams.iter() {
                let header = Packet::parse(datagram).ok().map(|packet| packet.header);
                if let Some(peer) = header.map(|header| (header.session, header.role))
                    && *owner.get_or_insert(peer) != peer
                {
                    return Err(io::ErrorKind::InvalidData.into());
                }
            }
            if let Some((session, _)) = owner.filter(|_| datagrams.iter().next().is_some()) {
                let _permit = permits.clone().acquire_owned().await.map_err(io::Error::other)?;
                let worker = &self.arrivals[self.shared.shard_of(session) as usize];
                worker.push(Arrival { from: place.path(), datagrams, _permit });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;
    use wavry_protocol::{Role, SessionId, packet};

    use super::*;
    use crate::Settings;

    #[tokio::test]
    async fn a_connection_is_not_read_while_its_worker_is_behind() {
        let limits = watch::Sender::new(Settings::default().limits());
        let gateway = Arc::new(Gateway {
            connections: Arc::default(),
            arrivals: vec![Arc::new(Arrivals::new().unwrap())],
            shared: Arc::new(Shared::new(1)),
            clock: Clock::start(),
            limits: limits.subscribe(),
            refused: IntCounter::new("refused", "Refused").unwrap(),
        });
        // A binary frame under a mask of zeros, with no acknowledgement and one record.
        let head = [0x82, 0x80 | 70, 0, 0, 0, 0, 0, 0, 0, 0, 0, 64];
        let frame = [&head[..], &packet::hello(Role::Client, SessionId::random())].concat();
        let (mut near, far) = tokio::io::duplex(1 << 16);
        near.write_all(&frame.repeat(MAX_WAITING + 3)).await.unwrap();
        gateway.serve([192, 0, 2, 1].into(), far, async |it| Ok(Connection::upgraded(it).await));
        for expected in [MAX_WAITING, 3] {
            // The runtime has one thread, so the connection's task gets as far as it can.
            for _ in 0..100 {
                tokio::task::yield_now().await;
            }
            let mut taken = Vec::new();
            gateway.arrivals[0].take(&mut taken);
            assert_eq!(taken.len(), expected);
        }
    }
}
