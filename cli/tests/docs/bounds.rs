//! `docs/reference/bounds.md` against the constants that it links to.

use std::collections::BTreeSet;
use std::fs;

use crate::{files, root};

/// Constants that begin `MAX` and bound nothing that a user would meet: sizes of batches, buffers
/// that follow from other bounds, and parameters of formulas.
const INTERNAL: &str = "MAX_RUNS MAX_SEGMENTS MAX_SEGMENT MAX_BATCH_BYTES MAX_DISCARDED MAX_WHOLE \
    MAX_UNSPLIT MAX_LIST MAX_ROOM MAX_DEBT_SECS MAX_CATCH_UP MAX_COSTS MAX_WIDTH MAX_UNANSWERED \
    MAX_LATENCY_SAMPLES MAX_OUTPUT MAX_TRIAL relay/src/net/outbox.rs \
    master/src/sessions/activity/traffic.rs cli/src/doctor/probe.rs";

/// The value of a product or shift of whole numbers, which may be a `Duration`'s seconds.
fn evaluate(source: &str) -> Option<u64> {
    let source = source.trim_start_matches("Duration::from_secs(").trim_end_matches(')');
    let number = |text: &str| text.trim().replace('_', "").parse::<u64>().ok();
    match source.split_once("<<") {
        Some((value, shift)) => Some(number(value)? << number(shift)?),
        None => source.split('*').map(number).product(),
    }
}

/// What a cell such as `16 KiB` or `10 minutes` comes to, in bytes, seconds or things.
fn stated(cell: &str) -> u64 {
    let mut words = cell.split_whitespace();
    let number: u64 = words.next().unwrap().replace(',', "").parse().unwrap();
    number
        * match words.next().unwrap_or_default() {
            "KiB" => 1 << 10,
            "MiB" => 1 << 20,
            "minutes" => 60,
            _ => 1,
        }
}

fn definitions(code: &str) -> impl Iterator<Item = (&str, &str)> {
    let product = code.split("#[cfg(test)]\nmod tests {").next().unwrap();
    product.split("const ").skip(1).filter_map(|rest| {
        let (name, rest) = rest.split_once(": ")?;
        Some((name, rest.split_once(" = ")?.1.split_once(';')?.0))
    })
}

#[test]
fn every_bound_on_the_page_is_the_codes_and_every_one_in_the_code_is_on_the_page() {
    let (page, mut listed) =
        (fs::read_to_string(root().join("docs/reference/bounds.md")).unwrap(), BTreeSet::new());
    for (before, link) in
        page.split("](../../").map(|part| part.rsplit_once('[')).zip(page.split("](../../").skip(1))
    {
        let (path, name) = link.split_once("\")").unwrap().0.split_once(" \"").unwrap();
        let code = fs::read_to_string(root().join(path)).unwrap();
        let value = definitions(&code).find(|it| it.0 == name).and_then(|it| evaluate(it.1));
        assert_eq!(value, Some(stated(before.unwrap().1)), "{name} in {path}");
        listed.insert((path.to_owned(), name.to_owned()));
    }
    let mut missing = Vec::new();
    for (path, code) in files("rs") {
        let path = path.strip_prefix(root()).unwrap().to_str().unwrap().to_owned();
        let is_product =
            path.contains("/src/") && !path.contains("tests") && !path.starts_with("loadtest/");
        for (name, value) in definitions(&code).filter(|it| is_product && it.0.starts_with("MAX_"))
        {
            let is_internal = INTERNAL.split_whitespace().any(|word| word == name || word == path);
            let is_derived = value.contains("MAX_");
            if !is_internal && !is_derived && !listed.contains(&(path.clone(), name.to_owned())) {
                missing.push(format!("{name} in {path}"));
            }
        }
    }
    assert!(missing.is_empty(), "docs/reference/bounds.md lacks {missing:#?}");
}
