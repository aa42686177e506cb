//! Judging which relays UDP reaches.

use std::net::SocketAddr;

use wavry_protocol::api::SampledRelay;

use super::check::{Check, Name::Relay};
use super::probe::Echo;

/// `targets` holds what each relay's addresses resolved to. A silent relay is only a warning while
/// another answers, since sessions move to one that does.
pub(super) fn judge(
    relays: &[SampledRelay],
    targets: &[Vec<SocketAddr>],
    echoes: &[Echo],
) -> Vec<Check> {
    if relays.is_empty() {
        let advice = "ask the master's admin to look at `wavry admin relays list`";
        return vec![Relay.failed("the master has no relay that takes sessions", advice)];
    }
    let one = |(relay, targets): (&SampledRelay, &Vec<SocketAddr>)| {
        let answers = echoes.iter().filter(|echo| targets.contains(&echo.relay));
        let (id, all_silent) = (relay.relay_id, echoes.is_empty());
        let check = match answers.min_by_key(|echo| echo.round_trip) {
            Some(Echo { relay, round_trip, .. }) => {
                let ms = round_trip.as_micros() as f64 / 1000.0;
                Relay.ok(format!("{id} answers at {relay} in {ms:.1} ms")).with("round_trip_ms", ms)
            }
            None if targets.is_empty() => Relay.fault(
                all_silent,
                format!("no address of {id} resolves: {}", relay.addresses.join(", ")),
                "check this machine's DNS, or ask the master's admin to check what the relay advertises",
            ),
            None => {
                let targets: Vec<_> = targets.iter().map(ToString::to_string).collect();
                let advice = match all_silent {
                    true => "allow outgoing UDP in your firewall or try another network; if others \
                             fail too, the relay's UDP port is closed, so tell the master's admin",
                    false => "others answer, so allow that port in your firewall, or tell the \
                              master's admin",
                };
                let detail = format!("{id} does not answer on UDP at {}", targets.join(", "));
                Relay.fault(all_silent, detail, advice)
            }
        };
        check.with("relay_id", id)
    };
    relays.iter().zip(targets).map(one).collect()
}
