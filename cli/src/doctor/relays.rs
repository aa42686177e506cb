//! Judging which relays this device reaches, and whether by UDP or by TCP.

use std::net::SocketAddr;
use std::time::Duration;

use wavry_protocol::api::{SampledRelay, WithFallbacks};

use super::check::{Check, Name::Relay};
use super::probe::Echo;
use super::tcp::Call;

/// `targets` holds what each relay's addresses resolved to. A silent relay is only a warning while
/// another answers, since sessions move to one that does.
pub(super) fn judge(
    relays: &[WithFallbacks<SampledRelay>],
    targets: &[Vec<SocketAddr>],
    echoes: &[Echo],
    calls: &[Call],
) -> Vec<Check> {
    if relays.is_empty() {
        let advice = "ask the master's admin to look at `wavry admin relays list`";
        return vec![Relay.failed("the master has no relay that takes sessions", advice)];
    }
    let all_silent = echoes.is_empty() && calls.iter().all(|call| call.round_trip.is_err());
    let one = |relay: &SampledRelay, targets: &[SocketAddr]| {
        let id = relay.relay_id;
        let by_udp = echoes.iter().filter(|echo| targets.contains(&echo.relay));
        if let Some(Echo { relay, round_trip, .. }) = by_udp.min_by_key(|echo| echo.round_trip) {
            let ms = millis(*round_trip);
            let check = Relay.ok(format!("{id} answers on UDP at {relay} in {ms:.1} ms"));
            return check.with("round_trip_ms", ms).with("transport", "udp");
        }
        let (mut detail, advice) = no_udp(relay, targets, echoes.is_empty());
        let calls = calls.iter().filter(|call| call.relay_id == id);
        let by_tcp =
            calls.clone().filter_map(|it| Some((*it.round_trip.as_ref().ok()?, &it.place)));
        if let Some((round_trip, place)) = by_tcp.min() {
            let ms = millis(round_trip);
            detail += &format!("; sessions will use TCP, which answers at {place} in {ms:.1} ms");
            let advice =
                format!("nothing, if the longer delays of TCP will do; otherwise {advice}");
            return Relay
                .warning(detail, advice)
                .with("round_trip_ms", ms)
                .with("transport", "tcp");
        }
        for Call { place, round_trip, .. } in calls {
            if let Err(error) = round_trip {
                detail += &format!("; TCP to {place} fails: {error}");
            }
        }
        Relay.fault(all_silent, detail, advice)
    };
    let relays = relays.iter().map(|relay| &relay.inner).zip(targets);
    relays.map(|(relay, targets)| one(relay, targets).with("relay_id", relay.relay_id)).collect()
}

/// Why UDP does not reach a relay, and what to do.
fn no_udp(
    relay: &SampledRelay,
    targets: &[SocketAddr],
    all_silent: bool,
) -> (String, &'static str) {
    let id = relay.relay_id;
    if targets.is_empty() {
        return (
            format!("no address of {id} resolves: {}", relay.addresses.join(", ")),
            "check this machine's DNS, or ask the master's admin to check what the relay advertises",
        );
    }
    let targets: Vec<_> = targets.iter().map(ToString::to_string).collect();
    let advice = match all_silent {
        true => {
            "allow outgoing UDP in your firewall or try another network; if others fail too, \
                 the relay's UDP port is closed, so tell the master's admin"
        }
        false => {
            "allow that port in your firewall, or tell the master's admin, since others answer"
        }
    };
    (format!("{id} does not answer on UDP at {}", targets.join(", ")), advice)
}

fn millis(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}
