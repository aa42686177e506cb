//! `wavry login --master NEW` while a host runs.

use std::io::ErrorKind;
use std::net::TcpListener;

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};
use wavry_client::{Distrust, Error, MasterUrl};

use crate::program::Program;
use crate::site::{Site, copy, up, url_of};
use crate::{PATIENCE, until};

async fn stop(up: &mut Program) {
    kill_process(Pid::from_child(&up.child), Signal::INT).unwrap();
    up.ends(true).await;
}

async fn until_online(site: &Site, url: &MasterUrl) {
    let client = site.client("desk");
    assert_eq!(client.master(), url);
    until("the host", async || client.hosts().await.unwrap().iter().any(|it| it.online)).await;
}

#[tokio::test]
async fn with_the_same_pin_the_key_is_enough_and_the_host_follows_with_its_pins() {
    let mut site = Site::start().await;
    site.user("bob", "bob").await;
    let (_host, early) = (site.host("desk", "desk").await, site.client("desk"));
    site.run("desk", "share desk bob").ends(true).await;
    stop(&mut site.up).await;
    let (_up, url) = site.serve("data").await;
    for device in ["desk", "bob"] {
        site.run(device, &format!("login --master {url}")).ends(true).await;
    }
    until_online(&site, &url).await;
    site.client("bob").connect("ada/desk").await.unwrap();
    early.profile().await.unwrap();
    assert_eq!(early.master(), &url);
}

#[tokio::test]
async fn a_host_leaves_a_master_that_still_runs_and_a_ring_rolled_back_there_is_noticed() {
    let mut site = Site::start().await;
    site.user("bob", "bob").await;
    stop(&mut site.up).await;
    copy(&site.path("data"), &site.path("moved"));
    let ((_old, old), (_new, new)) = (site.serve("data").await, site.serve("moved").await);
    site.run("desk", &format!("login --master {old}")).ends(true).await;
    let (_host, early) = (site.host("desk", "desk").await, site.client("desk"));
    site.run("desk", "share desk bob").ends(true).await;

    site.run("desk", &format!("login --master {new}")).ends(true).await;
    until_online(&site, &new).await;
    for client in [early, site.client("desk")] {
        let outcome = client.check_approval().await;
        assert!(matches!(outcome, Err(Error::Distrust(Distrust::Rewritten(None)))), "{outcome:?}");
    }
}

#[tokio::test]
async fn without_the_pin_it_takes_the_password_and_then_the_host_follows() {
    let mut site = Site::start().await;
    let _host = site.host("desk", "desk").await;
    stop(&mut site.up).await;
    let plain = Program::start(&mut up(&site.path("data")));
    let url = url_of(&plain).await;
    site.log_in_with_password("desk", &format!("--master {url}")).await;
    until_online(&site, &url).await;
    // From one URL with no pin to another.
    nothing_is_sent(&site, |address| format!("http://{address}")).await;
}

#[tokio::test]
async fn a_url_with_no_pin_or_another_is_sent_nothing_without_the_password() {
    let site = Site::start().await;
    nothing_is_sent(&site, |address| format!("http://{address}")).await;
    nothing_is_sent(&site, |address| format!("https://{address}")).await;
    nothing_is_sent(&site, |address| format!("https://{address}/#pin={}", "ab".repeat(32))).await;
}

#[tokio::test]
async fn tokens_go_only_to_the_url_that_gave_them() {
    let site = Site::start().await;
    let (running, mut account) = (site.client("desk"), site.read("desk/account.json"));
    let stranger = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    account["master"] = format!("http://{}", stranger.local_addr().unwrap()).into();
    std::fs::write(site.path("desk/account.json"), account.to_string()).unwrap();
    for client in [running, site.client("desk")] {
        let first_line = async {
            let mut lines = BufReader::new(stranger.accept().await.unwrap().0).lines();
            lines.next_line().await.unwrap().unwrap()
        };
        let (_, line) =
            tokio::time::timeout(PATIENCE, async { tokio::join!(client.profile(), first_line) })
                .await
                .unwrap();
        assert_eq!(line, "POST /v1/auth/challenge HTTP/1.1");
    }
}

#[tokio::test]
async fn a_program_follows_only_so_many_moves() {
    let site = Site::start().await;
    let (running, mut account) = (site.client("desk"), site.read("desk/account.json"));
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    for n in 1..=65 {
        account["master"] = format!("http://{}/{n}", closed.local_addr().unwrap()).into();
        std::fs::write(site.path("desk/account.json"), account.to_string()).unwrap();
        let said = running.profile().await.unwrap_err().to_string();
        assert_eq!(said.contains("restart this program"), n > 64, "{n}: {said}");
    }
}

async fn nothing_is_sent(site: &Site, url: impl Fn(String) -> String) {
    let (stranger, before) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), site.read("desk/account.json"));
    stranger.set_nonblocking(true).unwrap();
    let url = url(stranger.local_addr().unwrap().to_string());
    let said =
        site.run("desk", &format!("login --password-stdin --master {url}")).ends(false).await;
    assert!(said.contains("only if you trust"), "{said}");
    assert_eq!(stranger.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    assert_eq!(site.read("desk/account.json"), before);
}
