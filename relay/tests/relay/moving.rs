//! Streams that move between two of the relay's processes.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use wavry_client::Connection;

use crate::deployment::{Deployment, get_through, soon};
use crate::process::RelayProcess;

/// A stream on the deployment's relay, and a second relay for it to move to.
async fn stream_and_spare() -> (Deployment, (Connection, Connection), RelayProcess) {
    let mut deployment = Deployment::prepare(|_| {}).await.with_relay("drain_secs = 3600");
    let ends = deployment.connect().await;
    let master = deployment.master.as_ref().unwrap();
    let spare = RelayProcess::prepare(&format!(
        "master = '{}'\nenroll_token_file = 'token'\nlisten = '127.0.0.1:0'",
        master.local_url()
    ));
    spare.write("token", master.enroll_token().await.unwrap().expose());
    let spare = spare.started();
    spare.metric_becomes("master_connected", 1.0);
    (deployment, ends, spare)
}

async fn feedback_rows(settings: &wavry_master::Settings) -> usize {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("backup");
    wavry_master::Command::Backup { file: file.clone() }.run(settings.clone()).await.unwrap();
    std::fs::read_to_string(file).unwrap().matches("feedback_given").count()
}

/// Waits until both ends have reported on the relay that they left.
async fn both_report(deployment: &Deployment) {
    soon(async {
        while feedback_rows(&deployment.settings).await < 2 {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    })
    .await;
}

/// Sends 60 frames a second at 50 Mbit/s until `done`, and checks that every packet arrives. A
/// frame waits for the one before, so a slow machine lowers the rate and overflows no buffer.
async fn stream_until(from: &Connection, to: &Connection, mut done: impl FnMut() -> bool) {
    let (mut frames, began) = (tokio::time::interval(Duration::from_secs(1) / 60), Instant::now());
    let (frame, mut arrived, mut count) = (vec![[0; 1133]; 92], Vec::new(), 0);
    while !done() {
        frames.tick().await;
        from.send_batch(&frame).await.unwrap();
        while arrived.len() < frame.len() {
            soon(to.recv_batch(&mut arrived)).await.unwrap();
        }
        count += std::mem::take(&mut arrived).len();
    }
    println!(
        "{count} packets at {:.1} Mbit/s",
        (count * 1133 * 8) as f64 / began.elapsed().as_secs_f64() / 1e6
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_program_with_its_own_loop_moves_a_lease_to_another_relay() {
    let (deployment, (client, _host), spare) = stream_and_spare().await;
    deployment.client.set_region("eu-west");
    let from = deployment.relay.identity().relay_id();
    let moved = deployment.client.move_lease(client.jti(), from).await.unwrap();
    assert_eq!(moved.relay.relay_id, spare.identity().relay_id());
}

#[tokio::test(flavor = "multi_thread")]
async fn draining_a_relay_under_a_stream_loses_no_packet() {
    let (mut deployment, (client, host), spare) = stream_and_spare().await;
    let mut frames = 0;
    soon(stream_until(&host, &client, || {
        frames += 1;
        if frames == 30 {
            deployment.relay.signal(Signal::TERM);
        }
        frames > 30 && deployment.relay.log().contains("relay stopped")
    }))
    .await;
    assert!(deployment.relay.exit_status().success());
    assert_eq!([client.relay_id(), host.relay_id()], [spare.identity().relay_id(); 2]);
    get_through(&client, &host).await;
    assert_eq!(client.stats().rekeys, 0);
    both_report(&deployment).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_leaves_a_relay_that_is_killed_and_complains_of_it() {
    let (mut deployment, (client, host), spare) = stream_and_spare().await;
    let before = deployment.feedback_score().await;
    get_through(&host, &client).await;
    let began = Instant::now();
    deployment.relay.kill();
    get_through(&host, &client).await;
    println!("back after {:?}", began.elapsed());
    assert_eq!(client.relay_id(), spare.identity().relay_id());
    both_report(&deployment).await;
    assert!(deployment.feedback_score().await < before);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_that_answers_just_after_it_was_left_keeps_its_score() {
    // It has about a second in which to answer, which a busy machine can miss.
    for _ in 0..8 {
        let (deployment, (client, host), spare) = stream_and_spare().await;
        let before = deployment.feedback_score().await;
        get_through(&host, &client).await;
        deployment.relay.signal(Signal::STOP);
        // A packet may still pass before the signal takes hold.
        let spare_id = spare.identity().relay_id();
        soon(async {
            while [client.relay_id(), host.relay_id()] != [spare_id; 2] {
                get_through(&host, &client).await;
            }
        })
        .await;
        deployment.relay.signal(Signal::CONT);
        both_report(&deployment).await;
        if deployment.feedback_score().await >= before {
            return;
        }
    }
    panic!("it was never excused");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_quarantine_moves_a_stream_with_no_packet_lost() {
    let (deployment, (client, host), spare) = stream_and_spare().await;
    let route = format!("relays/{}/quarantine", client.relay_id());
    let left = || deployment.relay.log().contains("session ended");
    tokio::join!(
        soon(stream_until(&host, &client, left)),
        deployment.admin(&route, serde_json::json!({"reason": "it spied"}))
    );
    assert_eq!([client.relay_id(), host.relay_id()], [spare.identity().relay_id(); 2]);
}
