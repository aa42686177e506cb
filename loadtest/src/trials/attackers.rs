//! Callers that hold on to a master, each on a connection of its own.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::sleep;

use crate::deployment::Device;

/// So many slow requests share an address, and as many sockets. Each login has a new one.
const PER_ADDRESS: u32 = 80;
const LOGIN: &str = "POST /v1/auth/login HTTP/1.1\r\nContent-Type: application/json\r\n";
/// A masked text frame that is no message, and so draws an answer.
const NONSENSE: [u8; 7] = [0x81, 0x81, 0, 0, 0, 0, b'?'];

#[derive(Clone)]
pub(super) enum Attacker {
    PasswordGuesser,
    /// It sends most of a head, or of a body, and then a byte now and then.
    Slowloris,
    /// It opens a WebSocket, provokes answers and reads none.
    SlowReader(Arc<Device>),
}

impl Attacker {
    /// Comes back whenever it is thrown out. `admitted` counts the times that it got in.
    pub(super) async fn run(self, master: SocketAddr, n: u32, admitted: Arc<AtomicU64>) {
        loop {
            if !matches!(self, Self::PasswordGuesser) {
                sleep(Duration::from_millis(fastrand::u64(..4000))).await;
            }
            if self.connect_once(master, n, &admitted).await.is_err() {
                sleep(Duration::from_millis(100)).await;
            }
        }
    }

    async fn connect_once(
        &self,
        master: SocketAddr,
        n: u32,
        admitted: &AtomicU64,
    ) -> io::Result<()> {
        let host = if matches!(self, Self::PasswordGuesser) {
            fastrand::u32(..1 << 20)
        } else {
            n / PER_ADDRESS
        };
        let socket = TcpSocket::new_v4()?;
        socket.set_recv_buffer_size(2048)?;
        socket.set_send_buffer_size(16 << 10)?;
        socket.bind((Ipv4Addr::from_bits(0x7f20_0000 | host), 0).into())?;
        let mut stream = socket.connect(master).await?;
        let request = match self {
            Self::PasswordGuesser => {
                let body =
                    format!(r#"{{"email":"u{host}@example.com","password":"a wrong guess"}}"#);
                format!("{LOGIN}Content-Length: {}\r\n\r\n{body}", body.len())
            }
            Self::Slowloris if n.is_multiple_of(2) => format!("{LOGIN}X: {:15000}", 'x'),
            Self::Slowloris => format!("{LOGIN}Content-Length: 16000\r\n\r\n{:15000}", '{'),
            Self::SlowReader(device) => device.socket_request(),
        };
        stream.write_all(request.as_bytes()).await?;
        let is_in = match self {
            Self::PasswordGuesser => status(&mut stream).await.map(|_| true)?,
            Self::Slowloris => true,
            Self::SlowReader(_) => status(&mut stream).await? == *b"101",
        };
        admitted.fetch_add(is_in.into(), Ordering::Relaxed);
        let drip = match self {
            Self::Slowloris => b" ".to_vec(),
            Self::SlowReader(_) if is_in => NONSENSE.repeat(20),
            _ => return Ok(()),
        };
        loop {
            stream.write_all(&drip).await?;
            sleep(Duration::from_secs(3)).await;
        }
    }
}

async fn status(stream: &mut TcpStream) -> io::Result<[u8; 3]> {
    let mut start = [0; 12];
    stream.read_exact(&mut start).await?;
    Ok([start[9], start[10], start[11]])
}
