//! Argon2id at a given cost. A hash is a PHC string, which holds its own salt and costs.

use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier, Result};
use argon2::{Argon2, Params};
use wavry_protocol::Secret;

use crate::base::settings::AccountSettings;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Costs {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

impl Costs {
    pub(super) fn new(settings: &AccountSettings) -> Self {
        Self {
            memory_kib: settings.argon2_memory_kib,
            passes: settings.argon2_passes,
            lanes: settings.argon2_lanes,
        }
    }

    pub(super) fn hash(self, password: &Secret) -> Result<String> {
        let params = Params::new(self.memory_kib, self.passes, self.lanes, None)?;
        Ok(Argon2::from(params).hash_password(password.expose().as_bytes())?.to_string())
    }

    /// Does this much work even if there is no hash, or a cheaper one, so that the time taken does
    /// not tell which addresses have accounts.
    pub(super) fn verify(self, password: &Secret, stored: Option<&str>) -> Result<bool> {
        let stored = stored.map(PasswordHash::new).transpose()?;
        if let Some(decoy) = self.shortfall(stored.as_ref().map(Self::of).transpose()?) {
            decoy.hash(password)?;
        }
        let password = password.expose().as_bytes();
        Ok(stored.is_some_and(|hash| Argon2::default().verify_password(password, &hash).is_ok()))
    }

    /// What to hash the password at anew, if `stored` is weaker in any way. No cost ever falls.
    pub(super) fn raise(self, stored: &str) -> Option<Self> {
        let old = Self::of(&PasswordHash::new(stored).ok()?).ok()?;
        let new = Self {
            memory_kib: self.memory_kib.max(old.memory_kib),
            passes: self.passes.max(old.passes),
            lanes: self.lanes.max(old.lanes),
        };
        (new != old).then_some(new)
    }

    fn of(hash: &PasswordHash) -> Result<Self> {
        let params = Params::try_from(hash)?;
        Ok(Self { memory_kib: params.m_cost(), passes: params.t_cost(), lanes: params.p_cost() })
    }

    /// The costs that bring the work of checking `stored` up to this, in blocks filled.
    fn shortfall(self, stored: Option<Self>) -> Option<Self> {
        let done = stored.map_or(0, |stored| stored.memory_kib.saturating_mul(stored.passes));
        let memory_kib = self.memory_kib.saturating_sub(done / self.passes.max(1));
        (memory_kib >= Params::MIN_M_COST * self.lanes).then_some(Self { memory_kib, ..self })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CHEAP: Costs = Costs { memory_kib: 64, passes: 2, lanes: 1 };
    const COSTLY: Costs = Costs { memory_kib: 256, passes: 4, lanes: 1 };

    #[test]
    fn a_missing_or_cheaper_hash_is_made_up_to_the_same_work() {
        assert_eq!(COSTLY.shortfall(None), Some(COSTLY));
        assert_eq!(COSTLY.shortfall(Some(CHEAP)), Some(Costs { memory_kib: 224, ..COSTLY }));
        assert_eq!(COSTLY.shortfall(Some(COSTLY)), None);
        assert_eq!(CHEAP.shortfall(Some(COSTLY)), None);
    }

    #[test]
    fn costs_rise_and_never_fall() {
        let [cheap, dear] = [CHEAP, COSTLY].map(|costs| costs.hash(&"password".into()).unwrap());
        assert_eq!(COSTLY.raise(&cheap), Some(COSTLY));
        assert_eq!((COSTLY.raise(&dear), CHEAP.raise(&dear)), (None, None));
    }
}
