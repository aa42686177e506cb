//! `wavry account`.

use serde_json::Value;
use wavry_master::{Master, Registration, Settings};

use crate::{run, wavry};

#[tokio::test(flavor = "multi_thread")]
async fn a_user_manages_an_account_from_its_password_to_its_deletion() {
    let folder = tempfile::tempdir().unwrap();
    let any_port = ([127, 0, 0, 1], 0).into();
    let mut settings = Settings {
        data_dir: Some(folder.path().join("master")),
        listen: any_port,
        metrics_listen: any_port,
        registration: Registration::Open,
        ..Settings::default()
    };
    settings.limits.auth_per_minute = 1000;
    // So that a wrong password, if it were sent twice, would lock the login.
    settings.accounts.lockout_failures = 2;
    let master = Master::start(settings).await.unwrap();
    let on = |device: &str, line: &str, input: &str| {
        run(wavry(&folder.path().join(device)).args(line.split(' ')), input)
    };
    let account = |line: &str, input: &str| on("desk", &format!("account {line}"), input);
    let json = |line: &str, input: &str| {
        serde_json::from_str::<Value>(&account(&format!("{line} --json"), input).unwrap()).unwrap()
    };
    let who = format!("--master {} --email ada@example.com --password-stdin", master.local_url());
    on("desk", &format!("register {who} --username ada"), "first password\n").unwrap();
    for device in ["desk", "lost"] {
        on(device, &format!("login {who} --device-name {device}"), "first password\n").unwrap();
    }

    let logins = account("logins", "").unwrap();
    let lost = logins.lines().find(|line| line.ends_with("lost")).unwrap();
    account(&format!("end-login {}", lost.split(' ').next().unwrap()), "").unwrap();
    assert!(on("lost", "account sessions", "").unwrap_err().contains("wavry login"));
    assert!(account("end-login ..", "").unwrap_err().contains("expected an id"));

    let wrong = account("password --password-stdin", "a guess\nsecond password\n");
    assert!(wrong.unwrap_err().contains("invalid_credentials"));
    account("password --password-stdin", "first password\nsecond password\n").unwrap();

    let made = json("totp setup --password-stdin", "second password\n");
    let totp = totp_rs::Totp::from_url(made["otpauth_url"].as_str().unwrap()).unwrap();
    let code = totp.generate(wavry_service::wall_clock().as_millis() as u64 / 1000);
    let both = |codes: Value| {
        format!("second password\n{}\n", codes["recovery_codes"][0].as_str().unwrap())
    };
    let codes = json("totp enable --password-stdin", &format!("{code}\n"));
    let codes = json("totp recovery-codes --password-stdin", &both(codes));
    account("totp disable --password-stdin", &both(codes)).unwrap();
    assert_eq!(json("export", "")["totp_enabled"], false);

    assert!(account("delete bob", "").unwrap_err().contains("logged in as \"ada\""));
    account("delete ada --password-stdin", "second password\n").unwrap();
    assert!(!master.has_users().await.unwrap());
    assert!(!folder.path().join("desk/login.json").exists());
}
