//! The commands of `docs/operate/runbooks.md`, taken from the page and run under a stream.

use crate::server::{RELAY_METRICS, Server};
use crate::until;

const BACKUP: &str = "BACKUP=$(echo var/backups/wavry/*.backup)";

impl Server {
    fn leased_relays(&self) -> String {
        self.sh("wavry admin leases list --json | jq -r '.items[].relay_id' | sort -u")
    }

    fn key(&self, field: &str) -> String {
        self.sh(&format!("master keys status --json | jq -r '{field}'"))
    }

    fn signing_key(&self) -> String {
        self.key(r#".signing_keys[] | select(.state == "signing") | .kid"#)
    }

    #[track_caller]
    fn refuses(&self, script: &str, words: &str) {
        let error = self.try_sh(script).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
#[ignore = "needs bash, curl and jq, and all three programs built"]
fn the_runbook_for_a_malicious_relay_moves_its_stream_bans_it_and_warns_its_users() {
    let server = Server::start();
    let bad = server.leased_relays();
    server.add_relay("relay-2", 1);
    let inputs = format!("RELAY={bad}");

    server.follow("Quarantine it", &inputs);
    until("the other relay carries the stream", || {
        server.streams()
            && server.metric(RELAY_METRICS + 1, "wavry_relay_packets_forwarded_total") > 0.0
    });
    let ada = server.sh("wavry admin users show ada --json | jq -r .user_id");
    assert!(server.follow("Find out whom it served", &inputs).contains(&ada));

    server.follow("Ban it and warn its users", &inputs);
    assert_eq!(
        server.sh(&format!("wavry admin relays show {bad} --json | jq -r .state")),
        "banned"
    );
    assert!(server.sh("on laptop notices").contains("may have recorded"));
    server.sh("stop wavry-relay KILL");
    server.wait_for_stream();
    assert!(!server.leased_relays().contains(&bad));
}

#[test]
#[ignore = "needs bash, curl and jq, and all three programs built"]
fn the_runbook_for_a_compromised_master_leaves_the_thief_nothing_and_streams_come_back() {
    let server = Server::start();
    server.sh("umask 077
         wavry admin admins add grace full --json | jq -r .token >grace.token
         wavry admin invites add; wavry admin enrollments add");
    server.follow("Back up", "");
    server.sh("cp -a var/lib/wavry-master stolen; cp -a stolen/storage.key kept.key
         wavry admin admins add mallory full");
    let (root, signing) = (server.key(".root_key"), server.signing_key());

    server.follow("Lock it down", "");
    until("the stream stops", || !server.streams());
    until("the relay drops it", || {
        server.metric(RELAY_METRICS, "wavry_relay_sessions_active") == 0.0
    });
    assert_ne!(server.signing_key(), signing);
    assert!(server.follow("Keep the evidence", "").contains("mallory"));

    server.sh("stop host; stop connect; rm -r var/lib/wavry-master");
    server.follow("Put the backup in place", &format!("{BACKUP}; STORAGE_KEY=kept.key"));
    server.follow("Replace every key and credential", "");
    assert_eq!(server.sh("wavry admin status --json | jq .lockdown"), "true");
    let new_root = server.key(".root_key");
    assert_ne!(new_root, root);
    server.follow("Move the relays over", &format!("ROOT_KEY={new_root}; URL=$WAVRY_MASTER"));
    server.wait_for_link(0);
    server.follow("Open again", "");

    for token in ["stolen/admin.token", "grace.token"] {
        server.refuses(&format!("wavry admin status --token-file {token}"), "token");
    }
    server.refuses("master keys status --storage-key-file stolen/storage.key", "does not open");
    assert!(!server.sh("wavry admin admins list").contains("mallory"));
    assert_eq!(server.sh("wavry admin invites list; wavry admin enrollments list"), "None.\nNone.");
    assert!(server.sh("wavry admin audit --class incident").contains("everyone_signed_out"));
    // Neither the device's tokens nor its key will do.
    server.refuses("on laptop device list", "wavry login");
    server.sh("log_in desk; log_in laptop");
    server.open_tunnel();
}

#[test]
#[ignore = "needs bash, curl and jq, and all three programs built"]
fn the_runbook_for_a_restore_brings_back_the_accounts_and_the_stream() {
    let server = Server::start();
    server.follow("Back up", "");
    // What follows is lost: a user, a ring's entry, and a revocation that the relay remembers.
    server.register("bob");
    server.sh("approve phone; on laptop device list");
    let leaked = server.signing_key();
    server.follow("A signing key", &format!("KID={leaked}"));
    let ring = server.sh("on desk device list --json | jq -r .ring_id");
    // Serials count seconds, and no real restore follows a change of keys so closely.
    let serial = server.key(".serial");
    server.sh(&format!("until (($(date +%s) > {serial})); do sleep 0.1; done"));
    until("the relay has the revocation", || {
        server
            .try_sh(&format!(
                "grep -F '\"revoked_kids\"' -A 2 var/lib/wavry-relay/master.json | grep -F {leaked}"
            ))
            .is_ok()
    });
    server.open_tunnel();

    server.sh("cp -a var/lib/wavry-master/storage.key kept.key");
    server.follow("Put the backup in place", &format!("{BACKUP}; STORAGE_KEY=kept.key"));
    server.wait_for_stream();
    server.follow("Start on it", "");
    assert_eq!(server.sh("wavry admin users list --json | jq -r '.items[].username'"), "ada");
    assert_ne!(server.signing_key(), leaked);

    for device in ["desk", "laptop"] {
        server.refuses(&format!("on {device} device list"), &ring);
        server.follow("Accept the older ring", &format!("RING={ring}; export WAVRY_HOME={device}"));
    }
    server.wait_for_link(0);
    server.open_tunnel();
}

#[test]
#[ignore = "needs bash, curl and jq, and all three programs built"]
fn the_runbooks_for_rotation_and_for_leaked_keys_leave_a_master_that_streams() {
    let server = Server::start();
    let first = server.signing_key();
    server.follow("Rotation", "");
    assert_ne!(server.signing_key(), first);
    server.follow("The encryption key", "");
    server.wait_for_stream();

    let id = server.sh("cp -a \"$WAVRY_TOKEN_FILE\" stolen.token
         wavry admin tokens add --token-file stolen.token --json | jq -r .token >\"$WAVRY_TOKEN_FILE\"
         wavry admin tokens list --json | jq -r '.items[] | select(.current | not) | .id'");
    server.follow("An admin's token", &format!("ID={id}"));
    server.refuses("wavry admin status --token-file stolen.token", "token");

    server.sh("cp -a \"$DATA/storage.key\" stolen.key");
    server.follow("The storage key", "");
    server.refuses("master keys status --storage-key-file stolen.key", "does not open");
    server.follow("The root key", "");
    let inputs = format!("ROOT_KEY={}; URL=$WAVRY_MASTER", server.key(".root_key"));
    server.follow("Move the relays over", &inputs);
    server.wait_for_link(0);
    server.open_tunnel();
}
