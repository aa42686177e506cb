//! The dashboard in a real browser. With `WAVRY_SCREENSHOTS` set to a folder, each page is saved.

use std::path::Path;

use super::webdriver::Chromium;
use super::*;

const UNLABELLED: &str =
    "[...document.querySelectorAll('input:not([type=hidden]), select, svg.chart')]
    .filter(it => !it.labels?.length && !it.ariaLabel).length";
/// How far anything sticks out of the window or of its card.
const OVERFLOW: &str = "Math.max(...[...document.querySelectorAll('html, .card')]
    .map(it => it.scrollWidth - it.clientWidth))";

/// Checks the page that is open, at each width.
async fn inspect(chromium: &Chromium, name: &str) {
    assert_eq!(chromium.evaluate(UNLABELLED).await, 0, "{name}");
    for (width, scheme) in [(360, "light"), (1000, "dark"), (1440, "light")] {
        chromium.resize(width, 800).await;
        if let Some(folder) = std::env::var_os("WAVRY_SCREENSHOTS") {
            let height = chromium.evaluate("document.documentElement.scrollHeight").await;
            chromium.resize(width, height.as_u64().unwrap()).await;
            chromium.prefer(scheme).await;
            chromium.screenshot(&Path::new(&folder).join(format!("{name}-{width}.png"))).await;
        }
        assert_eq!(chromium.evaluate(OVERFLOW).await, 0, "{name} at {width}");
    }
    assert_eq!(chromium.console().await, json!([]), "{name}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs chromium and chromedriver"]
async fn an_admin_logs_in_with_a_code_reads_every_page_and_locks_down() {
    let chromium = Chromium::start().await;
    let world = World::with(|s| {
        (s.fleet.missed_heartbeats, s.fleet.sybil_per_address) = (100, 10);
        s.limits.relay_registrations_per_day = 10;
    })
    .await;
    let token = colleague(&world, "on-call", "full").await;
    let totp = protect(&world, &token).await;
    let code = next_code(&world, &totp);
    chromium.open(&world.master.dashboard_url()).await;
    inspect(&chromium, "login").await;
    chromium.fill("[name=token]", token.expose()).await;
    chromium.fill("[name=code]", &code).await;
    chromium.click("button").await;
    chromium.find(".graphs").await;
    assert_eq!(chromium.evaluate("document.cookie").await, "");
    inspect(&chromium, "empty").await;

    for (n, page) in scene::busy(&world).await.iter().enumerate() {
        chromium.open(&world.url(page)).await;
        inspect(&chromium, &format!("{n:02}-{}", page.split('/').nth(2).unwrap_or("overview")))
            .await;
    }

    chromium.open(&world.url("/admin?span=week")).await;
    chromium.click("summary").await;
    inspect(&chromium, "week").await;

    chromium.open(&world.url("/admin/invites")).await;
    chromium.fill("[name=note]", &"W".repeat(200)).await;
    chromium.click("button.primary").await;
    chromium.find(".secret").await;
    inspect(&chromium, "invited").await;

    chromium.open(&world.url("/admin?span=hour")).await;
    chromium.click("a[href*='confirm/lockdown']").await;
    chromium.fill("[name=reason]", "<img src=x> credential stuffing").await;
    chromium.click("[name=revoke_all]").await;
    inspect(&chromium, "confirm").await;
    assert_eq!(world.admin_view("config").await["lockdown"], false);
    chromium.click("button.grave").await;
    chromium.find("[role=status]").await;
    let banner = chromium.evaluate("document.querySelector('.banner').innerText").await;
    assert!(banner.as_str().unwrap().contains("<img src=x> credential stuffing"), "{banner}");
    assert_eq!(world.admin_view("leases").await["items"], json!([]));
    inspect(&chromium, "locked").await;

    chromium.click(".me button").await;
    chromium.fill("[name=token]", world.admin().expose()).await;
    chromium.click("button").await;
    chromium.click(".banner a[href='/admin/account']").await;
    chromium.click("form[action$=setup] button").await;
    chromium.find(".secret").await;
    inspect(&chromium, "second-factor").await;

    // The console does hear of what the policy stops.
    chromium.evaluate("document.body.setAttribute('style', 'color: red')").await;
    until(true, async || chromium.console().await.to_string().contains("Content Security")).await;
}
