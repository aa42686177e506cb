//! This tree's programs beside the release's, which `.ci/released` builds.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;
use wavry_link::Link;
use wavry_service::files::{read_secret, write_private};

use self::Version::{New, Old};
use crate::leaks::{call_often, greeter};
use crate::process::Process;
use crate::programs::{dial, echoes, tcp_echo, tcp_echoes, udp_echo, udp_source};
use crate::sizes::stream_until;
use crate::until;

const PASSWORD: &str = "correct horse\n";

#[derive(Debug, Clone, Copy)]
enum Version {
    Old,
    New,
}

const PAIRS: [[Version; 2]; 4] = [[Old, Old], [Old, New], [New, Old], [New, New]];

impl Version {
    fn command(self, program: &str) -> Command {
        let folder: PathBuf = match self {
            Old => {
                std::env::var_os("WAVRY_RELEASED").expect("WAVRY_RELEASED names a folder").into()
            }
            New => Path::new(env!("CARGO_BIN_EXE_wavry")).with_file_name(""),
        };
        let mut command = Command::new(folder.join(program));
        command.env_clear();
        command
    }
}

/// A master and a relay, and the folders of Ada's desk and laptop and of Bob.
struct Deployment {
    servers: Vec<Process>,
    folder: TempDir,
    address: SocketAddr,
    database_url: Option<String>,
}

impl Deployment {
    /// The devices are set up by the release's command.
    async fn start([master, relay]: [Version; 2], database_url: Option<String>) -> Self {
        static NEXT: AtomicU8 = AtomicU8::new(1);
        // An address of its own stays free while its servers are replaced.
        let [.., high, low] = std::process::id().to_be_bytes();
        let address =
            ([127, high | 0x80, low, NEXT.fetch_add(1, Ordering::Relaxed)], 17_443).into();
        let folder = TempDir::new().unwrap();
        let mut new = Self { servers: Vec::new(), folder, address, database_url };
        new.serve([master, relay]).await;
        for user in ["ada", "bob"] {
            let line = format!("register {} --username {user}", new.account(user));
            new.does(Old, user, &line).await;
        }
        for (device, user) in [("desk", "ada"), ("laptop", "ada"), ("bob", "bob")] {
            new.does(Old, device, &format!("login {}", new.account(user))).await;
        }
        new.does(Old, "desk", &format!("device approve {}", new.id_of("laptop"))).await;
        new
    }

    /// Starts the servers, in the place of any that run.
    async fn serve(&mut self, [master, relay]: [Version; 2]) {
        while let Some(mut server) = self.servers.pop() {
            server.signal(Signal::KILL);
            server.exit().await;
        }
        let (address, path) = (self.address, |name: &str| self.folder.path().join(name));
        let mut command = master.command("wavry-master");
        command.args(["--registration=open", "--metrics-listen=127.0.0.1:0"]);
        command.args(["auth", "leases", "shares"].map(|it| format!("--{it}-per-minute=1000")));
        command.arg(format!("--listen={address}")).arg("--data-dir").arg(path("master"));
        command.args(self.database_url.iter().map(|url| format!("--database-url={url}")));
        self.servers.push(Process::start(&mut command));
        let link = Link::new(format!("http://{address}").parse().unwrap()).unwrap();
        until(async || link.get("/v1/auth/deployment").send::<Value>().await.is_ok()).await;

        let request = link.post("/v1/admin/enrollments");
        let request = request.bearer(&read_secret(&path("master/admin.token")).unwrap());
        let token = request.send::<Value>().await.unwrap()["enroll_token"].take();
        write_private(&path("enroll.token"), token.as_str().unwrap().as_bytes()).unwrap();
        let mut command = relay.command("wavry-relay");
        command.args([format!("--master=http://{address}"), format!("--listen={address}")]);
        command.args(["--metrics-listen=127.0.0.1:0", "--data-dir"]).arg(path("relay"));
        let relay = Process::start(command.arg("--enroll-token-file").arg(path("enroll.token")));
        relay.says("registered").await;
        self.servers.push(relay);
    }

    fn account(&self, user: &str) -> String {
        format!("--master http://{} --email {user}@example.com --password-stdin", self.address)
    }

    fn id_of(&self, device: &str) -> wavry_client::DeviceId {
        wavry_client::Home::at(self.folder.path().join(device))
            .saved_device()
            .unwrap()
            .unwrap()
            .id()
    }

    fn command(&self, version: Version, device: &str, line: &str) -> Command {
        let mut command = version.command("wavry");
        command.env("WAVRY_HOME", self.folder.path().join(device)).args(line.split_whitespace());
        command
    }

    /// Runs a command that must succeed, with the password on its standard input.
    async fn does(&self, version: Version, device: &str, line: &str) -> String {
        let input = self.folder.path().join("password");
        std::fs::write(&input, PASSWORD).unwrap();
        let mut command = tokio::process::Command::from(self.command(version, device, line));
        let output = command.stdin(Stdio::from(std::fs::File::open(input).unwrap())).output();
        let output = crate::soon(output).await.unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{version:?} {line}: {said}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// Carries UDP and TCP from `device` to the desk, on the relay or off it.
    async fn stream(&self, [client, host]: [Version; 2], device: &str, relayed: bool) {
        eprintln!("{client:?} {device} to the {host:?} desk, relayed: {relayed}");
        let (udp, tcp) = (udp_echo("127.0.0.1", 0).await, tcp_echo("127.0.0.1", 0).await);
        let flags = if relayed { "--json --relay-only" } else { "--json" };
        let line = format!("host --name desk --udp {udp} --tcp {tcp} {flags}");
        let mut host = Process::start(&mut self.command(host, "desk", &line));
        host.event("hosting").await;
        let line = format!("connect ada/desk --udp 0:{udp} --tcp 0:{tcp} {flags}");
        let mut client = Process::start(&mut self.command(client, device, &line));
        let [udp, tcp] = client.ports().await;
        if !relayed {
            client.prints(r#""direct""#).await;
        }
        echoes(&udp_source(udp).await, &crate::noise(5000)).await;
        tcp_echoes(&mut dial(tcp).await, 100_000).await;
        client.stop(Signal::TERM).await;
        host.stop(Signal::TERM).await;
    }

    async fn assert_is_upgraded_whole(mut self) {
        self.stream([Old, Old], "laptop", true).await;
        self.does(Old, "laptop", "share desk bob").await;
        self.stream([Old, Old], "bob", true).await;
        let lists = async |it: &Self| {
            let lines = ["device list --json", "share --json", "account logins --json"];
            let mut lists = Vec::new();
            for line in lines {
                lists.push(it.does(Old, "laptop", line).await);
            }
            lists
        };
        let before = lists(&self).await;
        self.serve([New, New]).await;
        assert_eq!(lists(&self).await, before);
        // The release's pin of Bob's ring needs all of that ring.
        self.does(Old, "laptop", "share desk bob").await;
        self.stream([Old, New], "bob", true).await;
        self.stream([New, Old], "laptop", true).await;
    }
}

#[tokio::test]
#[ignore = "needs the release's programs in the folder WAVRY_RELEASED"]
async fn every_mix_of_old_and_new_streams() {
    for servers in PAIRS {
        eprintln!("master and relay: {servers:?}");
        let deployment = Deployment::start(servers, None).await;
        for peers in PAIRS {
            deployment.stream(peers, "laptop", true).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs the release's programs in the folder WAVRY_RELEASED"]
async fn old_and_new_peers_find_a_direct_path() {
    let deployment = Deployment::start([New, New], None).await;
    for peers in [[Old, New], [New, Old]] {
        deployment.stream(peers, "laptop", false).await;
    }
}

#[tokio::test]
#[ignore = "needs the release's programs in the folder WAVRY_RELEASED"]
async fn one_new_peer_is_enough_to_name_a_split_stream_and_to_survive_a_leak() {
    let deployment = Deployment::start([Old, Old], None).await;
    let (udp, tcp) = (udp_echo("127.0.0.1", 0).await, tcp_echo("127.0.0.1", 0).await);
    let leaking = greeter(true).await;
    for [client, host] in [[Old, New], [New, Old]] {
        let is_new_client = matches!(client, New);
        let line =
            format!("host --name desk --json --relay-only --udp {udp} --tcp {tcp},{leaking}");
        let mut host = Process::start(&mut deployment.command(host, "desk", &line));
        host.event("hosting").await;
        let line = format!("connect desk --json --udp 0:{udp} --tcp 0:{tcp},0:{leaking}");
        let mut client = Process::start(&mut deployment.command(client, "laptop", &line));
        let [udp, tcp, leaking] = client.ports().await;
        let new = if is_new_client { &client } else { &host };
        let (source, leaking) = (udp_source(udp).await, [leaking]);
        let split = stream_until(&source, 1408, new.says("at most 1407 bytes"));
        tokio::join!(split, call_often(&leaking, 0));
        tcp_echoes(&mut dial(tcp).await, 100).await;
        new.says("limit of 832 TCP connections").await;
        client.stop(Signal::TERM).await;
        host.stop(Signal::TERM).await;
    }
}

#[tokio::test]
#[ignore = "needs the release's programs in the folder WAVRY_RELEASED"]
async fn the_new_master_opens_a_folder_that_the_old_has_just_used() {
    Deployment::start([Old, Old], None).await.assert_is_upgraded_whole().await;
}

#[tokio::test]
#[ignore = "needs psql, WAVRY_TEST_POSTGRES, and the release's programs in the folder WAVRY_RELEASED"]
async fn the_new_master_opens_a_postgresql_database_that_the_old_has_just_used() {
    let server = std::env::var("WAVRY_TEST_POSTGRES").expect("WAVRY_TEST_POSTGRES names a server");
    let name = format!("wavry_mixed_{}", fastrand::u64(..));
    let mut psql = Command::new("psql");
    psql.args([format!("{server}/postgres"), "-qc".into(), format!("CREATE DATABASE {name}")]);
    assert!(psql.status().unwrap().success());
    let deployment = Deployment::start([Old, Old], Some(format!("{server}/{name}"))).await;
    deployment.assert_is_upgraded_whole().await;
}

#[tokio::test]
#[ignore = "needs the release's programs in the folder WAVRY_RELEASED"]
async fn each_command_works_in_an_account_that_the_other_has_changed() {
    for (master, [one, other]) in [(Old, [New, Old]), (New, [New, Old]), (New, [Old, New])] {
        let it = Deployment::start([master, New], None).await;
        for (user, device, by) in [("ada", "phone", "laptop"), ("bob", "tablet", "bob")] {
            it.does(one, device, &format!("login {}", it.account(user))).await;
            it.does(one, by, &format!("device approve {}", it.id_of(device))).await;
        }
        it.stream([one, other], "phone", true).await;
        it.does(one, "laptop", "share desk bob").await;
        it.stream([other, other], "tablet", true).await;
        it.does(other, "desk", "share desk bob --withdraw").await;
        it.does(other, "desk", "share desk bob").await;
        it.stream([one, one], "bob", true).await;

        it.does(one, "laptop", "share desk bob --withdraw").await;
        it.does(one, "laptop", &format!("device remove {}", it.id_of("phone"))).await;
        let list = it.does(other, "desk", "device list").await;
        assert!(list.contains(&it.id_of("laptop").to_string()));
        assert!(!list.contains(&it.id_of("phone").to_string()));
        it.stream([other, other], "laptop", true).await;
        it.does(one, "bob", "account delete bob --password-stdin").await;
    }
}
