//! Relays that take WebSockets. Every address that the master sends to is a test's own.

mod advertising;
mod bridge;
mod checks;
mod choice;

use serde_json::{Value, json};
use wavry_link::Socket;
use wavry_protocol::api::*;
use wavry_protocol::{RelayId, SigningKey};

use crate::world::*;

fn tcp(address: &str) -> Value {
    json!({ "tcp": [address] })
}

fn heartbeat(info: &RelayInfo, fallbacks: Value) -> Value {
    json!({ "info": info, "sessions": 0, "draining": false, "fallbacks": fallbacks })
}

fn relay_of(grant: &Value) -> RelayId {
    grant["relay"]["relay_id"].as_str().unwrap().parse().unwrap()
}

impl World {
    /// Registers a relay that says `info` of itself, with `fallbacks` beside that.
    async fn register_with(
        &self,
        key: &SigningKey,
        info: RelayInfo,
        enrolled: bool,
        fallbacks: Value,
    ) -> Relay {
        let mut request = self.application(key).await;
        let text = RelayRegistration::message(
            &self.master.root_key(),
            &info.noise_key,
            &request.challenge,
        );
        (request.signature, request.info) = (key.sign(text.as_bytes()), info);
        if enrolled {
            request.enroll_token = Some(self.master.enroll_token().await.unwrap());
        }
        let mut body = json!(request);
        body["fallbacks"] = fallbacks;
        let answer = self.link.post("/v1/relays/register").json(&body).send().await;
        answer.map(|RelayToken { token, .. }| Relay { id: request.relay_id, token }).unwrap()
    }

    /// A new enrolled relay, which is make-believe.
    async fn relay_with(&self, fallbacks: Value) -> Relay {
        self.register_with(&SigningKey::generate(), relay_info(), true, fallbacks).await
    }

    async fn send_beat(&self, relay: &Relay, body: &Value) -> Answer<HeartbeatAnswer> {
        self.link.post("/v1/relays/heartbeat").bearer(&relay.token).json(body).send().await
    }

    /// What an admin sees of a relay.
    async fn shown(&self, relay: &Relay) -> Value {
        self.view(&format!("relays/{}", relay.id)).await
    }

    /// The client's grant and the host's signal, for a request with `query` and a consent with `tcp`.
    async fn open(
        &self,
        client: &Tokens,
        (name, host): (&str, &mut Socket),
        query: &str,
        tcp: Option<bool>,
    ) -> [Value; 2] {
        let body = json!({ "host": name, "session_key": CLIENT_KEY });
        let request = self.link.post(&format!("/v1/leases{query}")).bearer(&client.access_token);
        let consent = async {
            let id = offer(host).await;
            let consent =
                json!({ "type": "consent", "session_id": id, "session_key": HOST_KEY, "tcp": tcp });
            host.send(&consent).await.unwrap();
        };
        let (grant, ()) = tokio::join!(request.json(&body).send(), consent);
        [grant.unwrap(), next(host).await]
    }

    async fn renew_with(&self, who: &Tokens, grant: &Value, query: &str, leaves: bool) -> Value {
        let path = format!("/v1/leases/{}/renew{query}", grant["jti"].as_str().unwrap());
        let request = Renew { leave: leaves.then(|| relay_of(grant)), ..Renew::default() };
        self.link.post(&path).bearer(&who.access_token).json(&request).send().await.unwrap()
    }

    async fn sampled(&self, who: &Tokens) -> Value {
        let request = self.link.get("/v1/me/relays").bearer(&who.access_token);
        request.send::<Value>().await.unwrap()["relays"].take()
    }
}
