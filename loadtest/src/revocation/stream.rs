//! A stream that only the relay can stop.

use std::net::{SocketAddr, UdpSocket};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use wavry_protocol::api::Grant;
use wavry_protocol::binding::Presenter;
use wavry_protocol::packet::{self, Content, Header, Kind, MAX_LEN, Packet};
use wavry_protocol::{NoiseSecret, Role, TagKey};

/// Longer than the relay's pull interval, so that a lost push shows as a time, not an error.
const TIMEOUT: Duration = Duration::from_secs(40);
const INTERVAL: Duration = Duration::from_millis(1);
/// Packets sent after the relay's CLOSE, none of which may arrive.
const AFTERWARDS: u32 = 20;

pub(super) struct Stream(JoinHandle<Result<Instant>>);

impl Stream {
    /// Returns once packets are getting through.
    pub(super) fn start(grant: &Grant, [client_key, host_key]: [NoiseSecret; 2]) -> Result<Self> {
        let (client, tag_key) = bind(grant, Role::Client, client_key)?;
        let (host, _) = bind(grant, Role::Host, host_key)?;
        let (header, mut seq) =
            (Header::from_peer(Kind::Forward, Role::Client, grant.session_id), 0);
        let mut send = move || {
            seq += 1;
            client.send(&tag_key.packet(&header, seq, &[0; 1164]))
        };
        send()?;
        host.recv(&mut [0; MAX_LEN]).context("the stream did not start")?;
        Ok(Self(thread::spawn(move || {
            let (began, mut buffer) = (Instant::now(), [0; MAX_LEN]);
            // Each packet is answered by its own arrival or, at last, by the relay's CLOSE.
            while buffer[2] != Kind::Close as u8 {
                ensure!(began.elapsed() < TIMEOUT, "the stream was not stopped");
                thread::sleep(INTERVAL);
                send()?;
                host.recv(&mut buffer).context("the stream stopped with no CLOSE")?;
            }
            let stopped = Instant::now();
            host.set_read_timeout(Some(INTERVAL))?;
            for _ in 0..AFTERWARDS {
                send()?;
                ensure!(host.recv(&mut buffer).is_err(), "a packet got through after the CLOSE");
            }
            Ok(stopped)
        })))
    }

    /// When the relay closed it.
    pub(super) fn wait_for_end(self) -> Result<Instant> {
        self.0.join().map_err(|_| anyhow!("the stream's thread failed"))?
    }
}

fn bind(grant: &Grant, role: Role, session_key: NoiseSecret) -> Result<(UdpSocket, TagKey)> {
    let relay: SocketAddr =
        grant.relay.addresses.first().context("the relay has no address")?.parse()?;
    let (socket, mut buffer) = (UdpSocket::bind("127.0.0.1:0")?, [0; MAX_LEN]);
    socket.connect(relay)?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.send(&packet::hello(role, grant.session_id))?;
    let len = socket.recv(&mut buffer).context("no COOKIE came")?;
    let Content::Cookie { cookie, .. } = Packet::parse(&buffer[..len])?.content else {
        bail!("no COOKIE came");
    };
    let presenter = Presenter {
        session: grant.session_id,
        role,
        session_key,
        relay_key: grant.relay.noise_key,
    };
    let mut presentation = presenter.present(cookie, 1, grant.lease.expose())?;
    socket.send(presentation.datagram())?;
    let len = socket.recv(&mut buffer).context("no LEASE_ACK came")?;
    Ok((
        socket,
        presentation.finish(&buffer[..len]).context("the relay refused the lease")?.tag_key,
    ))
}
