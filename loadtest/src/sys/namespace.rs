//! Network namespaces of this process's own, which need no root.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use rustix::process::{getegid, geteuid};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

/// Becomes root of a new user namespace. The process must have one thread.
pub(crate) fn enter_user_namespace() -> io::Result<()> {
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    unshare(libc::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))
}

/// Leaves the machine's network and its proxies for good. The process must have one thread.
pub(crate) fn isolate() -> io::Result<()> {
    enter_user_namespace()?;
    for variable in ["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"] {
        // SAFETY: there is no other thread, or the kernel would have refused the user namespace.
        unsafe { std::env::remove_var(variable) };
    }
    unshare(libc::CLONE_NEWNET)
}

/// Moves this thread into a new, empty network, and returns the way back to it.
pub(crate) fn enter_new_network() -> io::Result<File> {
    unshare(libc::CLONE_NEWNET)?;
    current_network()
}

pub(crate) fn current_network() -> io::Result<File> {
    File::open("/proc/thread-self/ns/net")
}

pub(crate) fn run_in_network(command: &mut Command, namespace: Arc<File>) {
    // SAFETY: the closure only makes a system call.
    unsafe { command.pre_exec(move || enter_network(&namespace)) };
}

pub(crate) fn enter_network(namespace: &File) -> io::Result<()> {
    Ok(move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))?)
}

fn unshare(namespace: libc::c_int) -> io::Result<()> {
    // SAFETY: neither kind of namespace changes this process's memory or descriptors.
    match unsafe { libc::unshare(namespace) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
