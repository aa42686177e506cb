//! A WebSocket that carries a topic's events out as JSON, and notices when its peer is gone.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::extract::ws::{Message, Utf8Bytes, WebSocket, WebSocketUpgrade};
use axum::http::request::Parts;
use axum::response::Response;
use serde::Serialize;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::admission::Connection;
use crate::base::bus::{Event, MAX_SUBSCRIBERS, Subscription, Topic};
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::origin::unattached;

const MAX_MESSAGE: usize = 4096;
const READ_BUFFER: usize = 1024;
const SEND_TIMEOUT: Duration = Duration::from_secs(10);
const MISSED_PINGS: u8 = 2;

/// A request to open a WebSocket.
pub(crate) struct Upgrade {
    upgrade: WebSocketUpgrade,
    connection: Arc<Connection>,
}

impl<S: Send + Sync> FromRequestParts<S> for Upgrade {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let upgrade = check_handshake(parts).await?;
        Ok(Self { upgrade, connection: parts.extensions.get().cloned().ok_or_else(unattached)? })
    }
}

pub(super) async fn check_handshake(parts: &mut Parts) -> Result<WebSocketUpgrade, ApiError> {
    WebSocketUpgrade::from_request_parts(parts, &()).await.map_err(|rejection| {
        let detail = format!(
            "this is no WebSocket's handshake ({rejection}); a proxy before the master must pass \
             WebSockets"
        );
        ApiError::new(400, "websocket_required", detail)
    })
}

impl Upgrade {
    /// Subscribes before it answers, so the peer misses nothing that happens once it is connected.
    pub(crate) fn accept<F: Future<Output = ()> + Send + 'static>(
        self,
        core: &Core,
        topic: Topic,
        run: impl FnOnce(Socket) -> F + Send + 'static,
    ) -> Result<Response, ApiError> {
        let interval = Duration::from_secs(core.policy().settings.ping_interval_secs.max(1));
        let events = core.bus.subscribe(topic).ok_or_else(|| {
            let detail = format!("a device or relay may hold {MAX_SUBSCRIBERS} sockets at once");
            ApiError::new(429, "too_many_sockets", detail).retry_after(interval)
        })?;
        let stop = core.stop.clone();
        let socket_permit =
            self.connection.socket_permit(&core.policy().settings).ok_or_else(|| {
                ApiError::new(503, "busy", "the master has no room for another socket")
                    .retry_after(interval)
            })?;
        let counted = (core.tasks.token(), socket_permit);
        let upgrade = self
            .upgrade
            .read_buffer_size(READ_BUFFER)
            .write_buffer_size(0)
            // Pongs queue here when the peer sends pings and does not read.
            .max_write_buffer_size(16 * MAX_MESSAGE)
            .max_frame_size(MAX_MESSAGE)
            .max_message_size(MAX_MESSAGE);
        Ok(upgrade.on_upgrade(move |stream| async move {
            let next_ping = Instant::now() + interval;
            run(Socket { stream, events, stop, interval, next_ping, unanswered: 0 }).await;
            drop(counted);
        }))
    }
}

pub(crate) struct Socket {
    stream: WebSocket,
    events: Subscription,
    stop: CancellationToken,
    interval: Duration,
    next_ping: Instant,
    unanswered: u8,
}

/// Something for a socket's owner to act on.
pub(crate) enum Step {
    Received(Utf8Bytes),
    Event(Arc<Event>),
    /// Another ping interval has passed.
    Tick,
}

impl Socket {
    /// `None` once the peer has left, fallen silent or fallen behind, or the master is stopping.
    pub(crate) async fn next(&mut self) -> Option<Step> {
        loop {
            tokio::select! {
                () = self.stop.cancelled() => return None,
                event = self.events.next() => return event.map(Step::Event),
                () = sleep_until(self.next_ping) => return self.ping().await.map(|()| Step::Tick),
                message = self.stream.recv() => {
                    self.unanswered = 0;
                    match message?.ok()? {
                        Message::Text(text) => return Some(Step::Received(text)),
                        Message::Ping(_) | Message::Pong(_) => {}
                        Message::Binary(_) | Message::Close(_) => return None,
                    }
                }
            }
        }
    }

    /// `None` if the socket is of no more use.
    pub(crate) async fn send(&mut self, message: &impl Serialize) -> Option<()> {
        self.write(Message::text(serde_json::to_string(message).ok()?)).await
    }

    pub(crate) async fn close(mut self) {
        self.write(Message::Close(None)).await;
    }

    async fn ping(&mut self) -> Option<()> {
        if self.unanswered >= MISSED_PINGS {
            return None;
        }
        self.unanswered += 1;
        self.next_ping = Instant::now() + self.interval;
        self.write(Message::Ping(Default::default())).await
    }

    async fn write(&mut self, message: Message) -> Option<()> {
        tokio::select! {
            biased;
            sent = timeout(SEND_TIMEOUT, self.stream.send(message)) => sent.ok()?.ok(),
            () = self.stop.cancelled() => None,
        }
    }
}
