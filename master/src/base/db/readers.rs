//! The connections for reading.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use sqlx::pool::PoolConnection;
use sqlx::{Any, AnyConnection, AnyPool};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

/// How long a connection goes from hand to hand before the pool tests it again.
const TRUSTED: Duration = Duration::from_millis(50);

/// A connection, and when it left the pool.
type Checkout = (PoolConnection<Any>, Instant);

/// The pool tests a connection as it lends it and as it takes it back, which costs more than most
/// queries do. So one that was tested a moment ago is passed straight on.
pub(super) struct Readers {
    pool: AnyPool,
    permits: Arc<Semaphore>,
    spare: Mutex<Vec<Checkout>>,
}

pub(crate) struct Reader {
    checkout: Option<Checkout>,
    readers: Arc<Readers>,
    _permit: OwnedSemaphorePermit,
}

impl Readers {
    pub(super) fn new(pool: AnyPool) -> Arc<Self> {
        let permits = Arc::new(Semaphore::new(pool.options().get_max_connections() as usize));
        Arc::new(Self { pool, permits, spare: Mutex::default() })
    }

    pub(super) async fn acquire(self: &Arc<Self>) -> sqlx::Result<Reader> {
        let permit = timeout(
            self.pool.options().get_acquire_timeout(),
            self.permits.clone().acquire_owned(),
        );
        let permit = permit
            .await
            .map_err(|_| sqlx::Error::PoolTimedOut)?
            .map_err(|_| sqlx::Error::PoolClosed)?;
        let spare = {
            let mut spare = self.spare();
            spare.retain(|(_, since)| since.elapsed() < TRUSTED);
            spare.pop()
        };
        let checkout = match spare {
            Some(checkout) => checkout,
            None => (self.pool.acquire().await?, Instant::now()),
        };
        Ok(Reader { checkout: Some(checkout), readers: self.clone(), _permit: permit })
    }

    pub(super) async fn close(&self) {
        self.permits.close();
        self.spare().clear();
        self.pool.close().await;
    }

    fn spare(&self) -> MutexGuard<'_, Vec<Checkout>> {
        self.spare.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Readers {
    /// Giving a connection back to the pool needs a runtime, which may be gone.
    fn drop(&mut self) {
        self.spare().drain(..).for_each(|(connection, _)| drop(connection.detach()));
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut spare = self.readers.spare();
        if !self.readers.permits.is_closed() {
            spare.extend(self.checkout.take());
        }
    }
}

impl Deref for Reader {
    type Target = AnyConnection;

    fn deref(&self) -> &AnyConnection {
        &self.checkout.as_ref().expect("only dropping takes it").0
    }
}

impl DerefMut for Reader {
    fn deref_mut(&mut self) -> &mut AnyConnection {
        &mut self.checkout.as_mut().expect("only dropping takes it").0
    }
}
