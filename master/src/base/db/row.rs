//! Reading typed values out of TEXT and BIGINT columns.

use std::error::Error;
use std::str::FromStr;

use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::any::AnyRow;
use sqlx::{Result, Row};
use wavry_protocol::Timestamp;

pub(crate) trait Columns {
    fn parse<T: FromStr<Err: Error + Send + Sync + 'static>>(&self, column: &str) -> Result<T>;
    fn parse_optional<T>(&self, column: &str) -> Result<Option<T>>
    where
        T: FromStr<Err: Error + Send + Sync + 'static>;
    fn json<T: DeserializeOwned>(&self, column: &str) -> Result<T>;
    fn json_optional<T: DeserializeOwned>(&self, column: &str) -> Result<Option<T>>;
    fn count(&self, column: &str) -> Result<u64>;
    fn time(&self, column: &str) -> Result<Timestamp>;
}

impl Columns for AnyRow {
    fn parse<T: FromStr<Err: Error + Send + Sync + 'static>>(&self, column: &str) -> Result<T> {
        self.try_get::<String, _>(column)?.parse().map_err(damaged(column))
    }

    fn parse_optional<T>(&self, column: &str) -> Result<Option<T>>
    where
        T: FromStr<Err: Error + Send + Sync + 'static>,
    {
        let text: Option<String> = self.try_get(column)?;
        text.map(|text| text.parse()).transpose().map_err(damaged(column))
    }

    fn json<T: DeserializeOwned>(&self, column: &str) -> Result<T> {
        serde_json::from_str(&self.try_get::<String, _>(column)?).map_err(damaged(column))
    }

    fn json_optional<T: DeserializeOwned>(&self, column: &str) -> Result<Option<T>> {
        let text: Option<String> = self.try_get(column)?;
        text.map(|text| serde_json::from_str(&text)).transpose().map_err(damaged(column))
    }

    fn count(&self, column: &str) -> Result<u64> {
        self.try_get::<i64, _>(column)?.try_into().map_err(damaged(column))
    }

    fn time(&self, column: &str) -> Result<Timestamp> {
        self.try_get(column).map(Timestamp::from_millis)
    }
}

/// The text that [`Columns::json`] reads.
pub(crate) fn to_json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|error| sqlx::Error::Encode(error.into()))
}

fn damaged<E: Error + Send + Sync + 'static>(column: &str) -> impl FnOnce(E) -> sqlx::Error {
    move |error| sqlx::Error::ColumnDecode { index: column.to_owned(), source: error.into() }
}
