//! Relays as the master knows them: enrolled, connected and sending heartbeats. They forward nothing.

use std::cell::RefCell;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use tokio::time::{Instant, interval_at};
use wavry_link::{Link, Socket};
use wavry_protocol::api::{
    Challenge, ChallengeRequest, EnrollToken, Heartbeat, HeartbeatAnswer, RelayInfo, RelayPush,
    RelayRegistration, RelayToken, Revocations,
};
use wavry_protocol::{NoiseSecret, Secret, SigningKey};

use super::{Crowd, each};
use crate::deployment::Master;

const HEARTBEAT: Duration = Duration::from_secs(30);

pub(super) async fn connect(master: &Master, count: usize, crowd: &mut Crowd) -> Result<()> {
    let crowd = RefCell::new(crowd);
    let connect = async |n: usize| {
        let (link, info) = (master.link.clone(), info(n));
        let token = register(master, &info).await?;
        let socket = link.socket("/v1/relays/ws", &token).await?;
        let first = Instant::now() + HEARTBEAT.mul_f64(n as f64 / count as f64);
        crowd.borrow_mut().spawn(async move {
            let Err(error) = serve(link, socket, token, info, first).await;
            error
        });
        Ok(())
    };
    each("relays enrolled", count, connect).await.map(drop)
}

fn info(n: usize) -> RelayInfo {
    RelayInfo {
        noise_key: NoiseSecret::generate().public_key(),
        addresses: vec![format!("127.{}.{}.1:7444", 1 + n / 256, n % 256)],
        region: Some(format!("region-{}", n % 10)),
        max_sessions: 100_000,
        max_bandwidth_mbps: 10_000,
        version: env!("CARGO_PKG_VERSION").into(),
    }
}

async fn register(master: &Master, info: &RelayInfo) -> Result<Secret> {
    let (link, key, token) = (&master.link, SigningKey::generate(), master.enroll_token().await?);
    let (relay_id, root_key) =
        (key.public_key().into(), token.expose().parse::<EnrollToken>()?.root_key);
    let request = link.post("/v1/relays/challenge").json(&ChallengeRequest { relay_id });
    let Challenge { challenge, .. } = request.send().await?;
    let message = RelayRegistration::message(&root_key, &info.noise_key, &challenge);
    let registration = RelayRegistration {
        relay_id,
        challenge,
        signature: key.sign(message.as_bytes()),
        info: info.clone(),
        enroll_token: Some(token),
        agreement: None,
    };
    Ok(link.post("/v1/relays/register").json(&registration).send::<RelayToken>().await?.token)
}

async fn serve(
    link: Link,
    mut socket: Socket,
    token: Secret,
    info: RelayInfo,
    first: Instant,
) -> Result<Infallible> {
    let report =
        Heartbeat { info, sessions: 0, draining: false, time: None, bytes_forwarded: Some(0) };
    let mut beats = interval_at(first, HEARTBEAT);
    loop {
        tokio::select! {
            push = socket.recv::<RelayPush>() => drop(push?),
            _ = beats.tick() => {
                link.post("/v1/relays/heartbeat").bearer(&token).json(&report).send::<HeartbeatAnswer>().await?;
                link.get("/v1/relays/revocations").bearer(&token).send::<Revocations>().await?;
            }
        }
    }
}
