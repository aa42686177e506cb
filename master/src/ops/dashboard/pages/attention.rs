//! What an admin should look at now, gravest first.

use std::time::Duration;

use maud::{Markup, html};

use super::account::Token;
use super::audit::Record;
use super::keys::{Canary, Keys};
use crate::auth::copies;
use crate::base::clock::DAY;
use crate::ops::dashboard::widgets::Tone::{self, Bad, Good, Warn};
use crate::ops::dashboard::words::{counted, length, number, relative};
use crate::ops::dashboard::{Outcome, PageRequest};
use crate::ops::overview::Overview;
use crate::sessions::activity::Point;

/// The most that the API lists at once, and the most canaries that there can be.
const EVERY: usize = 1000;
/// Failed logins in one step are a burst if they are this many, and ten times the usual.
const BURST: u64 = 50;

struct Item {
    tone: Tone,
    text: String,
    hint: &'static str,
    /// Under `/admin/`.
    path: &'static str,
}

pub(super) async fn list(
    request: &PageRequest,
    overview: &Overview,
    keys: &Keys,
) -> Outcome<Markup> {
    let (mut items, now) = (relays(overview), request.now);
    let mut add = |tone, text, hint, path| items.push(Item { tone, text, hint, path });

    let canaries = request.first::<Canary>(EVERY, "canaries", &[]).await?.items;
    let trips = canaries.iter().filter_map(|it| Some((it.last_tripped_at?, &it.name)));
    if let Some((at, name)) = trips.max().filter(|&(at, _)| now < at + 7 * DAY) {
        let text = format!("A canary was tripped {}: {name}", relative(at, now));
        add(Bad, text, "Someone has read the place where it was left", "audit?class=incident");
    }
    if keys.signing_expires.is_none_or(|end| end < now + 7 * DAY) {
        let text = keys.signing_expires.map_or_else(
            || "No signing key is valid".to_owned(),
            |end| format!("The signing key expires {}", relative(end, now)),
        );
        add(Bad, text, "Without one no lease can be issued", "keys");
    }
    if let Some(by) = keys.root_needed_by.filter(|&by| by < now + 30 * DAY) {
        let text = format!("The root key is needed {}", relative(by, now));
        add(Warn, text, "Use it to sign more keys", "keys");
    }
    let tokens = request.first::<Token>(EVERY, "tokens", &[]).await?.items;
    if let Some(worst) = tokens.iter().filter(|it| it.is_suspect()).max_by_key(|it| it.wrong_codes)
    {
        let text = format!("A token of {} has had {} wrong codes", worst.admin, worst.wrong_codes);
        add(Warn, text, "It may have been stolen", "account");
    }
    let copied =
        request.first::<Record>(1, "audit", &[("event", Some(copies::EVENT))]).await?.items;
    if let Some(Record { at, .. }) = copied.first().filter(|it| now < it.at + DAY) {
        let text = format!(
            "A device's folder seemed to be in use with a copy of it {}",
            relative(*at, now)
        );
        let hint = "Its owner should run wavry login --new-device on the copy";
        add(Warn, text, hint, "audit?event=device_copied");
    }
    if let Some(peak) = burst(&overview.activity) {
        let step = length(Duration::from_secs(overview.step_secs));
        let (count, ago) = (number(peak.failed_logins), relative(peak.at, now));
        let text = format!("{count} logins failed within {step}, {ago}");
        add(Warn, text, "That is over ten times the usual", "audit?event=login_failure");
    }
    items.sort_by_key(|item| item.tone != Bad);
    Ok(html! {
        ul.lines.alerts {
            @for item in &items {
                li { a href={ "/admin/" (item.path) } {
                    span.state.(item.tone.class()) {
                        span { b { bdi.text { (item.text) } } small { (item.hint) } }
                    }
                } }
            }
        }
        @if items.is_empty() {
            p.empty {
                span.state.(Good.class()) { "Relays, keys, canaries and logins are in order" }
            }
        }
    })
}

fn relays(overview: &Overview) -> Vec<Item> {
    let in_state = |state| overview.relays.get(state).copied().unwrap_or(0);
    let mut items = Vec::new();
    if in_state("active") + in_state("probation") + in_state("degraded") == 0 {
        let (text, hint) = ("No relay can take sessions".to_owned(), "Enrol one, or release one");
        items.push(Item { tone: Bad, text, hint, path: "relays" });
    }
    let mut add = |tone, count, what, hint, path| {
        let text = format!("{} {what}", counted(count, "relay is", "relays are"));
        items.extend((count > 0).then_some(Item { tone, text, hint, path }));
    };
    let hint = "Enrolled, and no longer sending heartbeats";
    add(Bad, overview.silent_relays, "silent", hint, "relays?trouble=silent");
    let hint = "Chosen only when no healthy relay has room";
    add(Warn, in_state("degraded"), "degraded", hint, "relays?state=degraded");
    let hint = "Out of service until released, or until its time is up";
    add(Warn, in_state("quarantined"), "quarantined", hint, "relays?state=quarantined");
    let hint = "Volunteers that share a network may be one party";
    add(Warn, overview.flagged_relays, "flagged as Sybil", hint, "relays?trouble=flagged");
    items
}

fn burst(points: &[Point]) -> Option<&Point> {
    let mut sorted = Vec::from_iter(points);
    sorted.sort_by_key(|point| point.failed_logins);
    let usual = sorted.get(sorted.len() / 2)?.failed_logins;
    sorted.pop().filter(|peak| peak.failed_logins >= BURST && peak.failed_logins > 10 * usual)
}
