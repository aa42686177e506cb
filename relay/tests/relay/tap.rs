//! A NAT in front of the relay, which keeps a copy of all that the relay sends.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tokio::net::UdpSocket;
use tokio::task::JoinSet;

/// The address that the relay sees every peer come from.
pub(crate) const OUTSIDE_IP: &str = "127.9.8.7";

type Mappings = HashMap<SocketAddr, (Arc<UdpSocket>, JoinSet<()>)>;

pub(crate) struct Tap {
    pub(crate) address: SocketAddr,
    pub(crate) from_relay: Arc<Mutex<Vec<u8>>>,
    mappings: Arc<Mutex<Mappings>>,
    _task: JoinSet<()>,
}

impl Tap {
    pub(crate) async fn start(relay: SocketAddr) -> Self {
        let inside = Arc::new(UdpSocket::bind("127.0.0.1:0").await.unwrap());
        let mut tap = Self {
            address: inside.local_addr().unwrap(),
            from_relay: Arc::default(),
            mappings: Arc::default(),
            _task: JoinSet::new(),
        };
        let (mappings, from_relay) = (tap.mappings.clone(), tap.from_relay.clone());
        tap._task.spawn(async move {
            let mut buffer = [0; 1500];
            while let Ok((len, peer)) = inside.recv_from(&mut buffer).await {
                let map = || open_mapping(inside.clone(), peer, from_relay.clone());
                let outside = mappings.lock().unwrap().entry(peer).or_insert_with(map).0.clone();
                outside.send_to(&buffer[..len], relay).await.unwrap();
            }
        });
        tap
    }

    /// Every peer's next packet leaves from a new port, and the old ports go dead.
    pub(crate) fn forget_mappings(&self) {
        self.mappings.lock().unwrap().clear();
    }
}

fn open_mapping(
    inside: Arc<UdpSocket>,
    peer: SocketAddr,
    copy: Arc<Mutex<Vec<u8>>>,
) -> (Arc<UdpSocket>, JoinSet<()>) {
    let outside = std::net::UdpSocket::bind((OUTSIDE_IP, 0)).unwrap();
    outside.set_nonblocking(true).unwrap();
    let (outside, mut task) = (Arc::new(UdpSocket::from_std(outside).unwrap()), JoinSet::new());
    let socket = outside.clone();
    task.spawn(async move {
        let mut buffer = [0; 1500];
        while let Ok(len) = socket.recv(&mut buffer).await {
            copy.lock().unwrap().extend(&buffer[..len]);
            inside.send_to(&buffer[..len], peer).await.unwrap();
        }
    });
    (outside, task)
}
