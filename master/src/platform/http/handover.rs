//! Answering a WebSocket's handshake, and giving the bare connection away.

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::Response;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use wavry_link::tcp::Stream;

use super::socket::check_handshake;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::origin::unattached;

/// `take` gets the connection once the answer has left. It holds no place among the master's
/// connections, so it neither gives way nor grows too old.
pub(crate) async fn hand_over(
    core: &Core,
    mut request: Parts,
    take: impl FnOnce(Box<dyn Stream>) + Send + 'static,
) -> Result<Response, ApiError> {
    // The check takes this out of the request, and would give back only a framed socket.
    let upgrade = request.extensions.get::<OnUpgrade>().cloned();
    drop(check_handshake(&mut request).await?);
    let key = request.headers.get(header::SEC_WEBSOCKET_KEY);
    let (upgrade, key) = upgrade.zip(key).ok_or_else(unattached)?;
    core.tasks.spawn(core.stop.clone().run_until_cancelled_owned(async move {
        if let Ok(stream) = upgrade.await {
            take(Box::new(TokioIo::new(stream)));
        }
    }));
    Response::builder()
        .status(StatusCode::SWITCHING_PROTOCOLS)
        .header(header::CONNECTION, "upgrade")
        .header(header::UPGRADE, "websocket")
        .header(header::SEC_WEBSOCKET_ACCEPT, derive_accept_key(key.as_bytes()))
        .body(Body::empty())
        .map_err(ApiError::internal)
}
