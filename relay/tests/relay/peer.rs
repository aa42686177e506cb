//! Peers that speak the wire format by hand, with leases from the test's own key.

use std::net::{SocketAddr, UdpSocket};

use wavry_protocol::binding::Presenter;
use wavry_protocol::lease::Lease;
use wavry_protocol::packet::{self, Content, Header, Kind, Packet, RejectCode};
use wavry_protocol::{NoiseSecret, Role, SessionId, SigningKey, TagKey};
use wavry_service::wall_clock;

use crate::process::{PATIENCE, RelayProcess};

pub(crate) fn issuer() -> SigningKey {
    SigningKey::from_bytes([3; 32]).unwrap()
}

/// Settings for a relay that trusts [`issuer`], with `more` added.
pub(crate) fn config(more: &str) -> String {
    let listen = if more.contains("listen") { "" } else { "listen = '127.0.0.1:0'" };
    format!("lease_key = '{}'\n{listen}\n{more}\n", issuer().public_key())
}

pub(crate) struct Peer {
    /// Connected, so that it hears only from the address that it speaks to.
    pub(crate) socket: UdpSocket,
    pub(crate) presenter: Presenter,
    key: TagKey,
    counter: u64,
}

impl Peer {
    pub(crate) fn receive(&self) -> Vec<u8> {
        let mut buffer = [0; 1500];
        let len = self.socket.recv(&mut buffer).unwrap();
        buffer[..len].to_vec()
    }

    /// The body of the next packet of `kind`, passing over others.
    pub(crate) fn receive_kind(&self, kind: Kind) -> Vec<u8> {
        std::iter::repeat_with(|| self.receive()).find(|packet| packet[2] == kind as u8).unwrap()
            [36..]
            .to_vec()
    }

    pub(crate) fn present(&mut self, lease: &Lease, signer: &SigningKey) -> Result<(), RejectCode> {
        self.socket.send(&packet::hello(self.presenter.role, self.presenter.session)).unwrap();
        let Content::Cookie { cookie, observed } = Packet::parse(&self.receive()).unwrap().content
        else {
            panic!("no cookie");
        };
        assert_eq!(observed, self.socket.local_addr().unwrap());
        self.counter += 1;
        let mut presentation =
            self.presenter.present(cookie, self.counter, &lease.sign(signer)).unwrap();
        self.socket.send(presentation.datagram()).unwrap();
        let answer = self.receive();
        if let Content::Reject { code, .. } = Packet::parse(&answer).unwrap().content {
            return Err(code);
        }
        self.key = presentation.finish(&answer).unwrap().tag_key;
        Ok(())
    }

    pub(crate) fn send(&mut self, kind: Kind, body: &[u8]) -> Vec<u8> {
        self.counter += 1;
        let packet = self.key.packet(
            &Header::from_peer(kind, self.presenter.role, self.presenter.session),
            self.counter,
            body,
        );
        self.socket.send(&packet).unwrap();
        packet
    }
}

pub(crate) struct Pair {
    pub(crate) lease: Lease,
    pub(crate) client: Peer,
    pub(crate) host: Peer,
}

impl Pair {
    pub(crate) fn new(relay: &RelayProcess) -> Self {
        Self::via(relay, [relay.addresses[0]; 2], SessionId::random())
    }

    /// Each peer reaches the relay at its own one of `addresses`.
    pub(crate) fn via(
        relay: &RelayProcess,
        addresses: [SocketAddr; 2],
        session: SessionId,
    ) -> Self {
        let identity = relay.identity();
        let [client, host] = Role::BOTH.map(|role| {
            let to = addresses[role.index()];
            let socket =
                UdpSocket::bind(if to.is_ipv4() { "127.9.8.7:0" } else { "[::1]:0" }).unwrap();
            socket.connect(to).unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            let presenter = Presenter {
                session,
                role,
                session_key: NoiseSecret::generate(),
                relay_key: identity.noise_key(),
            };
            Peer { socket, presenter, key: TagKey::generate(), counter: 0 }
        });
        let peers = [&client, &host].map(|peer| peer.presenter.session_key.public_key());
        Self { lease: Lease::new(session, identity.relay_id(), peers, wall_clock()), client, host }
    }

    pub(crate) fn bind(mut self) -> Self {
        self.client.present(&self.lease, &issuer()).unwrap();
        self.host.present(&self.lease, &issuer()).unwrap();
        self
    }

    /// Checks that eight packets of 1,200 bytes cross in each direction, unchanged and in order.
    pub(crate) fn exchange(&mut self) {
        for _ in Role::BOTH {
            let sent: Vec<_> =
                (0..8).map(|n| self.client.send(Kind::Forward, &[n; 1164])).collect();
            sent.iter().for_each(|packet| assert_eq!(&self.host.receive(), packet));
            std::mem::swap(&mut self.client, &mut self.host);
        }
    }
}
