//! Every online key. Nothing here does I/O or reads a clock.

use serde::{Deserialize, Serialize};
use wavry_protocol::{Secret, SigningKey, Timestamp};

use super::schedule::{KeyError, Schedule};
use super::sealing::SymmetricKey;
use super::signers::Signers;
use super::token_keys::TokenKeys;
use crate::base::clock::DAY;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Keyring {
    pub(crate) signers: Signers,
    pub(crate) tokens: TokenKeys,
    pub(super) totp: SymmetricKey,
    /// One for each replaced root key. They only open what was sealed in their time.
    pub(super) former_totp: Vec<SymmetricKey>,
    pub(super) pseudonyms: SymmetricKey,
    pub(super) certificate: OwnCertificate,
}

/// The certificate that is served when the admin gives none, in PEM. Users pin its key.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct OwnCertificate {
    pub(crate) chain: String,
    pub(crate) key: Secret,
}

impl Keyring {
    pub(super) fn generate(schedule: Schedule, now: Timestamp) -> anyhow::Result<Self> {
        Self::with_signers(Signers::online(SigningKey::generate(), schedule, now)?, now)
    }

    fn with_signers(signers: Signers, now: Timestamp) -> anyhow::Result<Self> {
        // rcgen's default is P-384, which makes every handshake several times slower.
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
        let certificate =
            rcgen::CertificateParams::new(["wavry-master".into()])?.self_signed(&key)?;
        Ok(Self {
            signers,
            tokens: TokenKeys::new(now),
            totp: SymmetricKey::generate(),
            former_totp: Vec::new(),
            pseudonyms: SymmetricKey::generate(),
            certificate: OwnCertificate {
                chain: certificate.pem(),
                key: key.serialize_pem().into(),
            },
        })
    }

    /// Replaces every key but that of pseudonyms, without which the audit trail could not be read.
    pub(crate) fn replace_all(&mut self, signers: Signers, now: Timestamp) -> anyhow::Result<()> {
        let old = std::mem::replace(self, Self::with_signers(signers, now)?);
        self.signers.revoke_all_of(old.signers);
        self.pseudonyms = old.pseudonyms;
        self.former_totp = old.former_totp;
        self.former_totp.push(old.totp);
        Ok(())
    }

    /// Whether [`Self::catch_up`] has anything to do.
    pub(crate) fn is_behind(&self, schedule: Schedule, now: Timestamp) -> bool {
        self.signers.is_postdated(now)
            || self.tokens.current.since > now + DAY
            || self.signers.has_spent(schedule, now)
            || self.signers.is_due(schedule, now)
            || self.tokens.has_spent(now)
            || self.tokens.is_due(schedule, now)
    }

    /// Drops the keys whose overlap is over, and rotates those that are due. Says which it rotated.
    pub(crate) fn catch_up(
        &mut self,
        schedule: Schedule,
        now: Timestamp,
    ) -> Result<Vec<&'static str>, KeyError> {
        let mut rotated = Vec::new();
        self.signers.redate(schedule, now)?;
        self.tokens.redate(schedule, now);
        self.signers.drop_spent(schedule, now)?;
        self.tokens.drop_spent(now);
        if self.signers.is_due(schedule, now) {
            self.signers.promote(schedule, now)?;
            rotated.push("signing");
        }
        if self.tokens.is_due(schedule, now) {
            self.tokens.rotate(schedule, now)?;
            rotated.push("encryption");
        }
        Ok(rotated)
    }
}
