//! A device that signs by hand, so that a test can get any part of it wrong.

use reqwest::RequestBuilder;
use wavry_link::Socket;
use wavry_master::Signatures;
use wavry_protocol::api::{Challenge, Deployment, KeyLogin, Login, Problem, Tokens};
use wavry_protocol::signing::{Call, Proof, Scope, key_login_message};
use wavry_protocol::{DeviceId, SigningKey};

use crate::world::*;

#[derive(Clone)]
pub(crate) struct Signer {
    pub(crate) key: SigningKey,
    pub(crate) id: DeviceId,
    pub(crate) scope: Scope,
    pub(crate) login: Login,
    pub(crate) tokens: Tokens,
}

impl World {
    /// A master that treats signatures as it does by default.
    pub(crate) async fn strict() -> Self {
        let signatures = wavry_master::Settings::default().signatures;
        assert_eq!(signatures, Signatures::Required);
        Self::with(|settings| settings.signatures = signatures).await
    }

    /// Logs a new device of `name` in. The user is made if need be.
    pub(crate) async fn signer(&self, name: &str) -> Signer {
        let _ = self.register(name, None).await;
        let (key, mut login) = (SigningKey::generate(), login(name));
        let device = login.device.as_mut().unwrap();
        device.signing_key = key.public_key();
        let id = device.id();
        let tokens = self.signed_login(&login, &key, id).await.unwrap();
        let scope = Scope { login: Some((tokens.user_id, tokens.login_id)), ..self.scope().await };
        Signer { key, id, scope, login, tokens }
    }

    pub(crate) async fn scope(&self) -> Scope {
        let answer: Deployment = self.link.get("/v1/auth/deployment").send().await.unwrap();
        Scope { deployment: answer.deployment_id, login: None }
    }

    pub(crate) async fn signed_login(
        &self,
        login: &Login,
        key: &SigningKey,
        id: DeviceId,
    ) -> Answer<Tokens> {
        let (scope, request) = (self.scope().await, self.link.post("/v1/auth/login").json(login));
        request
            .signed(|call| Some(Proof::sign(key, id, scope, call, self.clock.now())))
            .send()
            .await
    }

    pub(crate) async fn key_login(&self, request: &KeyLogin) -> Answer<Tokens> {
        self.link.post("/v1/auth/key-login").json(request).send().await
    }
}

impl Signer {
    pub(crate) fn sign(&self, world: &World, call: Call<'_>) -> Proof {
        Proof::sign(&self.key, self.id, self.scope, call, world.clock.now())
    }

    /// `call` with this login's token, and with `proof` whether it fits or not.
    pub(crate) fn request(
        &self,
        world: &World,
        call: Call<'_>,
        proof: Option<Proof>,
    ) -> RequestBuilder {
        let request = browser()
            .request(call.method.parse().unwrap(), world.url(call.target))
            .bearer_auth(self.tokens.access_token.expose())
            .header("content-type", "application/json")
            .body(call.body.to_vec());
        proof
            .iter()
            .flat_map(Proof::headers)
            .fold(request, |it, (name, value)| it.header(name, value))
    }

    pub(crate) async fn send(&self, world: &World, call: Call<'_>, proof: Option<Proof>) -> String {
        verdict(self.request(world, call, proof)).await
    }

    pub(crate) async fn call(&self, world: &World, call: Call<'_>) -> String {
        self.send(world, call, Some(self.sign(world, call))).await
    }

    pub(crate) async fn socket(&self, world: &World) -> Socket {
        let token = &self.tokens.access_token;
        world.link.signed_socket("/v1/ws", token, |call| self.sign(world, call)).await.unwrap()
    }

    /// A signed answer to a new challenge, not yet sent.
    pub(crate) async fn answer(&self, world: &World) -> KeyLogin {
        let Challenge { challenge, .. } =
            world.link.post("/v1/auth/challenge").send().await.unwrap();
        let user_id = self.tokens.user_id;
        let message = key_login_message(self.scope.deployment, user_id, self.id, &challenge);
        let device = self.login.device.as_ref().unwrap();
        KeyLogin {
            user_id,
            signing_key: device.signing_key,
            noise_key: device.noise_key,
            challenge,
            signature: self.key.sign(message.as_bytes()),
        }
    }

    pub(crate) async fn log_in_by_key(&mut self, world: &World) -> Answer<()> {
        world.key_login(&self.answer(world).await).await.map(|tokens| self.adopt(tokens))
    }

    pub(crate) async fn log_in_by_password(&mut self, world: &World) {
        self.adopt(world.signed_login(&self.login, &self.key, self.id).await.unwrap());
    }

    fn adopt(&mut self, tokens: Tokens) {
        (self.scope.login, self.tokens) = (Some((tokens.user_id, tokens.login_id)), tokens);
    }
}

/// `ok`, or the refusal's code.
pub(crate) async fn verdict(request: RequestBuilder) -> String {
    let response = request.send().await.unwrap();
    match response.status().is_success() {
        true => "ok".into(),
        false => response.json::<Problem>().await.unwrap().code,
    }
}
