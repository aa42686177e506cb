//! The order of the master's layers, and of the modules in each, held against its imports.

#![cfg(test)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// Each may import only from those before it.
const LAYERS: [&str; 8] =
    ["base", "platform", "auth", "fleet", "sessions", "workflows", "ops", "server"];

/// A path that begins with `crate`, `super` or `self`, wherever in a file it stands.
struct Import {
    file: String,
    from: Vec<String>,
    to: Vec<String>,
}

impl Import {
    fn describe(&self) -> String {
        format!("{} imports crate::{}", self.file, self.to.join("::"))
    }
}

fn imports(file: &str, code: &str) -> Vec<Import> {
    let module = file.trim_end_matches(".rs").trim_end_matches("/mod");
    let from: Vec<_> = module.split('/').map(String::from).collect();
    let mut found = Vec::new();
    scan(code.parse().unwrap(), &from, &mut found);
    found.into_iter().map(|to| Import { file: file.into(), from: from.clone(), to }).collect()
}

fn scan(code: TokenStream, module: &[String], found: &mut Vec<Vec<String>>) {
    let tokens: Vec<_> = code.into_iter().collect();
    let text = |at: usize| tokens.get(at).map(TokenTree::to_string).unwrap_or_default();
    let mut at = 0;
    while at < tokens.len() {
        match &tokens[at] {
            TokenTree::Group(group) => {
                let inline = (at >= 2 && text(at - 2) == "mod").then(|| text(at - 1));
                scan(group.stream(), &[module, inline.as_slice()].concat(), found);
            }
            TokenTree::Ident(word)
                if (word == "crate" || word == "super" || word == "self")
                    && text(at + 1) + &text(at + 2) == "::" =>
            {
                at += follow(&tokens[at..], module.to_vec(), found) - 1;
            }
            _ => {}
        }
        at += 1;
    }
}

/// Reads one path, or a tree of them in braces. Returns how many tokens it took.
fn follow(tokens: &[TokenTree], mut path: Vec<String>, found: &mut Vec<Vec<String>>) -> usize {
    let is = |token: &TokenTree, c| matches!(token, TokenTree::Punct(it) if it.as_char() == c);
    let mut at = 0;
    loop {
        match &tokens[at] {
            TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => {
                let inner: Vec<_> = group.stream().into_iter().collect();
                for branch in inner.split(|token| is(token, ',')).filter(|it| !it.is_empty()) {
                    follow(branch, path.clone(), found);
                }
                return at + 1;
            }
            TokenTree::Ident(word) if word == "crate" => path.clear(),
            TokenTree::Ident(word) if word == "super" => drop(path.pop()),
            TokenTree::Ident(word) if word == "self" => {}
            step => path.push(step.to_string()),
        }
        if !tokens.get(at + 1..at + 3).is_some_and(|next| next.iter().all(|it| is(it, ':'))) {
            found.push(path);
            return at + 1;
        }
        at += 3;
    }
}

/// The imports that run against the layers' order, or join modules of one layer in a circle.
fn faults(imports: &[Import], modules: &BTreeSet<String>) -> Vec<String> {
    let rank =
        |path: &[String]| LAYERS.iter().position(|layer| path.first() == Some(&(*layer).into()));
    let (mut faults, mut edges) = (Vec::new(), BTreeMap::new());
    for import @ Import { from, to, .. } in imports {
        let is_inner = from.len() > 1 && rank(to) == rank(from);
        // What a layer's own `mod.rs` offers could hide a circle.
        let is_module = |path: &[String]| modules.contains(&path[..2].join("/"));
        if rank(to).is_none() || is_inner && (to.len() == 1 || !is_module(to)) {
            faults.push(format!("{}; name the layer and the module", import.describe()));
        } else if rank(to) > rank(from) {
            faults.push(format!("{}, from a later layer", import.describe()));
        } else if is_inner && from[1] != to[1] {
            edges.entry((&from[..2], &to[..2])).or_insert(import);
        }
    }
    for (&(from, to), import) in &edges {
        let mut reached = BTreeSet::from([to]);
        while let Some(&(_, next)) =
            edges.keys().find(|(one, other)| reached.contains(one) && !reached.contains(other))
        {
            reached.insert(next);
        }
        if reached.contains(from) {
            faults.push(format!("{}, which leads back to it", import.describe()));
        }
    }
    faults
}

/// As `layer/module`.
fn modules(root: &Path) -> BTreeSet<String> {
    let of = |layer| {
        let entries = fs::read_dir(root.join(layer)).unwrap().map(|entry| entry.unwrap().path());
        entries.map(move |path| format!("{layer}/{}", path.file_stem().unwrap().display()))
    };
    LAYERS.into_iter().flat_map(of).collect()
}

fn sources(root: &Path, folder: &Path) -> Vec<Import> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries
        .flat_map(|path| match path.strip_prefix(root).unwrap().to_str().unwrap() {
            _ if path.is_dir() => sources(root, &path),
            file if file.ends_with(".rs") => imports(file, &fs::read_to_string(&path).unwrap()),
            _ => Vec::new(),
        })
        .collect()
}

#[test]
fn imports_run_one_way() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let parts = fs::read_dir(&root).unwrap().map(|entry| entry.unwrap().file_name());
    let parts: BTreeSet<_> =
        parts.filter(|name| !name.to_string_lossy().starts_with('.')).collect();
    let expected = LAYERS.into_iter().chain(["lib.rs", "main.rs"]).map(Into::into).collect();
    assert_eq!(parts, expected, "a new module belongs inside a layer");

    let imports: Vec<_> =
        LAYERS.iter().flat_map(|layer| sources(&root, &root.join(layer))).collect();
    assert!(imports.len() > 1000, "only {} imports were found", imports.len());
    let faults = faults(&imports, &modules(&root));
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n"));
}

#[test]
fn an_import_from_a_later_layer_is_named_however_it_is_written() {
    let faults = |imports: &[Import]| faults(imports, &BTreeSet::new());
    for code in [
        "use crate::ops::sweep::JOB;",
        "use crate::{base::clock::DAY, ops::{sweep::JOB as NAME}};",
        "use super::super::ops::sweep::JOB;",
        "fn job() { println!(\"{}\", crate::ops::sweep::JOB) }",
        "mod tests { use super::super::super::ops::sweep::JOB; }",
    ] {
        let expected = "auth/otp.rs imports crate::ops::sweep::JOB, from a later layer";
        assert_eq!(faults(&imports("auth/otp.rs", code)), [expected], "{code}");
    }
    for code in [
        "use crate::Master;",
        "use crate::*;",
        "use crate::auth;",
        "use super::*;",
        "use super::Name;",
    ] {
        assert_eq!(faults(&imports("auth/otp.rs", code)).len(), 1, "{code}");
    }
    let harmless = "// crate::ops\nuse crate::base::clock; const TEXT: &str = \"crate::ops\";";
    assert_eq!(faults(&imports("auth/otp.rs", harmless)), [""; 0]);
}

#[test]
fn every_import_of_a_circle_is_named() {
    let files = [
        ("auth/a/mod.rs", "use super::b::B; use super::d::D;"),
        ("auth/b.rs", "use crate::auth::c;"),
        ("auth/c/inner.rs", "use crate::auth::a::A;"),
    ];
    let all: Vec<_> = files.iter().flat_map(|(file, code)| imports(file, code)).collect();
    assert_eq!(
        faults(&all, &["auth/a", "auth/b", "auth/c", "auth/d"].map(String::from).into()),
        [
            "auth/a/mod.rs imports crate::auth::b::B, which leads back to it",
            "auth/b.rs imports crate::auth::c, which leads back to it",
            "auth/c/inner.rs imports crate::auth::a::A, which leads back to it",
        ]
    );
}
