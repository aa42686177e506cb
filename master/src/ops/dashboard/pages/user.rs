//! One user's page.

use maud::html;

use super::users::{Detail, Device};
use super::{audit, controls, leases};
use crate::ops::dashboard::frame::Page;
use crate::ops::dashboard::widgets::{Tone, card, code, facts, plain, state, table, text, when};
use crate::ops::dashboard::{Outcome, PageRequest};

pub(in crate::ops::dashboard) async fn show(request: &PageRequest, id: &str) -> Outcome<Page> {
    let Detail { summary: user, devices, logins } = request.get(&format!("users/{id}")).await?;
    let id = user.user_id.as_str();
    let bans = controls::bans_on(request, id).await?;
    let leases = leases::of(request, "user_id", id).await?;
    let by = audit::latest(request, "What they did", "actor", id).await?;
    let about = audit::latest(request, "What was done to them", "subject", id).await?;
    let row = |device: &Device| {
        [
            text(Some(&device.name)),
            code(&device.device_id),
            if device.refused { state(Tone::Bad, "refused") } else { state(Tone::Plain, "known") },
            when(request, device.last_login_at),
        ]
    };
    let headings = ["Name", "Fingerprint", "State", "Last login"];
    let devices = table(headings, devices.iter().map(row), "No device has logged in.");
    let body = html! {
        .card {
            (facts([
                ("State", user.status()),
                ("Email", text(Some(&user.email))),
                ("Second factor", user.factors()),
                ("Live logins", plain(logins)),
                ("Joined", when(request, user.created_at)),
            ]))
        }
        (bans)
        (card("Devices", html! {}, devices))
        (leases)
        .split.even { (by) (about) }
    };
    Ok(Page::new(&user.username, body)
        .lead(html! { "User · " (code(id)) })
        .tools(user.buttons(request)))
}
