//! A master in a folder of its own, and the users and relays that call it.

use std::fmt::Debug;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::Value;
use sqlx::AnyConnection;
use tempfile::TempDir;
use wavry_link::{Link, LinkError, Socket};
use wavry_master::{Clock, Master, Registration, Settings};
use wavry_protocol::api::*;
use wavry_protocol::{Jti, NoiseKey, RelayId, Secret, SigningKey, random_bytes};
use wavry_service::files::read_secret;

use crate::database;

pub(crate) const PASSWORD: &str = "correct horse";
pub(crate) const MINUTE: Duration = Duration::from_secs(60);
pub(crate) const HOUR: Duration = Duration::from_secs(3600);
pub(crate) const DAY: Duration = Duration::from_secs(86_400);
/// Only a failing test waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(45);

pub(crate) type Answer<T> = Result<T, LinkError>;

pub(crate) struct World {
    pub(crate) master: Master,
    pub(crate) link: Link,
    pub(crate) clock: Clock,
    pub(crate) settings: Settings,
    pub(crate) folder: TempDir,
}

pub(crate) fn settings(folder: &TempDir) -> Settings {
    let mut settings = Settings {
        data_dir: Some(folder.path().into()),
        listen: ([127, 0, 0, 1], 0).into(),
        metrics_listen: ([127, 0, 0, 1], 0).into(),
        registration: Registration::Open,
        // So that a test of something else can write its requests by hand.
        signatures: wavry_master::Signatures::Optional,
        consent_timeout_secs: 25,
        ..Settings::default()
    };
    // These tests' relays are make-believe, and their addresses are not ours to send to.
    settings.evidence.probing = false;
    settings.limits.auth_per_minute = 1000;
    settings.limits.unauthenticated_per_minute = 1000;
    settings
}

impl World {
    pub(crate) async fn new() -> Self {
        Self::with(|_| {}).await
    }

    pub(crate) async fn with(change: impl FnOnce(&mut Settings)) -> Self {
        let folder = TempDir::new().unwrap();
        let mut settings = settings(&folder);
        settings.database_url = database::fresh().await;
        change(&mut settings);
        Self::start(settings, Clock::default(), folder).await
    }

    pub(crate) async fn restart(self) -> Self {
        self.master.shutdown().await;
        Self::start(self.settings, self.clock, self.folder).await
    }

    pub(crate) async fn start(settings: Settings, clock: Clock, folder: TempDir) -> Self {
        let master = Master::start_with_clock(settings.clone(), clock.clone()).await.unwrap();
        Self { link: Link::new(master.local_url()).unwrap(), master, clock, settings, folder }
    }

    pub(crate) fn reload(&mut self, change: impl FnOnce(&mut Settings)) {
        change(&mut self.settings);
        self.master.reload(self.settings.clone()).unwrap();
    }

    pub(crate) fn admin(&self) -> Secret {
        read_secret(&self.folder.path().join("admin.token")).unwrap()
    }

    pub(crate) async fn db(&self) -> AnyConnection {
        database::connect(&self.settings).await
    }

    /// The one text column of a query.
    pub(crate) async fn column(&self, sql: &'static str) -> Vec<String> {
        sqlx::query_scalar(sql).fetch_all(&mut self.db().await).await.unwrap()
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.master.local_addr())
    }

    pub(crate) async fn metric(&self, series: &str) -> f64 {
        let url = format!("http://{}/metrics", self.master.metrics_addr());
        let text = browser().get(url).send().await.unwrap().text().await.unwrap();
        wavry_service::monitor::sample(&text, &format!("wavry_master_{series}")).unwrap()
    }

    pub(crate) async fn register(&self, name: &str, invite: Option<&Secret>) -> Answer<Registered> {
        let request = Register { invite: invite.cloned(), ..registration(name) };
        self.link.post("/v1/auth/register").json(&request).send().await
    }

    pub(crate) async fn login(&self, request: &Login) -> Answer<Tokens> {
        self.link.post("/v1/auth/login").json(request).send().await
    }

    /// Registers `name` and logs a device in.
    pub(crate) async fn user(&self, name: &str) -> Tokens {
        self.register(name, None).await.unwrap();
        self.device(name).await
    }

    /// Logs one more device in.
    pub(crate) async fn device(&self, name: &str) -> Tokens {
        self.login(&login(name)).await.unwrap()
    }

    /// The one that an installed device has saved.
    pub(crate) fn access_token(&self, device: &str) -> Secret {
        let file = std::fs::read(self.home(device).path().join("login.json")).unwrap();
        let login: serde_json::Value = serde_json::from_slice(&file).unwrap();
        login["access_token"].as_str().unwrap().into()
    }

    pub(crate) async fn me(&self, token: &Secret) -> Answer<Profile> {
        self.link.get("/v1/me").bearer(token).send().await
    }

    pub(crate) async fn refresh(&self, tokens: &Tokens) -> Answer<Tokens> {
        let request = Refresh { refresh_token: tokens.refresh_token.clone() };
        self.link.post("/v1/auth/refresh").json(&request).send().await
    }

    pub(crate) async fn logout(&self, who: &Tokens) -> Answer<()> {
        self.link.post("/v1/auth/logout").bearer(&who.access_token).send().await
    }

    pub(crate) async fn socket(&self, who: &Tokens) -> Socket {
        self.link.socket("/v1/ws", &who.access_token).await.unwrap()
    }

    pub(crate) async fn host(&self, who: &Tokens, name: &str) -> Socket {
        let mut socket = self.socket(who).await;
        assert_eq!(claim(&mut socket, name).await, Ok(()));
        socket
    }

    pub(crate) async fn ask(&self, who: &Tokens, host: &str) -> Answer<Grant> {
        let request = LeaseRequest {
            host: host.into(),
            session_key: CLIENT_KEY,
            vantage: Default::default(),
            kbps: None,
        };
        self.link.post("/v1/leases").bearer(&who.access_token).json(&request).send().await
    }

    /// Makes a session with the host `desk`. Returns the client's grant and the host's.
    pub(crate) async fn connect(&self, client: &Tokens, host: &mut Socket) -> (Grant, Grant) {
        let (answer, ()) = tokio::join!(self.ask(client, "desk"), consent(host));
        (answer.unwrap(), grant(host).await)
    }

    pub(crate) async fn renew(&self, who: &Tokens, jti: Jti) -> Answer<Grant> {
        self.link.post(&format!("/v1/leases/{jti}/renew")).bearer(&who.access_token).send().await
    }

    pub(crate) async fn close(&self, who: &Tokens, jti: Jti) -> Answer<()> {
        self.link.delete(&format!("/v1/leases/{jti}")).bearer(&who.access_token).send().await
    }

    pub(crate) async fn revoke(&self, jti: Jti) -> Answer<()> {
        self.link.post(&format!("/v1/admin/leases/{jti}/revoke")).bearer(&self.admin()).send().await
    }

    /// A signed registration, not yet sent.
    pub(crate) async fn application(&self, key: &SigningKey) -> RelayRegistration {
        let (relay_id, info) = (key.public_key().into(), relay_info());
        let request = self.link.post("/v1/relays/challenge").json(&ChallengeRequest { relay_id });
        let Challenge { challenge, .. } = request.send().await.unwrap();
        let text = RelayRegistration::message(&self.master.root_key(), &info.noise_key, &challenge);
        let signature = key.sign(text.as_bytes());
        RelayRegistration {
            relay_id,
            challenge,
            signature,
            info,
            enroll_token: None,
            agreement: None,
        }
    }

    pub(crate) async fn submit(&self, request: &RelayRegistration) -> Answer<Relay> {
        let answer = self.link.post("/v1/relays/register").json(request).send().await;
        answer.map(|RelayToken { token, .. }| Relay { id: request.relay_id, token })
    }

    pub(crate) async fn join(&self, key: &SigningKey, token: Option<&Secret>) -> Answer<Relay> {
        let enroll_token = token.cloned();
        self.submit(&RelayRegistration { enroll_token, ..self.application(key).await }).await
    }

    /// A new relay, enrolled.
    pub(crate) async fn relay(&self) -> Relay {
        let token = self.master.enroll_token().await.unwrap();
        self.join(&SigningKey::generate(), Some(&token)).await.unwrap()
    }

    pub(crate) async fn beat(
        &self,
        relay: &Relay,
        change: impl FnOnce(&mut Heartbeat),
    ) -> Answer<HeartbeatAnswer> {
        let mut report = Heartbeat {
            info: relay_info(),
            sessions: 0,
            draining: false,
            time: None,
            bytes_forwarded: None,
        };
        change(&mut report);
        self.link.post("/v1/relays/heartbeat").bearer(&relay.token).json(&report).send().await
    }

    pub(crate) async fn revocations(&self, relay: &Relay) -> Vec<RevokedSession> {
        let request = self.link.get("/v1/relays/revocations").bearer(&relay.token);
        request.send::<Revocations>().await.unwrap().sessions
    }

    pub(crate) async fn relays(&self, query: &str) -> Answer<Value> {
        self.link.get(&format!("/v1/admin/relays{query}")).bearer(&self.admin()).send().await
    }
}

pub(crate) struct Relay {
    pub(crate) id: RelayId,
    pub(crate) token: Secret,
}

pub(crate) const CLIENT_KEY: NoiseKey = NoiseKey::from_bytes([1; 32]);
pub(crate) const HOST_KEY: NoiseKey = NoiseKey::from_bytes([2; 32]);

pub(crate) fn relay_info() -> RelayInfo {
    RelayInfo {
        noise_key: NoiseKey::from_bytes([3; 32]),
        addresses: vec![":4000".into()],
        region: None,
        max_sessions: 100,
        max_bandwidth_mbps: 1000,
        version: "0.1.0".into(),
    }
}

pub(crate) fn registration(name: &str) -> Register {
    let email = format!("{name}@example.com");
    Register { email, username: name.into(), password: PASSWORD.into(), invite: None }
}

/// The signing key of every device that [`login`] makes.
pub(crate) fn device_key() -> SigningKey {
    SigningKey::from_bytes([4; 32]).unwrap()
}

/// What a device says of a session that went well.
pub(crate) fn feedback(jti: Jti) -> Feedback {
    let report = SessionReport {
        rtt_ms: 20,
        opened: true,
        broken: false,
        seconds: 600,
        packets_received: 10_000,
        packets_lost: 0,
    };
    report.sign(jti, &device_key())
}

/// The login of a new device.
pub(crate) fn login(name: &str) -> Login {
    Login {
        email: format!("{name}@example.com"),
        password: PASSWORD.into(),
        totp_code: None,
        device: Some(Device {
            name: "laptop".into(),
            noise_key: NoiseKey::from_bytes(random_bytes()),
            signing_key: device_key().public_key(),
        }),
    }
}

/// For requests that [`Link`] would not make.
pub(crate) fn browser() -> reqwest::Client {
    browser_builder().build().unwrap()
}

pub(crate) fn browser_builder() -> reqwest::ClientBuilder {
    let tls = rustls::ClientConfig::builder_with_provider(wavry_link::crypto_provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(rustls::RootCertStore::empty())
        .with_no_client_auth();
    reqwest::Client::builder().tls_backend_preconfigured(tls).no_proxy()
}

/// The status and code of a refusal, as in `404 unknown_host`.
#[track_caller]
pub(crate) fn refusal<T>(answer: Answer<T>) -> String {
    match answer {
        Err(LinkError::Refused { problem, .. }) => format!("{} {}", problem.status, problem.code),
        Err(other) => panic!("{other}"),
        Ok(_) => panic!("the master did not refuse"),
    }
}

pub(crate) async fn next<T: DeserializeOwned>(socket: &mut Socket) -> T {
    tokio::time::timeout(PATIENCE, socket.recv()).await.unwrap().unwrap()
}

/// Waits for the master to close the socket.
pub(crate) async fn closed(socket: &mut Socket) {
    let end = tokio::time::timeout(PATIENCE, socket.recv::<Value>()).await.unwrap();
    assert!(matches!(end, Err(LinkError::Unreachable(_))), "{end:?}");
}

/// Asks for a host's name; the error is the refusal's code.
pub(crate) async fn claim(socket: &mut Socket, name: &str) -> Result<(), String> {
    socket.send(&DeviceMessage::Host { name: name.into() }).await.unwrap();
    match next(socket).await {
        Signal::Hosting { .. } => Ok(()),
        Signal::Error(problem) => Err(problem.code),
        other => panic!("{other:?}"),
    }
}

pub(crate) async fn offer(host: &mut Socket) -> wavry_protocol::SessionId {
    match next(host).await {
        Signal::Offer { session_id, .. } => session_id,
        other => panic!("{other:?}"),
    }
}

pub(crate) async fn consent(host: &mut Socket) {
    let session_id = offer(host).await;
    consent_to(host, session_id).await;
}

pub(crate) async fn consent_to(host: &mut Socket, session_id: wavry_protocol::SessionId) {
    host.send(&DeviceMessage::Consent {
        session_id,
        session_key: HOST_KEY,
        vantage: Default::default(),
    })
    .await
    .unwrap();
}

pub(crate) async fn grant(socket: &mut Socket) -> Grant {
    match next(socket).await {
        Signal::Grant(grant) => *grant,
        other => panic!("{other:?}"),
    }
}

/// Waits until `look` gives `expected`.
pub(crate) async fn until<T: PartialEq<E> + Debug, E>(expected: E, look: impl AsyncFn() -> T) {
    let deadline = tokio::time::Instant::now() + PATIENCE;
    loop {
        let seen = look().await;
        if seen == expected {
            return;
        }
        assert!(tokio::time::Instant::now() < deadline, "still {seen:?}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
