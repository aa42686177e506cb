//! Whatever points into the manual, or out of it, leads somewhere.

use std::fs;
use std::path::Path;

use crate::{files, paths, root};

fn links(page: &str) -> impl Iterator<Item = &str> {
    let targets = page.split("](").skip(1).map(|rest| rest.split([')', ' ']).next().unwrap());
    targets.filter(|target| !target.contains("://"))
}

pub(crate) fn anchor(heading: &str) -> String {
    let kept = heading.trim_start_matches('#').trim().to_lowercase();
    kept.replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "").replace(' ', "-")
}

/// Whether `path` exists and, unless `wanted` is empty, has a heading with that anchor.
fn exists(path: &Path, wanted: &str) -> bool {
    let has_heading = || {
        let text = fs::read_to_string(path).unwrap();
        text.lines().filter(|line| line.starts_with('#')).any(|line| anchor(line) == wanted)
    };
    path.exists() && (wanted.is_empty() || has_heading())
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
    for (page, text) in files("md") {
        for target in links(&text) {
            let (file, wanted) = target.split_once('#').unwrap_or((target, ""));
            let path = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(exists(&path, wanted), "{}: {target}", page.display());
        }
    }
}

#[test]
fn every_page_is_in_the_index() {
    let (folder, index) = (root().join("docs"), root().join("docs/README.md"));
    let text = fs::read_to_string(&index).unwrap();
    let listed: Vec<_> = links(&text).map(|target| folder.join(target)).collect();
    for (page, _) in files("md") {
        let is_missing = page.starts_with(&folder) && page != index && !listed.contains(&page);
        assert!(!is_missing, "docs/README.md does not link to {}", page.display());
    }
}

#[test]
fn every_page_that_the_source_scripts_and_deploy_files_name_exists() {
    let (mut named, mut broken) = (0, Vec::new());
    for file in paths() {
        let Ok(text) = fs::read_to_string(&file) else { continue };
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"/._-#".contains(c));
        // What begins with two slashes is the rest of a URL.
        for word in words.filter(|word| word.contains(".md") && !word.starts_with("//")) {
            let Some(start) = word.find("docs/") else { continue };
            let target = word[start..].trim_end_matches('.');
            let (page, wanted) = target.split_once('#').unwrap_or((target, ""));
            named += 1;
            if !exists(&root().join(page), wanted) {
                broken.push(format!("{}: {target}", file.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
    assert!(named > 30, "{named}");
}
