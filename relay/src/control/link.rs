//! The task that stays in touch with the master: registration, heartbeats, and keys and
//! revocations both pushed and pulled.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use tokio::sync::{Mutex, Notify, watch};
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{info, warn};
use wavry_link::{Backoff, Link, LinkError};
use wavry_protocol::api::{
    Acceptance, Challenge, ChallengeRequest, Heartbeat, HeartbeatAnswer, KEY_DOCUMENT_PATH,
    RelayPush, RelayRegistration, RelayToken, WithFallbacks,
};
use wavry_protocol::{Secret, Timestamp, printable};
use wavry_service::files::Stored;
use wavry_service::wall_clock;

use super::MasterCache;
use crate::Identity;
use crate::engine::Request;
use crate::state::{Core, HeartbeatState};
use crate::status::{CLOCK_WARNING_SECS, MasterStatus};

const PULL_INTERVAL: Duration = Duration::from_secs(30);
const MAX_REASONS: usize = 16;
const MAX_REASON_CHARS: usize = 500;

pub(crate) struct MasterLink {
    pub(crate) link: Link,
    pub(crate) identity: Identity,
    pub(crate) enroll_token: Option<Secret>,
    pub(crate) cache: Mutex<MasterCache>,
    pub(crate) cache_path: PathBuf,
    pub(crate) heartbeat_state: watch::Receiver<HeartbeatState>,
    pub(crate) core: Arc<Core>,
}

fn backoff() -> Backoff {
    Backoff::new(Duration::from_millis(250), Duration::from_secs(15))
}

fn excerpt(text: &str) -> String {
    printable(&text.chars().take(MAX_REASON_CHARS).collect::<String>())
}

impl MasterLink {
    /// Runs until it is dropped. Whatever fails, the relay goes on with what it last learnt.
    pub(crate) async fn run(self) -> Infallible {
        let (mut token, mut backoff, mut last_failure) = (None, backoff(), String::new());
        loop {
            let began = Instant::now();
            let Err(error) = self.serve(&mut token).await;
            self.core.metrics.master_connected.set(0);
            if began.elapsed() > PULL_INTERVAL {
                backoff.reset();
                last_failure.clear();
            }
            let refusal = error.downcast_ref::<LinkError>();
            if refusal.and_then(LinkError::status) == Some(401) {
                token = None;
            }
            let failure = format!("{error:#}");
            self.show(|master| {
                (master.linked, master.error) = (false, Some(excerpt(&failure)));
                master.code = refusal.and_then(LinkError::code).map(excerpt);
            });
            if failure != last_failure {
                warn!("no link to the master, and retrying: {failure}");
                last_failure = failure;
            }
            backoff.wait(refusal.map(LinkError::retry_after).unwrap_or_default()).await;
        }
    }

    async fn serve(&self, token: &mut Option<(Secret, Instant)>) -> Result<Infallible> {
        let stale = Notify::new();
        loop {
            let (bearer, renew_at) =
                match token.take().filter(|(_, renew_at)| Instant::now() < *renew_at) {
                    Some(held) => token.insert(held),
                    None => token.insert(self.register().await?),
                };
            tokio::select! {
                failed = self.heartbeats(bearer) => return failed,
                failed = self.pulls(bearer, &stale) => return failed,
                failed = self.pushes(bearer, &stale) => return failed,
                () = sleep_until(*renew_at) => {}
            }
        }
    }

    /// Fetches the keys first, since the master may send sessions as soon as it knows the relay.
    async fn register(&self) -> Result<(Secret, Instant)> {
        self.pull_keys().await?;
        let Some(root_key) = self.cache.lock().await.root_key() else {
            bail!("the master gave no root key");
        };
        let relay_id = self.identity.relay_id();
        let request = self.link.post("/v1/relays/challenge").json(&ChallengeRequest { relay_id });
        let Challenge { challenge, .. } = request.send().await?;
        let HeartbeatState { info, fallbacks, agreement, .. } =
            self.heartbeat_state.borrow().clone();
        let message = RelayRegistration::message(&root_key, &info.noise_key, &challenge);
        let key = &self.identity.0.signing_key;
        let signature = key.sign(message.as_bytes());
        let agreement = agreement.map(|version| Acceptance::sign(key, &root_key, &version));
        let enroll_token = self.enroll_token.clone();
        let registration =
            RelayRegistration { relay_id, challenge, signature, info, enroll_token, agreement };
        let registration = WithFallbacks::new(registration, fallbacks);
        let RelayToken { token, expires_in } =
            self.link.post("/v1/relays/register").json(&registration).send().await?;
        info!(%root_key, "registered with the master");
        self.core.registered.send_replace(true);
        let life = Duration::from_secs(expires_in.clamp(60, 7 * 86_400));
        Ok((token, Instant::now() + life.mul_f64(0.8)))
    }

    async fn heartbeats(&self, token: &Secret) -> Result<Infallible> {
        let (mut heartbeat_state, mut state) = (self.heartbeat_state.clone(), String::new());
        let mut early_interval = Duration::from_secs(1);
        loop {
            let HeartbeatState { info, fallbacks, draining, .. } =
                heartbeat_state.borrow_and_update().clone();
            let (sessions, sent) = (self.core.shared.sessions(), wall_clock());
            let bytes_forwarded = Some(self.core.metrics.bytes.get());
            let heartbeat =
                Heartbeat { info, sessions, draining, time: Some(sent), bytes_forwarded };
            let heartbeat = WithFallbacks::new(heartbeat, fallbacks);
            let request = self.link.post("/v1/relays/heartbeat").bearer(token).json(&heartbeat);
            let answer: HeartbeatAnswer = match request.send().await {
                // The rest of the link stays up, since a ban brings revocations with it.
                Err(error) if error.code() == Some("banned") => HeartbeatAnswer {
                    state: "banned".into(),
                    interval: PULL_INTERVAL.as_secs(),
                    time: sent,
                    score: None,
                    reachable: None,
                    reasons: Vec::new(),
                },
                answer => answer.inspect(|answer: &HeartbeatAnswer| {
                    self.compare_clocks(sent, answer.time, wall_clock())
                })?,
            };
            self.show_answer(&answer);
            if answer.state != state {
                state = answer.state;
                info!(?state, "the master's view of this relay");
            }
            let mut interval = Duration::from_secs(answer.interval.clamp(1, 3600));
            // Its operator is waiting to hear. The pace slackens, for a relay that stays new.
            if state == "new" {
                interval = interval.min(early_interval);
                early_interval = interval.mul_f64(1.2);
            }
            if let Ok(Err(_)) = timeout(interval, heartbeat_state.changed()).await {
                bail!("the relay is stopping");
            }
        }
    }

    fn show_answer(&self, answer: &HeartbeatAnswer) {
        self.show(|master| {
            (master.linked, master.error, master.code) = (true, None, None);
            (master.heard_at, master.state) = (Some(wall_clock()), Some(excerpt(&answer.state)));
            (master.reachable, master.score) = (answer.reachable, answer.score);
            master.reasons =
                answer.reasons.iter().take(MAX_REASONS).map(|why| excerpt(why)).collect();
        });
    }

    fn show(&self, change: impl FnOnce(&mut MasterStatus)) {
        if let Some(master) = &self.core.master {
            master.send_modify(change);
        }
    }

    /// The master read its clock between `sent` and `answered`, so only what lies outside those
    /// is surely an offset.
    fn compare_clocks(&self, sent: Timestamp, master: Timestamp, answered: Timestamp) {
        let ahead = sent.since(master).as_secs_f64() - master.since(answered).as_secs_f64();
        let gauge = &self.core.metrics.clock_offset;
        if ahead.abs() >= CLOCK_WARNING_SECS && (ahead - gauge.get()).abs() >= 1.0 {
            let side = if ahead > 0.0 { "ahead of" } else { "behind" };
            warn!(
                "this machine's clock is {:.0} s {side} the master's; past clock_skew_secs leases are refused or cut short, so turn on NTP",
                ahead.abs()
            );
        }
        gauge.set(ahead);
    }

    async fn pulls(&self, token: &Secret, stale: &Notify) -> Result<Infallible> {
        loop {
            // Revocations come first, so that a bad key document cannot hold them up.
            let revocations = self.link.get("/v1/relays/revocations").bearer(token).send().await?;
            self.learn(RelayPush::Revoked(revocations)).await?;
            if let Err(error) = self.pull_keys().await {
                warn!("keeping the keys that are held: {error:#}");
            }
            let _ = timeout(PULL_INTERVAL, stale.notified()).await;
        }
    }

    async fn pull_keys(&self) -> Result<()> {
        self.learn(RelayPush::Keys(self.link.get(KEY_DOCUMENT_PATH).send().await?)).await
    }

    /// Fails only if the token is no longer good: a proxy that passes no WebSocket must not stop
    /// the pulls.
    async fn pushes(&self, token: &Secret, stale: &Notify) -> Result<Infallible> {
        let (mut backoff, mut reported) = (backoff(), None);
        loop {
            let began = Instant::now();
            let Err(error) = self.listen(token, stale).await;
            let was_up = self.core.metrics.master_connected.get() == 1;
            self.core.metrics.master_connected.set(0);
            if error.status() == Some(401) {
                return Err(error.into());
            }
            let is_blocked = error.is_websocket_blocked();
            if reported.replace(is_blocked) != Some(is_blocked) || was_up {
                warn!("the push link is down, so revocations wait for the next pull: {error}");
            }
            if began.elapsed() > PULL_INTERVAL {
                backoff.reset();
            }
            backoff.wait(error.retry_after()).await;
        }
    }

    async fn listen(&self, token: &Secret, stale: &Notify) -> Result<Infallible, LinkError> {
        let mut socket = self.link.socket("/v1/relays/ws", token).await?;
        self.core.metrics.master_connected.set(1);
        // Whatever was pushed while the socket was down has been missed.
        stale.notify_one();
        loop {
            if let Err(error) = self.learn(socket.recv().await?).await {
                warn!("keeping the keys that are held: {error:#}");
            }
        }
    }

    /// Puts an update into force, then saves it.
    async fn learn(&self, push: RelayPush) -> Result<()> {
        let mut cache = self.cache.lock().await;
        let news = match push {
            RelayPush::Keys(document) => cache.learn_keys(*document)?,
            RelayPush::Revoked(revocations) => cache.learn_revocations(revocations, wall_clock()),
            _ => false,
        };
        if news {
            self.core.broadcast(&Request::Trust(Arc::new(cache.trust())));
            let (snapshot, path) = (cache.clone(), self.cache_path.clone());
            if let Err(error) = tokio::task::spawn_blocking(move || snapshot.save(&path)).await? {
                warn!("a restart would forget the master's latest keys and revocations: {error:#}");
            }
        }
        Ok(())
    }
}
