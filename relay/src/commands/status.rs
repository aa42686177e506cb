//! `wavry-relay status`.

use anyhow::{Context, Result};
use wavry_protocol::printable;
use wavry_relay::Settings;
use wavry_relay::status::{MasterStatus, Status, UpdateStatus};
use wavry_service::{monitor, wall_clock};

type Row = (&'static str, String);

pub(super) fn ask(settings: &Settings, json: bool) -> Result<String> {
    let address = settings.metrics_listen;
    let answer = monitor::fetch(address, "/status").with_context(|| {
        format!(
            "no relay is running at {address}; start it, or give its --config or --metrics-listen"
        )
    })?;
    let status: Status = serde_json::from_str(&answer)
        .ok()
        .with_context(|| format!("what answers at {address} is not a relay"))?;
    Ok(if json { serde_json::to_string(&status)? } else { render(&status) })
}

fn render(status: &Status) -> String {
    let draining = if status.draining { ", draining" } else { "" };
    let mut rows = vec![
        ("relay", status.relay_id.to_string()),
        ("version", status.version.clone()),
        ("addresses", addresses(status)),
        ("sessions", format!("{} of {}{draining}", status.sessions, status.max_sessions)),
    ];
    match &status.master {
        Some(master) => rows.extend(master_rows(master)),
        None => rows.push(("master", "none, so nothing tests or scores this relay".into())),
    }
    rows.push(("updates", status.updates.as_ref().map_or("off".into(), updates)));
    for problem in &status.problems {
        rows.extend([("", String::new()), ("problem", problem.what.clone())]);
        rows.push(("what to do", problem.remedy.clone()));
    }
    let line = |(label, text): Row| format!("{label:12}{}", printable(&text)).trim_end().to_owned();
    rows.into_iter().map(line).collect::<Vec<_>>().join("\n")
}

fn master_rows(master: &MasterStatus) -> Vec<Row> {
    let link = if master.linked { "linked" } else { "not linked" };
    let Some(heard_at) = master.heard_at else {
        let reachable = "unknown until the relay has registered".into();
        return vec![("master", format!("{}, {link}", master.url)), ("reachable", reachable)];
    };
    let age = wall_clock().since(heard_at).as_secs();
    let reachable = master.reachable.map_or("not tested yet", |is| if is { "yes" } else { "no" });
    let mut rows = vec![
        ("master", format!("{}, {link}, last heard {age} s ago", master.url)),
        ("clock", format!("{:+.1} s from the master's", master.clock_offset_secs)),
        ("reachable", reachable.into()),
        ("state", master.state.clone().unwrap_or_default()),
        ("score", master.score.map_or("none yet".into(), |score| format!("{score} of 100"))),
    ];
    rows.extend(master.reasons.iter().map(|reason| ("why", reason.clone())));
    rows
}

fn updates(updates: &UpdateStatus) -> String {
    let Some(checked_at) = updates.checked_at else { return "on, not checked yet".into() };
    let offered = updates.offered.as_deref().unwrap_or("unknown");
    let age = wall_clock().since(checked_at).as_secs();
    format!("on, checked {age} s ago; the latest release is {offered}")
}

fn addresses(status: &Status) -> String {
    match status.tcp_addresses.join(" ") {
        tcp if tcp.is_empty() => status.addresses.join(" "),
        tcp => format!("{}, and TCP {tcp}", status.addresses.join(" ")),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_masters_words_cannot_act_on_a_terminal_or_forge_a_row() {
        let mut master = MasterStatus::default();
        (master.heard_at, master.score) = (Some(wall_clock()), Some(42));
        master.reasons = vec!["a\u{1b}[2J\u{9b}\u{202e}\nstate active".into()];
        let status = json!({
            "relay_id": "A".repeat(43), "version": "1.0.0", "addresses": [], "sessions": 0,
            "max_sessions": 1, "draining": false, "master": master, "problems": [],
        });
        let text = render(&serde_json::from_value(status).unwrap());
        assert!(text.contains("42 of 100"));
        assert!(text.contains("a\u{fffd}[2J\u{fffd}\u{fffd}\u{fffd}state active"), "{text}");
    }
}
