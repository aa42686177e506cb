//! The fields of a vault that this release does not know.
//!
//! A later release's must outlast this one's changes, but a stolen device can write them too. So
//! they are kept as text, which cannot grow, and only as far as every release can read them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

/// The first release writes some numbers out four times as long, and these must still fit then.
const MAX_BYTES: usize = 128 << 10;
const MAX_DEPTH: usize = 32;

/// A JSON object whose values have not been parsed, so that their depth does not matter.
pub(super) type Fields = BTreeMap<String, Box<RawValue>>;

#[derive(Debug, Clone, Default, Serialize)]
pub(super) struct Extensions(Fields);

impl From<Fields> for Extensions {
    fn from(mut fields: Fields) -> Self {
        let mut room = MAX_BYTES;
        fields.retain(|name, value| {
            let left = room.checked_sub(name.len() + value.get().len() + r#""":,"#.len());
            let kept = left.filter(|_| {
                is_plain(name)
                    && serde_json::from_str::<Shape>(value.get()).is_ok_and(|it| it.fits(MAX_DEPTH))
            });
            room = kept.unwrap_or(room);
            kept.is_some()
        });
        Self(fields)
    }
}

/// Unlike `serde_json::Value`, this gives no key a meaning of its own.
#[derive(Deserialize)]
#[serde(untagged)]
#[expect(dead_code, reason = "a scalar need only parse")]
enum Shape {
    Null,
    Bool(bool),
    Number(f64),
    Text(String),
    List(Vec<Shape>),
    Object(BTreeMap<String, Shape>),
}

impl Shape {
    fn fits(&self, depth: usize) -> bool {
        match self {
            Self::List(items) => depth > 0 && items.iter().all(|item| item.fits(depth - 1)),
            Self::Object(fields) => {
                depth > 0 && fields.iter().all(|(name, it)| is_plain(name) && it.fits(depth - 1))
            }
            _ => true,
        }
    }
}

/// Under such a name, `serde_json::Value` parses a string as more JSON, with a fresh limit on depth.
fn is_plain(name: &str) -> bool {
    !name.starts_with("$serde_json")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_is_kept_as_it_was_written_or_not_at_all() {
        let nested = |depth| format!("{}1e15{}", "[".repeat(depth), "]".repeat(depth));
        let long = |len| format!("{:?}", "x".repeat(len));
        for (value, is_kept) in [
            (nested(MAX_DEPTH), true),
            (nested(MAX_DEPTH + 1), false),
            (long(MAX_BYTES - 10), true),
            (long(MAX_BYTES), false),
            ("1e999".into(), false),
        ] {
            let text = format!(r#"{{"a":{value}}}"#);
            let kept = Extensions::from(serde_json::from_str::<Fields>(&text).unwrap());
            assert_eq!(serde_json::to_string(&kept).unwrap(), if is_kept { &text } else { "{}" });
        }
    }
}
