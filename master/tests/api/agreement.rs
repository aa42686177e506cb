//! The operator agreement.

use serde_json::Value;
use tempfile::NamedTempFile;
use wavry_protocol::SigningKey;
use wavry_protocol::api::{Acceptance, AgreementAnswer, RelayRegistration};

use crate::world::*;

/// Puts `text` into force, and returns its version.
async fn publish(world: &mut World, text: &str) -> String {
    let path = world.folder.path().join("agreement.txt");
    std::fs::write(&path, text).unwrap();
    world.reload(|settings| settings.operator_agreement = Some(path));
    let answer: AgreementAnswer = world.link.get("/v1/relays/agreement").send().await.unwrap();
    let agreement = answer.agreement.unwrap();
    assert_eq!(agreement.text, text.trim());
    agreement.version
}

async fn join(world: &World, key: &SigningKey, acceptance: Acceptance) -> Answer<Relay> {
    let agreement = Some(acceptance);
    world.submit(&RelayRegistration { agreement, ..world.application(key).await }).await
}

async fn accepted(world: &World) -> Value {
    let request = world.link.get("/v1/admin/agreements").bearer(&world.admin());
    request.send::<Value>().await.unwrap()["items"].take()
}

#[tokio::test]
async fn a_volunteer_registers_only_with_the_version_in_force_which_is_recorded() {
    let (mut world, key) = (World::new().await, SigningKey::generate());
    let (root, first) = (world.master.root_key(), publish(&mut world, "Be kind.\r\n").await);
    let error = world.join(&key, None).await.err().unwrap();
    assert_eq!(error.code(), Some("agreement_required"));
    assert!(error.to_string().contains(&format!("--accept-agreement {first}")));
    assert!(world.column("SELECT id FROM relays").await.is_empty());
    for _ in 0..2 {
        join(&world, &key, Acceptance::sign(&key, &root, &first)).await.unwrap();
    }
    assert_eq!(accepted(&world).await[0]["current"], true);

    let second = publish(&mut world, "Be quick.").await;
    assert_eq!(accepted(&world).await[0]["current"], false);
    let stale = join(&world, &key, Acceptance::sign(&key, &root, &first)).await;
    assert_eq!(refusal(stale), "403 agreement_required");
    join(&world, &key, Acceptance::sign(&key, &root, &second)).await.unwrap();
    assert_eq!(accepted(&world).await[0]["version"], second);
    let audited = "SELECT detail FROM audit WHERE event = 'agreement_accepted' ORDER BY id";
    assert_eq!(world.column(audited).await, [first, second]);
}

#[tokio::test]
async fn an_acceptance_counts_only_from_that_relay_for_that_master_and_text() {
    let (mut world, key, other) =
        (World::new().await, SigningKey::generate(), SigningKey::generate());
    let (root, version) = (world.master.root_key(), publish(&mut world, "Be kind.").await);
    for acceptance in [
        Acceptance::sign(&other, &root, &version),
        Acceptance::sign(&key, &other.public_key(), &version),
        Acceptance { version: version.clone(), ..Acceptance::sign(&key, &root, "another") },
    ] {
        assert_eq!(refusal(join(&world, &key, acceptance).await), "401 invalid_signature");
    }
}

#[tokio::test]
async fn an_enrolled_relay_need_not_accept() {
    let (mut world, key) = (World::new().await, SigningKey::generate());
    publish(&mut world, "Be kind.").await;
    world.join(&key, Some(&world.master.enroll_token().await.unwrap())).await.unwrap();
    world.join(&key, None).await.unwrap();
}

#[tokio::test]
async fn an_empty_agreement_is_refused() {
    let (world, file) = (World::new().await, NamedTempFile::new().unwrap());
    let mut settings = world.settings.clone();
    settings.operator_agreement = Some(file.path().into());
    assert!(world.master.reload(settings).unwrap_err().to_string().contains("some text"));
}
