//! The HTTP side: the listener, TLS, and what all routes share.

mod admission;
mod certificates;
mod endpoint;
mod extract;
mod inward;
mod openapi;
mod origin;
mod page;
mod peek;
mod refusal;
mod server;
mod socket;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use utoipa_axum::router::OpenApiRouter;

pub(crate) use self::endpoint::Endpoint;
pub(crate) use self::extract::{Body, Params, bearer, read as read_body};
pub(crate) use self::inward::Principal;
pub(crate) use self::origin::Origin;
pub(crate) use self::page::{Page, Paging};
pub(crate) use self::peek::{Head, peek_body};
pub(crate) use self::refusal::Refusal;
pub(crate) use self::server::{listen, serve};
pub(crate) use self::socket::{Socket, Step, Upgrade};
use crate::app::App;
use crate::{accounts, admin, audit, fleet, keys, leases, shares, signalling, switches, vouchers};

pub(crate) const MAX_BODY: usize = 16 << 10;

/// Routes together with their description.
pub(crate) type Routes = OpenApiRouter<Arc<App>>;

pub(crate) fn router(app: &Arc<App>) -> anyhow::Result<Router> {
    let routes = Routes::new()
        .merge(accounts::routes())
        .merge(admin::routes())
        .merge(audit::routes())
        .merge(crate::evidence::routes())
        .merge(fleet::routes())
        .merge(keys::routes())
        .merge(leases::routes())
        .merge(crate::overview::routes())
        .merge(crate::recovery::routes())
        .merge(crate::ring::routes())
        .merge(shares::routes())
        .merge(signalling::routes())
        .merge(crate::signatures::routes())
        .merge(crate::step_up::routes())
        .merge(switches::routes())
        .merge(vouchers::routes());
    Ok(openapi::describe(routes)?
        .fallback(unknown_route)
        .method_not_allowed_fallback(wrong_method)
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .layer(middleware::from_fn_with_state(app.clone(), around))
        .layer(middleware::from_fn_with_state(app.clone(), timed))
        .with_state(app.clone()))
}

/// A WebSocket counts only until it is open.
async fn timed(State(app): State<Arc<App>>, request: Request, next: Next) -> Response {
    let (response, time) = crate::latency::measure(next.run(request)).await;
    app.metrics.request_time.observe(time.as_secs_f64());
    response
}

async fn around(State(app): State<Arc<App>>, mut request: Request, next: Next) -> Response {
    let suspect = keys::Suspect::of(&request);
    let admitted = admit(&app, &mut request).await;
    let origin = request.extensions().get::<Origin>().copied();
    let area = audit::area(request.uri().path());
    let mut response = match admitted {
        Ok(()) => next.run(request).await,
        Err(refusal) => refusal.into_response(),
    };
    if let Some(suspect) = suspect {
        suspect.examine(&app, origin, response.status()).await;
    }
    if response.status() == StatusCode::TOO_MANY_REQUESTS {
        app.metrics.rate_limited.inc();
        if let Some(origin) = origin {
            audit::note_limited(&app, origin, area).await;
        }
    }
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

async fn admit(app: &App, request: &mut Request) -> Result<(), Refusal> {
    Origin::attach(request, &app.policy().settings)?;
    peek::hold(request);
    app.keys.learn_key_of(bearer(request.headers()), &app.db).await?;
    if switches::outlasts_lockdown(request.uri().path()) {
        return Ok(());
    }
    let Ok(glance) = accounts::Glance::take(app, request.headers()).await? else {
        return switches::check_lockdown(&mut *app.db.read().await?).await;
    };
    glance.thrown.check_lockdown()?;
    request.extensions_mut().insert(glance);
    Ok(())
}

async fn unknown_route(State(app): State<Arc<App>>, origin: Origin) -> Refusal {
    let refusal = Refusal::new(404, "not_found", "there is no such route; see /openapi.json");
    app.policy().limits.unauthenticated.charge_failure(origin.source(), refusal)
}

async fn wrong_method() -> Refusal {
    Refusal::new(405, "method_not_allowed", "this route takes another method; see /openapi.json")
}
