//! Finding out how relays behave, without taking their word: probes, synthetic sessions and the
//! feedback of real ones. The fleet scores what is found.

mod addresses;
mod checks;
mod feedback;
mod measure;
mod probe;
mod quota;
mod rounds;
mod schedule;
mod settings;
mod synthetic;
mod tries;

use sqlx::query;
use utoipa_axum::routes;
use wavry_protocol::Timestamp;

pub(crate) use self::rounds::run;
pub use self::settings::EvidenceSettings;
use crate::db::Tx;
use crate::http::Routes;

pub(crate) fn routes() -> Routes {
    Routes::new().routes(routes!(feedback::give_feedback))
}

pub(crate) async fn sweep(tx: &mut Tx, now: Timestamp) -> sqlx::Result<()> {
    for (statement, before) in [
        ("DELETE FROM daily_quotas WHERE expires_at < $1", now),
        ("DELETE FROM tried_addresses WHERE tried_at < $1", now - tries::MEMORY),
    ] {
        query(statement).bind(before.as_millis()).execute(&mut **tx).await?;
    }
    Ok(())
}
