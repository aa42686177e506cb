//! A disk that is full, or read-only.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use tempfile::TempDir;

use crate::postgres::Postgres;
use crate::replica::Replica;
use crate::{eventually, is_isolated, lasting_address, run};

struct Disk(TempDir);

impl Disk {
    fn new() -> Self {
        let disk = Self(TempDir::new().unwrap());
        run(&format!("mount -t tmpfs -o size=64m tmpfs {}", disk.path().display()));
        disk
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn fill(&self) {
        let mut ballast = File::create(self.path().join("ballast")).unwrap();
        while ballast.write_all(&[0; 4096]).is_ok() {}
    }

    fn free(&self) {
        fs::remove_file(self.path().join("ballast")).unwrap();
    }

    fn remount(&self, mode: &str) {
        run(&format!("mount -o remount,{mode} {}", self.path().display()));
    }

    /// Fills it under a running master, which must come to refuse changes, and say why.
    async fn fill_under(&self, master: &Replica, cause: &str) {
        master.register("ada").await.unwrap();
        self.fill();
        let mut n = 0;
        while master.register(&format!("user{n}")).await.is_ok() {
            n += 1;
            assert!(n < 1000, "nothing was refused");
        }
        assert_eq!(master.register("eve").await.unwrap_err(), "unavailable");
        eventually("the cause", async || master.log().contains(cause).then_some(())).await;
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        run(&format!("umount --lazy {}", self.path().display()));
    }
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn a_full_or_read_only_folder_is_named_and_costs_no_key_or_account() {
    if !is_isolated() {
        return;
    }
    let disk = Disk::new();
    disk.fill();
    let mut master = Replica::spawn(17_441, disk.path(), &[]);
    let said = master.failure().await;
    assert!(said.contains("full") || said.contains("No space"), "{said}");
    disk.free();
    master.start();
    let root_key = master.serves().await;

    disk.fill_under(&master, "disk is full").await;
    eventually("unreadiness", async || (!master.is_ready().await).then_some(())).await;
    disk.free();
    master.register("bob").await.unwrap();
    assert!(master.is_ready().await);

    master.kill();
    disk.remount("ro");
    master.start();
    let said = master.failure().await;
    assert!(said.contains("Read-only file system"), "{said}");
    disk.remount("rw");
    master.start();
    assert_eq!(master.serves().await, root_key);
    assert!(master.register("ada").await.unwrap_err().contains("taken"));
}

#[tokio::test]
#[ignore = "needs root, iproute2 and WAVRY_TEST_POSTGRES_BIN"]
async fn a_full_or_read_only_postgres_is_named_and_costs_no_key_or_account() {
    if !is_isolated() {
        return;
    }
    let (disk, folder) = (Disk::new(), TempDir::new().unwrap());
    let postgres = Postgres::start(lasting_address(15_433), TempDir::new_in(disk.path()).unwrap());
    let mut master = Replica::spawn(17_441, folder.path(), &[&postgres.flag()]);
    let root_key = master.serves().await;
    disk.fill_under(&master, "No space left").await;
    disk.free();
    eventually("a registration", async || master.register("bob").await.ok()).await;

    master.kill();
    let standby = format!("{}?options[default_transaction_read_only]=on", postgres.flag());
    let said = Replica::spawn(17_441, folder.path(), &[&standby]).failure().await;
    assert!(said.contains("read-only"), "{said}");
    master.start();
    assert_eq!(master.serves().await, root_key);
    assert!(master.register("ada").await.unwrap_err().contains("taken"));
}
