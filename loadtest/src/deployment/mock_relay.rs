//! A relay as the master knows it. It forwards nothing.

use anyhow::Result;
use wavry_link::{Link, Socket};
use wavry_protocol::api::{
    Challenge, ChallengeRequest, EnrollToken, Heartbeat, HeartbeatAnswer, RelayInfo,
    RelayRegistration, RelayToken, Revocations,
};
use wavry_protocol::{NoiseSecret, Secret, SigningKey};

use super::Master;

pub(crate) struct MockRelay {
    token: Secret,
    report: Heartbeat,
}

impl MockRelay {
    /// Each `n` has a subnet of its own.
    pub(crate) async fn enrol(master: &Master, n: usize) -> Result<Self> {
        let info = info(n);
        let token = register(master, &info).await?;
        let report =
            Heartbeat { info, sessions: 0, draining: false, time: None, bytes_forwarded: Some(0) };
        Ok(Self { token, report })
    }

    pub(crate) async fn socket(&self, link: &Link) -> Result<Socket> {
        Ok(link.socket("/v1/relays/ws", &self.token).await?)
    }

    /// Sends a heartbeat, and pulls the revocations.
    pub(crate) async fn call(&self, link: &Link) -> Result<Revocations> {
        let beat = link.post("/v1/relays/heartbeat").bearer(&self.token).json(&self.report);
        beat.send::<HeartbeatAnswer>().await?;
        Ok(link.get("/v1/relays/revocations").bearer(&self.token).send().await?)
    }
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
