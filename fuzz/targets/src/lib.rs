//! What must hold of the parsers for any input. A target panics if it does not.
//!
//! `scripts/fuzz` runs the targets under libFuzzer, and the tests run them on their seeds.

mod frames;
mod ignore_rules;
mod input;
mod invention;
mod marks;
mod names;
mod packs;
mod requests;
mod responses;
mod station;

use fastrand::Rng;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    seed: fn(&mut Rng) -> Vec<u8>,
}

pub const TARGETS: &[Target] = &[
    Target { name: "frames", run: frames::run, seed: frames::seed },
    Target { name: "requests", run: requests::run, seed: input::choices },
    Target { name: "responses", run: responses::run, seed: input::choices },
    Target { name: "packs", run: packs::run, seed: input::choices },
    Target { name: "marks", run: marks::run, seed: marks::seed },
    Target { name: "names", run: names::run, seed: names::seed },
    Target { name: "ignore_rules", run: ignore_rules::run, seed: ignore_rules::seed },
];

impl Target {
    /// An input that gets further into the code than noise would.
    pub fn seeded_input(&self, seed: u64) -> Vec<u8> {
        (self.seed)(&mut Rng::with_seed(seed))
    }
}
