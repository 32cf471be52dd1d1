//! Seeded damage for parsers. `SNAPDIR_MUTATIONS` sets the rounds and `SNAPDIR_SEED` the seed.

use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

const DEFAULT_ROUNDS: u64 = 1_000;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// The seed of every random test.
pub fn seed() -> u64 {
    setting("SNAPDIR_SEED").unwrap_or(1)
}

/// `len` incompressible bytes that depend on `seed` alone.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Calls `check` with many damaged copies of `samples`. A panic is reported with the seed and round.
pub fn mutate<S: AsRef<[u8]>>(samples: &[S], mut check: impl FnMut(&[u8])) {
    let mut rng = Rng::with_seed(seed());
    for round in 0..setting("SNAPDIR_MUTATIONS").unwrap_or(DEFAULT_ROUNDS) {
        let mut bytes = samples[rng.usize(..samples.len())].as_ref().to_vec();
        for _ in 0..rng.usize(1..=3) {
            damage(&mut bytes, &mut rng);
        }
        let outcome = catch_unwind(AssertUnwindSafe(|| check(&bytes)));
        assert!(outcome.is_ok(), "failed with SNAPDIR_SEED={} in round {round}", seed());
    }
}

fn damage(bytes: &mut Vec<u8>, rng: &mut Rng) {
    if bytes.is_empty() {
        bytes.push(rng.u8(..));
        return;
    }
    // Headers and trailers are short, and hold most of what a parser decides on.
    let near_edge = rng.usize(..bytes.len().min(128));
    let at = match rng.u8(..4) {
        0 => near_edge,
        1 => bytes.len() - 1 - near_edge,
        _ => rng.usize(..bytes.len()),
    };
    let end = (at + rng.usize(1..=16)).min(bytes.len());
    match rng.u8(..8) {
        0 | 1 => bytes[at] ^= 1 << rng.u8(..8),
        2 => bytes[at] = rng.u8(..),
        3 => bytes[at..end].fill([0, 0x7f, 0x80, 0xff, b'9', b'\n'][rng.usize(..6)]),
        4 => bytes.truncate(at),
        5 => drop(bytes.drain(at..end)),
        6 => bytes.insert(at, rng.u8(..)),
        _ => {
            let (piece, to) = (bytes[at..end].to_vec(), rng.usize(..=bytes.len()));
            bytes.splice(to..to, piece);
        }
    }
}
