//! Runs the target that `FUZZ_TARGET` names, after writing its seeds into `FUZZ_SEEDS`. With no target, lists them.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs, process};

use fuzz_targets::{TARGETS, Target};

const SEEDS: u64 = 200;

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        process::exit(if name.is_empty() { 0 } else { 2 })
    })
});

fn write_seeds() {
    let (target, Some(folder)) = (*TARGET, env::var_os("FUZZ_SEEDS")) else { return };
    for seed in 0..SEEDS {
        fs::write(Path::new(&folder).join(format!("seed-{seed}")), target.seeded_input(seed))
            .expect("the corpus can be written to");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| (TARGET.run)(input));
