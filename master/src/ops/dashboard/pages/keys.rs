//! The master's keys, and its canaries.

use maud::html;
use serde::Deserialize;
use wavry_protocol::Timestamp;

use crate::ops::dashboard::api::List;
use crate::ops::dashboard::frame::Page;
use crate::ops::dashboard::widgets::{Tone, card, code, facts, plain, state, table, text, when};
use crate::ops::dashboard::{Outcome, PageRequest, switches};

#[derive(Deserialize)]
pub(super) struct Keys {
    root_key: String,
    root_online: bool,
    pub(super) root_needed_by: Option<Timestamp>,
    serial: u64,
    dns_record: String,
    next_rotation: Timestamp,
    pub(super) signing_expires: Option<Timestamp>,
    signing_keys: Vec<SigningKey>,
    encryption_keys: Vec<EncryptionKey>,
}

#[derive(Deserialize)]
struct SigningKey {
    kid: String,
    state: String,
    signs_from: Option<Timestamp>,
    valid_until: Option<Timestamp>,
}

#[derive(Deserialize)]
struct EncryptionKey {
    id: String,
    state: String,
    since: Timestamp,
    until: Option<Timestamp>,
}

#[derive(Deserialize)]
pub(super) struct Canary {
    pub(super) name: String,
    lockdown: bool,
    trips: u64,
    pub(super) last_tripped_at: Option<Timestamp>,
}

pub(in crate::ops::dashboard) async fn show(request: &PageRequest) -> Outcome<Page> {
    let keys: Keys = request.get("keys").await?;
    let canaries: List<Canary> = request.page("canaries", &[]).await?;
    let status = |word: &str| match word {
        "signing" | "current" => state(Tone::Good, word),
        "revoked" => state(Tone::Bad, word),
        _ => state(Tone::Plain, word),
    };
    let signing = keys.signing_keys.iter().map(|key| {
        let revoke = switches::REVOKE_KEY.button(request, Some(&key.kid));
        [
            code(&key.kid),
            status(&key.state),
            when(request, key.signs_from),
            when(request, key.valid_until),
            html! { @if key.state != "revoked" { (revoke) } },
        ]
    });
    let encryption = keys.encryption_keys.iter().rev().map(|key| {
        let reset = switches::RESET_ENCRYPTION.button(request, None);
        let reset = html! { @if key.state == "current" { (reset) } };
        [
            code(&key.id),
            status(&key.state),
            when(request, key.since),
            when(request, key.until),
            reset,
        ]
    });
    let planted = canaries.items.iter().map(|canary| {
        [
            text(Some(&canary.name)),
            plain(if canary.lockdown { "Alert and lockdown" } else { "Alert" }),
            plain(canary.trips),
            when(request, canary.last_tripped_at),
        ]
    });
    let root = html! {
        @if keys.root_online { "Online" }
            @else { "Away, and needed " (when(request, keys.root_needed_by)) }
    };
    let body = html! {
        .card {
            (facts([
                ("Signing key expires", when(request, keys.signing_expires)),
                ("Next rotation", when(request, keys.next_rotation)),
                ("Root key", root),
                ("Key document's serial", plain(keys.serial)),
            ]))
            .divided.long {
                (facts([("Root key that relays pin", code(&keys.root_key)),
                    ("DNS record", code(&keys.dns_record))]))
            }
        }
        (card("Signing keys", html! { span.quiet { "They sign leases" } },
            table(["Key", "State", "Signs from", "Expires", ""], signing, "None.")))
        (card("Encryption keys", html! { span.quiet { "They seal users' and relays' tokens" } },
            table(["Key", "State", "Made", "Expires", ""], encryption, "None.")))
        (card("Canaries", html! { span.quiet { "Tokens whose use shows a theft" } }, html! {
            (table(["Name", "Its use raises", "Alerts", "Last tripped"], planted,
                "None is planted."))
            (request.pager(&canaries))
        }))
    };
    Ok(Page::new("Keys", body)
        .lead("Keys rotate by themselves. Revoke or reset one that has leaked.")
        .tools(switches::ROTATE.button(request, None)))
}
