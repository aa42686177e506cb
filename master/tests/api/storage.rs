//! The data folder: what is kept, for how long, and what is never kept.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use sqlx::Executor;
use tempfile::TempDir;
use wavry_master::{Master, Settings};
use wavry_protocol::api::EnrollToken;

use crate::world::*;

async fn failure(settings: &Settings) -> String {
    format!("{:#}", Master::start(settings.clone()).await.err().unwrap())
}

#[tokio::test]
async fn a_restart_on_the_same_ports_keeps_keys_logins_and_the_admin() {
    // An address of its own, so that no other test takes the ports while they are free.
    let address = ([127, 0, 0, 43], 0).into();
    let mut world = World::with(|s| (s.listen, s.metrics_listen) = (address, address)).await;
    (world.settings.listen, world.settings.metrics_listen) =
        (world.master.local_addr(), world.master.metrics_addr());
    let (root_key, admin, ada) = (world.master.root_key(), world.admin(), world.user("ada").await);
    let mut socket = world.host(&ada, "desk").await;
    assert!(failure(&settings(&world.folder)).await.contains("another master"));

    let world = world.restart().await;
    closed(&mut socket).await;
    assert_eq!((world.master.root_key(), world.admin()), (root_key, admin));
    assert_eq!(refusal(world.ask(&ada, "desk").await), "409 host_offline");
    for file in fs::read_dir(world.folder.path()).unwrap().map(Result::unwrap) {
        let metadata = file.metadata().unwrap();
        assert!(metadata.len() == 0 || metadata.permissions().mode() & 0o777 == 0o600, "{file:?}");
    }
}

#[tokio::test]
async fn hosts_that_a_crash_left_online_are_offline_after_a_start() {
    let world = World::new().await;
    let ada = world.user("ada").await;
    let stale = "INSERT INTO hosts SELECT user_id, 'desk', id, user_id, user_id, 0 FROM devices";
    world.db().await.execute(stale).await.unwrap();
    assert_eq!(refusal(world.restart().await.ask(&ada, "desk").await), "409 host_offline");
}

#[tokio::test]
async fn a_lost_or_wrong_storage_key_is_never_replaced_and_nor_are_lost_keys() {
    let (World { master, settings, folder, .. }, other) = (World::new().await, World::new().await);
    master.shutdown().await;
    let path = folder.path().join("storage.key");
    let own = fs::read_to_string(&path).unwrap();

    fs::remove_file(&path).unwrap();
    assert!(failure(&settings).await.contains("storage.key is missing"));
    assert!(!path.exists());
    fs::copy(other.folder.path().join("storage.key"), &path).unwrap();
    assert!(failure(&settings).await.contains("the wrong key"));
    fs::write(&path, own.replace("-v1.", "-v2.")).unwrap();
    assert!(failure(&settings).await.contains("gives no storage key"));
    fs::write(&path, own).unwrap();
    Master::start(settings.clone()).await.unwrap().shutdown().await;

    let mut db = crate::database::connect(&settings).await;
    db.execute("UPDATE key_ring SET revision = 1").await.unwrap();
    assert!(failure(&settings).await.contains("damaged"));
    db.execute("DELETE FROM key_ring").await.unwrap();
    assert!(failure(&settings).await.contains("lost its keys"));
}

#[tokio::test]
async fn a_database_from_a_newer_release_is_refused() {
    let world = World::new().await;
    world.db().await.execute("INSERT INTO migrations VALUES (1000)").await.unwrap();
    world.master.shutdown().await;
    assert!(failure(&world.settings).await.contains("newer release"));
}

#[tokio::test]
async fn the_data_folder_may_have_any_name() {
    let folder = TempDir::new().unwrap();
    let data_dir = folder.path().join("caf\u{e9} 100%41?mode=ro#x");
    let settings = Settings { data_dir: Some(data_dir.clone()), ..settings(&folder) };
    Master::start(settings).await.unwrap().shutdown().await;
    assert!(fs::metadata(data_dir.join("master.db")).unwrap().len() > 0);
}

#[tokio::test]
async fn a_change_whose_audit_record_fails_is_undone() {
    let world = World::new().await;
    let (relay, ada) = (world.relay().await, world.user("ada").await);
    let mut host = world.host(&ada, "desk").await;
    let (first, _) = world.connect(&ada, &mut host).await;
    let mut db = world.db().await;
    db.execute("ALTER TABLE audit RENAME TO mislaid").await.unwrap();
    assert_eq!(refusal(world.register("bob", None).await), "503 unavailable");
    assert_eq!(refusal(world.revoke(first.jti).await), "503 unavailable");

    db.execute("ALTER TABLE mislaid RENAME TO audit").await.unwrap();
    world.register("bob", None).await.unwrap();
    assert_eq!(world.revocations(&relay).await, []);
    world.renew(&ada, first.jti).await.unwrap();
    assert_eq!(grant(&mut host).await.generation, 2, "the undone revocation was not announced");
}

#[tokio::test]
async fn the_database_holds_no_secret_and_no_clients_address() {
    let world = World::new().await;
    let (relay, ada) = (world.relay().await, world.user("ada").await);
    let (first, _) = world.connect(&ada, &mut world.host(&ada, "desk").await).await;
    let factor = world.add_factor(&ada).await;
    let (invite, enroll) = (world.master.invite().await, world.master.enroll_token().await);
    let enroll: EnrollToken = enroll.unwrap().expose().parse().unwrap();
    world.login(&login("mistyped")).await.unwrap_err();

    let stored = crate::database::contents(&world.settings).await;
    assert!(stored.contains("ada@example.com") && stored.contains("login_failure"));
    let tokens =
        [world.admin(), invite.unwrap(), enroll.secret, relay.token, first.lease, ada.access_token];
    let totp = factor.totp.secret();
    let recovery_code = factor.recovery_codes[0].expose().replace('-', "");
    let encoded = [totp.to_base32(), hex::encode(totp.as_bytes()), recovery_code];
    for secret in (tokens.iter().map(|token| token.expose()))
        .chain(encoded.iter().map(String::as_str))
        .chain(ada.refresh_token.expose().split('.'))
        .chain(["PRIVATE KEY", PASSWORD, "127.0.0.1", "mistyped"])
    {
        assert!(!stored.contains(secret), "{secret}");
    }
}

#[tokio::test]
async fn an_address_has_another_pseudonym_the_next_day() {
    let world = World::new().await;
    world.register("ada", None).await.unwrap();
    world.clock.advance(DAY);
    world.register("bob", None).await.unwrap();
    let sources = world.column("SELECT DISTINCT source FROM audit WHERE class = 'auth'").await;
    assert_eq!(sources.len(), 2);
}

#[tokio::test]
async fn what_has_run_out_is_deleted() {
    let world = World::new().await;
    world.volunteer().await;
    let ada = world.user("ada").await;
    let (first, _) = world.connect(&ada, &mut world.host(&ada, "desk").await).await;
    world.revoke(first.jti).await.unwrap();
    world.master.invite().await.unwrap();
    let enrolled = world.relay().await;

    world.clock.advance(31 * DAY);
    let world = world.restart().await;
    let left = "SELECT id FROM logins UNION SELECT id FROM sessions UNION SELECT jti FROM leases
        UNION SELECT session_id FROM revocations UNION SELECT digest FROM vouchers
        UNION SELECT id FROM spent_challenges UNION SELECT salt FROM daily_salts
        UNION SELECT id FROM relays";
    assert_eq!(world.column(left).await, [enrolled.id.to_string()]);
    let classes = "SELECT DISTINCT class FROM audit ORDER BY class";
    assert_eq!(world.column(classes).await, ["admin", "relay", "session"]);
    world.clock.advance(335 * DAY);
    let events = world.restart().await.column("SELECT event FROM audit").await;
    assert_eq!(events, ["keys_rotated"]);
}

#[tokio::test]
async fn a_lost_or_emptied_database_is_not_taken_for_a_first_start() {
    let World { master, mut settings, folder, .. } = World::new().await;
    let (root_key, file) = (master.root_key(), folder.path().join("master.db"));
    master.shutdown().await;
    match crate::database::fresh().await {
        Some(empty) => settings.database_url = Some(empty),
        None => fs::write(&file, "").unwrap(),
    }
    assert!(failure(&settings).await.contains("no new keys are made"));
    settings.database_url = None;
    let _ = fs::remove_file(&file);
    assert!(failure(&settings).await.contains("there is no database") && !file.exists());

    fs::remove_file(folder.path().join("has-keys")).unwrap();
    assert_ne!(Master::start(settings).await.unwrap().root_key(), root_key);
}

#[tokio::test]
async fn a_damaged_page_or_a_cut_file_stops_the_master_and_is_left_as_it_is() {
    let world = World::with(|s| s.database_url = None).await;
    let page = "SELECT CAST(rootpage AS TEXT) FROM sqlite_schema WHERE name = 'bans'";
    let mut db = world.db().await;
    let page: String = sqlx::query_scalar(page).fetch_one(&mut db).await.unwrap();
    sqlx::Connection::close(db).await.unwrap();
    world.master.shutdown().await;
    let file = world.folder.path().join("master.db");
    let whole = fs::read(&file).unwrap();
    let spoil = |page: usize| {
        let mut bytes = whole.clone();
        bytes[(page - 1) * 4096..][..4096].fill(0xa5);
        bytes
    };
    for (bytes, cause) in [
        (spoil(1), "not a database"),
        (spoil(page.parse().unwrap()), "damaged"),
        (whole[..whole.len() / 2].to_vec(), "malformed"),
    ] {
        fs::write(&file, &bytes).unwrap();
        let said = failure(&world.settings).await;
        assert!(said.contains(cause), "{said}");
        assert!(fs::read(&file).unwrap() == bytes);
    }
}
