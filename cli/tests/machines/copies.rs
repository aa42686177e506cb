//! One device's folder on two machines, and what only looks like that.

use std::fs;

use crate::program::Program;
use crate::site::{Site, copy};
use crate::until;

const REMEDY: &str = "wavry login --new-device";

async fn all_are_told(site: &Site, hosts: &[&Program]) {
    for program in hosts.iter().chain([&&site.up]) {
        assert!(program.says(REMEDY).await.contains("has been copied"));
    }
    for host in hosts {
        host.says("if you made no copy, remove this device").await;
    }
    assert_eq!(site.audit("device_copied").await.len(), 1);
}

async fn nobody_is_told(site: &Site, hosts: &[&Program]) {
    assert!(hosts.iter().all(|host| !host.said().contains("copied")));
    assert!(site.audit("device_copied").await.is_empty());
}

async fn is_online(site: &Site, name: &str) -> bool {
    let hosts = site.client("desk").hosts().await.unwrap_or_default();
    hosts.iter().any(|host| host.name == name && host.online)
}

#[tokio::test]
async fn copies_that_end_each_others_login_are_told_and_one_becomes_a_new_device() {
    let site = Site::start().await;
    copy(&site.path("desk"), &site.path("clone"));
    site.age("desk");
    site.age("clone");
    let desk = site.host("desk", "desk").await;
    let clone = site.run("clone", "host --name clone --udp 9");
    // The other hears only if its socket is open just then, or else a turn later.
    let refused =
        || [&desk, &clone].into_iter().find(|it| it.said().contains("not hosting for now"));
    until("a refusal", async || refused().is_some()).await;
    all_are_told(&site, &[refused().unwrap()]).await;
    drop((desk, clone));

    let copied = format!("device.revoked-{}.json", site.client("desk").device().id());
    let typo = site.try_password("clone", "--new-device", "wrong horse").ends(false).await;
    for said in [typo, site.log_in_with_password("clone", "--new-device").await] {
        assert!(said.contains(&copied), "{said}");
    }
    let files = fs::read_dir(site.path("clone")).unwrap().map(|it| it.unwrap().file_name());
    assert_eq!(files.filter(|name| name.to_string_lossy().contains("revoked")).count(), 1);
    let new = site.client("clone").device().id();
    assert_ne!(new, site.client("desk").device().id());
    site.client("desk").approve_device(new).await.unwrap();
    let _hosts = (site.host("desk", "desk").await, site.host("clone", "clone").await);
    assert!(is_online(&site, "desk").await && is_online(&site, "clone").await);
}

#[tokio::test]
async fn copies_that_host_under_one_name_are_told() {
    let site = Site::start().await;
    let mut desk = site.host("desk", "desk").await;
    copy(&site.path("desk"), &site.path("clone"));
    site.age("clone");
    let clone = site.host("clone", "desk").await;
    all_are_told(&site, &[&desk, &clone]).await;
    desk.ends(false).await;
}

#[tokio::test]
async fn programs_that_share_a_folder_and_lose_answers_are_no_copies() {
    let site = Site::start().await;
    let (mut one, two) = (site.host("desk", "one").await, site.host("desk", "two").await);
    for _ in 0..3 {
        site.run("desk", "login").ends(true).await;
        until("both hosts", async || {
            is_online(&site, "one").await && is_online(&site, "two").await
        })
        .await;
    }
    let client = site.client("desk");
    for _ in 0..4 {
        site.lose_a_refresh("desk").await;
        client.profile().await.unwrap();
    }
    until("the host", async || is_online(&site, "one").await).await;
    let three = site.host("desk", "one").await;
    assert!(one.ends(false).await.contains("host_replaced"));
    nobody_is_told(&site, &[&one, &two, &three]).await;
}

#[tokio::test]
async fn a_backup_that_is_restored_again_and_again_is_no_copy() {
    let site = Site::start().await;
    copy(&site.path("desk"), &site.path("backup"));
    site.run("desk", "login").ends(true).await;
    for _ in 0..4 {
        fs::remove_dir_all(site.path("desk")).unwrap();
        copy(&site.path("backup"), &site.path("desk"));
        nobody_is_told(&site, &[&site.host("desk", "desk").await]).await;
    }
}
