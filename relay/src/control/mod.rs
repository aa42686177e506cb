//! Learning whom to trust: from the operator's keys, or from a master.

mod cache;
mod link;

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use wavry_link::MasterUrl;
use wavry_protocol::api::EnrollToken;
use wavry_protocol::{PublicKey, Secret};
use wavry_service::files;

pub(crate) use self::cache::MasterCache;
pub(crate) use self::link::MasterLink;
use crate::Settings;
use crate::engine::{Revoked, Trust};

/// Who decides which leases are good.
pub(crate) enum Authority {
    Operator(Trust),
    Master { url: MasterUrl, root_key: Option<PublicKey>, enroll_token: Option<Secret> },
}

impl Authority {
    /// Checks `settings` and reads the files that they name.
    pub(crate) fn of(settings: &Settings) -> Result<Self> {
        settings.check_values()?;
        let Some(url) = settings.master.clone() else {
            let revoked = settings.revocations_file.as_deref().map(read_revocations).transpose()?;
            return Ok(Self::Operator(Trust::in_keys(
                &settings.lease_keys,
                revoked.unwrap_or_default(),
            )));
        };
        let Some(path) = &settings.enroll_token_file else {
            return Ok(Self::Master { url, root_key: settings.root_key, enroll_token: None });
        };
        let token = files::read_secret(path)?;
        let EnrollToken { root_key, .. } =
            token.expose().parse().with_context(|| path.display().to_string())?;
        ensure!(
            settings.root_key.is_none_or(|given| given == root_key),
            "the token in {} is from a master whose root key is not --root-key",
            path.display()
        );
        Ok(Self::Master { url, root_key: Some(root_key), enroll_token: Some(token) })
    }
}

impl Settings {
    /// Checks that the settings agree with each other, and that the files they name can be read.
    pub fn check(&self) -> Result<()> {
        Authority::of(self).map(drop)
    }
}

fn read_revocations(path: &Path) -> Result<Revoked> {
    let mut revoked = Revoked::default();
    for (index, line) in files::read_text(path)?.lines().enumerate() {
        let entry = line.split('#').next().unwrap_or_default().trim();
        // A UUID does not say which kind of id it is, so it stands as both.
        match (entry.parse(), entry.parse(), entry.parse()) {
            _ if entry.is_empty() => {}
            (Ok(session), Ok(jti), _) => {
                revoked.sessions.insert(session);
                revoked.jtis.insert(jti);
            }
            (_, _, Ok(kid)) if entry.starts_with("k4.pid.") && entry.len() == 51 => {
                revoked.kids.insert(kid);
            }
            _ => bail!(
                "{}, line {}: expected a UUID or a key id (k4.pid.…)",
                path.display(),
                index + 1
            ),
        }
    }
    Ok(revoked)
}
