//! The second factor's codes, and the session that one buys.

use std::io::IsTerminal;

use anyhow::{Result, ensure};
use serde_json::Value;

use super::api::{Api, Fields, code};
use crate::prompt::Prompt;

pub(super) async fn log_in(api: &mut Api, route: &str) -> Result<Value> {
    api.session = None;
    let answer = match api.call(route, Fields::new()).await {
        Err(error) if code(&error) == Some("totp_required") => api.call(route, ask()?).await?,
        answer => answer?,
    };
    api.saved.keep(&answer)
}

pub(super) async fn log_out(api: &mut Api, route: &str) -> Result<Value> {
    ensure!(api.session.is_some(), "you are not logged in with this token");
    match api.call(route, Fields::new()).await {
        // It had ended already.
        Err(_) if api.session.is_none() => Ok(Value::Null),
        answer => answer.and_then(|answer| api.saved.forget().map(|()| answer)),
    }
}

pub(super) async fn enable_code(api: &mut Api, route: &str) -> Result<Value> {
    let answer = api.call(route, ask()?).await?;
    api.saved.keep(&answer)
}

pub(super) async fn with_code(api: &mut Api, route: &str, mut fields: Fields) -> Result<Value> {
    match api.call(route, fields.clone()).await {
        // With no session a code would not help, and the refusal says to log in.
        Err(error) if code(&error) == Some("totp_required") && api.session.is_some() => {
            fields.extend(ask()?);
            api.call(route, fields).await
        }
        answer => answer,
    }
}

fn ask() -> Result<Fields> {
    let prompt = Prompt { password_stdin: !std::io::stdin().is_terminal() };
    let code = prompt.secret("second factor's code")?;
    Ok(Fields::from_iter([("totp_code".into(), code.expose().into())]))
}
