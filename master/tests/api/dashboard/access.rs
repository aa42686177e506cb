//! Who gets in, and what keeps other sites out.

use super::*;

const LOCKDOWN: &str = "/admin/confirm/lockdown";

async fn is_locked(world: &World) -> bool {
    world.admin_view("config").await["lockdown"] == true
}

#[tokio::test]
async fn no_page_or_switch_serves_a_browser_that_has_not_logged_in() {
    let world = World::new().await;
    let mut tab = Tab::new(&world);
    assert_eq!(world.master.dashboard_url(), world.url("/admin"));
    for cookie in ["", "00ff", world.admin().expose()] {
        tab.cookies.insert("wavry-session".into(), cookie.into());
        for path in ["/admin", "/admin/", "/admin/users", "/admin/nothing", LOCKDOWN] {
            tab.get(path).await.leads_to("/admin/login");
        }
        tab.post(LOCKDOWN, &[("reason", "x")], &OWN_FORM).await.says(401, "nothing was done");
    }
    tab.log_in("a guess", "").await.says(401, "not an admin's token");
    tab.log_in("two\nlines", "").await.says(400, "line breaks");
    let user = world.user("ada").await.access_token;
    tab.log_in(user.expose(), "").await.says(401, "not an admin's token");
    assert!(!is_locked(&world).await);
}

#[tokio::test]
async fn an_admin_is_told_of_a_missing_second_factor_and_needs_it_once_enrolled() {
    let world = World::new().await;
    let (token, mut tab) = (world.admin(), Tab::of(&world, &world.admin()).await);
    tab.get("/admin").await.says(200, "You have no second factor");
    let setup = tab.submit("/admin/account", "/admin/account/setup", &[]).await;
    let totp = Totp::from_url(setup.link("otpauth:")).unwrap();
    let enable = "/admin/account/enable";
    tab.submit("/admin", enable, &[("code", "wrong")]).await.says(401, "The code is wrong");
    let first = next_code(&world, &totp);
    tab.submit("/admin", enable, &[("code", &first)]).await.leads_to("/admin/account");
    assert!(!tab.get("/admin").await.html.contains("no second factor"));

    let mut other = Tab::new(&world);
    other.log_in(token.expose(), "").await.says(401, "needs the code");
    let refused = other.log_in(token.expose(), &first).await;
    refused.says(401, "has been used");
    assert!(!refused.html.contains(token.expose()));
    other.get("/admin").await.leads_to("/admin/login");
    other.log_in(token.expose(), &next_code(&world, &totp)).await.leads_to("/admin");
    other.get("/admin").await.says(200, "Overview");
}

#[tokio::test]
async fn the_cookie_is_strict_and_opens_nothing_at_the_api() {
    let world = World::new().await;
    let mut tab = Tab::new(&world);
    let line = tab.log_in(world.admin().expose(), "").await.header("set-cookie").to_owned();
    let cookie = tab.cookies["wavry-session"].clone();
    assert_eq!(line, format!("wavry-session={cookie}; Path=/admin; HttpOnly; SameSite=Strict"));
    assert!(!cookie.contains(world.admin().expose()));
    tab.get("/v1/admin/me").await.says(401, "invalid_token");
    let as_bearer = world.link.get("/v1/admin/me").bearer(&cookie.into()).send::<Value>().await;
    assert_eq!(refusal(as_bearer), "401 invalid_token");
}

#[tokio::test]
async fn behind_a_proxy_the_cookie_is_secure_and_the_audit_log_has_the_true_source() {
    let world = World::with(|s| s.trusted_proxies = vec!["127.0.0.1/32".parse().unwrap()]).await;
    for address in ["192.0.2.1", "192.0.2.2"] {
        let mut tab = Tab::new(&world);
        let (csrf, token) = (tab.get("/admin/login").await.csrf(), world.admin());
        let (fields, headers) = (
            [("csrf", &*csrf), ("token", token.expose())],
            [OWN_FORM[0], ("x-forwarded-for", address)],
        );
        let line =
            tab.post("/admin/login", &fields, &headers).await.header("set-cookie").to_owned();
        assert!(line.starts_with("__Host-wavry-session="), "{line}");
        assert!(line.ends_with("; Path=/; HttpOnly; SameSite=Strict; Secure"), "{line}");
        // A neighbouring host can set a cookie with the plain name.
        let cookie = tab.cookies.remove("__Host-wavry-session").unwrap();
        tab.cookies.insert("wavry-session".into(), cookie);
        tab.get("/admin").await.leads_to("/admin/login");
    }
    let sources = world.column("SELECT DISTINCT source FROM audit WHERE event = 'admin_login'");
    assert_eq!(sources.await.len(), 2);
}

#[tokio::test]
async fn over_tls_the_cookie_is_secure() {
    let files = tempfile::TempDir::new().unwrap();
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (cert, key) = (files.path().join("cert.pem"), files.path().join("key.pem"));
    std::fs::write(&cert, made.cert.pem()).unwrap();
    std::fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    let world = World::with(|s| (s.tls_cert, s.tls_key) = (Some(cert), Some(key))).await;
    let mut roots = rustls::RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    let tls = rustls::ClientConfig::builder_with_provider(wavry_link::crypto_provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let client = browser_builder().tls_backend_preconfigured(tls).build().unwrap();
    let login = client.get(world.master.dashboard_url()).send().await.unwrap();
    let line = login.headers()["set-cookie"].to_str().unwrap();
    assert!(line.starts_with("__Host-") && line.ends_with("; Secure"), "{line}");
}

#[tokio::test]
async fn a_form_needs_the_csrf_token_of_its_own_cookie() {
    let world = World::new().await;
    let token = world.admin();
    let (mut tab, mut other) = (Tab::of(&world, &token).await, Tab::of(&world, &token).await);
    for (page, action) in [("/admin", LOCKDOWN), ("/admin/login", "/admin/login")] {
        for csrf in ["", "0", &other.get(page).await.csrf()] {
            let fields = [("csrf", csrf), ("reason", "x"), ("token", token.expose())];
            tab.post(action, &fields, &OWN_FORM).await.says(403, "CSRF token");
        }
    }
    assert!(!is_locked(&world).await);
}

#[tokio::test]
async fn a_form_from_another_site_is_refused_even_with_its_token() {
    let world = World::new().await;
    let (token, own) = (world.admin(), world.url(""));
    let mut tab = Tab::of(&world, &token).await;
    for (page, action) in [("/admin", LOCKDOWN), ("/admin/login", "/admin/login")] {
        let csrf = tab.get(page).await.csrf();
        let fields = [("csrf", &*csrf), ("reason", "x"), ("token", token.expose())];
        for headers in [
            &[("sec-fetch-site", "cross-site"), ("origin", &*own)][..],
            &[("sec-fetch-site", "same-site")],
            &[("origin", "https://evil.example")],
            &[("origin", "null")],
            &[],
        ] {
            tab.post(action, &fields, headers).await.says(403, "site");
        }
        assert_eq!(is_locked(&world).await, action != LOCKDOWN);
        tab.post(action, &fields, &[("origin", &own)]).await.leads_to("/admin");
    }
}

#[tokio::test]
async fn every_answer_forbids_scripts_frames_sniffing_and_caching() {
    let world = World::new().await;
    let mut tab = Tab::of(&world, &world.admin()).await;
    let mut answers = vec![Tab::new(&world).get("/admin").await];
    answers.push(tab.send(tab.request(Method::PUT, "/admin")).await);
    for path in ["", "/login", "/style.css", "/icon.svg", "/nothing"] {
        answers.push(tab.get(&format!("/admin{path}")).await);
    }
    for seen in answers {
        let policy = seen.header("content-security-policy");
        for part in ["default-src 'none'", "frame-ancestors 'none'", "form-action 'self'"] {
            assert!(policy.contains(part) && !policy.contains("unsafe"), "{policy}");
        }
        let others = ["x-content-type-options", "referrer-policy", "cache-control"];
        assert_eq!(others.map(|name| seen.header(name)), ["nosniff", "no-referrer", "no-store"]);
    }
}

#[tokio::test]
async fn a_cookie_ends_with_a_logout_its_token_or_its_time() {
    let world = World::new().await;
    let mut tab = Tab::of(&world, &world.admin()).await;
    let copied = tab.cookies.clone();
    tab.submit("/admin", "/admin/logout", &[]).await.leads_to("/admin/login");
    tab.cookies = copied;
    tab.get("/admin").await.leads_to("/admin/login");

    let mut tab = Tab::of(&world, &world.admin()).await;
    let csrf = tab.get(LOCKDOWN).await.csrf();
    world.clock.advance(HOUR);
    let late = tab.post(LOCKDOWN, &[("csrf", &csrf), ("reason", "x")], &OWN_FORM).await;
    late.says(401, "nothing was done");
    tab.get("/admin").await.leads_to("/admin/login");

    let mut tab = Tab::of(&world, &world.admin()).await;
    let revoke = tab.get("/admin/account").await.link("/admin/confirm/revoke-token");
    tab.submit(&revoke, &revoke, &[]).await.leads_to("/admin/account");
    tab.get("/admin/account").await.leads_to("/admin/login");
}

#[tokio::test]
async fn guesses_at_the_login_meet_the_apis_limit_and_canaries() {
    let world = World::with(|s| s.limits.unauthenticated_per_minute = 1).await;
    let canary = world.switch("canaries", json!({ "name": "wiki" })).await.unwrap();
    let mut tab = Tab::new(&world);
    assert_eq!(tab.log_in(canary["token"].as_str().unwrap(), "").await.status, 401);
    until(429, async || Tab::new(&world).log_in("a guess", "").await.status).await;
    tab.log_in(world.admin().expose(), "").await.leads_to("/admin");
    tab.get("/admin").await.says(200, "A canary was tripped");
}
