//! A place in a list that runs from newest to oldest.

use std::fmt::Display;
use std::str::FromStr;

use wavry_protocol::Timestamp;

use crate::base::error::ApiError;

/// An item's time in milliseconds, and the id that orders the items of one millisecond.
pub(crate) struct Position<Id> {
    pub(crate) at: i64,
    pub(crate) id: Id,
}

impl<Id: FromStr + Default> Position<Id> {
    /// Newer than every item.
    pub(crate) fn newest() -> Self {
        Self { at: i64::MAX, id: Id::default() }
    }

    /// The first page has an empty cursor.
    pub(crate) fn parse(cursor: &str) -> Result<Self, ApiError> {
        if cursor.is_empty() {
            return Ok(Self::newest());
        }
        let read =
            |(at, id): (&str, &str)| Some(Self { at: at.parse().ok()?, id: id.parse().ok()? });
        cursor.split_once('.').and_then(read).ok_or_else(|| {
            ApiError::new(400, "invalid_query", "cursor is not the next_cursor of a page")
        })
    }
}

impl<Id: Display> Position<Id> {
    pub(crate) fn cursor(at: Timestamp, id: Id) -> String {
        format!("{}.{id}", at.as_millis())
    }
}
