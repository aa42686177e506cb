//! `/openapi.json`, made from the routes' own declarations.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use axum::{Extension, Router};
use serde_json::json;
use utoipa::OpenApi;
use utoipa_axum::routes;
use wavry_protocol::api::{DeviceMessage, Problem, RelayPush, Signal};

use super::{Origin, Refusal, Routes, refusal};
use crate::app::App;

#[derive(OpenApi)]
#[openapi(
    info(title = "Wavry master"),
    components(schemas(Problem, DeviceMessage, Signal, RelayPush))
)]
struct Outline;

#[derive(Clone)]
struct Document(Bytes);

/// Adds the route that serves the description of `routes`.
pub(super) fn describe(routes: Routes) -> serde_json::Result<Router<Arc<App>>> {
    let (router, description) = Routes::with_openapi(Outline::openapi())
        .merge(routes)
        .routes(routes!(openapi))
        .split_for_parts();
    let mut document = serde_json::to_value(description)?;
    let scheme = |what| json!({ "type": "http", "scheme": "bearer", "description": what });
    document["components"]["securitySchemes"] = json!({
        "user": scheme("The access token of a login"),
        "relay": scheme("The token of a relay's registration"),
        "admin": scheme("An admin's token"),
    });
    let paths = document["paths"].as_object_mut().into_iter().flat_map(|paths| paths.values_mut());
    for operation in paths.filter_map(|path| path.as_object_mut()).flat_map(|p| p.values_mut()) {
        operation["responses"]["default"] = json!({
            "description": "A refusal",
            "content": {
                refusal::MEDIA_TYPE: { "schema": { "$ref": "#/components/schemas/Problem" } },
            },
        });
    }
    Ok(router.layer(Extension(Document(serde_json::to_vec(&document)?.into()))))
}

/// This description of the API.
#[utoipa::path(get, path = "/openapi.json",
    responses((status = 200, description = "An OpenAPI document")))]
async fn openapi(
    State(app): State<Arc<App>>,
    origin: Origin,
    Extension(Document(document)): Extension<Document>,
) -> Result<impl IntoResponse, Refusal> {
    app.policy().limits.unauthenticated.charge(origin.source())?;
    Ok(([(header::CONTENT_TYPE, "application/json")], document))
}
