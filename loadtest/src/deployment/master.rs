//! A real master, with its limits on callers lifted.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use wavry_client::{Client, Credentials, Options};
use wavry_link::Link;
use wavry_protocol::api::{Register, Registered};
use wavry_protocol::{Secret, UserId};
use wavry_service::files::read_secret;

use super::Launch;
use crate::relays::{Child, our_program, scratch_dir};
use crate::scrape::Scrape;

const LISTENING: &str = "service=api address=";

pub(crate) struct Master {
    pub(crate) link: Link,
    pub(crate) child: Child,
    command: Command,
    /// Every user's.
    pub(super) password: Secret,
    admin_token: Secret,
}

impl Master {
    pub(crate) fn start(program: &Option<PathBuf>, launch: Launch<'_>) -> Result<Self> {
        let (child, command) = Self::spawn(program, launch)?;
        Self::once_serving(child, command)
    }

    /// Does not wait for it.
    pub(crate) fn spawn(program: &Option<PathBuf>, launch: Launch<'_>) -> Result<(Child, Command)> {
        let (dir, mut command) =
            (scratch_dir()?, Command::new(our_program("wavry-master", program)?));
        launch.apply(&mut command);
        command.arg("--registration=open").arg(format!("--probing={}", launch.probing));
        for limit in ["auth", "leases", "api", "signed", "relay-calls", "unauthenticated"] {
            command.arg(format!("--{limit}-per-minute=1000000"));
        }
        if launch.tls {
            // Of the kind that a master makes for itself, which on loopback it would not.
            let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
            let certificate =
                rcgen::CertificateParams::new(["localhost".into()])?.self_signed(&key)?;
            for (name, pem) in [("cert", certificate.pem()), ("key", key.serialize_pem())] {
                fs::write(dir.path().join(name), pem)?;
                command.arg(format!("--tls-{name}")).arg(dir.path().join(name));
            }
        }
        command.arg("--data-dir").arg(dir.path());
        Ok((Child::spawn(&mut command, launch.core, dir)?, command))
    }

    pub(crate) fn once_serving(mut child: Child, command: Command) -> Result<Self> {
        let address = child.logged(LISTENING)?;
        let link = Link::new(child.logged(&format!("{address} url="))?.parse()?)?;
        let admin_token = read_secret(&child.folder().join("admin.token"))
            .context("the master made no admin; is its database empty?")?;
        Ok(Self { link, child, command, password: Secret::random(), admin_token })
    }

    /// Kills it if it runs, and waits until it is back.
    pub(crate) fn restart(&mut self) -> Result<()> {
        self.child.respawn(&mut self.command)?;
        self.address()?;
        self.reconnect()
    }

    /// Makes the next call open a connection.
    pub(crate) fn reconnect(&mut self) -> Result<()> {
        self.link = Link::new(self.link.url().clone())?;
        Ok(())
    }

    pub(crate) fn address(&mut self) -> Result<SocketAddr> {
        Ok(self.child.logged(LISTENING)?.parse()?)
    }

    pub(crate) fn scrape(&mut self) -> Result<Scrape> {
        Scrape::of(self.child.logged("service=metrics address=")?.parse()?)
    }

    pub(crate) fn credentials(&self, username: &str) -> Credentials {
        Credentials::new(&email(username), self.password.clone())
    }

    /// A new device of the user's, whose sessions stay on their relays.
    pub(crate) async fn client(&self, username: &str) -> Result<Client> {
        let device = wavry_client::Device::generate("load");
        let client = Client::login(self.link.url(), &self.credentials(username), device).await?;
        Ok(client.with_options(Options::relay_only()))
    }

    pub(crate) async fn admin_get(&self, route: &str) -> Result<Value> {
        Ok(self.link.get(&format!("/v1/admin/{route}")).bearer(&self.admin_token).send().await?)
    }

    pub(crate) async fn register(&self, username: &str) -> Result<UserId> {
        let (email, password) = (email(username), self.password.clone());
        let user = Register { email, username: username.into(), password, invite: None };
        Ok(self
            .link
            .post("/v1/auth/register")
            .json(&user)
            .send()
            .await
            .map(|Registered { user_id }| user_id)?)
    }

    pub(crate) async fn enroll_token(&self) -> Result<Secret> {
        let enrollment = self.admin("enrollments", &json!({})).await?;
        Ok(enrollment["enroll_token"].as_str().context("no enrolment token")?.into())
    }

    pub(crate) async fn admin(&self, route: &str, body: &Value) -> Result<Value> {
        let request = self.link.post(&format!("/v1/admin/{route}")).bearer(&self.admin_token);
        Ok(request.json(body).send().await?)
    }

    pub(crate) async fn lift(&self, ban: &Value) -> Result<()> {
        let id = ban["id"].as_str().context("the ban has no id")?;
        let request = self.link.delete(&format!("/v1/admin/bans/{id}"));
        Ok(request.bearer(&self.admin_token).send().await?)
    }
}

pub(super) fn email(username: &str) -> String {
    format!("{username}@example.com")
}
