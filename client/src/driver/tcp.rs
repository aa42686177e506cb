//! Making the TCP connections that a session asks for, and carrying its packets through them.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{interval, sleep_until, timeout};
use wavry_link::tcp::Connection;
use wavry_protocol::api::Fallbacks;

use super::Driver;
use super::contact::{self, Contact};
use crate::account::Account;

/// TCP itself waits ever longer after a loss, so after a stall a new try gets through sooner.
const BETWEEN_TRIES: Duration = Duration::from_millis(400);
const QUICK_TRIES: usize = 20;
const BETWEEN_LATER_TRIES: Duration = Duration::from_secs(4);
const MAX_TRIES_AT_ONCE: usize = 4;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a connection looks whether it is still used. It closes the second time that it is not.
const LINGER: Duration = Duration::from_secs(1);

pub(super) async fn connect_when_wanted(driver: &Arc<Driver>, account: &Arc<Account>) -> ! {
    let mut contacts = driver.contact.subscribe();
    loop {
        let is_wanted = |wanted| {
            driver
                .wait_on(&driver.state_changed, move |it| (it.wants_tcp() == wanted).then_some(()))
        };
        is_wanted(true).await;
        let contact = contacts.borrow_and_update().clone();
        let connection = tokio::select! {
            connection = connect(driver, account, &contact) => connection,
            () = is_wanted(false) => continue,
            _ = contacts.changed() => continue,
        };
        let mut state = driver.lock();
        if state.session.relay_id() == contact.relay_id
            && let Some(address) = state.session.tcp_opened(Instant::now())
        {
            state.connections.push((address, connection.queue()));
            tokio::spawn(carry(driver.clone(), address, connection));
            driver.wakeup.notify_one();
        }
    }
}

/// Tries the relay's addresses in turn, several at once, until one answers.
async fn connect(driver: &Driver, account: &Arc<Account>, contact: &Contact) -> Connection {
    let (mut tries, mut running) = (JoinSet::new(), VecDeque::<AbortHandle>::new());
    let addresses = &contact.fallbacks.tcp;
    for (n, address) in addresses.iter().cycle().enumerate() {
        // The oldest stays, for a network that is only slow.
        running.retain(|it| !it.is_finished());
        if running.len() >= MAX_TRIES_AT_ONCE {
            running.remove(1).into_iter().for_each(|it| it.abort());
        }
        running.push_back(
            tries.spawn(timeout(CONNECT_TIMEOUT, open(account.clone(), address.clone()))),
        );
        let began = Instant::now();
        let mut next = began + if n < QUICK_TRIES { BETWEEN_TRIES } else { BETWEEN_LATER_TRIES };
        loop {
            let error = tokio::select! {
                () = sleep_until(next.into()) => break,
                Some(done) = tries.join_next() => match done {
                    Ok(Ok(Ok(connection))) => return connection,
                    Ok(Ok(Err(error))) => error,
                    _ => continue,
                },
            };
            let has_tried_all = n + 1 >= addresses.len();
            if has_tried_all && tries.is_empty() {
                driver.update(|session, _| session.tcp_failed());
            }
            if error.kind() == io::ErrorKind::PermissionDenied {
                let cause = format!("the relay does not answer over UDP, and over TCP {error}");
                driver.lock().proxy_refusal = Some(io::Error::new(error.kind(), cause));
                next = if has_tried_all { began + BETWEEN_LATER_TRIES } else { began };
            }
        }
    }
    std::future::pending().await
}

async fn open(account: Arc<Account>, address: String) -> io::Result<Connection> {
    match address.as_str() {
        Fallbacks::MASTER => Connection::to_master(&account.link).await,
        address => Connection::to_relay(&contact::complete(&account, address)).await,
    }
}

async fn carry(driver: Arc<Driver>, address: SocketAddr, mut connection: Connection) {
    let (mut looks, mut was_used) = (interval(LINGER), true);
    looks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            datagrams = connection.recv() => {
                let Ok(datagrams) = datagrams else { break };
                let (mut state, now) = (driver.lock(), Instant::now());
                state.session.tcp_heard(address);
                driver.take_in(&mut state, now, datagrams.iter().map(|it| (address, it)));
                driver.wake_if_needed(&mut state);
            }
            _ = looks.tick() => {
                let is_used = driver.read(|session| session.uses_tcp(address));
                if !std::mem::replace(&mut was_used, is_used) && !is_used {
                    break;
                }
            }
        }
    }
    driver.lock().connections.retain(|(other, _)| *other != address);
    driver.update(|session, now| session.tcp_closed(now, address));
}
