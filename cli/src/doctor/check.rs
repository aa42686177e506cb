//! A check's result, and how results are shown.

use std::fmt::Display;

use serde::Serialize;
use serde_json::{Map, Value, json};
use wavry_protocol::printable;

use crate::explain::explain;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Name {
    /// Listed only when one is set for the master.
    Proxy,
    /// Listed only when it is in use.
    Nat64,
    Master,
    Certificate,
    Clock,
    Login,
    /// Listed only when it fails.
    Websocket,
    Relay,
    Nat,
    Mtu,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Verdict {
    Ok,
    Warning,
    Failed,
    Skipped,
}

#[derive(Debug, Serialize)]
pub(super) struct Check {
    pub(super) name: Name,
    pub(super) result: Verdict,
    pub(super) detail: String,
    advice: Option<String>,
    /// What was measured, for programs.
    #[serde(flatten)]
    facts: Map<String, Value>,
}

impl Name {
    pub(super) const ALL: [Self; 7] = [
        Self::Master,
        Self::Certificate,
        Self::Clock,
        Self::Login,
        Self::Relay,
        Self::Nat,
        Self::Mtu,
    ];

    pub(super) fn ok(self, detail: impl Display) -> Check {
        let (detail, facts) = (detail.to_string(), Map::new());
        Check { name: self, result: Verdict::Ok, detail, advice: None, facts }
    }

    pub(super) fn skipped(self, reason: &str) -> Check {
        Check { result: Verdict::Skipped, ..self.ok(format!("not checked: {reason}")) }
    }

    pub(super) fn warning(self, detail: impl Display, advice: impl Display) -> Check {
        self.fault(false, detail, advice)
    }

    pub(super) fn failed(self, detail: impl Display, advice: impl Display) -> Check {
        self.fault(true, detail, advice)
    }

    /// A failure if it is `is_fatal`, and otherwise a warning.
    pub(super) fn fault(self, is_fatal: bool, detail: impl Display, advice: impl Display) -> Check {
        let result = if is_fatal { Verdict::Failed } else { Verdict::Warning };
        Check { result, advice: Some(advice.to_string()), ..self.ok(detail) }
    }

    /// A call to the master failed. What the master says has its advice after a semicolon.
    pub(super) fn refused(self, error: &wavry_client::Error) -> Check {
        let sentence = if error.code().is_some() { explain(error) } else { error.to_string() };
        let (detail, advice) = sentence
            .split_once("; ")
            .unwrap_or((&sentence, "try again, or tell the master's admin"));
        self.failed(detail, advice)
    }
}

impl Check {
    pub(super) fn with(mut self, fact: &str, value: impl Serialize) -> Self {
        self.facts.insert(fact.into(), json!(value));
        self
    }

    pub(super) fn has_failed(&self) -> bool {
        self.result == Verdict::Failed
    }
}

pub(super) fn text(checks: &[Check]) -> String {
    let mut text = String::new();
    for Check { name, result, detail, advice, .. } in checks {
        let [result, name] =
            [format!("{result:?}"), format!("{name:?}")].map(|it| it.to_lowercase());
        text += &format!("{result:9}{name:13}{}\n", printable(detail));
        if let Some(advice) = advice {
            text += &format!("{:22}What to do: {}\n", "", printable(advice));
        }
    }
    text
}
