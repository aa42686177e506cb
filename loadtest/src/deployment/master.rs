//! A real master, with its limits on callers lifted.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use wavry_link::Link;
use wavry_protocol::Secret;
use wavry_protocol::api::{Register, Registered};

use super::{ANYWHERE, Placing};
use crate::relays::{Child, our_program, scratch_dir};

pub(crate) struct Master {
    pub(crate) link: Link,
    pub(crate) child: Child,
    /// Every user's.
    pub(super) password: Secret,
    admin_token: Secret,
}

impl Master {
    pub(crate) fn start(program: &Option<PathBuf>, placing: Placing<'_>) -> Result<Self> {
        let dir = scratch_dir()?;
        let admin_token_file = dir.path().join("admin.token");
        let mut command = Command::new(our_program("wavry-master", program)?);
        command.args(ANYWHERE).args(["--registration", "open", "--probing", "false"]);
        for limit in ["auth", "leases", "api", "signed", "relay-calls", "unauthenticated"] {
            command.arg(format!("--{limit}-per-minute=1000000"));
        }
        command.args(placing.flags).arg("--data-dir").arg(dir.path());
        let mut child = Child::spawn(&mut command, placing.core, dir)?;
        let address = child.logged("service=api address=")?;
        let link = Link::new(child.logged(&format!("{address} url="))?.parse()?)?;
        let admin_token = fs::read_to_string(admin_token_file)
            .context("the master made no admin; is its database empty?")?;
        Ok(Self { link, child, password: Secret::random(), admin_token: admin_token.trim().into() })
    }

    pub(crate) async fn register(&self, username: &str) -> Result<()> {
        let (email, password) = (email(username), self.password.clone());
        let user = Register { email, username: username.into(), password, invite: None };
        Ok(self.link.post("/v1/auth/register").json(&user).send().await.map(|_: Registered| ())?)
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
