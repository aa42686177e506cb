//! libFuzzer's entry point. The name of the corpus's folder chooses the target.
#![no_main]

use std::path::PathBuf;
use std::sync::OnceLock;

use wavry_fuzz::{TARGETS, Target};
use wavry_link::tcp;

/// These reach private code, so they live in their crates.
const PRIVATE: [Target; 4] = [
    Target { name: "tcp", run: tcp::fuzz::run, samples: tcp::fuzz::samples },
    Target { name: "vault", run: wavry_client::fuzz_vault, samples: wavry_client::vault_samples },
    Target { name: "framing", run: wavry_client::fuzz, samples: Vec::new },
    Target { name: "engine", run: wavry_relay::fuzz, samples: Vec::new },
];

static RUN: OnceLock<fn(&[u8])> = OnceLock::new();

fn choose() -> fn(&[u8]) {
    let corpus = PathBuf::from(std::env::var_os("WAVRY_FUZZ_CORPUS").expect("use fuzz/run"));
    let target = TARGETS.iter().chain(&PRIVATE).find(|target| corpus.ends_with(target.name));
    let target = target.expect("there is no such target");
    for (n, sample) in (target.samples)().iter().enumerate() {
        std::fs::write(corpus.join(format!("sample-{n}")), sample).expect("cannot write a sample");
    }
    target.run
}

libfuzzer_sys::fuzz_target!(init: RUN.get_or_init(choose), |input: &[u8]| RUN.get_or_init(choose)(input));
