//! A client that misbehaves in three ways, and the relay's counters showing each one stopped.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::net::UdpSocket;
use tokio::time::timeout;
use wavry_client::session::{Session, Status};
use wavry_client::{Connection, Ending};
use wavry_link::Link;
use wavry_protocol::api::Grant;
use wavry_protocol::lease::Lease;
use wavry_protocol::packet::MAX_LEN;
use wavry_protocol::{NoiseSecret, SessionId, SigningKey};
use wavry_service::wall_clock;

use super::report::Guards;
use super::{Demo, HOST_NAME, TIMEOUT};

const REPLAYED: &str = r#"wavry_relay_packets_dropped_total{reason="replay"}"#;
const REVOKED: &str = r#"wavry_relay_packets_dropped_total{reason="revoked"}"#;
const INVALID: &str = r#"wavry_relay_lease_validations_total{result="invalid"}"#;
const TICK: Duration = Duration::from_millis(5);

pub(super) async fn run(demo: &mut Demo<'_>) -> Result<Guards> {
    let session_key = NoiseSecret::generate();
    let (client, relay) = (demo.client.clone(), demo.up.relay.local_addrs().to_vec());
    let rogue = async |grant: &Grant| {
        let session = Session::new(
            Instant::now(),
            grant,
            relay.clone(),
            session_key.clone(),
            client.device().noise_secret().clone(),
        );
        anyhow::Ok(RawPeer { session, socket: UdpSocket::bind("127.0.0.1:0").await? })
    };
    let connect = async {
        let grant = client.request_lease(HOST_NAME, session_key.public_key()).await?;
        let mut rogue = rogue(&grant).await?;
        while !matches!(rogue.session.status(), Status::Open) {
            rogue.turn().await?;
        }
        anyhow::Ok((grant, rogue))
    };
    let ((grant, mut insider), host) =
        tokio::try_join!(connect, async { Ok(demo.listener.accept().await?) })?;

    let replays_dropped =
        replay(demo, &mut insider, &host).await.context("the replay was not stopped")?;
    let mut forger = rogue(&forge(&grant, &session_key)).await?;
    let forged_leases_refused =
        present(demo, &mut forger).await.context("the forged lease was not refused")?;
    let revoked = revoke(demo, &grant, &mut insider, &host)
        .await
        .context("the revocation did not end the stream")?;
    Ok(Guards { replays_dropped, forged_leases_refused, packets_dropped_after_revocation: revoked })
}

async fn replay(demo: &Demo<'_>, rogue: &mut RawPeer, host: &Connection) -> Result<u64> {
    let before = demo.counter(REPLAYED).await?;
    let packet = rogue.send(b"once").await?;
    rogue.socket.send_to(&packet, demo.up.relay.local_addrs()[0]).await?;
    rogue.send(b"next").await?;
    for expected in ["once", "next"] {
        ensure!(
            timeout(TIMEOUT, host.recv()).await?? == expected,
            "the host did not get `{expected}`"
        );
    }
    Ok(demo.counter_reaches(REPLAYED, before + 1).await? - before)
}

/// A lease that is right in every way, down to the master's key id, but for who signed it.
fn forge(genuine: &Grant, session_key: &NoiseSecret) -> Grant {
    let lease = Lease::new(
        SessionId::random(),
        genuine.relay.relay_id,
        [session_key.public_key(); 2],
        wall_clock(),
    );
    let signed = lease.sign(&SigningKey::generate());
    let parts: Vec<_> =
        signed.split('.').take(3).chain(genuine.lease.expose().split('.').skip(3)).collect();
    Grant {
        session_id: lease.session_id,
        jti: lease.jti,
        lease: parts.join(".").into(),
        ..genuine.clone()
    }
}

async fn present(demo: &Demo<'_>, forger: &mut RawPeer) -> Result<u64> {
    let before = demo.counter(INVALID).await?;
    loop {
        forger.turn().await?;
        ensure!(!forger.session.stats(Instant::now()).bound, "the relay bound its holder");
        if let refused @ 1.. = demo.counter(INVALID).await? - before {
            return Ok(refused);
        }
    }
}

/// The rogue hears neither the master nor the relay, and just keeps sending.
async fn revoke(
    demo: &Demo<'_>,
    grant: &Grant,
    rogue: &mut RawPeer,
    host: &Connection,
) -> Result<u64> {
    let (before, began) = (demo.counter(REVOKED).await?, Instant::now());
    let request = Link::new(demo.up.master.local_url())?
        .post(&format!("/v1/admin/leases/{}/revoke", grant.jti));
    request.bearer(&demo.admin_token).send::<serde::de::IgnoredAny>().await?;
    while demo.counter(REVOKED).await? == before {
        ensure!(began.elapsed() < TIMEOUT, "the relay still takes its packets");
        rogue.send(b"more").await?;
        tokio::time::sleep(TICK).await;
    }
    let ending = timeout(TIMEOUT, host.ended()).await?;
    ensure!(matches!(ending, Ending::Revoked), "the host heard that {ending}");
    Ok(demo.counter(REVOKED).await? - before)
}

/// A session driven by hand, so that its packets can be kept and sent again.
struct RawPeer {
    session: Session,
    socket: UdpSocket,
}

impl RawPeer {
    /// Runs the timers, sends, and waits a moment for one packet.
    async fn turn(&mut self) -> Result<()> {
        self.session.run_timers(Instant::now());
        if let Status::Ended(ending) = self.session.status() {
            return Err(ending.clone().into());
        }
        self.flush().await?;
        let mut buffer = [0; MAX_LEN];
        if let Ok(Ok((len, from))) = timeout(TICK, self.socket.recv_from(&mut buffer)).await {
            self.session.receive(Instant::now(), from, &buffer[..len]);
        }
        Ok(())
    }

    /// Sends a datagram, and returns the packet that carried it.
    async fn send(&mut self, datagram: &[u8]) -> Result<Vec<u8>> {
        self.session.send(Instant::now(), datagram)?;
        self.flush().await?.context("there is no path to the relay")
    }

    async fn flush(&mut self) -> Result<Option<Vec<u8>>> {
        let mut last = None;
        while let Some(transmit) = self.session.transmit() {
            for packet in transmit.packets() {
                self.socket.send_to(packet, transmit.to).await?;
                last = Some(packet.to_vec());
            }
            self.session.transmitted();
        }
        Ok(last)
    }
}
