//! Every target on its seeds, so that none goes stale between runs of the fuzzer.

use fuzz_targets::TARGETS;

#[test]
fn every_target_holds_on_its_seeds() {
    let mut failed = Vec::new();
    for target in TARGETS {
        let fails = |seed: &u64| std::panic::catch_unwind(|| (target.run)(&target.seeded_input(*seed))).is_err();
        failed.extend((0..200).filter(fails).take(4).map(|seed| (target.name, seed)));
    }
    assert_eq!(failed, []);
}
