//! Lists, a page at a time.

use std::num::NonZeroU16;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

const DEFAULT_LIMIT: u16 = 100;
const MAX_LIMIT: u16 = 1000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Paging {
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
    /// The most items to list: 100 unless given, and never over 1,000.
    #[param(value_type = Option<u16>, minimum = 1)]
    limit: Option<NonZeroU16>,
}

/// One page of a list.
#[derive(Serialize, ToSchema)]
pub(crate) struct Page<T> {
    /// The items.
    items: Vec<T>,
    /// Gets the next page; null on the last.
    next_cursor: Option<String>,
}

impl<T> Page<T> {
    pub(crate) fn map<U>(self, change: impl FnMut(T) -> U) -> Page<U> {
        Page { items: self.items.into_iter().map(change).collect(), next_cursor: self.next_cursor }
    }
}

impl Paging {
    /// Empty on the first page, and so before every key.
    pub(crate) fn cursor(&self) -> &str {
        self.cursor.as_deref().unwrap_or_default()
    }

    /// How many rows to ask for: one more than a page, to learn whether there is another.
    pub(crate) fn rows(&self) -> i64 {
        self.limit() as i64 + 1
    }

    /// Makes a page of up to [`Self::rows`] items, whose order is that of `key`.
    pub(crate) fn page<T>(&self, mut items: Vec<T>, key: impl Fn(&T) -> String) -> Page<T> {
        let more = items.len() > self.limit();
        items.truncate(self.limit());
        Page { next_cursor: items.last().filter(|_| more).map(key), items }
    }

    fn limit(&self) -> usize {
        self.limit.map_or(DEFAULT_LIMIT, NonZeroU16::get).min(MAX_LIMIT).into()
    }
}
