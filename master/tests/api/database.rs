//! The database that a test's master uses.
//!
//! It is SQLite, unless `WAVRY_TEST_POSTGRES` holds the URL of a PostgreSQL server, with no
//! database's name, in which case each test makes a database of its own there.

use sqlx::{AnyConnection, AssertSqlSafe, Connection, Executor};
use wavry_master::Settings;
use wavry_protocol::{Secret, random_bytes};

/// The `database_url` of a new, empty database.
pub(crate) async fn fresh() -> Option<Secret> {
    Some(fresh_on(&std::env::var("WAVRY_TEST_POSTGRES").ok()?).await)
}

pub(crate) async fn fresh_on(server: &str) -> Secret {
    sqlx::any::install_default_drivers();
    let name = format!("wavry_test_{}", hex::encode(random_bytes::<8>()));
    let mut admin = AnyConnection::connect(&format!("{server}/postgres")).await.unwrap();
    admin.execute(AssertSqlSafe(format!("CREATE DATABASE {name}"))).await.unwrap();
    format!("{server}/{name}").into()
}

/// A connection of the test's own to the master's database.
pub(crate) async fn connect(settings: &Settings) -> AnyConnection {
    sqlx::any::install_default_drivers();
    let url = match &settings.database_url {
        Some(url) => url.expose().to_owned(),
        None => format!("sqlite://{}/master.db", settings.data_dir.as_ref().unwrap().display()),
    };
    AnyConnection::connect(&url).await.unwrap()
}

/// Everything in the database, as the text of a backup.
pub(crate) async fn contents(settings: &Settings) -> String {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("backup");
    wavry_master::Command::Backup { file: file.clone() }.run(settings.clone()).await.unwrap();
    std::fs::read_to_string(file).unwrap()
}
