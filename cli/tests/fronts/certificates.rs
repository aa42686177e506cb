//! Renewing `tls_cert` with a new key, as certbot does.

use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustix::process::Signal;
use wavry_link::{CertificatePin, Link};
use wavry_relay::status::Status;
use wavry_service::wall_clock;

use crate::fixture::{Fixture, MASTER, RELAY_METRICS, run};
use crate::until;

const FLAGS: &str = "--tls-cert cert.pem --tls-key key.pem";
/// A link closes a connection that has been idle for less than this.
const IDLE: Duration = Duration::from_secs(8);

fn renew(fixture: &Fixture, issuer: Option<&CertifiedIssuer<KeyPair>>) -> CertificatePin {
    let params = CertificateParams::new([fixture.ip.to_string()]).unwrap();
    let key = KeyPair::generate().unwrap();
    let made = issuer.map_or_else(|| params.self_signed(&key), |it| params.signed_by(&key, it));
    let made = made.unwrap();
    fixture.write("cert.pem", &made.pem());
    fixture.write("key.pem", &key.serialize_pem());
    CertificatePin::of(made.der()).unwrap()
}

/// Waits until the relay has been answered on a new connection, which takes a handshake.
async fn relay_calls_afresh(fixture: &Fixture) {
    let link =
        Link::new(format!("http://{}:{RELAY_METRICS}", fixture.ip).parse().unwrap()).unwrap();
    let mut last = wall_clock();
    until(async || {
        let master = link.get("/status").send::<Status>().await.unwrap().master.unwrap();
        assert_eq!(master.error, None);
        let heard = master.heard_at.unwrap_or(last).max(last);
        heard.since(std::mem::replace(&mut last, heard)) > IDLE
    })
    .await;
}

#[tokio::test]
async fn a_renewal_interrupts_neither_the_relay_nor_any_url_that_was_handed_out() {
    let fixture = Fixture::new();
    let first = renew(&fixture, None);
    let (up, url) = fixture.up(FLAGS).await;
    fixture.register(&url, "ada");
    let master = format!("--data-dir data --listen {}:{MASTER} {FLAGS}", fixture.ip);
    let command = |line: &str| run(&mut fixture.command(&format!("wavry-master {line} {master}")));
    let local = command("url --local").unwrap();
    command("enroll --out enrolled").unwrap();
    assert!(fixture.read("enrolled/relay.toml").contains(&url));
    let admin = |url: &str| {
        let line = format!("admin --master {url} --token-file data/admin.token relays list");
        run(&mut fixture.on("admin", &line))
    };
    // As earlier releases gave it.
    let pinned = |pin| format!("https://{}:{MASTER}/#pin={pin}", fixture.ip);
    admin(&pinned(first)).unwrap();
    assert!(up.says("of release 0.1.0 cannot use").await.contains(&pinned(first)));

    let second = renew(&fixture, None);
    up.signal(Signal::HUP);
    up.says("settings reloaded").await;
    relay_calls_afresh(&fixture).await;
    fixture.session("ada").await;
    admin(&local).unwrap();
    admin(&pinned(second)).unwrap();
    assert!(admin(&pinned(first)).unwrap_err().contains("does not match the URL's pin"));
    up.says("whoever pinned the old one").await;
}

#[tokio::test]
async fn the_url_has_no_pin_if_an_authority_vouches_for_the_certificate() {
    let (fixture, mut params) = (Fixture::new(), CertificateParams::default());
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, "authority");
    let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    fixture.write("public.pem", &issuer.pem());
    renew(&fixture, Some(&issuer));
    let (up, url) = fixture.up(FLAGS).await;
    assert_eq!(url, format!("https://{}:{MASTER}", fixture.ip));
    fixture.register(&url, "ada");
    let advice = up.says("does not trust the authority").await;
    let pinned = advice.split(' ').find(|word| word.contains("#pin=")).unwrap();
    fixture.register(pinned, "bob");

    renew(&fixture, Some(&issuer));
    up.signal(Signal::HUP);
    up.says("settings reloaded").await;
    fixture.session("ada").await;
    fixture.session("bob").await;
}

#[tokio::test]
async fn a_name_that_leads_to_another_address_is_not_handed_out() {
    let fixture = Fixture::new();
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    fixture.write("public.pem", &made.cert.pem());
    fixture.write("cert.pem", &made.cert.pem());
    fixture.write("key.pem", &made.signing_key.serialize_pem());
    let (_up, url) = fixture.up(FLAGS).await;
    assert!(url.starts_with(&format!("https://{}:{MASTER}/#pin=", fixture.ip)), "{url}");
    fixture.register(&url, "ada");
}

#[tokio::test]
async fn an_admin_who_pins_their_own_certificate_is_warned() {
    let fixture = Fixture::new();
    let url = format!("https://{}:{MASTER}/#pin={}", fixture.ip, renew(&fixture, None));
    let (up, _) = fixture.up(&format!("{FLAGS} --public-url {url}")).await;
    up.says("renew it with that key").await;
    renew(&fixture, None);
    up.signal(Signal::HUP);
    up.says("public_url pins a key that is served no more").await;
}
