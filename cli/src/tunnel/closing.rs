//! Sessions that are closed properly however they are let go, and the wait for that at exit.

use std::ops::Deref;

use tokio::sync::watch;
use wavry_client::Connection;

/// Counts the sessions that are open or closing.
#[derive(Clone, Default)]
pub(super) struct Closer(watch::Sender<()>);

/// A session that begins to close when it is dropped.
pub(super) struct Held(Option<(Connection, watch::Receiver<()>)>);

impl Closer {
    pub(super) fn hold(&self, connection: Connection) -> Held {
        Held(Some((connection, self.0.subscribe())))
    }

    /// Waits until every session has been dropped, the master has heard of its end, and the router
    /// has its port back.
    pub(super) async fn closed(&self) {
        self.0.closed().await;
    }
}

impl Deref for Held {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.0.as_ref().expect("only dropping takes it").0
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if let Some((connection, counted)) = self.0.take() {
            tokio::spawn(async move {
                connection.close().await;
                drop(counted);
            });
        }
    }
}
