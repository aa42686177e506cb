//! Keeping a router's port mapping for a session's socket.

use std::convert::Infallible;
use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use wavry_link::Backoff;

use super::Driver;
use crate::port_mapping::{Mapper, Outcome};

/// The waits before a router that gave no mapping is asked again.
const FIRST_RETRY: Duration = Duration::from_secs(20);
const LAST_RETRY: Duration = Duration::from_secs(10 * 60);

/// Returns once the session has ended and the mapping has been given back.
pub(crate) async fn keep_mapping(driver: Arc<Driver>) {
    // Nobody is given a session that fails to open, so nobody would wait for its mapping to go.
    if driver.opened().await.is_err() {
        return;
    }
    let mut ports = driver.lock().port.subscribe();
    while driver.read(|session| session.ending().is_none()) {
        let Some(port) = NonZeroU16::new(*ports.borrow_and_update()) else { return };
        let (mut mapper, asked_for) = (Mapper::new(port), ports.clone());
        tokio::select! {
            never = renew(&driver, &mut mapper, &asked_for) => match never {},
            _ = ports.changed() => {}
            _ = driver.ended() => {}
        }
        mapper.release().await;
    }
}

async fn renew(driver: &Driver, mapper: &mut Mapper, port: &watch::Receiver<u16>) -> Infallible {
    let mut backoff = Backoff::new(FIRST_RETRY, LAST_RETRY);
    loop {
        let outcome = mapper.ask().await;
        let mapping = outcome.as_ref().ok();
        driver.update(|session, now| {
            // The socket is replaced under this same lock, so the address cannot be an older one's.
            if port.has_changed().is_ok_and(|changed| !changed) {
                session.set_mapped_address(now, mapping.map(|it| it.address));
            }
        });
        let wait = mapping.inspect(|_| backoff.reset()).map(|it| it.renew_after());
        driver.mapping.send_replace(Some(outcome));
        tokio::time::sleep(wait.unwrap_or_else(|| backoff.delay())).await;
    }
}

impl Driver {
    pub(crate) fn mapping(&self) -> Option<Outcome> {
        self.mapping.borrow().clone()
    }
}
