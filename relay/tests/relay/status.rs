//! What an operator is told: `wavry-relay status` and `wavry-relay agreement`.

use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;

use crate::deployment::{Deployment, get_through};
use crate::peer::config;
use crate::process::{RelayProcess, command, wait_for};

pub(crate) fn printed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn status(relay: &RelayProcess) -> Command {
    let mut command = command();
    command.args(["status", "--metrics-listen", &relay.metrics.unwrap().to_string()]);
    command
}

#[track_caller]
pub(crate) fn status_says(relay: &RelayProcess, words: &str) -> String {
    wait_for(&format!("`{words}` in the status"), || {
        Some(printed(&mut status(relay))).filter(|text| text.contains(words))
    })
}

#[test]
fn status_fails_only_when_the_relay_is_not_running() {
    let mut relay = RelayProcess::prepare(&config("")).started();
    assert!(status_says(&relay, "updates     off").contains("master      none"));
    relay.kill();
    let output = status(&relay).output().unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("no relay is running"));
}

#[tokio::test(flavor = "multi_thread")]
async fn status_gives_the_masters_word_and_says_when_the_master_is_away() {
    let mut deployment =
        Deployment::prepare(|settings| settings.heartbeat_interval_secs = 2).await.with_relay("");
    let (client, host) = deployment.connect().await;
    get_through(&client, &host).await;
    status_says(&deployment.relay, "state       active");
    let json: Value =
        serde_json::from_str(&printed(status(&deployment.relay).arg("--json"))).unwrap();
    assert!(json["master"]["linked"] == true && json["sessions"].as_u64() >= Some(1), "{json}");

    deployment.stop_master().await;
    let text = status_says(&deployment.relay, "There is no link to the master");
    assert!(text.contains("not linked") && text.contains("what to do"), "{text}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_volunteer_is_led_to_the_agreement_and_registers_once_it_is_accepted() {
    let terms = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&terms, "Forward faithfully.\n\u{1b}[2JKeep no packet.\n").unwrap();
    let mut deployment =
        Deployment::prepare(|settings| settings.operator_agreement = Some(terms.path().into()))
            .await;
    let (master, relay) = (format!("http://{}", deployment.settings.listen), &mut deployment.relay);
    let settings = format!("master = '{master}'\nlisten = '{}'\n", deployment.relay_address);
    relay.write("relay.toml", &settings);
    relay.start();
    let advice = status_says(relay, "Run `wavry-relay agreement`");

    let text = printed(command().args(["agreement", "--master", &master]));
    assert!(text.starts_with("Forward faithfully.\n\u{fffd}[2JKeep no packet.\n"), "{text}");
    let version = text.split_whitespace().last().unwrap();
    assert!(advice.contains(&format!("--accept-agreement {version}")), "{advice}");
    relay.write("relay.toml", &format!("{settings}accept_agreement = '{version}'"));
    relay.signal(Signal::HUP);
    status_says(relay, ", linked");
}

/// A volunteer whose heartbeats are so rare that only a new relay's early ones update its status.
async fn volunteer(more: &str) -> Deployment {
    let mut deployment = Deployment::prepare(|settings| {
        (settings.heartbeat_interval_secs, settings.evidence.probing) = (300, true);
    })
    .await;
    let (master, listen) = (deployment.settings.listen, deployment.relay_address);
    let settings = format!("master = 'http://{master}'\nlisten = '{listen}'\n{more}");
    deployment.relay.write("relay.toml", &settings);
    deployment.relay.start();
    deployment
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_relay_soon_learns_that_it_is_reachable_and_on_probation() {
    let deployment = volunteer("").await;
    let text = status_says(&deployment.relay, "state       probation");
    assert!(text.contains("reachable   yes") && text.contains("\nwhy "), "{text}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_that_cannot_be_reached_is_told_what_to_do() {
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let deployment = volunteer(&format!("advertise = '{}'", silent.local_addr().unwrap())).await;
    let text = status_says(&deployment.relay, "reachable   no\n");
    assert!(text.contains("state       new") && text.contains("--advertise"), "{text}");
}
