//! A whole database as lines of JSON, which either kind of database can take in.
//!
//! The first line gives the versions, each of the next holds a table's name and one row, and the
//! last is the SHA-256 of all before it, so that a cut or altered file is refused.

use std::io::{BufRead, Read, Write};

use anyhow::{Context, Result, bail, ensure};
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};
use sqlx::any::AnyRow;
use sqlx::{AssertSqlSafe, Column, Row, query};

use super::tx::Tx;
use super::{Db, migrate};
use crate::base::names;

const VERSION: u32 = 1;
const MAX_LINE: u64 = 16 << 20;

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Line {
    Start { wavry_backup: u32, schema: usize },
    Row { table: String, row: Map<String, Value> },
    End { sha256: String },
}

impl Db {
    /// Writes the database as it stood at one moment, while masters go on using it. Returns how
    /// many rows it had.
    pub(crate) async fn dump(&self, out: &mut impl Write) -> Result<u64> {
        let begin = if self.is_shared() {
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
        } else {
            "BEGIN"
        };
        let mut db = self.read().await?;
        let mut snapshot = sqlx::Connection::begin_with(&mut *db, begin).await?;
        let schema =
            migrate::version(&mut snapshot).await.context("no master has used this database")?;
        let (mut sha256, mut rows) = (Sha256::new(), 0);
        let mut write = |sha256: &mut Sha256, line: &Line| {
            let text = serde_json::to_string(line)? + "\n";
            sha256.update(&text);
            out.write_all(text.as_bytes())
        };
        write(&mut sha256, &Line::Start { wavry_backup: VERSION, schema })?;
        for table in migrate::tables(schema) {
            let mut stream =
                query(AssertSqlSafe(format!("SELECT * FROM {table}"))).fetch(&mut *snapshot);
            while let Some(row) = stream.try_next().await? {
                write(&mut sha256, &Line::Row { table: table.to_owned(), row: values(&row)? })?;
                rows += 1;
            }
        }
        write(&mut Sha256::new(), &Line::End { sha256: hex::encode(sha256.finalize()) })?;
        Ok(rows)
    }

    /// Fills a database that no master has used, all at once or not at all.
    pub(crate) async fn load(&self, input: &mut impl BufRead) -> Result<u64> {
        let (mut sha256, mut number) = (Sha256::new(), 0);
        let mut read = || {
            let (mut text, before) = (Vec::new(), hex::encode(sha256.clone().finalize()));
            number += 1;
            ensure!(
                input.by_ref().take(MAX_LINE).read_until(b'\n', &mut text)? > 0,
                "it is cut short"
            );
            let text = text.trim_ascii_end();
            sha256.update([text, b"\n"].concat());
            let line = serde_json::from_slice(text)
                .ok()
                .with_context(|| format!("line {number} is not part of a backup"))?;
            Ok((line, before))
        };
        let (Line::Start { wavry_backup, schema }, _) = read()? else {
            bail!("it does not begin as a backup does");
        };
        ensure!(wavry_backup == VERSION && schema <= migrate::LATEST, "a newer release made it");
        let mut tx = self.write().await?;
        ensure!(
            migrate::run(&mut tx, schema).await? == 0,
            "the database is in use; restore into a new one"
        );
        for rows in 0.. {
            match read()? {
                (Line::Row { table, row }, _) => insert(&mut tx, schema, &table, row).await?,
                (Line::End { sha256 }, found) if sha256 == found => {
                    migrate::run(&mut tx, migrate::LATEST).await?;
                    tx.commit().await?;
                    return Ok(rows);
                }
                _ => break,
            }
        }
        bail!("it has been altered: its checksum is wrong")
    }
}

/// Nulls are left out, since PostgreSQL wants to be told what type a null has.
fn values(row: &AnyRow) -> Result<Map<String, Value>> {
    let mut values = Map::new();
    for column in row.columns() {
        let value = match row.try_get::<Option<i64>, _>(column.ordinal()) {
            Ok(number) => number.map(Value::from),
            Err(_) => row.try_get::<Option<String>, _>(column.ordinal())?.map(Value::from),
        };
        values.extend(value.map(|value| (column.name().to_owned(), value)));
    }
    Ok(values)
}

async fn insert(tx: &mut Tx, schema: usize, table: &str, row: Map<String, Value>) -> Result<()> {
    let known = migrate::tables(schema).any(|known| known == table);
    ensure!(
        known && row.keys().all(|column| names::is_word(column, 63, "_")),
        "it names a table or column that does not exist"
    );
    let columns: Vec<_> = row.keys().map(String::as_str).collect();
    let places: Vec<_> = (1..=row.len()).map(|n| format!("${n}")).collect();
    let mut insert = query(AssertSqlSafe(format!(
        "INSERT INTO {table} ({}) VALUES ({})",
        columns.join(", "),
        places.join(", ")
    )));
    for value in row.into_values() {
        insert = match value {
            Value::String(text) => insert.bind(text),
            other => insert.bind(other.as_i64().context("a value is neither text nor an integer")?),
        };
    }
    insert
        .execute(&mut **tx)
        .await
        .map(drop)
        .with_context(|| format!("a row of {table} does not fit"))
}
