//! What happens to every request of the API, before and after its route.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tracing::warn;

use crate::auth::logins;
use crate::base::error::ApiError;
use crate::base::latency;
use crate::ops::canaries;
use crate::platform::audit::{self, Class, Record};
use crate::platform::core::Core;
use crate::platform::http::{self, bearer};
use crate::platform::origin::Origin;
use crate::platform::switches;

/// A WebSocket counts only until it is open.
pub(super) async fn timed(State(core): State<Arc<Core>>, request: Request, next: Next) -> Response {
    let (response, time) = latency::measure(next.run(request)).await;
    core.metrics.request_time.observe(time.as_secs_f64());
    response
}

pub(super) async fn guard(
    State(core): State<Arc<Core>>,
    mut request: Request,
    next: Next,
) -> Response {
    let canary = canaries::PossibleCanary::of(&request);
    let admitted = admit(&core, &mut request).await;
    let origin = request.extensions().get::<Origin>().copied();
    let area = audit::area(request.uri().path());
    let mut response = match admitted {
        Ok(()) => next.run(request).await,
        Err(error) => error.into_response(),
    };
    if let Some(canary) = canary {
        canary.examine(&core, origin, response.status()).await;
    }
    if response.status() == StatusCode::TOO_MANY_REQUESTS {
        core.metrics.rate_limited.inc();
        if let Some(origin) = origin {
            note_limited(&core, origin, area).await;
        }
    }
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

async fn admit(core: &Core, request: &mut Request) -> Result<(), ApiError> {
    Origin::attach(request, &core.policy().settings)?;
    http::hold(request);
    core.keys.fetch_key_of(bearer(request.headers()), &core.db).await?;
    if switches::outlasts_lockdown(request.uri().path()) {
        return Ok(());
    }
    let Ok(context) = logins::AuthContext::take(core, request.headers()).await? else {
        return switches::check_lockdown(&mut *core.db.read().await?).await;
    };
    context.switches.check_lockdown()?;
    request.extensions_mut().insert(context);
    Ok(())
}

/// Records a 429, unless one like it was recorded just now. The refusal stands either way.
pub(crate) async fn note_limited(core: &Core, origin: Origin, area: &'static str) {
    if !core.policy().limits.may_record(origin, area) {
        return;
    }
    let write = async {
        let mut tx = core.db.write().await?;
        let record = Record::new(Class::Auth, "rate_limit_exceeded").about(area);
        record.from(origin).detail("rate_limited").write(&core.audit, &mut tx).await?;
        tx.commit().await
    };
    if let Err(error) = write.await {
        warn!(%error, "cannot record that a rate limit was exceeded");
    }
}
