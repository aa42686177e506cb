//! The relay as a process: it obeys signals, reports to systemd, and hands over to new releases.

use std::time::Duration;

use anyhow::Result;
use tokio::time::{Instant, sleep, timeout};
use wavry_relay::{Relay, Settings};
use wavry_service::settings::Source;
use wavry_service::signals::{Signal, Signals};
use wavry_service::systemd;

use crate::update::{Readiness, Staged, Updater};

/// Long enough for the runtime to pass on a signal that has already come.
const SIGNAL_DELAY: Duration = Duration::from_millis(5);
const RESTART_TIMEOUT: Duration = Duration::from_secs(5);
const RESTART_PAUSE: Duration = Duration::from_millis(50);

pub(crate) async fn serve(settings: Settings, source: &Source<Settings>) -> Result<()> {
    let mut signals = Signals::install()?;
    let mut updater = Updater::new(&settings)?;
    let mut relay = Relay::start(settings).await?;
    if let Some(readiness) = Readiness::asked() {
        return readiness.report(relay, &mut signals).await;
    }
    systemd::ready("Serving");
    loop {
        let update = async {
            match &mut updater {
                Some(updater) => (updater.next(&relay).await, updater),
                None => std::future::pending().await,
            }
        };
        let signal = tokio::select! {
            signal = signals.next() => signal,
            failure = relay.failure() => return Err(failure),
            never = systemd::watch(
                async || relay.responsive().await,
                async || relay.status().summary(),
            ) => match never {},
            (staged, updater) = update => {
                match hand_over(relay, staged, updater, &mut signals).await? {
                    Some(restarted) => relay = restarted,
                    None => return Ok(()),
                }
                systemd::status("Serving; the update failed");
                continue;
            }
        };
        match signal {
            Signal::Reload => {
                systemd::reload(|| relay.reload(source.load().map(|(settings, _)| settings)))
            }
            Signal::Interrupt => {
                systemd::stopping(Duration::ZERO);
                break;
            }
            Signal::Terminate => {
                systemd::stopping(drain_time(&relay));
                tokio::select! {
                    () = relay.drain() => break,
                    () = signals.stop_requested() => break,
                    never = systemd::feed(async || relay.responsive().await) => match never {},
                }
            }
        }
    }
    relay.stop().await;
    Ok(())
}

/// Becomes the new release. If that fails it returns this release's relay, serving again, and if
/// the operator stops the relay meanwhile it returns none.
async fn hand_over(
    relay: Relay,
    staged: Staged,
    updater: &mut Updater,
    signals: &mut Signals,
) -> Result<Option<Relay>> {
    let (settings, readiness) = (relay.settings().clone(), Readiness::to_match(&relay));
    systemd::status(&format!("Updating to {}", staged.version));
    let stopping = drain(&relay, signals).await;
    relay.stop().await;
    if stopping {
        return Ok(None);
    }
    let outcome = tokio::select! {
        outcome = updater.install(&staged, readiness) => outcome,
        () = signals.stop_requested() => return updater.forget_trial().map(|()| None),
        // No worker runs during the trial, which has a deadline of its own.
        never = systemd::feed(async || {}) => match never {},
    };
    if outcome.is_ok() {
        // A signal that has been caught and not yet read would be lost in the exec.
        return match timeout(SIGNAL_DELAY, signals.stop_requested()).await {
            Ok(()) => Ok(None),
            Err(_) => Err(updater.exec(staged)),
        };
    }
    restart(settings).await.map(Some)
}

/// What a failed trial had started may hold the ports for a moment after it is killed.
async fn restart(settings: Settings) -> Result<Relay> {
    let deadline = Instant::now() + RESTART_TIMEOUT;
    loop {
        match Relay::start(settings.clone()).await {
            Err(_) if Instant::now() < deadline => sleep(RESTART_PAUSE).await,
            outcome => return outcome,
        }
    }
}

fn drain_time(relay: &Relay) -> Duration {
    Duration::from_secs(relay.settings().drain_secs)
}

/// Drains, and says whether the operator asked meanwhile for a stop.
async fn drain(relay: &Relay, signals: &mut Signals) -> bool {
    let (mut drained, mut stopping) = (std::pin::pin!(relay.drain()), false);
    loop {
        tokio::select! {
                    () = &mut drained => return stopping,
                    never = systemd::feed(async || relay.responsive().await) => match never {},
                    signal = signals.next() => match signal {
                        Signal::Reload => {}
                        Signal::Terminate if !stopping => {
        systemd::stopping(drain_time(relay));
        stopping = true;
        }
                        Signal::Terminate | Signal::Interrupt => return true,
                    },
                }
    }
}
