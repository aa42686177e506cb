//! Cores, CPU clocks and signals.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{io, mem};

use rustix::io::Errno;
use rustix::process::{
    Resource, Rlimit, Signal, getpid, getppid, set_parent_process_death_signal, setrlimit,
};
use rustix::thread::{CpuSet, sched_setaffinity};

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Keeps the calling thread, and those that it starts, on `core`.
pub(crate) fn pin(core: usize) -> io::Result<()> {
    let mut cores = CpuSet::new();
    cores.set(core);
    Ok(sched_setaffinity(None, &cores)?)
}

/// Makes `command` run on `core` alone, if one is given, and die when the calling thread does,
/// however that ends.
pub(crate) fn confine(command: &mut Command, core: Option<usize>) {
    let parent = getpid();
    let prepare = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        // No signal comes from a parent that died before it was asked for.
        if getppid() != Some(parent) {
            return Err(Errno::SRCH.into());
        }
        core.map_or(Ok(()), pin)
    };
    // SAFETY: `prepare` only makes system calls: it neither allocates nor takes a lock.
    unsafe { command.pre_exec(prepare) };
}

/// Makes allocations fail once `command` has `megabytes` of heap, stacks and data together.
pub(crate) fn cap_memory(command: &mut Command, megabytes: u64) {
    let bytes = Some(megabytes * 1_000_000);
    let cap = move || Ok(setrlimit(Resource::Data, Rlimit { current: bytes, maximum: bytes })?);
    // SAFETY: `cap` only makes a system call.
    unsafe { command.pre_exec(cap) };
}

/// The user and system time of all of a child's threads. It is exact while they sleep.
pub(crate) fn cpu_time(child: &Child) -> io::Result<Duration> {
    let mut clock = 0;
    // SAFETY: `clock` is a valid place for the result.
    let code = unsafe { libc::clock_getcpuclockid(child.id().cast_signed(), &mut clock) };
    if code != 0 {
        return Err(io::Error::from_raw_os_error(code));
    }
    // SAFETY: it holds only integers, for which zero is valid.
    let mut time: libc::timespec = unsafe { mem::zeroed() };
    // SAFETY: `time` is a valid place for the result.
    match unsafe { libc::clock_gettime(clock, &mut time) } {
        0 => Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32)),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Turns the signals that ask for a stop into an error from [`check_interrupt`], so that
/// destructors get to remove temporary files.
pub(crate) fn catch_interrupts() {
    extern "C" fn note(_: libc::c_int) {
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        // SAFETY: the handler only stores to an atomic, which is safe in a signal handler.
        unsafe {
            // Whoever set one to be ignored, as `nohup` does, meant it.
            if libc::signal(signal, note as *const () as libc::sighandler_t) == libc::SIG_IGN {
                libc::signal(signal, libc::SIG_IGN);
            }
        }
    }
}

pub(crate) fn check_interrupt() -> anyhow::Result<()> {
    anyhow::ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}
