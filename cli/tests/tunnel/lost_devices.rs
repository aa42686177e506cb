//! `wavry recover`, and codes by mail, through a real mail server.

use std::io::Write;
use std::process::Command;

use serde_json::Value;

use crate::process::Process;
use crate::site::Site;

/// aiosmtpd on a free port. It prints that, and then each mail as a line of JSON.
const SERVER: &str = r#"
import asyncio, email, email.policy, json
from aiosmtpd.smtp import SMTP

class Handler:
    async def handle_DATA(self, server, session, envelope):
        mail = email.message_from_bytes(envelope.content, policy=email.policy.strict)
        print(json.dumps({"event": "mail", "to": envelope.rcpt_tos, "text": mail.get_content()}))
        return "250 OK"

async def main():
    serve = asyncio.get_running_loop().create_server
    server = await serve(lambda: SMTP(Handler(), hostname="localhost"), "127.0.0.1", 0)
    print(json.dumps({"event": "listening", "port": server.sockets[0].getsockname()[1]}))
    await server.serve_forever()

asyncio.run(main())
"#;

async fn site_with_mail() -> (Site, Process) {
    // The `python3` on the path may not be the one that Debian's packages are for.
    let mut server =
        Process::start(Command::new("/usr/bin/python3").args(["-I", "-u", "-c", SERVER]));
    let port = server.event("listening").await["port"].take();
    let site = Site::with(|settings| {
        settings.couriers.smtp_url = Some(format!("smtp://127.0.0.1:{port}"));
        settings.couriers.mail_from = Some("Wavry <wavry@example.com>".into());
        settings.limits.auth_per_minute = 100;
    });
    (site.await, server)
}

/// The first word of the next mail that `is_it`, as a line.
async fn mailed(server: &mut Process, is_it: impl Fn(&&str) -> bool) -> String {
    let mail = server.event("mail").await;
    assert_eq!(mail["to"], serde_json::json!(["ada@example.com"]));
    format!("{}\n", mail["text"].as_str().unwrap().split_whitespace().find(is_it).unwrap())
}

async fn link(server: &mut Process) -> String {
    mailed(server, |word| word.contains("/recover#")).await
}

async fn code(server: &mut Process) -> String {
    mailed(server, |word| word.parse::<u32>().is_ok()).await
}

fn login(site: &Site) -> String {
    format!(
        "login --master {} --email ada@example.com --password-stdin",
        site.client("laptop").master()
    )
}

#[tokio::test]
#[ignore = "needs Debian's python3-aiosmtpd"]
async fn a_host_refuses_a_recovered_ring_until_its_owner_accepts_it_and_approves_the_host() {
    let (site, mut server) = site_with_mail().await;
    let (login, mut host) = (login(&site), site.host("--udp 9").await);
    assert!(site.script("new", &login, "correct horse\n").await.unwrap().contains("wavry recover"));
    let (recover, mut keyboard, screen) = site.attend("new", "recover");
    screen.line_with("Paste the link").await;
    keyboard.write_all(format!("half a link\n{}", link(&mut server).await).as_bytes()).unwrap();
    let accept = recover.prints("    wavry device accept ").await.replace("wavry ", "");

    // Neither the host that was running nor one started after a new login takes the new ring.
    host.fails_with("wavry login").await;
    site.script("desk", &login, "correct horse\n").await.unwrap();
    site.run("desk", "host --name desk --udp 9").fails_with("ring has been replaced").await;
    site.run("new", "connect desk --udp 0:9").fails_with("host_offline").await;

    let approve = site.script("desk", &accept, "").await.unwrap();
    site.run("desk", "host --name desk --udp 9").fails_with("not approved").await;
    let approve = approve.lines().find_map(|line| line.strip_prefix("    wavry ")).unwrap();
    site.script("new", approve, "").await.unwrap();
    let _host = site.host("--udp 9").await;
    site.run("new", "connect desk --udp 0:9 --json").ports::<1>().await;
    site.connect("--udp 0:9").fails_with("wavry login").await;
}

#[tokio::test]
#[ignore = "needs Debian's python3-aiosmtpd"]
async fn a_script_logs_in_and_recovers_in_steps_with_codes_by_mail() {
    let (site, mut server) = site_with_mail().await;
    site.script("desk", "account email setup --password-stdin", "correct horse\n").await.unwrap();
    site.script("desk", "account email enable --password-stdin", &code(&mut server).await)
        .await
        .unwrap();
    let mut twice = async |device, line: &str, input: &str| {
        assert!(
            site.script(device, line, input).await.unwrap_err().contains("has been sent by email")
        );
        site.script(device, line, &(input.to_owned() + &code(&mut server).await)).await.unwrap()
    };
    twice("desk", "account step-up --factor email --password-stdin", "").await;
    twice("new", &login(&site), "correct horse\n").await;

    assert!(site.script("new", "recover", "").await.unwrap().contains("wavry recover finish"));
    let (link, finish) = (link(&mut server).await, "recover finish --token-stdin --json");
    assert!(site.script("new", "recover finish", "").await.unwrap_err().contains("--token-stdin"));
    assert!(
        site.script("new", finish, &link).await.unwrap_err().contains("has been sent by email")
    );
    let input = link + &code(&mut server).await;
    let done: Value =
        serde_json::from_str(&site.script("new", finish, &input).await.unwrap()).unwrap();
    assert_eq!(done["ring_id"], site.client("new").check_approval().await.unwrap().to_string());
    assert!(site.script("new", finish, &input).await.unwrap_err().contains("invalid_recovery"));
}

#[tokio::test]
async fn recover_says_when_it_is_needless_or_off() {
    let site = Site::start().await;
    site.log_in("ada", "new").await;
    site.run("laptop", "recover").fails_only_with("nothing to recover").await;
    site.run("new", "recover").fails_only_with("reset-devices").await;
}
