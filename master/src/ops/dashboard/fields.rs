//! Forms and query strings.

use std::collections::BTreeMap;

use super::{Failure, Outcome};

#[derive(Default)]
pub(super) struct Fields(BTreeMap<String, String>);

impl Fields {
    pub(super) fn parse(bytes: &[u8]) -> Outcome<Self> {
        let fields = serde_urlencoded::from_bytes(bytes);
        fields.map(Self).map_err(|error| Failure::new(400, format!("the form is broken: {error}")))
    }

    /// A field that was left blank is not there.
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(|value| value.trim()).filter(|value| !value.is_empty())
    }

    pub(super) fn pairs(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.0.keys().map(|name| (name.as_str(), self.get(name)))
    }
}

/// `path`, with those of `pairs` that have a value as its query.
pub(super) fn link(path: &str, pairs: &[(&str, Option<&str>)]) -> String {
    let given = pairs.iter().filter_map(|&(name, value)| Some((name, value?)));
    let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish();
    if query.is_empty() { path.to_owned() } else { format!("{path}?{query}") }
}
