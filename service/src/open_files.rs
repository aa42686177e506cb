//! The limit on open files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Raises the soft limit, which is usually 1,024 or less, as far as the system allows. Failure is
/// not reported: if it matters, opening a socket fails and says why.
pub fn allow_open_files() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // macOS says that there is no maximum, and then refuses more than this.
    for wanted in [maximum, Some(10_240).max(current)] {
        if setrlimit(Resource::Nofile, Rlimit { current: wanted, maximum }).is_ok() {
            break;
        }
    }
}
