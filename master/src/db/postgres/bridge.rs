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
use tokio::time::{sleep, timeout};
use wavry_protocol::Secret;

use super::server::Server;
use super::startup;
use crate::db::WAIT;

/// Callers that have yet to show the ticket. One more takes the place of the oldest.
const MAX_UNPROVEN: usize = 64;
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

async fn accept(listener: TcpListener, way: Arc<(Server, Secret)>) {
    let mut unproven = VecDeque::new();
    loop {
        let Ok((mut caller, _)) = listener.accept().await else {
            // Usually the process is out of descriptors, which retrying at once would not cure.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let way = way.clone();
        unproven.push_back(tokio::spawn(async move {
            if let Ok(Some(startup)) = timeout(WAIT, admit(&mut caller, &way.0, &way.1)).await {
                tokio::spawn(async move { carry(caller, &startup, &way.0).await });
            }
        }));
        unproven.retain(|task| !task.is_finished());
        if unproven.len() > MAX_UNPROVEN
            && let Some(oldest) = unproven.pop_front()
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
