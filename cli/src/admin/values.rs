//! From what was typed to the fields of a request.

use std::time::Duration;

use anyhow::{Context, Result};
use clap::ArgMatches;
use serde_json::Value;
use wavry_protocol::{RelayId, Timestamp, UserId};

use super::api::{Api, Fields};
use super::grammar::{Command, Kind};

pub(super) async fn gather(
    api: &mut Api,
    command: &Command,
    matches: &ArgMatches,
) -> Result<Fields> {
    let mut fields = Fields::new();
    for input in command.inputs {
        let value = match input.kind {
            Kind::Fixed(json) => serde_json::from_str(json)?,
            Kind::Switch => matches.get_flag(input.field).into(),
            kind => match matches.get_one::<String>(input.field) {
                Some(text) => convert(api, kind, text.trim()).await.context(input.spelling)?,
                None => continue,
            },
        };
        fields.insert(input.field.into(), value);
    }
    Ok(fields)
}

async fn convert(api: &mut Api, kind: Kind, text: &str) -> Result<Value> {
    let now = wavry_service::wall_clock();
    Ok(match kind {
        Kind::User => user(api, text).await?,
        Kind::Party => party(api, text).await?,
        Kind::Seconds => length(text).context(LENGTH)?.as_secs().into(),
        Kind::Future => timestamp(text, |length| now + length)?,
        Kind::Past => timestamp(text, |length| now - length)?,
        Kind::Text | Kind::OneOf(_) | Kind::Switch | Kind::Fixed(_) => text.into(),
    })
}

/// A username has no `@` and is shorter than a hyphenated id, so none can pass for another user.
async fn user(api: &mut Api, text: &str) -> Result<Value> {
    if let Some(id) = text.parse::<UserId>().ok().filter(|_| text.contains('-')) {
        return Ok(id.to_string().into());
    }
    let by = if text.contains('@') { "email" } else { "username" };
    let page =
        api.call("GET /v1/admin/users", Fields::from_iter([(by.into(), text.into())])).await?;
    let id = page.pointer("/items/0/user_id").cloned();
    id.with_context(|| format!("no user has the {by} {text:?}"))
}

async fn party(api: &mut Api, text: &str) -> Result<Value> {
    if text.parse::<RelayId>().is_ok() {
        return Ok(text.into());
    }
    let Some(name) = text.strip_prefix("admin:") else {
        return match user(api, text).await {
            // Keys' ids and pseudonyms are in the trail too.
            Err(error) if error.downcast_ref::<wavry_link::LinkError>().is_none() => {
                Ok(text.into())
            }
            found => found,
        };
    };
    let admins = api.list("GET /v1/admin/admins", Fields::new(), None).await?;
    let mut admins = admins["items"].as_array().into_iter().flatten();
    let admin = admins.find(|admin| admin["name"] == name.to_ascii_lowercase());
    Ok(admin.with_context(|| format!("no admin has the name {name:?}"))?["id"].clone())
}

const LENGTH: &str = "expected a length of time, such as 90s, 15m, 12h or 7d";

fn length(text: &str) -> Option<Duration> {
    let (number, unit) = [("s", 1), ("m", 60), ("h", 3600), ("d", 86_400)]
        .into_iter()
        .find_map(|(suffix, unit)| Some((text.strip_suffix(suffix)?, unit)))?;
    number.parse::<u64>().ok()?.checked_mul(unit).map(Duration::from_secs)
}

fn timestamp(text: &str, from_now: impl Fn(Duration) -> Timestamp) -> Result<Value> {
    let time = length(text).map(from_now).or_else(|| text.parse().ok());
    let time = time.with_context(|| format!("{LENGTH}, or a time such as 2030-01-31T12:00:00Z"))?;
    Ok(time.to_string().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_of_time_needs_its_unit() {
        assert_eq!(length("7d"), Some(Duration::from_secs(604_800)));
        for bad in ["", "7", "d", "-1d", "1.5h", "7é", "999999999999999999d"] {
            assert_eq!(length(bad), None, "{bad}");
        }
    }
}
