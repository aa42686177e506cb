//! Both sides of a trial, in which a new release starts on the real settings, says that it is
//! ready, and stops. Releases of different ages speak this to each other, so it must not change.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use wavry_relay::Relay;
use wavry_service::signals::Signals;

use super::child;

const VARIABLE: &str = "WAVRY_UPDATE_TRIAL";
const READY: &str = "ready";
/// The longest `update_ready_secs`. A trial whose parent has died must not hold the ports for ever.
const MAX_TRIAL: Duration = Duration::from_secs(600);

/// How far a release must get to count as ready.
#[derive(Clone, Copy)]
pub(crate) enum Readiness {
    /// It has read its files, bound its sockets and started its workers.
    Serving,
    /// The master has accepted it, too.
    Registered,
}

impl Readiness {
    /// As far as `relay` has got: a master that is away is not the new release's fault.
    pub(crate) fn to_match(relay: &Relay) -> Self {
        match relay.status().master {
            Some(master) if master.linked && master.state.as_deref() != Some("banned") => {
                Self::Registered
            }
            _ => Self::Serving,
        }
    }

    /// Runs `binary` with this process's arguments, as a trial.
    pub(super) async fn run_trial(self, binary: &Path, time_limit: Duration) -> Result<()> {
        let mut command = Command::new(binary);
        command.args(std::env::args_os().skip(1)).env(VARIABLE, self.name());
        let said = child::output(&mut command, time_limit).await?;
        ensure!(said.lines().any(|line| line == READY), "it stopped without saying so");
        Ok(())
    }

    /// What this process must prove, if it is a trial.
    pub(crate) fn asked() -> Option<Self> {
        let asked = std::env::var_os(VARIABLE)?;
        Some(if asked == Self::Serving.name() { Self::Serving } else { Self::Registered })
    }

    pub(crate) async fn report(self, relay: Relay, signals: &mut Signals) -> Result<()> {
        if let Self::Registered = self {
            tokio::select! {
                () = relay.registered() => {}
                failure = relay.failure() => return Err(failure),
                () = signals.stop_requested() => bail!("the trial was stopped"),
                () = tokio::time::sleep(MAX_TRIAL) => bail!("the master did not accept the trial"),
            }
        }
        relay.stop().await;
        println!("{READY}");
        Ok(())
    }

    fn name(self) -> &'static str {
        match self {
            Self::Serving => "serving",
            Self::Registered => "registered",
        }
    }
}
