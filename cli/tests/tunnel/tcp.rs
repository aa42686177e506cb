//! TCP connections through the tunnel.

use std::io::ErrorKind;

use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::process::Process;
use crate::programs::{assert_reset, dial, fill, quiet_port, tcp_echo, tcp_echoes};
use crate::site::Site;
use crate::{noise, soon};

struct Tunnel {
    program: TcpListener,
    local: u16,
    host: Process,
    _rest: (Process, Site),
}

impl Tunnel {
    async fn start() -> Self {
        let (site, program) =
            (Site::start().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
        let (local, host, client) = site.tunnel("tcp", program.local_addr().unwrap().port()).await;
        Self { program, local, host, _rest: (client, site) }
    }

    /// The two ends of a new connection. The host's comes first if `flip`.
    async fn pair(&self, flip: bool) -> (TcpStream, TcpStream) {
        let near = dial(self.local).await;
        let (far, _) = soon(self.program.accept()).await.unwrap();
        if flip { (far, near) } else { (near, far) }
    }
}

async fn rest_of(tcp: &mut TcpStream) -> Result<Vec<u8>, ErrorKind> {
    let mut all = Vec::new();
    soon(tcp.read_to_end(&mut all)).await.map(|_| all).map_err(|error| error.kind())
}

#[tokio::test]
async fn either_side_can_finish_sending_and_go_on_receiving() {
    let tunnel = Tunnel::start().await;
    for flip in [false, true] {
        let ((mut first, mut second), answer) = (tunnel.pair(flip).await, noise(1 << 20));
        first.write_all(b"question").await.unwrap();
        first.shutdown().await.unwrap();
        assert_eq!(rest_of(&mut second).await.unwrap(), b"question");
        let answering = async {
            second.write_all(&answer).await.unwrap();
            drop(second);
        };
        assert!(tokio::join!(answering, rest_of(&mut first)).1.unwrap() == answer);
    }
}

#[tokio::test]
async fn a_reader_that_stops_holds_back_its_writer_and_nobody_else() {
    let tunnel = Tunnel::start().await;
    let (mut writer, mut reader) = tunnel.pair(false).await;
    let written = fill(&mut writer).await;
    let (mut near, mut far) = tunnel.pair(false).await;
    near.write_all(b"!").await.unwrap();
    assert_eq!(soon(far.read_u8()).await.unwrap(), b'!');
    drop(writer);
    assert_eq!(rest_of(&mut reader).await.unwrap().len(), written);
}

#[tokio::test]
async fn a_reset_or_a_stopped_host_is_not_taken_for_a_clean_end() {
    let mut tunnel = Tunnel::start().await;
    for flip in [false, true] {
        let (rude, mut other) = tunnel.pair(flip).await;
        rude.set_zero_linger().unwrap();
        drop(rude);
        assert_eq!(rest_of(&mut other).await, Err(ErrorKind::ConnectionReset));
    }
    let (mut near, mut far) = tunnel.pair(false).await;
    near.write_all(b"!").await.unwrap();
    soon(far.read_u8()).await.unwrap();
    tunnel.host.stop(Signal::TERM).await;
    for end in [&mut near, &mut far] {
        assert_eq!(rest_of(end).await, Err(ErrorKind::ConnectionReset));
    }
}

#[tokio::test]
async fn writing_to_a_program_that_has_closed_fails() {
    let tunnel = Tunnel::start().await;
    let (mut near, far) = tunnel.pair(false).await;
    drop(far);
    assert_eq!(rest_of(&mut near).await.unwrap(), b"");
    soon(async { while near.write_all(&[0; 4096]).await.is_ok() {} }).await;
}

#[tokio::test]
async fn the_client_says_when_nothing_listens_at_the_host() {
    let (site, port) = (Site::start().await, quiet_port());
    let (local, _host, client) = site.tunnel("tcp", port).await;
    assert_reset(local).await;
    client.says(&format!("nothing listens on TCP port {port}")).await;
    tcp_echo("127.0.0.1", port).await;
    tcp_echoes(&mut dial(local).await, 1 << 20).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn both_ends_outlast_running_out_of_descriptors() {
    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

    use crate::programs::{echoes, udp_echo, udp_source};

    let (site, port) = (Site::start().await, quiet_port());
    tokio::join!(tcp_echo("127.0.0.1", port), udp_echo("127.0.0.1", port));
    let host = site.host(&format!("--udp {port} --tcp {port}")).await;
    let mut client = site.connect(&format!("--udp 0:{port} --tcp 0:{port}"));
    let [udp, tcp] = client.ports().await;
    echoes(&udp_source(udp).await, b"before").await;
    let limit = |process: &Process, current| {
        let limit = Rlimit { current, ..getrlimit(Resource::Nofile) };
        prlimit(Some(Pid::from_child(&process.child)), Resource::Nofile, limit).unwrap();
    };

    limit(&host, Some(40));
    for number in 0..60 {
        let source = udp_source(udp).await;
        echoes(&source, &[number]).await;
    }
    limit(&host, Some(0));
    assert_reset(tcp).await;
    client.says("too many files").await;
    limit(&host, Some(200));

    limit(&client, Some(0));
    let mut waiting = dial(tcp).await;
    echoes(&udp_source(udp).await, b"meanwhile").await;
    limit(&client, Some(200));
    tcp_echoes(&mut waiting, 100).await;
}
