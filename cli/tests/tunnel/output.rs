//! What the two commands print, and where.

use std::fs::File;
use std::os::fd::FromRawFd;
use std::process::Stdio;
use std::ptr::null_mut;

use rustix::process::Signal;
use rustix::termios::{Winsize, tcsetwinsize};

use crate::process::{Lines, Process};
use crate::programs::{echoes, quiet_port, udp_echo, udp_source};
use crate::site::Site;
use crate::until;

/// The end that a terminal emulator holds, and the one that a program writes to.
#[expect(unsafe_code, reason = "the standard library cannot open a pseudo-terminal")]
pub(crate) fn terminal(columns: u16) -> (File, File) {
    let (mut outer, mut inner) = (0, 0);
    // SAFETY: the first two pointers are valid and the rest may be null. On success, nothing else
    // owns the two descriptors.
    let ends = unsafe {
        assert_eq!(libc::openpty(&mut outer, &mut inner, null_mut(), null_mut(), null_mut()), 0);
        [outer, inner].map(|end| File::from_raw_fd(end))
    };
    // Copies are closed on exec, so that other tests' processes do not hold the terminal open.
    let [outer, inner] = ends.map(|end| end.try_clone().unwrap());
    tcsetwinsize(&outer, Winsize { ws_row: 24, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 })
        .unwrap();
    (outer, inner)
}

#[tokio::test]
async fn a_terminal_gets_one_live_line_that_fits_it() {
    let site = Site::start().await;
    let on_terminal = |device, line, columns| {
        let (outer, inner) = terminal(columns);
        let mut command = site.command(device, line);
        let process = Process::start_as_is(command.stdout(Stdio::piped()).stderr(inner));
        (process, Lines::gather(outer, b'\r'))
    };
    let (host, wide) = on_terminal("desk", "host --name desk --udp 9 --relay-only", 100);
    assert_eq!(host.prints("wavry connect").await, "    wavry connect desk");
    wide.line_with("\x1b[Kwaiting for clients").await;
    let (mut client, narrow) = on_terminal("laptop", "connect desk --udp 0:9", 20);
    client.prints("UDP 127.0.0.1:").await;

    let line = wide.line_with("\x1b[K1 client: relayed, ").await;
    assert!(line.contains("% loss, up ") && line.ends_with("bit/s"), "{line}");
    let live = || -> Vec<_> {
        let text = narrow.text();
        text.lines().filter_map(|line| line.strip_prefix("\x1b[Krelayed")).map(str::len).collect()
    };
    until(async || live().len() >= 2).await;
    assert!(live().iter().all(|len| "relayed".len() + len == 19), "{}", narrow.text());

    client.stop(Signal::INT).await;
    narrow.line_with("\x1b[Kdesk: ended").await;
}

#[tokio::test]
async fn scripts_get_events_and_logs_get_plain_lines() {
    let (site, port) = (Site::start().await, quiet_port());
    let mut host = site.host(&format!("--udp {port} --tcp {port} --relay-only")).await;
    let mut client = site.connect("");
    for protocol in ["udp", "tcp"] {
        let event = client.event("listening").await;
        assert!(event["protocol"] == protocol && event["local"] == port && event["remote"] == port);
    }
    let (near, far) = (client.event("connected").await, host.event("connected").await);
    assert!(near["peer"] == "ada" && near["session_id"] == far["session_id"]);
    for process in [&mut client, &mut host] {
        let status = process.event("status").await;
        assert!(status["path"] == "relayed" && status["at_cap"] == false, "{status}");
        assert_eq!(status["transport"], "udp");
        for figure in ["loss", "sent_kbps", "received_kbps", "max_unsplit"] {
            assert!(status[figure].is_number(), "{status}");
        }
        process.says(": connected, relayed").await;
    }
    client.stop(Signal::TERM).await;
    client.event("ended").await;
    assert_eq!(host.event("ended").await["reason"], "the session was closed");
    assert_eq!([&host, &client].map(|it| it.times_said("\x1b")), [0, 0]);
}

#[tokio::test]
async fn a_host_goes_on_when_nobody_reads_its_output() {
    let (site, port) = (Site::start().await, udp_echo("127.0.0.1", 0).await);
    let closed = || std::io::pipe().unwrap().1;
    let mut command = site.command("desk", "host --json");
    command.env("WAVRY_NAME", "desk").env("WAVRY_UDP", format!("9,{port}")).env("WAVRY_PAD", "1");
    let mut host = Process::start_as_is(command.stdout(closed()).stderr(closed()));
    let laptop = site.client("laptop");
    until(async || laptop.connect("desk").await.is_ok()).await;
    let mut client = site.connect(&format!("--udp 0:{port}"));
    let [local] = client.ports().await;
    client.event("status").await;
    echoes(&udp_source(local).await, b"hello").await;
    host.stop(Signal::TERM).await;
}

#[tokio::test]
async fn a_closed_terminal_ends_the_session_properly_except_under_nohup() {
    let (site, port) = (Site::start().await, udp_echo("127.0.0.1", 0).await);
    // The tests may themselves be running under `nohup`.
    let with = |handling: &str, device: &str, line: &str| {
        let mut command = std::process::Command::new("env");
        command.env_clear().env("WAVRY_HOME", site.home(device).path());
        command.arg(format!("--{handling}-signal=HUP")).arg(env!("CARGO_BIN_EXE_wavry"));
        Process::start(command.args(line.split(' ')))
    };
    let mut host = with("ignore", "desk", &format!("host --name desk --json --udp {port}"));
    host.event("hosting").await;
    host.signal(Signal::HUP);
    let mut client = with("default", "laptop", &format!("connect desk --json --udp 0:{port}"));
    let [local] = client.ports().await;
    echoes(&udp_source(local).await, b"hello").await;
    client.stop(Signal::HUP).await;
    assert_eq!(host.event("ended").await["reason"], "the session was closed");
}
