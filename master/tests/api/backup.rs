//! Backup and restore.

use std::fs;
use std::path::Path;

use tempfile::TempDir;
use wavry_master::{Command, Settings};
use wavry_protocol::Secret;

use crate::database;
use crate::world::*;

async fn restore(settings: &Settings, file: &Path) -> Result<(), String> {
    Command::Restore { file: file.into() }
        .run(settings.clone())
        .await
        .map_err(|error| format!("{error:#}"))
}

/// A new data folder that has `world`'s key files and admin token, but no database.
fn move_to(world: &World, database_url: Option<Secret>) -> (Settings, TempDir) {
    let folder = TempDir::new().unwrap();
    for file in fs::read_dir(world.folder.path()).unwrap().map(Result::unwrap) {
        if !file.file_name().to_str().unwrap().starts_with("master.") {
            fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
        }
    }
    (Settings { database_url, ..settings(&folder) }, folder)
}

fn sorted_rows(backup: &str) -> Vec<&str> {
    let mut rows: Vec<_> = backup.lines().filter(|line| line.contains("\"table\"")).collect();
    rows.sort();
    rows
}

async fn everything_moves(world: World, database_url: Option<Secret>) -> World {
    let name = format!("u{}", fastrand::u32(..));
    let (relay, ada, bob) =
        (world.relay().await, world.user(&name).await, world.user(&format!("{name}b")).await);
    let mut host = world.host(&ada, "desk").await;
    let (first, _) = world.connect(&ada, &mut host).await;
    world.impose("user", bob.user_id).await;
    let (backup, (settings, folder)) =
        (database::contents(&world.settings).await, move_to(&world, database_url));
    let file = folder.path().join("backup");
    fs::write(&file, &backup).unwrap();
    restore(&settings, &file).await.unwrap();
    assert_eq!(sorted_rows(&database::contents(&settings).await), sorted_rows(&backup));
    assert!(restore(&settings, &file).await.unwrap_err().contains("in use"));

    let moved = World::start(settings, world.clock.clone(), folder).await;
    assert_eq!(moved.master.root_key(), world.master.root_key());
    assert_eq!(moved.scope().await.deployment, world.scope().await.deployment);
    assert_eq!(refusal(moved.me(&bob.access_token).await), "403 banned");
    moved.beat(&relay, |_| {}).await.unwrap();
    moved.renew(&moved.refresh(&ada).await.unwrap(), first.jti).await.unwrap();
    moved.device(&name).await;
    moved
}

#[tokio::test]
async fn a_backup_of_a_running_master_restores_whole() {
    everything_moves(World::new().await, database::fresh().await).await;
}

#[tokio::test]
#[ignore = "needs a PostgreSQL server's URL in WAVRY_TEST_POSTGRES"]
async fn a_master_moves_from_sqlite_to_postgresql_and_back() {
    let on_sqlite = World::with(|settings| settings.database_url = None).await;
    let on_postgres = everything_moves(on_sqlite, Some(database::fresh().await.unwrap())).await;
    everything_moves(on_postgres, None).await;
}

#[tokio::test]
async fn a_cut_altered_or_newer_backup_restores_nothing() {
    let world = World::new().await;
    world.user("ada").await;
    let (backup, (settings, folder)) =
        (database::contents(&world.settings).await, move_to(&world, database::fresh().await));
    let file = folder.path().join("backup");
    for (text, cause) in [
        (backup[..=backup.trim_end().rfind('\n').unwrap()].to_owned(), "cut short"),
        (backup[..backup.len() - 20].to_owned(), "not part of a backup"),
        (backup.replace("ada@", "eve@"), "checksum"),
        (backup.replace("\"schema\":", "\"schema\":9"), "newer release"),
        (
            backup.replace("\"table\":\"users\"", "\"table\":\"users; DROP TABLE x\""),
            "does not exist",
        ),
        (backup.replace("\"email\":", "\"email) --\":"), "does not exist"),
    ] {
        fs::write(&file, text).unwrap();
        let error = restore(&settings, &file).await.unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    fs::write(&file, backup.replace('\n', "\r\n")).unwrap();
    restore(&settings, &file).await.unwrap();
    let again = Command::Backup { file: file.clone() }.run(settings).await;
    assert!(format!("{:#}", again.unwrap_err()).contains("exists"));
}
