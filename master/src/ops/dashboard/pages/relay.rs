//! One relay.

use maud::{Markup, html};

use super::fleet::Relay;
use super::{audit, controls, leases};
use crate::fleet::relays::TcpStanding;
use crate::ops::dashboard::frame::Page;
use crate::ops::dashboard::widgets::{Tone, card, code, facts, meter, plain, tag, text, when};
use crate::ops::dashboard::{Outcome, PageRequest, switches, words};

const PARTS: [(&str, &str); 7] = [
    ("session_success", "Sessions that went well"),
    ("feedback", "Peers' feedback"),
    ("handshakes", "Handshakes"),
    ("probe_round_trip", "Probes' round trip"),
    ("probe_delivery", "Probes answered"),
    ("session_length", "Sessions not cut short"),
    ("honest_capacity", "Honest capacity"),
];

pub(in crate::ops::dashboard) async fn show(request: &PageRequest, id: &str) -> Outcome<Page> {
    let relay: Relay = request.get(&format!("relays/{id}")).await?;
    let bans = controls::bans_on(request, id).await?;
    let leases = leases::of(request, "relay_id", id).await?;
    let records = audit::latest(request, "Latest records about it", "subject", id).await?;
    let list = |items: &[String]| {
        html! { @for item in items { div { (code(item)) } } @if items.is_empty() { (text(None)) } }
    };
    let changed = when(request, relay.state_since);
    let capacity = words::rate(relay.max_bandwidth_mbps.saturating_mul(1_000_000));
    let ahead = relay.clock_ahead_ms.map(|ms| format!("{ms} ms"));
    let body = html! {
        .card {
            (facts([
                ("State", html! { (relay.status()) small { "Changed " (changed) } }),
                ("Sessions", relay.load()),
                ("Capacity", plain(capacity)),
                ("Last heard", when(request, relay.heard_at)),
                ("Registered", when(request, relay.registered_at)),
                ("Region", text(relay.region.as_deref())),
                ("Version", text(Some(&relay.version))),
                ("Advertised addresses", list(&relay.addresses)),
                ("Given to peers", list(&relay.verified_addresses)),
                ("TCP addresses", tcp_addresses(&relay)),
                ("TCP given to peers", list(&relay.fallbacks.tcp)),
                ("Local addresses", list(&relay.fallbacks.local)),
                ("Network", text(relay.asn.map(|asn| format!("AS{asn}")).as_deref())),
                ("Clock ahead by", text(ahead.as_deref())),
            ]))
        }
        (bans)
        .split {
            (card("Reasons", html! {}, reasons(&relay)))
            (card("Score", relay.score(), html! {
                ul.lines.tight { @for (part, label) in PARTS {
                    @if let Some(&value) = relay.score_parts.get(part) {
                        li { (label) (meter(value)) }
                    }
                } }
            }))
        }
        (leases)
        (records)
    };
    Ok(Page::new(format!("Relay {}", words::short(id)), body)
        .lead(html! { (relay.kind()) " · " (code(id)) })
        .tools(html! { (switches::WARN.button(request, Some(id))) (relay.buttons(request)) }))
}

fn tcp_addresses(relay: &Relay) -> Markup {
    let standing = |standing| match standing {
        TcpStanding::Unverified => tag(Tone::Plain, "unverified"),
        TcpStanding::Verified => tag(Tone::Good, "verified"),
        TcpStanding::Unreachable => tag(Tone::Warn, "unreachable"),
        TcpStanding::Failing => tag(Tone::Bad, "failing"),
        TcpStanding::Refused => tag(Tone::Warn, "refused"),
    };
    html! {
        @for it in &relay.tcp_addresses { div { (code(&it.address)) " " (standing(it.standing)) } }
        @if relay.tcp_addresses.is_empty() { (text(None)) }
    }
}

fn reasons(relay: &Relay) -> Markup {
    let tone = if relay.sybil_cleared { Tone::Plain } else { Tone::Warn };
    html! {
        ul.lines {
            @for reason in &relay.reasons { li { (text(Some(&words::sentence(reason)))) } }
            @for flag in &relay.sybil_flags {
                li {
                    span {
                        (tag(tone, &format!("Sybil: {flag}"))) " Too many volunteers "
                        @match flag.as_str() {
                            "address" => "share its address.",
                            "subnet" => "share its subnet.",
                            "asn" => "share its autonomous system.",
                            _ => "registered from its network at about the same time.",
                        }
                        @if relay.sybil_cleared { " An admin has cleared this." }
                    }
                }
            }
            @if relay.reasons.is_empty() && relay.sybil_flags.is_empty() {
                li.quiet { "Nothing counts against it." }
            }
        }
    }
}
