//! Running `wavry-relay`, and watching it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use wavry_relay::Identity;

pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// An address that stays free while its server restarts: the IP is this test's alone, and the
/// system hands out no port this low.
pub(crate) fn lasting_address() -> SocketAddr {
    static NEXT: AtomicU8 = AtomicU8::new(1);
    let [.., high, low] = std::process::id().to_be_bytes();
    ([127, high | 0x80, low, NEXT.fetch_add(1, Ordering::Relaxed)], 17_444).into()
}

pub(crate) fn command() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_wavry-relay"));
    command.env_clear();
    command
}

pub(crate) struct RelayProcess {
    pub(crate) folder: TempDir,
    command: Command,
    child: Option<Child>,
    log: Arc<Mutex<String>>,
    pub(crate) addresses: Vec<SocketAddr>,
    pub(crate) metrics: Option<SocketAddr>,
}

impl RelayProcess {
    /// A relay that is not yet started. `config` is its settings file.
    pub(crate) fn prepare(config: &str) -> Self {
        let (folder, mut command) = (tempfile::tempdir().unwrap(), command());
        command.current_dir(&folder).args([
            "--config",
            "relay.toml",
            "--data-dir",
            "data",
            "--metrics-listen",
            "127.0.0.1:0",
        ]);
        command.stdout(Stdio::null()).stderr(Stdio::piped());
        let relay = Self {
            folder,
            command,
            child: None,
            log: Arc::default(),
            addresses: Vec::new(),
            metrics: None,
        };
        relay.write("relay.toml", config);
        relay
    }

    /// Runs `binary` in place of the one that was built.
    pub(crate) fn run_from(&mut self, binary: &Path) {
        let mut command = Command::new(binary);
        command.env_clear().current_dir(&self.folder).args(self.command.get_args());
        command.stdout(Stdio::null()).stderr(Stdio::piped());
        self.command = command;
    }

    pub(crate) fn env(mut self, name: &str, value: impl AsRef<std::ffi::OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub(crate) fn started(mut self) -> Self {
        self.start();
        self
    }

    /// Starts it, killing the last process first if there is one.
    pub(crate) fn start(&mut self) {
        self.kill();
        let child = self.child.insert(self.command.spawn().unwrap());
        self.log = Arc::default();
        let (lines, log) = (BufReader::new(child.stderr.take().unwrap()).lines(), self.log.clone());
        std::thread::spawn(move || {
            lines
                .map_while(Result::ok)
                .for_each(|line| *log.lock().unwrap() += &format!("{line}\n"))
        });
        self.logs("relay metrics listening");
        let log = self.log();
        let addresses =
            |label| log.lines().filter_map(move |line| line.split_once(label)?.1.parse().ok());
        self.addresses = addresses("relay listening address=").collect();
        self.metrics = addresses("metrics listening address=").next();
    }

    pub(crate) fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), signal).unwrap();
    }

    pub(crate) fn exit_status(&mut self) -> ExitStatus {
        wait_for("the relay to exit", || self.child.as_mut().unwrap().try_wait().unwrap())
    }

    pub(crate) fn proc_folder(&self) -> PathBuf {
        Path::new("/proc").join(self.child.as_ref().unwrap().id().to_string())
    }

    pub(crate) fn write(&self, name: &str, text: &str) {
        std::fs::write(self.folder.path().join(name), text).unwrap();
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity::open(&self.folder.path().join("data")).unwrap()
    }

    pub(crate) fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Waits for a line of the log that holds `text`.
    #[track_caller]
    pub(crate) fn logs(&self, text: &str) -> String {
        wait_for(&format!("`{text}` in the log"), || {
            self.log().lines().find(|line| line.contains(text)).map(str::to_owned)
        })
    }

    /// The status and the body.
    pub(crate) fn get(&self, path: &str) -> (u16, String) {
        let (mut stream, mut answer) =
            (TcpStream::connect(self.metrics.unwrap()).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        (answer[9..12].parse().unwrap(), answer.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    /// `series` is named without the `wavry_relay_` in front.
    pub(crate) fn metric(&self, series: &str) -> f64 {
        wavry_service::monitor::sample(&self.get("/metrics").1, &format!("wavry_relay_{series}"))
            .unwrap_or_else(|| panic!("no {series}"))
    }

    #[track_caller]
    pub(crate) fn metric_becomes(&self, series: &str, value: f64) {
        wait_for(&format!("{series} to be {value}"), || {
            (self.metric(series) == value).then_some(())
        });
    }
}

impl Drop for RelayProcess {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the relay's log:\n{}", self.log());
        }
        self.kill();
    }
}
