//! `wavry demo`.

use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::{run, wavry};

#[test]
fn the_demo_streams_video_shows_its_guards_and_leaves_nothing_behind() {
    let home = tempfile::tempdir().unwrap();
    let report = run(wavry(home.path()).args(["demo", "--seconds", "1"]), "").unwrap();
    for label in [
        "2.6 MB in",
        "Loss",
        "Latency",
        "SHA-256",
        "replayed packets dropped",
        "forged leases refused",
        "after a revocation",
    ] {
        assert!(report.contains(label), "{report}");
    }
    assert_eq!(home.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_file_arrives_intact() {
    let (home, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    for len in [0, 100_000_000] {
        let (path, mut bytes) = (home.path().join("file"), vec![0; len]);
        rng.fill(&mut bytes);
        std::fs::write(&path, &bytes).unwrap();
        let report: Value = serde_json::from_str(
            &run(wavry(home.path()).args(["demo", "--json", "--file"]).arg(&path), "").unwrap(),
        )
        .unwrap();
        assert_eq!(report["sha256"], hex::encode(Sha256::digest(&bytes)));
        assert!(report["relayed_bytes"].as_u64().unwrap() >= len as u64);
        for counter in
            ["replays_dropped", "forged_leases_refused", "packets_dropped_after_revocation"]
        {
            assert!(report[counter].as_u64().unwrap() >= 1, "{report}");
        }
    }
}

#[test]
fn a_file_that_cannot_be_read_is_named() {
    let home = tempfile::tempdir().unwrap();
    for (path, cause) in
        [("/nonexistent/file", "cannot open /nonexistent/file"), ("/", "is a folder")]
    {
        assert!(
            run(wavry(home.path()).args(["demo", "--file", path]), "").unwrap_err().contains(cause)
        );
    }
}
