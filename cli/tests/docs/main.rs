//! What keeps the manual true.
#![cfg(test)]

mod api;
mod bounds;
mod metrics;
mod references;
mod settings;

use std::fs;
use std::path::{Path, PathBuf};

use wavry_master::{Master, Settings};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The repository's files, without Git's or a build's.
fn paths() -> Vec<PathBuf> {
    let (mut folders, mut found) = (vec![root().to_owned()], Vec::new());
    while let Some(folder) = folders.pop() {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let is_built = path == root().join("target") || path.join("CACHEDIR.TAG").exists();
            if is_built || path.ends_with(".git") {
                continue;
            }
            if path.is_dir() { folders.push(path) } else { found.push(path) }
        }
    }
    found
}

/// The repository's files that end in `extension`, with their text.
fn files(extension: &str) -> Vec<(PathBuf, String)> {
    let paths =
        paths().into_iter().filter(|path| path.extension().is_some_and(|it| it == extension));
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

/// Checks that `page` is its own introduction and then `sections`. With `WAVRY_UPDATE_DOCS` set,
/// makes it so.
#[track_caller]
fn assert_generated(page: &str, sections: &str) {
    let path = root().join(page);
    let text = fs::read_to_string(&path).unwrap();
    let expected = format!("{}\n{sections}", text.split_once("\n## ").unwrap().0);
    if std::env::var_os("WAVRY_UPDATE_DOCS").is_some() {
        return fs::write(path, expected).unwrap();
    }
    assert!(
        text == expected,
        "{page} is stale: run `WAVRY_UPDATE_DOCS=1 cargo test --test docs`, and read the diff"
    );
}

async fn start_master(data_dir: &Path) -> Master {
    let any_port = ([127, 0, 0, 1], 0).into();
    let settings = Settings {
        data_dir: Some(data_dir.to_owned()),
        listen: any_port,
        metrics_listen: any_port,
        ..Default::default()
    };
    Master::start(settings).await.unwrap()
}
