//! Programs that never close their connections, or never read them.

use std::time::Instant;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;

use crate::process::Process;
use crate::programs::{dial, tcp_echo, tcp_echoes};
use crate::site::Site;
use crate::soon;

const CALLS: usize = 1100;

/// A service that greets each caller. If it `leaks`, it then keeps the connection for ever.
pub(crate) async fn greeter(leaks: bool) -> u16 {
    wavry_service::allow_open_files();
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    // Small segments keep the sender's buffer small too, so that it fills soon.
    socket2::SockRef::from(&socket).set_tcp_mss(536).unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (port, listener) = (socket.local_addr().unwrap().port(), socket.listen(1024).unwrap());
    tokio::spawn(async move {
        let mut kept = Vec::new();
        while let Ok((mut tcp, _)) = listener.accept().await {
            let _ = tcp.write_u8(b'!').await;
            kept.extend(leaks.then_some(tcp));
        }
    });
    port
}

async fn greeted(port: u16) -> TcpStream {
    let mut tcp = dial(port).await;
    assert_eq!(soon(tcp.read_u8()).await.unwrap(), b'!');
    tcp
}

/// Makes more calls than a tunnel carries at once, to each port in turn. The callers of the first
/// `leaking` ports never close, and are returned.
pub(crate) async fn call_often(ports: &[u16], leaking: usize) -> Vec<TcpStream> {
    let (mut turns, mut kept) = (ports.iter().enumerate().cycle(), Vec::new());
    for _ in 0..CALLS / 50 {
        let calls = turns.by_ref().take(50).map(|(index, &port)| async move {
            Some(greeted(port).await).filter(|_| index < leaking)
        });
        kept.extend(calls.collect::<JoinSet<_>>().join_all().await.into_iter().flatten());
    }
    kept
}

/// A tunnel to some greeters, and to a service that is well.
struct Tunnel {
    /// The greeters' local ports, and the first one's at the host.
    greeters: Vec<u16>,
    first: u16,
    well: (u16, TcpListener),
    ends: [Process; 2],
    _site: Site,
}

impl Tunnel {
    async fn start(leaks: &[bool]) -> Self {
        let (site, well) = (Site::start().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
        let mut ports = vec![well.local_addr().unwrap().port()];
        for &leaks in leaks {
            ports.push(greeter(leaks).await);
        }
        let flags =
            |local| ports.iter().map(|it| format!(" --tcp {local}{it}")).collect::<String>();
        let host = site.host(&flags("")).await;
        let (mut client, mut locals) = (site.connect(&flags("0:")), Vec::new());
        for _ in &ports {
            locals.push(client.event("listening").await["local"].as_u64().unwrap() as u16);
        }
        let well = (locals.remove(0), well);
        Self { greeters: locals, first: ports[1], well, ends: [client, host], _site: site }
    }

    /// A caller of the service that is well, who has asked and half-closed, and the service's end.
    async fn question(&self) -> (TcpStream, TcpStream) {
        let (mut near, mut asked) = (dial(self.well.0).await, Vec::new());
        near.write_all(b"question").await.unwrap();
        near.shutdown().await.unwrap();
        let (mut far, _) = soon(self.well.1.accept()).await.unwrap();
        soon(far.read_to_end(&mut asked)).await.unwrap();
        assert_eq!(asked, b"question");
        (near, far)
    }

    async fn both_say(&self, words: &[&str]) {
        for end in &self.ends {
            let line = end.says(words[0]).await;
            assert!(words.iter().all(|words| line.contains(words)), "{line}");
        }
    }
}

async fn answer((mut near, mut far): (TcpStream, TcpStream)) {
    far.write_u8(42).await.unwrap();
    assert_eq!(soon(near.read_u8()).await.unwrap(), 42);
}

#[tokio::test]
async fn a_service_that_never_closes_spares_other_ports_and_their_half_closed_connections() {
    let tunnel = Tunnel::start(&[true]).await;
    let (patient, began) = (tunnel.question().await, Instant::now());
    call_often(&tunnel.greeters, 0).await;
    eprintln!("{CALLS} calls took {:?}", began.elapsed());
    answer(tunnel.question().await).await;
    answer(patient).await;
    tunnel.both_say(&["limit of 1024 TCP connections", &format!("port {}", tunnel.first)]).await;
}

#[tokio::test]
async fn several_services_and_callers_may_leak_at_once() {
    let tunnel = Tunnel::start(&[false, false, true, true]).await;
    let patient = tunnel.question().await;
    let _kept = call_often(&tunnel.greeters, 2).await;
    answer(tunnel.question().await).await;
    answer(patient).await;
    tunnel.both_say(&["limit of 1024 TCP connections"]).await;
}

#[tokio::test]
async fn open_connections_are_never_reset_and_callers_past_the_limit_wait_their_turn() {
    wavry_service::allow_open_files();
    let site = Site::start().await;
    let (busy, other) = (tcp_echo("127.0.0.1", 0).await, tcp_echo("127.0.0.1", 0).await);
    let _host = site.host(&format!("--tcp {busy},{other}")).await;
    let mut client = site.connect(&format!("--tcp 0:{busy},0:{other}"));
    let ([busy, other], mut open) = (client.ports().await, Vec::new());
    for _ in 0..CALLS {
        let mut tcp = dial(busy).await;
        tcp.write_all(b"12").await.unwrap();
        open.push(tcp);
    }
    for tcp in &mut open[..1024] {
        soon(tcp.read_u8()).await.unwrap();
    }
    client.says("limit of 1024 TCP connections").await;
    tcp_echoes(&mut dial(other).await, 100).await;
    for mut tcp in open {
        soon(tcp.read_u8()).await.unwrap();
    }
}

#[tokio::test]
async fn a_service_that_never_accepts_spares_other_ports() {
    wavry_service::allow_open_files();
    let (site, socket) = (Site::start().await, TcpSocket::new_v4().unwrap());
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (hung, _listener) = (socket.local_addr().unwrap().port(), socket.listen(1).unwrap());
    let other = tcp_echo("127.0.0.1", 0).await;
    let _host = site.host(&format!("--tcp {hung},{other}")).await;
    let mut client = site.connect(&format!("--tcp 0:{hung},0:{other}"));
    let [hung, other] = client.ports().await;
    // The last of these is accepted only once the tunnel has had more than QUIC has streams.
    for _ in 0..2600 {
        soon(dial(hung)).await;
    }
    tcp_echoes(&mut dial(other).await, 100).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_leak_does_not_use_up_either_ends_files() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    for end in 0..2 {
        // Only the end whose program keeps the connection has a reason to.
        let (tunnel, mut kept) = (Tunnel::start(&[end == 1]).await, Vec::new());
        let limit = Rlimit { current: Some(128), maximum: Some(128) };
        prlimit(Some(Pid::from_child(&tunnel.ends[end].child)), Resource::Nofile, limit).unwrap();
        let patient = tunnel.question().await;
        for _ in 0..200 {
            let tcp = greeted(tunnel.greeters[0]).await;
            kept.extend((end == 0).then_some(tcp));
        }
        answer(tunnel.question().await).await;
        answer(patient).await;
        tunnel.both_say(&["limit on open files", &format!("port {}", tunnel.first)]).await;
    }
}

#[tokio::test]
#[ignore = "needs time to move over 128 MiB"]
async fn a_service_that_never_reads_does_not_hold_the_window_that_all_ports_share() {
    let (tunnel, began) = (Tunnel::start(&[true]).await, Instant::now());
    for _ in 0..70 {
        let mut tcp = greeted(tunnel.greeters[0]).await;
        tokio::spawn(async move { while tcp.write_all(&[0; 1 << 16]).await.is_ok() {} });
    }
    tunnel.both_say(&["48 TCP connections that are not being read"]).await;
    eprintln!("the limit was named after {:?}", began.elapsed());
    answer(tunnel.question().await).await;
}
