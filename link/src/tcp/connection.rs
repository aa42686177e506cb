//! An open WebSocket that carries datagrams.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{Sleep, sleep_until};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::{Error, Message};

use super::framing::{Datagrams, Violation};
use super::queue::Queue;
use super::state::State;

/// What a WebSocket can run on.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for S {}

/// A connection between a peer and a relay. Dropping it closes it.
pub struct Connection {
    socket: WebSocketStream<Box<dyn Stream>>,
    queue: Arc<Queue>,
    state: State,
    ack_timer: Pin<Box<Sleep>>,
}

impl Connection {
    pub(super) fn new(socket: WebSocketStream<Box<dyn Stream>>) -> Self {
        let ack_timer = Box::pin(sleep_until(Instant::now().into()));
        Self { socket, queue: Arc::default(), state: State::new(), ack_timer }
    }

    /// Where to put datagrams. They leave only while [`Connection::recv`] is being waited on.
    pub fn queue(&self) -> Arc<Queue> {
        self.queue.clone()
    }

    /// Waits for the next message, sending meanwhile. Cancelling it loses nothing. After an error,
    /// as when this machine's network changes, the connection is over.
    pub async fn recv(&mut self) -> io::Result<Datagrams> {
        // Many messages may come of one read, and other connections must have their turn.
        tokio::task::coop::consume_budget().await;
        std::future::poll_fn(|context| {
            if let Poll::Ready(Err(error)) = self.poll_send(context) {
                return Poll::Ready(Err(io_error(error)));
            }
            Poll::Ready(match ready!(self.socket.poll_next_unpin(context)) {
                Some(Ok(message)) => self.on_message(message),
                Some(Err(error)) => Err(io_error(error)),
                None => Err(io::ErrorKind::UnexpectedEof.into()),
            })
        })
        .await
    }

    fn on_message(&mut self, message: Message) -> io::Result<Datagrams> {
        let datagrams = match message {
            Message::Binary(message) => self.state.receive(Instant::now(), message),
            Message::Ping(_) | Message::Pong(_) => Ok(Datagrams::default()),
            Message::Close(_) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Message::Text(_) | Message::Frame(_) => Err(Violation("text")),
        };
        datagrams.map_err(|violation| io::Error::new(io::ErrorKind::InvalidData, violation))
    }

    /// Sends all that may go. It is ready only with an error.
    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Error>> {
        loop {
            // Nothing is taken from the queue until the last message has left, for it ages there.
            ready!(self.socket.poll_flush_unpin(context))?;
            let mut waiting = self.queue.lock();
            if let Some(message) = self.state.next_message(Instant::now(), &mut waiting) {
                drop(waiting);
                self.socket.start_send_unpin(Message::binary(message))?;
                continue;
            }
            waiting.writer = self.state.has_room().then(|| context.waker().clone());
            drop(waiting);
            let Some(due) = self.state.ack_due else {
                return Poll::Pending;
            };
            // A timer that is set for earlier is left to fire, which is cheaper than moving it.
            ready!(self.ack_timer.as_mut().poll(context));
            self.ack_timer.as_mut().reset(due.into());
        }
    }
}

pub(super) fn io_error(error: Error) -> io::Error {
    match error {
        Error::Io(error) => error,
        Error::Http(answer) => io::Error::other(format!("it answered {}", answer.status())),
        other => io::Error::new(io::ErrorKind::InvalidData, other),
    }
}
