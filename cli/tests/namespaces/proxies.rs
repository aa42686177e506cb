//! A desk that has no DNS, and whose only way out is a proxy on its router.

use std::fs;

use rustix::process::Signal;
use wavry_protocol::SigningKey;
use wavry_protocol::api::KEY_DOCUMENT_PATH;

use crate::device::{Device, master_url, sockets};
use crate::world::{PRESERVING, Process, World};

const NAME: &str = "master.example";
/// The first address is silent.
const PROXY_NAMES: &str = "10.0.2.3 proxy\n10.0.2.1 proxy\n";
const HTTP: &str = "HTTPS_PROXY=http://ada:open%2Dsesame@proxy:3128";

async fn office() -> (World, [Process; 2]) {
    let world = World::new([PRESERVING; 2]).await;
    let (router, folder) = (&world.desk.router, world.desk.home.join("router"));
    router.run("sysctl -w net.ipv4.ip_forward=0").await;
    world.desk.machine.run("ip neighbour add 10.0.2.3 lladdr 02:00:00:00:00:01 dev lan").await;
    let gateway = Device::new(router, &folder, &format!("192.0.2.1 {NAME}\n"), "127.0.0.1");
    let settings = "Port 3128\nListen 10.0.2.1\nBasicAuth ada open-sesame\nConnectPort 7443\n";
    fs::write(folder.join("tinyproxy.conf"), settings).unwrap();
    let proxies = ["tinyproxy -d -c tinyproxy.conf", "microsocks -u ada -P open/sesame"];
    let proxies = proxies.map(|line| gateway.start(line));
    sockets(router, "-lt", |listed| listed.contains(":3128") && listed.contains(":1080")).await;
    (world, proxies)
}

fn desk<'a>(world: &'a World, hosts: &str) -> Device<'a> {
    Device::new(&world.desk.machine, &world.desk.home, hosts, "127.0.0.1")
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables, tinyproxy and microsocks"]
async fn a_device_with_only_a_proxy_logs_in_and_hosts() {
    let (world, _proxies) = office().await;
    desk(&world, PROXY_NAMES).log_in(HTTP, &world, NAME).await;
    // The proxy cannot reach the first of these, and has to be asked for the second meanwhile.
    world.filter("prerouting", "ip daddr 192.0.2.2 drop").await;
    let with_dns = format!("{PROXY_NAMES}192.0.2.2 {NAME}\n192.0.2.1 {NAME}\n");
    for (variables, hosts) in [
        (HTTP, PROXY_NAMES),
        ("https_proxy=ada:open-sesame@10.0.2.1:3128 no_proxy=ter.example,10.0.0.0/8", ""),
        ("ALL_PROXY=socks5h://ada:open%2Fsesame@proxy", PROXY_NAMES),
        ("all_proxy=socks5://ada:open%2Fsesame@proxy:1080", PROXY_NAMES),
        ("all_proxy=socks5://ada:open%2Fsesame@proxy:1080", &with_dns),
    ] {
        drop(desk(&world, hosts).host(variables).await);
    }
    let checks = desk(&world, PROXY_NAMES).doctor(HTTP).await;
    assert_eq!(
        checks["proxy"]["detail"],
        "TCP goes through the HTTP proxy in HTTPS_PROXY (proxy:3128)"
    );
    assert!(checks["login"]["result"] == "ok" && checks["websocket"].is_null(), "{checks}");
    assert!(!checks.to_string().contains("sesame"), "{checks}");
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables, tinyproxy and microsocks"]
async fn a_proxy_that_refuses_is_named_and_never_gone_round() {
    let (world, _proxies) = office().await;
    world.desk.router.run("sysctl -w net.ipv4.ip_forward=1").await;
    let desk = desk(&world, PROXY_NAMES);
    let closed_port = master_url(&world, NAME).replace(":7443", ":7445");
    let elsewhere = &format!("login --master {closed_port} --email a@example.com --password-stdin");
    for (setting, command, cause) in [
        ("HTTPS_PROXY=proxy:3128", "hosts", "wants a user name and password (407)"),
        ("HTTPS_PROXY=ada:shut-sesame@proxy:3128", "hosts", "refused the user name and password"),
        (HTTP, elsewhere, "does not allow that host, or port 7445 (403)"),
        ("ALL_PROXY=socks5://proxy", "hosts", "wants a user name and password"),
        ("ALL_PROXY=socks5://ada:sesame@proxy", "hosts", "refused the user name and password"),
        ("ALL_PROXY=socks5h://ada:open%2Fsesame@proxy", elsewhere, "connection was refused"),
        ("https_proxy=ada:sesame@10.0.2.1:9", "hosts", "cannot be reached"),
        ("https_proxy=ftp://ada:sesame@proxy", "hosts", "its scheme is not"),
        ("https_proxy=ada:sesame", "doctor", "its port is not"),
    ] {
        let (succeeded, said) = desk.run(&format!("{setting} wavry {command}")).await;
        let variable = setting.split('=').next().unwrap();
        assert!(!succeeded && said.contains(variable) && said.contains(cause), "{setting}: {said}");
        assert!(!said.contains("sesame"), "{said}");
    }
    for exception in ["NO_PROXY=*", "no_proxy=a.example,192.0.2.0/24"] {
        let (succeeded, said) =
            desk.run(&format!("HTTPS_PROXY=proxy:3128 {exception} wavry hosts")).await;
        assert!(succeeded, "{said}");
    }
    // On the server, the master's address is one of the machine's own.
    let server = Device::new(&world.internet, &world.desk.home, "", "127.0.0.1");
    let (succeeded, said) = server.run("HTTPS_PROXY=127.0.0.1:9 wavry hosts").await;
    assert!(succeeded, "{said}");
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables, tinyproxy and microsocks"]
async fn a_relay_fetches_updates_through_the_proxy() {
    let (world, _proxies) = office().await;
    let (url, key) = (master_url(&world, NAME), SigningKey::generate().public_key());
    // The master's key document stands in for a manifest: to find fault with it, it must arrive.
    let manifest = url.replace("/#", &format!("{KEY_DOCUMENT_PATH}#"));
    let relay = desk(&world, PROXY_NAMES).start(&format!(
        "{HTTP} wavry-relay --master {url} --data-dir relay --update-url {manifest} \
         --release-key {key} --update-interval-secs 1"
    ));
    relay.says("the manifest cannot be read").await;
    // Through the proxy, the master would take the proxy's address for the relay's.
    relay.says("no link to the master").await;
    assert!(!relay.output().contains("registered"));
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables, tinyproxy and microsocks"]
async fn a_relay_that_names_its_host_reaches_the_master_by_the_proxy_and_must_go_on_naming_it() {
    let (world, _proxies) = office().await;
    let (url, file) = (master_url(&world, NAME), world.desk.home.join("relay.toml"));
    fs::write(&file, "advertise = '10.0.2.2:7444'").unwrap();
    let relay = desk(&world, PROXY_NAMES)
        .start(&format!("{HTTP} wavry-relay --master {url} --data-dir relay --config relay.toml"));
    relay.says("the master's view").await;
    fs::write(&file, "advertise = ':7444'").unwrap();
    relay.signal(Signal::HUP);
    relay.says("the old settings stay: the master would take the proxy's address").await;
}
