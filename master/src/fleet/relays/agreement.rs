//! The operator agreement, which a volunteer accepts to register.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use axum::Json;
use axum::extract::State;
use serde::Serialize;
use sqlx::query;
use utoipa::ToSchema;
use wavry_protocol::api::{Acceptance, Agreement, AgreementAnswer};
use wavry_protocol::{RelayId, Signature, Timestamp};
use wavry_service::files;

use crate::auth::admins::Admin;
use crate::base::db::{Columns, Tx};
use crate::base::error::ApiError;
use crate::base::reloadable::Reloadable;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::{Page, Paging, Params};
use crate::platform::origin::Origin;

const MAX_TEXT: usize = 64 << 10;

/// A relay's acceptance of the operator agreement.
#[derive(Serialize, ToSchema)]
pub(super) struct AcceptedAgreement {
    /// The relay.
    relay_id: RelayId,
    /// The latest version that it accepted.
    version: String,
    /// Whether that is the version in force.
    current: bool,
    /// The relay's signature over its acceptance.
    signature: Signature,
    /// When it accepted.
    accepted_at: Timestamp,
}

/// Reads the file that `operator_agreement` names.
pub(crate) fn read(path: &Path) -> anyhow::Result<Agreement> {
    let text = files::read_text(path).context("operator_agreement")?;
    let text = text.trim();
    ensure!(
        (1..=MAX_TEXT).contains(&text.len()),
        "operator_agreement: {} must hold some text, and at most {} KiB",
        path.display(),
        MAX_TEXT >> 10
    );
    Ok(Agreement::new(text))
}

/// Read the agreement that a volunteer relay must accept.
#[utoipa::path(get, path = "/v1/relays/agreement",
    responses((status = 200, description = "The agreement, if any", body = AgreementAnswer)))]
pub(super) async fn operator_agreement(
    State(core): State<Arc<Core>>,
    State(agreement): State<Reloadable<Option<Agreement>>>,
    origin: Origin,
) -> Result<Json<AgreementAnswer>, ApiError> {
    core.policy().limits.unknown_relays.charge(origin.source())?;
    Ok(Json(AgreementAnswer { agreement: Option::clone(&agreement.get()) }))
}

/// List which version of the operator agreement each relay has accepted.
#[utoipa::path(get, path = "/v1/admin/agreements", security(("admin" = [])), params(Paging),
    responses((status = 200, description = "A page of them", body = Page<AcceptedAgreement>)))]
pub(super) async fn list_agreements(
    State(core): State<Arc<Core>>,
    State(agreement): State<Reloadable<Option<Agreement>>>,
    _: Admin,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<AcceptedAgreement>>, ApiError> {
    let rows = query("SELECT * FROM agreements WHERE relay_id > $1 ORDER BY relay_id LIMIT $2")
        .bind(paging.cursor())
        .bind(paging.rows())
        .fetch_all(&mut *core.db.read().await?)
        .await?;
    let (in_force, mut items) = (agreement.get(), Vec::new());
    for row in &rows {
        let version: String = row.parse("version")?;
        items.push(AcceptedAgreement {
            relay_id: row.parse("relay_id")?,
            current: Option::as_ref(&in_force).is_some_and(|now| now.version == version),
            version,
            signature: row.parse("signature")?,
            accepted_at: row.time("accepted_at")?,
        });
    }
    Ok(Json(paging.page(items, |item| item.relay_id.to_string())))
}

/// Refuses a volunteer that has not accepted the agreement in force, and records one that has.
/// The relay's row must exist.
pub(super) async fn require(
    core: &Core,
    in_force: &Option<Agreement>,
    tx: &mut Tx,
    origin: Origin,
    relay_id: RelayId,
    acceptance: Option<&Acceptance>,
) -> Result<(), ApiError> {
    let Some(Agreement { version, .. }) = in_force else {
        return Ok(());
    };
    let Some(acceptance) = acceptance.filter(|acceptance| acceptance.version == *version) else {
        let detail = format!(
            "a volunteer must accept this master's operator agreement: read it with \
             `wavry-relay agreement --master URL`, then run the relay with \
             `--accept-agreement {version}`"
        );
        return Err(ApiError::new(403, "agreement_required", detail));
    };
    if !acceptance.is_by(relay_id, &core.keys.root_key()) {
        let detail = "the acceptance is not this relay's, or was made for another master";
        return Err(ApiError::new(401, "invalid_signature", detail));
    }
    let written = query(
        "INSERT INTO agreements (relay_id, version, signature, accepted_at) VALUES ($1, $2, $3, $4)
         ON CONFLICT (relay_id) DO UPDATE SET version = $2, signature = $3, accepted_at = $4
         WHERE agreements.version <> $2",
    )
    .bind(relay_id.to_string())
    .bind(version.as_str())
    .bind(acceptance.signature.to_string())
    .bind(core.clock.now().as_millis())
    .execute(&mut **tx)
    .await?;
    if written.rows_affected() > 0 {
        let record = Record::new(Class::Relay, "agreement_accepted").about(relay_id).from(origin);
        record.detail(version).write(&core.audit, tx).await?;
    }
    Ok(())
}
