//! Fuzz targets for the protocol's parsers. Each takes any bytes, and panics if a promise breaks.
//!
//! No mutation survives a signature, so the targets also sign what they parse, to reach the code
//! behind the check.
#![allow(clippy::unwrap_used, reason = "a panic is how a target reports a fault")]

mod datagram;
mod documents;
mod lease;
mod ring;
mod signalling;

use std::fmt::Debug;

use serde::Serialize;
use serde::de::DeserializeOwned;
use wavry_protocol::{SigningKey, Timestamp};

/// One parser under test.
pub struct Target {
    /// What `fuzz/run` calls it.
    pub name: &'static str,
    /// Tries one input.
    pub run: fn(&[u8]),
    /// Good inputs to start from.
    pub samples: fn() -> Vec<Vec<u8>>,
}

/// Those that need only the protocol's public interface.
pub const TARGETS: [Target; 6] = [
    datagram::TARGET,
    lease::TARGET,
    documents::KEYS,
    documents::RELEASE,
    ring::TARGET,
    signalling::TARGET,
];

fn key(seed: u8) -> SigningKey {
    SigningKey::from_bytes([seed; 32]).unwrap()
}

fn now() -> Timestamp {
    Timestamp::from_millis(1_900_000_000_000)
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap()
}

/// Parses JSON, and checks that what was read can be written and read again.
fn read<T: Serialize + DeserializeOwned + PartialEq + Debug>(input: &[u8]) -> Option<T> {
    let value = serde_json::from_slice(input).ok()?;
    assert_eq!(serde_json::from_slice::<T>(&json(&value)).unwrap(), value);
    Some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_target_survives_seeded_mutations_of_its_samples() {
        let mut rng = fastrand::Rng::with_seed(9);
        for Target { run, samples, .. } in TARGETS {
            let samples = samples();
            samples.iter().for_each(|sample| run(sample));
            for _ in 0..1500 {
                let mut input = rng.choice(&samples).unwrap().clone();
                let (at, from) = (rng.usize(..input.len()), rng.usize(..input.len()));
                match rng.u8(..4) {
                    0 => input.truncate(at),
                    1 => input[at] = rng.u8(..),
                    2 => input[at] = input[from],
                    _ => input.insert(at, *rng.choice(b"0129-").unwrap()),
                }
                run(&input);
            }
        }
    }
}
