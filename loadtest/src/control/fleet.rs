//! Relays that stay connected and send heartbeats.

use std::cell::RefCell;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use tokio::time::{Instant, interval_at};
use wavry_link::{Link, Socket};
use wavry_protocol::api::RelayPush;

use super::Tasks;
use crate::deployment::{Master, MockRelay};
use crate::progress::each;

const HEARTBEAT: Duration = Duration::from_secs(30);

pub(super) async fn connect(master: &Master, count: usize, tasks: &mut Tasks) -> Result<()> {
    let tasks = RefCell::new(tasks);
    let connect = async |n: usize| {
        let (link, relay) = (master.link.clone(), MockRelay::enrol(master, n).await?);
        let socket = relay.socket(&link).await?;
        let first = Instant::now() + HEARTBEAT.mul_f64(n as f64 / count as f64);
        tasks.borrow_mut().spawn(async move {
            let Err(error) = serve(link, socket, relay, first).await;
            error
        });
        Ok(())
    };
    each("relays enrolled", count, connect).await.map(drop)
}

async fn serve(
    link: Link,
    mut socket: Socket,
    relay: MockRelay,
    first: Instant,
) -> Result<Infallible> {
    let mut beats = interval_at(first, HEARTBEAT);
    loop {
        tokio::select! {
            push = socket.recv::<RelayPush>() => drop(push?),
            _ = beats.tick() => drop(relay.call(&link).await?),
        }
    }
}
