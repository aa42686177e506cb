//! Certificates and the URL that users are given.

use std::fs;
use std::path::Path;

use tempfile::TempDir;
use wavry_link::{CertificatePin, Link, MasterUrl};
use wavry_master::{Master, Settings};
use wavry_protocol::KeyDocument;
use wavry_protocol::api::KEY_DOCUMENT_PATH;

use crate::world::*;

pub(crate) async fn reaches(url: MasterUrl) -> bool {
    Link::new(url).unwrap().get(KEY_DOCUMENT_PATH).send::<KeyDocument>().await.is_ok()
}

/// Saves a new `cert.pem` and `key.pem`, as an editor on Windows might.
pub(crate) fn write_certificate(folder: &Path) -> CertificatePin {
    let made = rcgen::generate_simple_self_signed(["master.example".to_owned()]).unwrap();
    let chain = format!("\u{feff}{}", made.cert.pem().replace('\n', "\r\n"));
    fs::write(folder.join("cert.pem"), chain).unwrap();
    fs::write(folder.join("key.pem"), made.signing_key.serialize_pem()).unwrap();
    CertificatePin::of(made.cert.der()).unwrap()
}

#[tokio::test]
async fn beyond_loopback_the_master_makes_a_lasting_certificate_and_gives_its_pin() {
    let world = World::with(|s| s.listen = ([0, 0, 0, 0], 0).into()).await;
    let pin = world.master.url().pin().unwrap();
    assert_ne!(world.master.url().host(), "0.0.0.0");
    world.host(&world.user("ada").await, "desk").await;
    let plain = format!("http://127.0.0.1:{}", world.master.local_addr().port());
    assert!(!reaches(plain.parse().unwrap()).await);

    let mut world = world.restart().await;
    world.reload(|s| s.public_url = Some("https://master.example".parse().unwrap()));
    assert_eq!(world.master.url().to_string(), format!("https://master.example/#pin={pin}"));

    world.settings.trusted_proxies = vec!["10.0.0.0/8".parse().unwrap()];
    assert!(world.master.reload(world.settings.clone()).is_err(), "it would turn TLS off");
}

#[tokio::test]
async fn a_reload_serves_the_new_certificate_and_a_broken_one_keeps_the_old() {
    let files = TempDir::new().unwrap();
    let (cert, key) = (files.path().join("cert.pem"), files.path().join("key.pem"));
    write_certificate(files.path());
    let mut world =
        World::with(|s| (s.tls_cert, s.tls_key) = (Some(cert.clone()), Some(key.clone()))).await;
    let (old_url, old_key) = (world.master.local_url(), fs::read(&key).unwrap());
    let mut socket = world.socket(&world.user("ada").await).await;

    let pin = write_certificate(files.path());
    world.reload(|s| s.public_url = Some("https://master.example".parse().unwrap()));
    assert_eq!((world.master.local_url().pin(), world.master.url().pin()), (Some(pin), None));
    assert!(!reaches(old_url).await);
    assert_eq!(claim(&mut socket, "desk").await, Ok(()));

    for (file, broken) in [(&key, old_key), (&cert, b"nonsense".to_vec())] {
        fs::write(file, broken).unwrap();
        let error = world.master.reload(world.settings.clone()).unwrap_err();
        assert!(error.to_string().contains("cert.pem"), "{error}");
        assert!(reaches(world.master.local_url()).await);
    }
}

#[tokio::test]
async fn a_certificate_without_its_key_is_refused() {
    let folder = TempDir::new().unwrap();
    let half = Settings { tls_cert: Some("cert.pem".into()), ..settings(&folder) };
    assert!(Master::start(half).await.err().unwrap().to_string().contains("tls_key"));
}
