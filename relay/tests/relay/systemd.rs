//! What the relay tells systemd, heard on a real notification socket.

use std::os::unix::net::UnixDatagram;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::peer::{Pair, config};
use crate::process::{RelayProcess, wait_for};

const FEED: &str = "WATCHDOG=1";
/// Ten feeds are due in this time.
const SILENCE: Duration = Duration::from_millis(500);

/// Every line that has come, in order.
pub(crate) struct Notices(Arc<Mutex<Vec<String>>>);

impl Notices {
    /// Starts `relay` as systemd would, with a watchdog.
    pub(crate) fn start(relay: RelayProcess) -> (RelayProcess, Self) {
        let path = relay.folder.path().join("notify");
        let (socket, lines) = (UnixDatagram::bind(&path).unwrap(), Arc::<Mutex<Vec<_>>>::default());
        let heard = lines.clone();
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length) = socket.recv(&mut buffer) {
                let text = str::from_utf8(&buffer[..length]).unwrap();
                heard.lock().unwrap().extend(text.lines().map(str::to_owned));
            }
        });
        (relay.env("NOTIFY_SOCKET", path).env("WATCHDOG_USEC", "200000").started(), Self(lines))
    }

    pub(crate) fn count(&self, start: &str) -> usize {
        self.0.lock().unwrap().iter().filter(|line| line.starts_with(start)).count()
    }

    #[track_caller]
    pub(crate) fn hears(&self, start: &str, times: usize) {
        wait_for(start, || (self.count(start) >= times).then_some(()));
    }

    #[track_caller]
    pub(crate) fn is_fed(&self) {
        self.hears(FEED, self.count(FEED) + 3);
    }

    fn starves(&self) {
        let mut last = (self.count(FEED), Instant::now());
        wait_for("the feeding to stop", || {
            if self.count(FEED) != last.0 {
                last = (self.count(FEED), Instant::now());
            }
            (last.1.elapsed() > SILENCE).then_some(())
        });
    }
}

/// Runs `meanwhile` with one thread of the relay stopped, as a debugger stops it.
#[expect(unsafe_code)]
fn with_thread_stopped(relay: &RelayProcess, name: &str, meanwhile: impl FnOnce()) {
    let id: libc::pid_t = wait_for(name, || {
        let mut tasks = relay.proc_folder().join("task").read_dir().unwrap().flatten();
        let name_of = |task: &std::fs::DirEntry| std::fs::read_to_string(task.path().join("comm"));
        let task = tasks.find(|task| name_of(task).is_ok_and(|it| it.trim() == name))?;
        task.file_name().to_str()?.parse().ok()
    });
    // SAFETY: none of the three requests reads or writes memory.
    let trace = |request| assert_eq!(unsafe { libc::ptrace(request, id, 0usize, 0usize) }, 0);
    trace(libc::PTRACE_SEIZE);
    trace(libc::PTRACE_INTERRUPT);
    // SAFETY: a null status is allowed.
    assert_eq!(unsafe { libc::waitpid(id, std::ptr::null_mut(), libc::__WALL) }, id);
    // A thread that is still traced would keep the relay from being reaped.
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(meanwhile));
    trace(libc::PTRACE_DETACH);
    outcome.unwrap();
}

#[test]
fn systemd_hears_of_the_start_each_reload_and_the_whole_drain() {
    let (mut relay, notices) = Notices::start(RelayProcess::prepare(&config("")));
    notices.hears("READY=1", 1);
    let _session = Pair::new(&relay).bind();
    notices.hears("STATUS=1 of 100 sessions", 1);

    for (more, status, times) in
        [("drain_secs = 3600", "STATUS=Reloaded", 1), ("drian = 1", "STATUS=Kept the old", 2)]
    {
        relay.write("relay.toml", &config(more));
        relay.signal(Signal::HUP);
        notices.hears(status, 1);
        let counts = ["RELOADING=1", "MONOTONIC_USEC=", "READY=1"].map(|it| notices.count(it));
        assert_eq!(counts, [times, times, times + 1]);
    }

    notices.hears("STATUS=Kept the old settings; the log says why. 1 of 100", 1);

    relay.signal(Signal::TERM);
    notices.hears("STOPPING=1", 1);
    notices.hears("EXTEND_TIMEOUT_USEC=3615000000", 1);
    notices.is_fed();
    assert_eq!(relay.metric("sessions_active"), 1.0);
    relay.signal(Signal::TERM);
    assert!(relay.exit_status().success());
}

#[test]
fn the_watchdog_starves_while_any_one_thread_is_stuck() {
    let (relay, notices) =
        Notices::start(RelayProcess::prepare(&config("")).env("WAVRY_WORKERS", "2"));
    for thread in ["worker-0", "worker-1", "handshaker-1"] {
        notices.is_fed();
        with_thread_stopped(&relay, thread, || notices.starves());
    }
    notices.is_fed();
}
