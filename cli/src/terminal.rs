//! Putting results on standard output.

use std::io::{ErrorKind, Write, stdout};

use anyhow::{Context, Result};
use wavry_protocol::printable;

/// A column is padded to at most this; a longer cell is still shown whole.
const MAX_WIDTH: usize = 100;

/// A reader that has stopped listening, as `head` does, is no failure.
pub(crate) fn print(text: &str) -> Result<()> {
    match stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

pub(crate) fn report(json: bool, value: serde_json::Value, text: &str) -> Result<()> {
    print(&if json { format!("{value}\n") } else { format!("{text}\n") })
}

pub(crate) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows = rows.map(|row| row.map(|cell| printable(&cell)));
    let rows: Vec<_> = [headings.map(String::from)].into_iter().chain(rows).collect();
    let width = |n: usize| rows.iter().map(|row| row[n].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(|n| width(n).min(MAX_WIDTH));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// Quotes `text` if a shell would not take it as one plain word.
pub(crate) fn shell_word(text: &str) -> String {
    match text.chars().all(|c| c.is_ascii_alphanumeric() || "@%+=:,./_-".contains(c)) {
        true => text.to_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_cannot_move_the_cursor() {
        let rows = [["a\u{1b}[2J\n".to_owned(), "\u{202e}b".to_owned()]];
        assert_eq!(
            table(["X", "Y"], rows.into_iter()),
            "X       Y\na\u{fffd}[2J\u{fffd}  \u{fffd}b\n"
        );
    }
}
