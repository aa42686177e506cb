//! A port on loopback that leads to the server.
//!
//! The server may trust this process for its address, user id or certificate. So a caller must
//! show a random ticket, which never leaves the process but by this port.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use wavry_protocol::Secret;

use super::server::Server;
use super::startup;
use crate::base::db::WAIT;

/// Callers that have yet to show the ticket. One more takes the place of the oldest.
const MAX_UNPROVEN: usize = 64;
/// How long a caller keeps its place whoever comes. Later ones wait in the kernel's queue.
const GRACE: Duration = Duration::from_millis(200);
/// As PostgreSQL's own limit.
const LONGEST_STARTUP: u32 = 10_000;

/// Dropping it closes the port. A connection lasts until either of its ends closes.
pub(super) struct Bridge {
    pub(super) port: u16,
    pub(super) ticket: Secret,
    _task: JoinSet<()>,
}

impl Bridge {
    pub(super) async fn open(server: Server) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await;
        let listener = listener.context("cannot listen on 127.0.0.1")?;
        let (port, ticket) = (listener.local_addr()?.port(), Secret::random());
        let mut task = JoinSet::new();
        task.spawn(accept(listener, Arc::new((server, ticket.clone()))));
        Ok(Self { port, ticket, _task: task })
    }
}

async fn accept(listener: TcpListener, route: Arc<(Server, Secret)>) {
    let mut unproven = VecDeque::new();
    loop {
        let Ok((mut caller, _)) = listener.accept().await else {
            // Usually the process is out of descriptors, which retrying at once would not cure.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let route = route.clone();
        let task = tokio::spawn(async move {
            if let Ok(Some(startup)) = timeout(WAIT, admit(&mut caller, &route.0, &route.1)).await {
                tokio::spawn(async move { carry(caller, &startup, &route.0).await });
            }
        });
        unproven.push_back((Instant::now(), task));
        unproven.retain(|(_, task)| !task.is_finished());
        if unproven.len() > MAX_UNPROVEN
            && let Some((came, mut oldest)) = unproven.pop_front()
            && timeout_at(came + GRACE, &mut oldest).await.is_err()
        {
            oldest.abort();
        }
    }
}

/// The first message for the server, if the caller has the ticket.
async fn admit(caller: &mut TcpStream, server: &Server, ticket: &Secret) -> Option<Vec<u8>> {
    let length = caller.read_u32().await.ok().filter(|&length| length <= LONGEST_STARTUP)?;
    let mut body = vec![0; length.checked_sub(4)? as usize];
    caller.read_exact(&mut body).await.ok()?;
    startup::rewrite(&body, ticket.expose(), server.application_name.as_deref())
}

async fn carry(mut caller: TcpStream, startup: &[u8], server: &Server) -> io::Result<()> {
    caller.set_nodelay(true)?;
    let mut stream = match timeout(WAIT, server.connect()).await? {
        Ok(stream) => stream,
        Err(error) => {
            let sqlstate = match error.downcast_ref().map(io::Error::kind) {
                Some(ErrorKind::ConnectionRefused) => startup::CANNOT_CONNECT_NOW,
                _ => startup::CONNECTION_FAILURE,
            };
            return caller.write_all(&startup::error(sqlstate, &format!("{error:#}"))).await;
        }
    };
    stream.write_all(startup).await?;
    stream.flush().await?;
    tokio::io::copy_bidirectional(&mut caller, &mut stream).await.map(drop)
}

#[cfg(test)]
mod tests {
    use sqlx::ConnectOptions;
    use sqlx::postgres::PgConnectOptions;

    use super::super::Parameters;
    use super::*;

    /// A bridge to a server that answers everyone with `R`.
    async fn bridge() -> Bridge {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("postgres://{}?sslmode=disable", listener.local_addr().unwrap());
        let url = url.parse().unwrap();
        tokio::spawn(async move {
            let mut streams = Vec::new();
            while let Ok((mut stream, _)) = listener.accept().await {
                stream.write_all(b"R").await.unwrap();
                streams.push(stream);
            }
        });
        let options = PgConnectOptions::from_url(&url).unwrap();
        let server = Server::new(&options, &Parameters { url: &url, variable: &|_| None });
        Bridge::open(server.unwrap()).await.unwrap()
    }

    async fn call(bridge: &Bridge) -> TcpStream {
        TcpStream::connect(("127.0.0.1", bridge.port)).await.unwrap()
    }

    #[tokio::test]
    async fn a_caller_with_no_ticket_or_an_overlong_start_gets_nothing() {
        let bridge = bridge().await;
        let answer = async |parameters: &str| {
            let body = format!("\0\x03\0\0{parameters}\0");
            let message = [&(body.len() as u32 + 4).to_be_bytes(), body.as_bytes()].concat();
            let mut caller = call(&bridge).await;
            // The bridge may hang up before the end.
            let _ = caller.write_all(&message).await;
            caller.read_u8().await.ok()
        };
        let ticket = format!("application_name\0{}\0", bridge.ticket.expose());
        let overlong = format!("{ticket}user\0{}\0", "a".repeat(LONGEST_STARTUP as usize));
        for parameters in ["user\0ada\0", "application_name\0guess\0", &overlong] {
            assert_eq!(answer(parameters).await, None);
        }
        assert_eq!(answer(&ticket).await, Some(b'R'));
    }

    #[tokio::test]
    async fn a_crowd_takes_no_callers_place_within_its_grace() {
        let (bridge, began) = (bridge().await, Instant::now());
        let mut callers = Vec::new();
        for _ in 0..=MAX_UNPROVEN {
            callers.push(call(&bridge).await);
        }
        callers[0].read_u8().await.unwrap_err();
        assert!(began.elapsed() >= GRACE);
    }
}
