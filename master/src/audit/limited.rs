//! Recording that a caller met a rate limit.

use tracing::warn;

use super::{Class, Record};
use crate::app::App;
use crate::http::Origin;

/// A path is the caller's own text and may hold ids, so a record names only one of these.
const AREAS: [&str; 6] = ["/v1/auth", "/v1/me", "/v1/leases", "/v1/ws", "/v1/relays", "/v1/admin"];

/// The part of the API that `path` is in.
pub(crate) fn area(path: &str) -> &'static str {
    AREAS.into_iter().find(|area| path.starts_with(area)).unwrap_or("/")
}

/// Records a 429, unless one like it was recorded just now. The refusal stands either way.
pub(crate) async fn note_limited(app: &App, origin: Origin, area: &'static str) {
    if !app.policy().limits.may_record(origin, area) {
        return;
    }
    let write = async {
        let mut tx = app.db.write().await?;
        let record = Record::new(Class::Auth, "rate_limit_exceeded").about(area);
        record.from(origin).detail("rate_limited").write(app, &mut tx).await?;
        tx.commit().await
    };
    if let Err(error) = write.await {
        warn!(%error, "cannot record that a rate limit was exceeded");
    }
}
