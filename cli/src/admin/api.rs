//! Calling admins' routes.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value, json};
use wavry_link::{Link, LinkError, MasterUrl};
use wavry_protocol::Secret;
use wavry_service::files;

use super::session::SavedSession;

const PAGE: usize = 1000;
/// A list is gathered whole, so that its columns line up.
const MAX_ITEMS: usize = 1_000_000;

pub(super) type Fields = Map<String, Value>;

pub(super) struct Api {
    link: Link,
    token: Secret,
    pub(super) saved: SavedSession,
    /// Shown in place of the token while there is one.
    pub(super) session: Option<Secret>,
}

impl Api {
    pub(super) fn new(master: MasterUrl, token_file: Option<PathBuf>) -> Result<Self> {
        // `wavry login` reads WAVRY_MASTER too, so it may name someone else's master.
        ensure!(
            token_file.is_some() || master.is_loopback(),
            "for a master on another machine, name the token's file with --token-file"
        );
        let default = || Ok(files::default_data_dir("wavry-master")?.join("admin.token"));
        let token = token_file
            .map_or_else(default, Ok)
            .and_then(|path| files::read_secret(&path))
            .context("there is no admin's token; name its file with --token-file")?;
        ensure!(
            token.expose().bytes().all(|byte| byte.is_ascii_graphic()),
            "the token's file holds something other than one token"
        );
        let saved = SavedSession::of(&master, &token);
        Ok(Self { link: Link::new(master)?, session: saved.load(), saved, token })
    }

    pub(super) async fn call(&mut self, route: &str, fields: Fields) -> Result<Value> {
        let (method, path, body) = place(route, fields)?;
        loop {
            let request = match method {
                "GET" => self.link.get(&path),
                "POST" => self.link.post(&path).json(&body),
                "DELETE" => self.link.delete(&path),
                _ => bail!("this program cannot send a {method}"),
            };
            match request.bearer(self.session.as_ref().unwrap_or(&self.token)).send().await {
                // The token's own answer says what to do next.
                Err(error) if error.code() == Some("invalid_token") && self.session.is_some() => {
                    self.session = None;
                    self.saved.forget()?;
                }
                answer => return Ok(answer?),
            }
        }
    }

    /// Follows a list's pages, up to `limit` items. The result is shaped as one page.
    pub(super) async fn list(
        &mut self,
        route: &str,
        mut fields: Fields,
        limit: Option<u32>,
    ) -> Result<Value> {
        let limit = limit.map_or(usize::MAX, |limit| limit as usize);
        let mut items = Vec::new();
        loop {
            fields.insert("limit".into(), PAGE.min(limit - items.len()).into());
            let mut page = self.call(route, fields.clone()).await?;
            let more = page.get_mut("items").and_then(Value::as_array_mut);
            let more = more.context("the master's answer is not a list")?;
            let is_empty = more.is_empty();
            items.append(more);
            let cursor = page["next_cursor"].take();
            if cursor.is_null() || is_empty || items.len() >= limit {
                return Ok(json!({ "items": items, "next_cursor": cursor }));
            }
            ensure!(items.len() < MAX_ITEMS, "there are over {MAX_ITEMS}; narrow the list");
            fields.insert("cursor".into(), cursor);
        }
    }
}

/// The refusal's code, if the master refused.
pub(super) fn code(error: &anyhow::Error) -> Option<&str> {
    error.downcast_ref::<LinkError>()?.code()
}

/// Shares the fields out, and returns the method, the path with its query, and the body.
fn place(route: &str, fields: Fields) -> Result<(&str, String, Fields)> {
    let (method, path) = route.split_once(' ').context("this command has no route")?;
    let (mut path, mut query, mut body) = (path.to_owned(), Vec::new(), Fields::new());
    for (name, value) in fields {
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let (slot, encoded) = (format!("{{{name}}}"), utf8_percent_encode(&text, NON_ALPHANUMERIC));
        if path.contains(&slot) {
            // A URL's parser folds these away even when encoded, which would name another route.
            ensure!(!matches!(&*text, "" | "." | ".."), "{text:?} is not a valid {name}");
            path = path.replace(&slot, &encoded.to_string());
        } else if method == "GET" {
            query.push(format!("{name}={encoded}"));
        } else {
            body.insert(name, value);
        }
    }
    if !query.is_empty() {
        path = format!("{path}?{}", query.join("&"));
    }
    Ok((method, path, body))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_cannot_change_the_route_or_add_a_field() {
        let path = |id: &str| {
            let fields = [("id".into(), id.into()), ("q".into(), "a+b&c=d".into())];
            place("GET /x/{id}", Fields::from_iter(fields)).map(|(_, path, _)| path)
        };
        assert_eq!(path("../y?").unwrap(), "/x/%2E%2E%2Fy%3F?q=a%2Bb%26c%3Dd");
        assert!(path("..").is_err() && path("").is_err());
    }
}
