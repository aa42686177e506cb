//! RFC 6238 codes, whoever's secret they come from.

use totp_rs::{Builder, Totp};
use wavry_protocol::{Secret, Timestamp};

use crate::base::error::ApiError;

/// What gives an authenticator the secret, under the name `account`.
pub(crate) fn generator(secret: &[u8], account: &str) -> Result<Totp, ApiError> {
    Builder::new()
        .with_secret(secret.to_vec())
        .with_skew(1)
        .with_issuer(Some("Wavry"))
        // In the URL a colon would end the issuer's name.
        .with_account_name(account.replace(':', "_"))
        .build()
        .map_err(ApiError::internal)
}

/// The 30-second step whose code this is, if that is the present one or a neighbour. A code works
/// once only if the caller stores the step, and requires a later one next time.
pub(crate) fn matching_step(
    secret: &[u8],
    code: &Secret,
    now: Timestamp,
) -> Result<Option<i64>, ApiError> {
    let seconds = now.as_millis().unsigned_abs() / 1000;
    let step = generator(secret, "account")?.check(normalise(code).expose(), seconds);
    Ok(step.map(u64::cast_signed))
}

/// The code without the spaces, hyphens and capitals that a person may type.
pub(crate) fn normalise(code: &Secret) -> Secret {
    let kept = code.expose().chars().filter(|&c| !c.is_whitespace() && c != '-');
    kept.map(|c| c.to_ascii_lowercase()).collect::<String>().into()
}
