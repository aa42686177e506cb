//! nginx before the master.

use crate::fixture::{Fixture, MASTER, run};
use crate::process::Process;
use crate::until;

const FRONT: u16 = 18443;
const WEBSOCKETS: &str = "proxy_http_version 1.1; proxy_set_header Upgrade $http_upgrade;
    proxy_set_header Connection upgrade;";
/// As balancers do that refuse a POST of no stated length, and a body where none is usual.
const STRICT: &str = r#"set $shape "$request_method:$http_content_length$http_transfer_encoding";
    if ($shape ~ "^(POST|PUT):$") { return 411; }
    if ($shape ~ "^(GET|DELETE):[^0]") { return 400; }"#;

impl Fixture {
    /// Serves `site.pem` with the `tls` directives, and proxies with those in `location`.
    async fn nginx(&self, tls: &str, location: &str) -> (Process, String) {
        let (ip, folder) = (self.ip, self.folder.path().display());
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path temp;"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
             http {{ {temporary} log_format short '$request_method $uri $status $ssl_curve';
               access_log access.log short;
               server {{ listen {ip}:{FRONT} ssl; {tls}
                 ssl_certificate site.pem; ssl_certificate_key site.key;
                 location / {{ {location} proxy_pass http://{ip}:{MASTER}; }} }} }}"
        );
        self.write("nginx.conf", &config);
        let nginx = self.start(&format!("nginx -e stderr -p {folder} -c nginx.conf"));
        self.wait_for(FRONT).await;
        (nginx, format!("https://{ip}:{FRONT}"))
    }

    async fn with_site() -> (Self, Process) {
        let fixture = Self::new();
        fixture.certify("public", "P-256", None);
        fixture.certify("site", "P-256", Some("public"));
        let (up, _) = fixture.up("").await;
        (fixture, up)
    }
}

#[tokio::test]
#[ignore = "needs nginx and openssl"]
async fn ordinary_tls_is_reached_and_on_a_cheap_curve_where_there_is_one() {
    let (fixture, _up) = Fixture::with_site().await;
    let (nginx, url) = fixture.nginx("", WEBSOCKETS).await;
    fixture.register(&url, "ada");
    drop(nginx);
    for (authority, key, curves, chosen) in [
        (Some("P-256"), "P-256", "auto", "X25519"),
        (Some("P-384"), "P-384", "secp384r1", "secp384r1"),
        (Some("rsa"), "rsa", "secp384r1", "secp384r1"),
        (Some("P-521"), "P-521", "secp521r1", "secp521r1"),
        (None, "rsa", "auto", "X25519"),
    ] {
        fixture.certify("public", authority.unwrap_or(key), None);
        fixture.certify("site", key, Some("public"));
        if authority.is_none() {
            fixture.write("site.pem", &fixture.read("public.pem"));
            fixture.write("site.key", &fixture.read("public.key"));
        }
        for version in ["TLSv1.2", "TLSv1.3"] {
            fixture.write("access.log", "");
            let tls = format!("ssl_protocols {version}; ssl_ecdh_curve {curves};");
            let _nginx = fixture.nginx(&tls, WEBSOCKETS).await;
            let report = run(&mut fixture.on("ada", "doctor"));
            assert!(report.is_ok(), "{key}, {tls} {report:?}");
            until(async || fixture.read("access.log").contains("GET /v1/ws 101")).await;
            assert!(fixture.read("access.log").lines().all(|line| line.ends_with(chosen)), "{tls}");
        }
    }
    let _nginx = fixture.nginx("ssl_protocols TLSv1.3; ssl_ecdh_curve X448;", "").await;
    assert!(run(&mut fixture.on("ada", "doctor")).unwrap_err().contains("no TLS version, cipher"));
    assert!(run(&mut fixture.on("ada", "hosts")).unwrap_err().contains("no TLS version, cipher"));
}

#[tokio::test]
#[ignore = "needs nginx and openssl"]
async fn a_server_of_tls_1_2_may_prefer_sha_512_with_any_curve() {
    let (fixture, _up) = Fixture::with_site().await;
    let tls = "ssl_protocols TLSv1.2; ssl_prefer_server_ciphers on;
        ssl_conf_command SignatureAlgorithms ECDSA+SHA512:ECDSA+SHA256;";
    for key in ["P-256", "P-384", "P-521"] {
        fixture.certify("site", key, Some("public"));
        let (_nginx, url) = fixture.nginx(tls, WEBSOCKETS).await;
        fixture.register(&url, &key.replace("P-", "user"));
    }
}

#[tokio::test]
#[ignore = "needs nginx and openssl"]
async fn the_master_itself_takes_a_cheap_curve_from_a_client_that_has_them_all() {
    let fixture = Fixture::new();
    fixture.certify("site", "P-256", None);
    let _up = fixture.up("--tls-cert site.pem --tls-key site.key").await;
    let curves = "P-521:P-384:X25519";
    let line = format!("openssl s_client -brief -groups {curves} -connect {}:{MASTER}", fixture.ip);
    let said = run(&mut fixture.command(&line)).unwrap_or_else(|said| said);
    assert!(said.contains("X25519") && said.contains("CN = site"), "{said}");
}

#[tokio::test]
#[ignore = "needs nginx and openssl"]
async fn everyone_behind_a_proxy_that_stops_websockets_is_told_so() {
    const WORDS: &str = "must pass WebSockets";
    let (fixture, _up) = Fixture::with_site().await;
    let (nginx, url) = fixture.nginx("", "").await;
    fixture.register(&url, "ada");
    drop(nginx);
    let ip = fixture.ip;
    for location in [
        "",
        "if ($http_upgrade) { return 403; }",
        "if ($http_upgrade) { return 444; }",
        // These pass the request on, and spoil the answer.
        &format!("{WEBSOCKETS} proxy_hide_header Upgrade;"),
        &format!("{WEBSOCKETS} proxy_hide_header Sec-WebSocket-Accept;"),
    ] {
        fixture.write("access.log", "");
        let _nginx = fixture.nginx("", location).await;
        let report = run(&mut fixture.on("ada", "doctor")).unwrap_err();
        assert!(report.contains(WORDS) && report.contains("1 of 8 checks failed"), "{report}");
        for line in ["host --name desk --udp 9", "connect desk"] {
            Process::start(&mut fixture.on("ada", line)).says(WORDS).await;
        }
        let relay =
            format!("--master {url} --data-dir relay --listen {ip}:0 --metrics-listen {ip}:0");
        fixture.start(&format!("wavry-relay {relay}")).says(WORDS).await;
        // The master answers a replayed signature with 403.
        let log = fixture.read("access.log");
        assert_eq!(log.contains("/v1/ws 403"), location.contains("403"), "{log}");
    }
    // A proxy whose master is away is not blamed.
    let _nginx = fixture.nginx("", "return 404;").await;
    let host = Process::start(&mut fixture.on("ada", "host --name desk --udp 9"));
    assert!(!host.says("waiting for the master").await.contains(WORDS));
}

#[tokio::test]
#[ignore = "needs nginx and openssl"]
async fn a_strict_balancer_passes_logins_sessions_and_admins_commands() {
    let (fixture, _up) = Fixture::with_site().await;
    let (_nginx, url) = fixture.nginx("", &format!("{STRICT} {WEBSOCKETS}")).await;
    let ip = fixture.ip;
    let relay = format!("--master {url} --data-dir relay --listen {ip}:0 --metrics-listen {ip}:0");
    let relay = fixture.start(&format!("wavry-relay {relay}"));
    relay.says("the master's view of this relay").await;
    fixture.register(&url, "ada");
    run(&mut fixture.on("ada", "login")).unwrap();
    fixture.session("ada").await;
    let admin = |line: &str| {
        let line = format!("admin --master {url} --token-file data/admin.token --json {line}");
        run(&mut fixture.on("admin", &line)).unwrap()
    };
    let invite: serde_json::Value = serde_json::from_str(&admin("invites add")).unwrap();
    admin(&format!("invites withdraw {}", invite["id"].as_str().unwrap()));
    run(&mut fixture.on("ada", "logout")).unwrap();
    until(async || fixture.read("access.log").contains("POST /v1/auth/logout")).await;
    let log = fixture.read("access.log");
    assert!(log.contains("POST /v1/auth/key-login 200"), "{log}");
    assert!(!log.contains(" 411 ") && !log.contains(" 400 "), "{log}");
}

#[tokio::test]
#[ignore = "needs nginx and openssl"]
async fn a_strict_balancer_passes_withdrawing_a_share_and_deleting_an_account() {
    let (fixture, _up) = Fixture::with_site().await;
    let (_nginx, url) = fixture.nginx("", &format!("{STRICT} {WEBSOCKETS}")).await;
    fixture.register(&url, "ada");
    fixture.register(&url, "bob");
    let mut host = Process::start(&mut fixture.on("ada", "host --name desk --json --udp 9"));
    host.event("hosting").await;
    run(&mut fixture.on("ada", "share desk bob")).unwrap();
    assert!(run(&mut fixture.on("bob", "hosts")).unwrap().contains("ada/desk"));
    run(&mut fixture.on("ada", "share desk bob --withdraw")).unwrap();
    assert!(!run(&mut fixture.on("bob", "hosts")).unwrap().contains("ada/desk"));
    run(&mut fixture.on("bob", "account delete bob --password-stdin")).unwrap();
    fixture.register(&url, "bob");
}
