//! A device that speaks to the master directly, without the client library's ring and files.

use std::time::SystemTime;

use anyhow::{Result, bail};
use wavry_link::{Link, Socket};
use wavry_protocol::api::{self, DeviceMessage, Grant, LeaseRequest, Login, Renew, Signal, Tokens};
use wavry_protocol::signing::{Call, Proof, Scope};
use wavry_protocol::{DeviceId, Jti, NoiseKey, NoiseSecret, Secret, SigningKey};

use super::master::{Master, email};

pub(crate) struct Device {
    link: Link,
    key: SigningKey,
    id: DeviceId,
    scope: Scope,
    token: Secret,
}

impl Device {
    pub(crate) async fn log_in(master: &Master, username: &str) -> Result<Self> {
        let (link, key) = (master.link.clone(), SigningKey::generate());
        let noise_key = NoiseSecret::generate().public_key();
        let device = api::Device { signing_key: key.public_key(), name: "load".into(), noise_key };
        let api::Deployment { deployment_id, .. } = link.get("/v1/auth/deployment").send().await?;
        let scope = Scope { deployment: deployment_id, login: None };
        let mut this = Self { link, key, id: device.id(), scope, token: "".into() };
        let (email, password) = (email(username), master.password.clone());
        let login = Login { email, password, totp_code: None, device: Some(device) };
        let request = this.link.post("/v1/auth/login").json(&login);
        let tokens: Tokens = request.signed(|call| Some(this.sign(call))).send().await?;
        (this.token, this.scope.login) =
            (tokens.access_token, Some((tokens.user_id, tokens.login_id)));
        Ok(this)
    }

    /// Opens a socket, and takes `name` on it.
    pub(crate) async fn host(&self, name: &str) -> Result<Socket> {
        let mut socket =
            self.link.signed_socket("/v1/ws", &self.token, |call| self.sign(call)).await?;
        socket.send(&DeviceMessage::Host { name: name.into() }).await?;
        match socket.recv().await? {
            Signal::Hosting { .. } => Ok(socket),
            other => bail!("the master did not take a host's name: {other:?}"),
        }
    }

    /// Gets a session with itself. Returns both ends' keys too.
    pub(crate) async fn session(&self, link: &Link) -> Result<(Grant, [NoiseSecret; 2])> {
        let keys = [(); 2].map(|()| NoiseSecret::generate());
        let [client_key, session_key] = keys.each_ref().map(NoiseSecret::public_key);
        let mut socket = self.host(&session_key.to_string()).await?;
        let consent = async {
            // Word of its earlier sessions may come first.
            let session_id = loop {
                if let Signal::Offer { session_id, .. } = socket.recv().await? {
                    break session_id;
                }
            };
            let vantage = Default::default();
            Ok(socket.send(&DeviceMessage::Consent { session_id, session_key, vantage }).await?)
        };
        let (grant, ()) =
            tokio::try_join!(self.ask(link, session_key.to_string(), client_key), consent)?;
        Ok((grant, keys))
    }

    /// The bytes that open a socket, for a caller with a connection of its own.
    pub(crate) fn socket_request(&self) -> String {
        let proof = self.sign(Call { method: "GET", target: "/v1/ws", body: &[] });
        let proof: String =
            proof.headers().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        format!(
            "GET /v1/ws HTTP/1.1\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\
             Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\
             Authorization: Bearer {}\r\n{proof}\r\n",
            self.token.expose()
        )
    }

    pub(crate) async fn ask(
        &self,
        link: &Link,
        host: String,
        session_key: NoiseKey,
    ) -> Result<Grant> {
        let request = LeaseRequest { host, session_key, vantage: Default::default(), kbps: None };
        self.post(link, "/v1/leases", &request).await
    }

    pub(crate) async fn renew(&self, link: &Link, jti: Jti) -> Result<Grant> {
        self.post(link, &format!("/v1/leases/{jti}/renew"), &Renew::default()).await
    }

    async fn post(
        &self,
        link: &Link,
        path: &str,
        body: &(impl serde::Serialize + Sync),
    ) -> Result<Grant> {
        let request = link.post(path).bearer(&self.token).json(body);
        Ok(request.signed(|call| Some(self.sign(call))).send().await?)
    }

    fn sign(&self, call: Call<'_>) -> Proof {
        Proof::sign(&self.key, self.id, self.scope, call, SystemTime::now().into())
    }
}
