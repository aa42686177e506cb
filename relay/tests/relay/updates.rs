//! A copy of the relay's binary, updating itself from a server on loopback.

use std::collections::HashMap;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Mutex};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::deployment::{Deployment, get_through};
use crate::peer::config;
use crate::process::{RelayProcess, command, lasting_address, wait_for};
use crate::status::{printed, status_says};
use crate::systemd::Notices;

const BUILT: &str = env!("CARGO_BIN_EXE_wavry-relay");
const RUNNING: &str = env!("CARGO_PKG_VERSION");

/// Whole HTTP answers by path, and the paths that were asked for.
#[derive(Default)]
struct Site {
    answers: HashMap<&'static str, Arc<Vec<u8>>>,
    requests: Vec<String>,
}

/// A release key, a server, and an installed copy of the relay.
struct Publisher {
    folder: TempDir,
    key: String,
    address: SocketAddr,
    site: Arc<Mutex<Site>>,
    inode: u64,
}

impl Publisher {
    fn new() -> Self {
        // The system's temporary folder may forbid running what is in it.
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let key = printed(command().args(["release", "keygen"]).arg(folder.path().join("key")));
        // Were this process to write it, another test's fork could hold it open and so unrunnable.
        let binary = folder.path().join("wavry-relay");
        printed(Command::new("cp").arg(BUILT).arg(&binary));
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, site) = (listener.local_addr().unwrap(), Arc::<Mutex<Site>>::default());
        let served = site.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let head: String = lines.take_while(|line| !line.is_empty()).collect();
                let (path, mut site) =
                    (head.split(' ').nth(1).unwrap_or(""), served.lock().unwrap());
                site.requests.push(path.to_owned());
                let answer = site.answers.get(path).cloned();
                drop(site);
                let _ =
                    stream.write_all(answer.as_deref().map_or(b"HTTP/1.0 404 No\r\n\r\n", |it| it));
            }
        });
        let inode = binary.metadata().unwrap().ino();
        Self { folder, key: key.trim().to_owned(), address, site, inode }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn settings(&self) -> String {
        let Self { address, key, .. } = self;
        format!(
            "update_url = 'http://{address}/latest.json'\nrelease_key = '{key}'\n\
             update_interval_secs = 1\ndrain_secs = 1\n"
        )
    }

    fn relay(&self, more: &str) -> RelayProcess {
        let mut relay = RelayProcess::prepare(&config(&(self.settings() + more)));
        relay.run_from(&self.path("wavry-relay"));
        relay.started()
    }

    async fn deployment(&self, more: &str) -> Deployment {
        let mut deployment = Deployment::prepare(|_| {}).await;
        deployment.relay.run_from(&self.path("wavry-relay"));
        deployment.with_relay(&(self.settings() + more))
    }

    fn sign(&self, binary: &[u8], version: &str, flags: &[&str]) -> String {
        fs::write(self.path("release"), binary).unwrap();
        let sign = ["release", "sign", "release", "--key", "key", "--version", version];
        printed(command().current_dir(&self.folder).args(sign).args(flags))
    }

    /// Serves `binary` behind a redirect, claiming that it has `length` bytes.
    fn serve(&self, manifest: &str, binary: &[u8], length: usize) {
        let head = format!("HTTP/1.0 200 OK\r\ncontent-length: {length}\r\n\r\n");
        let answers = [
            ("/latest.json", format!("HTTP/1.0 200 OK\r\n\r\n{manifest}").into_bytes()),
            ("/release", b"HTTP/1.0 302 Found\r\nlocation: /mirror\r\n\r\n".to_vec()),
            ("/mirror", [head.as_bytes(), binary].concat()),
        ];
        self.site.lock().unwrap().answers = answers.map(|(path, it)| (path, Arc::new(it))).into();
    }

    fn publish(&self, binary: &[u8], version: &str, flags: &[&str]) {
        self.serve(&self.sign(binary, version, flags), binary, binary.len());
    }

    fn requests(&self, path: &str) -> usize {
        self.site.lock().unwrap().requests.iter().filter(|asked| *asked == path).count()
    }

    fn assert_untouched(&self) {
        assert_eq!(self.path("wavry-relay").metadata().unwrap().ino(), self.inode);
    }

    /// The relay says why, and has neither stopped nor changed.
    #[track_caller]
    fn assert_refused(&self, relay: &RelayProcess, cause: &str) {
        relay.logs(cause);
        status_says(relay, cause);
        assert!(!relay.log().contains("draining") && relay.get("/readyz").0 == 200);
        self.assert_untouched();
    }
}

/// A release that passes for `version` and takes any settings, then does `serve`.
fn script(version: &str, serve: &str) -> Vec<u8> {
    let cases = format!("--version) echo wavry-relay {version};; *check) ;; *) {serve};;");
    format!("#!/bin/sh\ncase \"$*\" in {cases} esac\n").into_bytes()
}

/// The real binary, with a later version written over its own.
fn newer_binary() -> (Vec<u8>, String) {
    let (mut binary, version) = (fs::read(BUILT).unwrap(), format!("9{}", &RUNNING[1..]));
    let first = RUNNING.as_bytes()[0];
    for at in 0..binary.len() {
        if binary[at] == first && binary[at..].starts_with(RUNNING.as_bytes()) {
            binary[at] = b'9';
        }
    }
    (binary, version)
}

/// Waits until the relay has started `count` times, trials included, and follows its metrics.
fn started(relay: &mut RelayProcess, count: usize) {
    relay.metrics = Some(wait_for("the relay to start again", || {
        let log = relay.log();
        let mut starts =
            log.lines().filter_map(|line| line.split_once("metrics listening address="));
        starts.nth(count - 1)?.1.parse().ok()
    }));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_update_under_a_stream_keeps_the_process_and_the_stream_comes_back() {
    let (publisher, (binary, version)) = (Publisher::new(), newer_binary());
    let mut deployment = publisher.deployment("").await;
    let (client, host) = deployment.connect().await;
    get_through(&client, &host).await;
    publisher.publish(&binary, &version, &[]);
    deployment.relay.logs("draining");
    started(&mut deployment.relay, 3);
    get_through(&client, &host).await;
    get_through(&host, &client).await;

    let text = status_says(&deployment.relay, &format!("the latest release is {version}"));
    assert!(!text.contains("No update"), "{text}");
    // An optimised build copies this version from its instructions, where `newer_binary` misses it.
    assert!(text.contains(&format!("version     {version}")) || !cfg!(debug_assertions), "{text}");
    let running = deployment.relay.proc_folder().join("exe");
    assert!(fs::read(running).unwrap() == binary);
    assert!(fs::read(publisher.path("wavry-relay")).unwrap() == binary);
    assert_eq!(publisher.path("wavry-relay.previous").metadata().unwrap().ino(), publisher.inode);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_release_that_crashes_gives_the_stream_back_to_the_old_binary() {
    let publisher = Publisher::new();
    let mut deployment = publisher.deployment("").await;
    let (client, host) = deployment.connect().await;
    get_through(&client, &host).await;
    publisher.publish(&script("9.0.0", "exit 3"), "9.0.0", &[]);
    started(&mut deployment.relay, 2);
    status_says(&deployment.relay, "did not become ready: it ended with exit status: 3");
    get_through(&client, &host).await;
    publisher.assert_untouched();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_release_that_serves_but_cannot_register_is_not_ready() {
    let (publisher, away) = (Publisher::new(), lasting_address());
    let deployment = publisher.deployment("update_ready_secs = 3").await;
    status_says(&deployment.relay, ", linked");
    let lost = format!("'{BUILT}' \"$@\" --master http://{away}");
    publisher.publish(&script("9.0.0", &lost), "9.0.0", &[]);
    deployment.relay.logs("did not become ready: it was killed after 3 s");
    wait_for("the old binary to register again", || {
        (deployment.relay.log().matches("registered with the master").count() == 2).then_some(())
    });
    publisher.assert_untouched();
}

#[test]
fn a_release_that_never_becomes_ready_is_tried_once_even_across_a_restart() {
    let publisher = Publisher::new();
    let mut relay = publisher.relay("update_ready_secs = 2");
    publisher.publish(&script("9.0.0", "exec /bin/sleep 600"), "9.0.0", &[]);
    started(&mut relay, 2);
    status_says(&relay, "after 9.0.0, since it did not become ready: it was killed after 2 s");
    relay.start();
    publisher.assert_refused(&relay, "waiting for a release after 9.0.0");
    assert_eq!(publisher.requests("/mirror"), 1);

    publisher.publish(&script("9.0.1", "exit 0"), "9.0.1", &[]);
    started(&mut relay, 2);
    status_says(&relay, "after 9.0.1, since it did not become ready");
    publisher.assert_untouched();
    assert!(!publisher.path("wavry-relay.new").exists());
}

#[test]
fn a_stop_during_a_trial_is_obeyed() {
    let publisher = Publisher::new();
    let mut relay = publisher.relay("update_ready_secs = 600");
    publisher.publish(&script("9.0.0", "echo hanging >&2; exec /bin/sleep 600"), "9.0.0", &[]);
    relay.logs("hanging");
    relay.signal(Signal::TERM);
    assert!(relay.exit_status().success());
    publisher.assert_untouched();
}

#[test]
fn a_tampered_cut_or_overlong_download_is_never_run() {
    let (publisher, good) = (Publisher::new(), script("9.0.0", "exit 0"));
    let (relay, manifest) = (publisher.relay(""), publisher.sign(&good, "9.0.0", &[]));
    let mut tampered = b"#!/bin/sh\n: > ran\n".to_vec();
    tampered.resize(good.len(), b'\n');
    let long = [&tampered[..], b"\n"].concat();
    for (binary, length, cause) in [
        (&tampered[..], good.len(), "SHA-256 is not the manifest's"),
        (&tampered[..20], good.len(), "cut short after"),
        (&tampered[..20], 20, "cut short at 20"),
        (&long[..], long.len(), "it is longer than"),
    ] {
        publisher.serve(&manifest, binary, length);
        publisher.assert_refused(&relay, cause);
    }
    assert!(!relay.folder.path().join("ran").exists());
}

#[test]
fn a_manifest_that_is_forged_older_or_for_others_leads_to_no_download() {
    let (publisher, binary) = (Publisher::new(), script("9.0.0", "exit 0"));
    let relay = publisher.relay("");
    let sign = |version, flags| publisher.sign(&binary, version, flags);
    for (manifest, cause) in [
        (Publisher::new().sign(&binary, "9.0.0", &[]), "signature is not the release key's"),
        (sign("0.0.1", &[]), "never downgrades"),
        (sign("9.0.0", &["--target", "vax-vms"]), "the release is for \"vax-vms\""),
        ("<html>".into(), "the manifest cannot be read"),
        (" ".repeat(70_000), "longer than 65536 bytes"),
        (sign("9.0.0", &["--min-supported", "8.0.0"]), "only 8.0.0 or later can install"),
    ] {
        publisher.serve(&manifest, &binary, binary.len());
        publisher.assert_refused(&relay, cause);
    }
    status_says(&relay, "older than its publisher's min_supported");
    assert_eq!(publisher.requests("/release"), 0);
}

#[test]
fn a_binary_of_another_version_or_that_refuses_the_settings_disturbs_nothing() {
    let publisher = Publisher::new();
    let relay = publisher.relay("");
    publisher.publish(&script("0.0.1", "exit 0"), "9.0.0", &[]);
    publisher.assert_refused(&relay, "calls itself \"wavry-relay 0.0.1\"");
    let fussy =
        b"#!/bin/sh\n[ $1 = --version ] && echo wavry-relay 9.0.0 || { echo no >&2; exit 1; }";
    publisher.publish(fussy, "9.0.0", &[]);
    publisher.assert_refused(&relay, "it refuses the settings: it ended with exit status: 1 no");
}

#[test]
fn updates_need_a_key_and_a_safe_url() {
    let folder = TempDir::new().unwrap();
    for (url, cause) in
        [("https://releases.example", "need both"), ("http://192.0.2.1", "https://")]
    {
        fs::write(folder.path().join("relay.toml"), config(&format!("update_url = '{url}'")))
            .unwrap();
        let check =
            command().current_dir(&folder).args(["check", "--config", "relay.toml"]).output();
        assert!(String::from_utf8_lossy(&check.unwrap().stderr).contains(cause));
    }
}

#[test]
fn a_release_key_is_private_and_never_overwritten() {
    let (folder, mut keygen) = (TempDir::new().unwrap(), command());
    let path = folder.path().join("key");
    assert!(printed(keygen.args(["release", "keygen"]).arg(&path)).starts_with("k4.public."));
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let saved = fs::read(&path).unwrap();
    assert!(!keygen.output().unwrap().status.success());
    assert_eq!(fs::read(&path).unwrap(), saved);
}

#[test]
fn a_newer_binary_installed_by_hand_is_not_overwritten() {
    let mut publisher = Publisher::new();
    let relay = publisher.relay("");
    fs::write(publisher.path("script"), script("9.0.0", "exit")).unwrap();
    printed(
        Command::new("install").arg(publisher.path("script")).arg(publisher.path("wavry-relay")),
    );
    publisher.inode = publisher.path("wavry-relay").metadata().unwrap().ino();
    publisher.publish(&script("8.0.0", "exit"), "8.0.0", &[]);
    publisher.assert_refused(&relay, "9.0.0 is installed already");
}

#[test]
fn the_watchdog_is_fed_through_a_trial_which_cannot_speak_to_systemd() {
    let publisher = Publisher::new();
    let settings = publisher.settings() + "update_ready_secs = 600";
    let mut relay = RelayProcess::prepare(&config(&settings));
    relay.run_from(&publisher.path("wavry-relay"));
    let (mut relay, notices) = Notices::start(relay);
    let trial = "echo \"socket=[$NOTIFY_SOCKET$WATCHDOG_USEC]\" >&2; exec /bin/sleep 600";
    publisher.publish(&script("9.0.0", trial), "9.0.0", &[]);
    let said = relay.logs("socket=[");
    notices.hears("STATUS=Updating to 9.0.0", 1);
    notices.is_fed();
    assert_eq!(notices.count("STOPPING"), 0);
    relay.signal(Signal::TERM);
    assert!(relay.exit_status().success());
    assert!(said.contains("socket=[]"), "{said}");
}

#[test]
fn a_new_release_goes_on_reporting_to_systemd() {
    let (publisher, (binary, version)) = (Publisher::new(), newer_binary());
    let mut relay = RelayProcess::prepare(&config(&publisher.settings()));
    relay.run_from(&publisher.path("wavry-relay"));
    let (_relay, notices) = Notices::start(relay);
    publisher.publish(&binary, &version, &[]);
    notices.hears("READY=1", 2);
    notices.is_fed();
    assert_eq!(notices.count("STOPPING"), 0);
}

#[test]
fn the_first_format_of_the_history_still_holds_a_release_back() {
    let publisher = Publisher::new();
    let mut relay = publisher.relay("");
    relay.kill();
    relay.write("data/update.json", include_str!("../../../compat/1/relay/update.json"));
    publisher.publish(&script("9.0.0", "exit 0"), "9.0.0", &[]);
    relay.start();
    publisher.assert_refused(&relay, "waiting for a release after 9.0.0");
}
