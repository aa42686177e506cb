//! What keeps the manual true.
#![cfg(test)]

mod limits;
mod metrics;
mod settings;

use std::fs;
use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The repository's files that end in `extension`, with their text.
fn files(extension: &str) -> Vec<(PathBuf, String)> {
    let (mut folders, mut found) = (vec![root().to_owned()], Vec::new());
    while let Some(folder) = folders.pop() {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let is_ours = !path.ends_with(".git") && !path.join("CACHEDIR.TAG").exists();
            if path.is_dir() && is_ours {
                folders.push(path);
            } else if path.extension().is_some_and(|it| it == extension) {
                found.push((path.clone(), fs::read_to_string(path).unwrap()));
            }
        }
    }
    found
}

#[test]
fn every_test_that_a_page_cites_exists() {
    let code: String = files("rs").into_iter().map(|(_, text)| text).collect();
    let mut cited = 0;
    for (page, text) in files("md") {
        let is_name = |word: &&str| {
            word.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'_')
        };
        // No setting has so many words, and metrics end in a unit.
        let is_test = |word: &&str| {
            word.matches('_').count() >= 5
                && !word.starts_with("wavry_")
                && !word.ends_with("_seconds")
        };
        for name in text.split('`').filter(is_name).filter(is_test) {
            assert!(code.contains(&format!("fn {name}()")), "{}: no test {name}", page.display());
            cited += 1;
        }
    }
    assert!(cited > 50, "{cited}");
}

#[test]
fn every_link_between_pages_leads_somewhere() {
    let anchor = |heading: &str| {
        let kept = heading.trim_start_matches('#').trim().to_lowercase();
        kept.replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "").replace(' ', "-")
    };
    for (page, text) in files("md") {
        let targets = text.split("](").skip(1).map(|rest| rest.split([')', ' ']).next().unwrap());
        for target in targets.filter(|target| !target.contains("://")) {
            let (file, wanted) = target.split_once('#').unwrap_or((target, ""));
            let path = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(path.exists(), "{}: {target}", page.display());
            let has_heading = || {
                let text = fs::read_to_string(&path).unwrap();
                text.lines().filter(|line| line.starts_with('#')).any(|line| anchor(line) == wanted)
            };
            assert!(wanted.is_empty() || has_heading(), "{}: {target}", page.display());
        }
    }
}
