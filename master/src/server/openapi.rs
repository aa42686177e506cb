//! `/openapi.json`, made from the routes' own declarations.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{FromRef, State};
use axum::http::header;
use axum::response::IntoResponse;
use axum::{Extension, Router};
use serde_json::json;
use utoipa::OpenApi;
use utoipa_axum::routes;
use wavry_protocol::api::{DeviceMessage, Problem, RelayPush, Signal};
use wavry_protocol::signing;

use crate::base::error::{self, ApiError};
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};
use crate::platform::origin::Origin;

#[derive(OpenApi)]
#[openapi(
    info(title = "Wavry master"),
    components(schemas(Problem, DeviceMessage, Signal, RelayPush))
)]
struct Outline;

#[derive(Clone)]
struct Document(Bytes);

/// Adds the route that serves the description of `routes`.
pub(super) fn describe<S: RouterState>(routes: Routes<S>) -> serde_json::Result<Router<S>>
where
    Arc<Core>: FromRef<S>,
{
    let (router, description) = Routes::with_openapi(Outline::openapi())
        .merge(routes)
        .routes(routes!(openapi))
        .split_for_parts();
    let mut document = serde_json::to_value(description)?;
    let scheme = |what| json!({ "type": "http", "scheme": "bearer", "description": what });
    document["components"]["securitySchemes"] = json!({
        "user": scheme("The access token of a login"),
        "signature": {
            "type": "apiKey",
            "in": "header",
            "name": "Wavry-Signature",
            "description": "The Ed25519 signature of the login's device, or of the device that a \
                login names, with Wavry-Device, Wavry-Time and Wavry-Nonce; see \
                docs/design/signing.md",
        },
        "relay": scheme("The token of a relay's registration"),
        "admin": scheme("An admin's token"),
    });
    let paths = document["paths"].as_object_mut().into_iter().flatten();
    let operations = paths.flat_map(|(path, methods)| {
        methods.as_object_mut().into_iter().flatten().map(move |(method, it)| (path, method, it))
    });
    for (path, method, operation) in operations {
        if path == "/v1/auth/login" {
            operation["security"] = json!([{}, { "signature": [] }]);
        } else if operation.pointer("/security/0/user").is_some()
            && signing::is_needed(&method.to_uppercase(), path)
        {
            operation["security"][0]["signature"] = json!([]);
        }
        operation["responses"]["default"] = json!({
            "description": "A refusal",
            "content": {
                error::MEDIA_TYPE: { "schema": { "$ref": "#/components/schemas/Problem" } },
            },
        });
    }
    Ok(router.layer(Extension(Document(serde_json::to_vec(&document)?.into()))))
}

/// This description of the API.
#[utoipa::path(get, path = "/openapi.json",
    responses((status = 200, description = "An OpenAPI document")))]
async fn openapi(
    State(core): State<Arc<Core>>,
    origin: Origin,
    Extension(Document(document)): Extension<Document>,
) -> Result<impl IntoResponse, ApiError> {
    core.policy().limits.unauthenticated.charge(origin.source())?;
    Ok(([(header::CONTENT_TYPE, "application/json")], document))
}
