//! The master's mail, as aiosmtpd takes it.

use serde_json::{Value, json};
use wavry_client::{Client, Home};

use crate::fixture::{Fixture, MASTER, PASSWORD};

const SMTPS: u16 = 10465;

#[tokio::test]
#[ignore = "needs python3-aiosmtpd and openssl"]
async fn mail_is_as_providers_want_it_and_a_refusal_is_quoted_without_its_secrets() {
    let fixture = Fixture::new();
    let ip = fixture.ip;
    fixture.certify("public", "P-256", None);
    fixture.certify("mail", "P-256", Some("public"));
    fixture.write("smtp.py", include_str!("smtp.py"));
    let mut smtp = fixture.start(&format!("python3 smtp.py {ip} {SMTPS}"));
    fixture.wait_for(SMTPS).await;
    let flags = format!(
        "--public-url https://master.example --smtp-url smtps://{ip}:{SMTPS} \
         --mail-from wavry@sender.example"
    );
    let (up, _) = fixture.up(&flags).await;
    let send_code = async |name: &str| {
        fixture.register(&format!("http://{ip}:{MASTER}"), name);
        let client = Client::open(Home::at(fixture.path(name))).unwrap();
        let body = json!({ "channel": "email", "password": PASSWORD });
        client.call::<Value>(|link| link.post("/v1/auth/factors/setup").json(&body)).await
    };

    send_code("ada").await.unwrap();
    let mail = smtp.event("mail").await;
    assert_eq!(mail["greeting"], "master.example");
    let (head, _) = mail["text"].as_str().unwrap().split_once("\r\n\r\n").unwrap();
    for header in [
        "MIME-Version: 1.0",
        "Content-Type: text/plain; charset=utf-8",
        "Content-Transfer-Encoding: ",
        "Auto-Submitted: auto-generated",
        "Message-ID: <",
        "Date: ",
        "From: wavry@sender.example",
        "To: ada@example.com",
        "Subject: ",
    ] {
        assert_eq!(head.lines().filter(|line| line.starts_with(header)).count(), 1, "{head}");
    }

    let told = send_code("bob").await.unwrap_err().to_string();
    for (said, host) in [(told, "…"), (up.says("cannot send a message").await, "mx.internal")] {
        let reply = format!("550 5.7.1 {host} … Mail to … looks like spam: … is your Wavry code");
        assert!(said.contains(&reply), "{said}");
    }
}
