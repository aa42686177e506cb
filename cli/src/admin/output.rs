//! Answers as tables or JSON. Nothing that the master sends can act on a terminal.

use serde_json::Value;
use wavry_protocol::Timestamp;

/// One line, in which what could act on a terminal is a JSON escape.
pub(super) fn json(answer: &Value) -> String {
    let answer = if answer.is_null() { "{}".into() } else { answer.to_string() };
    escape(&answer, |c| format!("\\u{:04x}", u32::from(c))) + "\n"
}

/// A list as a table of `columns`; anything else as a field a line, `columns` first, and then a
/// table for each list that it holds.
pub(super) fn text(answer: &Value, columns: &str) -> String {
    let mut names: Vec<_> = columns.split_whitespace().collect();
    if let Some(items) = answer["items"].as_array() {
        let more = if answer["next_cursor"].is_null() { "" } else { "There are more.\n" };
        return table(items, &names) + more;
    }
    let Some(fields) = answer.as_object() else {
        return "Done.\n".into();
    };
    let others: Vec<_> = keys(answer).filter(|name| !names.contains(name)).collect();
    names.extend(others);
    let (mut lines, mut tables) = (Vec::new(), String::new());
    for (name, value) in names.into_iter().filter_map(|name| fields.get_key_value(name)) {
        match value.as_array().filter(|_| value[0].is_object()) {
            Some(items) => {
                let columns: Vec<_> = keys(&value[0]).collect();
                tables += &format!("\n{}:\n{}", visible(name), table(items, &columns));
            }
            None => lines.push(vec![visible(name), cell(name, value)]),
        }
    }
    align(&lines) + &tables
}

fn keys(object: &Value) -> impl Iterator<Item = &str> {
    object.as_object().into_iter().flat_map(|fields| fields.keys().map(String::as_str))
}

fn table(items: &[Value], columns: &[&str]) -> String {
    if items.is_empty() {
        return "None.\n".into();
    }
    let head = columns.iter().map(|name| visible(&name.to_uppercase())).collect();
    let row = |item: &Value| columns.iter().map(|&name| cell(name, &item[name])).collect();
    align(&std::iter::once(head).chain(items.iter().map(row)).collect::<Vec<_>>())
}

fn align(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).filter_map(width).collect();
    let mut text = String::new();
    for row in rows {
        let pad = |(cell, width): (&String, &usize)| {
            format!("{cell}{}", " ".repeat(width + 2 - cell.chars().count()))
        };
        text += row.iter().zip(&widths).map(pad).collect::<String>().trim_end();
        text += "\n";
    }
    text
}

fn cell(name: &str, value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::String(text) => match text.parse::<Timestamp>() {
            Ok(time) if name == "at" || name.ends_with("_at") || name.ends_with("_until") => {
                time.whole_seconds().to_string()
            }
            _ => visible(text),
        },
        Value::Array(items) if items.is_empty() => "-".into(),
        Value::Array(items) => {
            items.iter().map(|item| cell(name, item)).collect::<Vec<_>>().join(",")
        }
        Value::Number(_) | Value::Object(_) => visible(&value.to_string()),
    }
}

fn visible(text: &str) -> String {
    escape(text, |c| c.escape_default().to_string())
}

/// Spells out controls, and the marks that hide, break or reorder text.
fn escape(text: &str, spell: impl Fn(char) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if wavry_protocol::is_deceptive(c) { safe += &spell(c) } else { safe.push(c) }
    }
    safe
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_list_is_a_table_of_the_chosen_columns() {
        let items = json!([{ "a": "Büro", "b": true, "c": 1 }, { "a": null, "b": ["x", "y"] }]);
        assert_eq!(text(&json!({ "items": items }), "a b"), "A     B\nBüro  yes\n-     x,y\n");
    }

    #[test]
    fn the_masters_text_cannot_act_on_a_terminal() {
        let bad = "\u{1b}[2J\u{9b}\r\u{7f}\u{202e}";
        let record = json!({ bad: bad, "list": [{ bad: [bad] }], "inner": { bad: bad } });
        for answer in [json!({ "items": [record] }), record] {
            for shown in [text(&answer, "list inner"), json(&answer)] {
                assert!(shown.chars().all(|c| c == '\n' || matches!(c, ' '..='~')), "{shown:?}");
            }
            assert_eq!(serde_json::from_str::<Value>(&json(&answer)).unwrap(), answer);
        }
    }
}
