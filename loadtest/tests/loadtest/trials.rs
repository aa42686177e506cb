//! The faults, the floods and the soak. Each command fails by itself if anything is lost.

use crate::*;

pub(crate) fn trial(args: &[&str]) -> HashMap<String, f64> {
    let mut command = loadtest(args);
    for name in ["wavry-master", "wavry-relay"] {
        command.arg(format!("--{name}")).arg(built(name));
    }
    figures(&mut command)
}

#[test]
#[ignore = "needs psql, WAVRY_TEST_POSTGRES, and WAVRY_RELAY_BIN with wavry-master beside it"]
fn what_a_killed_master_acknowledged_is_kept_on_either_database() {
    let postgres =
        format!("--database-url={}/postgres", std::env::var("WAVRY_TEST_POSTGRES").unwrap());
    for database in ["--seed=1", &postgres] {
        assert_eq!(trial(&["crashes", "--kills=10", database])["Kills"], 10.0);
    }
}

#[test]
#[ignore = "needs the path of a built wavry-relay in WAVRY_RELAY_BIN, with wavry-master beside it"]
fn every_host_comes_back_to_a_restarted_master() {
    assert!(
        trial(&["restart", "--hosts=45", "--seconds=0"])["Seconds from the start until all are back"]
            > 0.0
    );
}

#[test]
#[ignore = "needs the path of a built wavry-relay in WAVRY_RELAY_BIN, with wavry-master beside it"]
fn a_flooded_relay_renews_streams_and_binds_new_ones() {
    let figures = trial(&["flood-relay", "--streams=5", "--times=2", "--seconds=3"]);
    assert_eq!(figures["Renewals: all answered, of"], 5.0);
}

#[test]
#[ignore = "needs the path of a built wavry-relay in WAVRY_RELAY_BIN, with wavry-master beside it"]
fn a_flooded_master_answers_renewals_and_admins() {
    let figures = trial(&["flood-master", "--connections=400", "--seconds=6"]);
    assert!(figures["WebSockets opened"] > 0.0 && figures["Slow requests begun"] > 0.0);
}

#[test]
#[ignore = "needs the path of a built wavry-relay in WAVRY_RELAY_BIN, with wavry-master beside it"]
fn streams_outlast_rotations_and_restarts_which_add_no_series() {
    let figures = trial(&["soak", "--seconds=5"]);
    assert_eq!(
        figures["The relay's series: last sixth"],
        figures["The relay's series: third sixth"]
    );
}
