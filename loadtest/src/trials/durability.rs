//! Changes made at a master, kept as they are acknowledged, and looked for afterwards.

use std::collections::BTreeSet;
use std::convert::Infallible;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use wavry_protocol::{SessionId, UserId};

use crate::deployment::{Device, Master, MockRelay};

#[derive(Default)]
pub(super) struct Accounts {
    pub(super) made: Vec<UserId>,
    pub(super) banned: Vec<UserId>,
}

#[derive(Default)]
pub(super) struct Revoked(pub(super) Vec<SessionId>);

/// Each key's name and, if it is revoked, that too.
#[derive(Default)]
pub(super) struct Keys {
    seen: BTreeSet<String>,
    pub(super) changes: usize,
}

impl Accounts {
    pub(super) async fn write(&mut self, master: &Master) -> Result<Infallible> {
        loop {
            // One that is never acknowledged may exist all the same.
            let id = master.register(&format!("user{}", fastrand::u64(..))).await?;
            self.made.push(id);
            master
                .admin(
                    "bans",
                    &json!({ "target_type": "user", "target_id": id, "reason": "trial" }),
                )
                .await?;
            self.banned.push(id);
        }
    }

    pub(super) async fn check(&self, master: &Master) -> Result<()> {
        for id in &self.made {
            let user =
                master.admin_get(&format!("users/{id}")).await.context("an account is lost")?;
            ensure!(user["banned"] == true || !self.banned.contains(id), "a ban is lost");
        }
        Ok(())
    }
}

impl Revoked {
    pub(super) async fn write(&mut self, master: &Master, device: &Device) -> Result<Infallible> {
        loop {
            let (grant, _) = device.session(&master.link).await?;
            master.admin(&format!("leases/{}/revoke", grant.jti), &json!({})).await?;
            self.0.push(grant.session_id);
        }
    }

    pub(super) async fn check(&self, master: &Master, relay: &MockRelay) -> Result<()> {
        let listed = relay.call(&master.link).await?.sessions;
        let listed: BTreeSet<_> = listed.iter().map(|revoked| revoked.session_id).collect();
        ensure!(self.0.iter().all(|id| listed.contains(id)), "a revocation is lost");
        Ok(())
    }
}

impl Keys {
    /// Rotates both keys, and revokes the one that signs.
    pub(super) async fn change(&mut self, master: &Master) -> Result<()> {
        let status = master.admin("keys/rotate", &json!({})).await?;
        self.note(&status);
        let signing = list(&status["signing_keys"]).find(|key| key["state"] == "signing");
        let kid = &signing.context("no key signs")?["kid"];
        self.note(&master.admin("keys/revoke", &json!({ "kid": kid })).await?);
        Ok(())
    }

    pub(super) async fn check(&mut self, master: &Master) -> Result<()> {
        let held = facts(&master.admin_get("keys").await?);
        let lost: Vec<_> = self.seen.difference(&held).collect();
        ensure!(lost.is_empty(), "keys are lost: {lost:?}");
        self.seen = held;
        Ok(())
    }

    fn note(&mut self, status: &Value) {
        self.seen.extend(facts(status));
        self.changes += 1;
    }
}

fn facts(status: &Value) -> BTreeSet<String> {
    let signing = || list(&status["signing_keys"]);
    let revoked = signing().filter(|key| key["state"] == "revoked");
    let names = signing()
        .map(|key| &key["kid"])
        .chain(list(&status["encryption_keys"]).map(|key| &key["id"]));
    let names = names.chain([&status["root_key"]]).map(Value::to_string);
    names.chain(revoked.map(|key| format!("{} is revoked", key["kid"]))).collect()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}
