//! Merging snapshots' trees, from seeds.

use std::collections::BTreeSet;

use fastrand::Rng;
use merge_engine::snapshot::{Answers, Contents, File, Item, Side, merge};
use protocol::message::Answer;
use protocol::{Content, EntryId, IdSource, RelPath, Timestamp};

fn edit(tree: &mut Contents, rng: &mut Rng) {
    let folders = tree.0.iter().filter(|(_, item)| item.file.is_none()).map(|(path, _)| path.clone());
    let folder = rng.choice(Vec::from_iter(folders.chain([RelPath::ROOT]))).unwrap();
    let free = Some(folder.join(&protocol::Name::new(&rng.char('a'..='e').to_string()).unwrap()))
        .filter(|path| !tree.0.contains_key(path));
    let file = File { content: Content::of(&rng.u64(..).to_le_bytes()), attributes: Default::default(), marked: false };
    match (rng.u8(..8), rng.choice(Vec::from_iter(tree.0.keys().cloned())), free) {
        (kind @ 0..3, _, Some(free)) => {
            tree.0.insert(
                free,
                Item { id: EntryId(rng.u128(1..).to_le_bytes()), file: (kind > 0).then_some(file), copy_of: None },
            );
        }
        (3, Some(path), _) => tree.0.retain(|other, _| !other.is_within(&path)),
        (4 | 5, Some(path), Some(free)) if !free.is_within(&path) => {
            let moved = Vec::from_iter(tree.0.extract_if(.., |other, _| other.is_within(&path)));
            let to = |from: RelPath| free.names().chain(from.names().skip(path.steps().count())).collect();
            tree.0.extend(moved.into_iter().map(|(from, item)| (to(from), item)));
        }
        (_, Some(path), _) => tree.0.get_mut(&path).unwrap().file.iter_mut().for_each(|old| *old = file),
        _ => {}
    }
}

fn merged(base: &Contents, sides: [&Contents; 2]) -> Contents {
    let (sides, mut answers) =
        (sides.map(|contents| Side { contents, author: "x", time: Timestamp(0) }), Answers::new());
    loop {
        match merge(base, sides, &|_| true, &answers, &mut IdSource::new([1; 32])) {
            Ok(tree) => return tree,
            Err(disputes) => {
                answers.extend(disputes.into_iter().map(|dispute| (dispute, Answer::No("it is binary".into()))))
            }
        }
    }
}

#[test]
fn a_merged_tree_is_sound_and_holds_all_that_is_new_on_either_side() {
    for seed in crate::properties::seeds(3000) {
        let (mut rng, mut base) = (Rng::with_seed(seed), Contents::default());
        (0..rng.u8(..20)).for_each(|_| edit(&mut base, &mut rng));
        let mut sides = [base.clone(), base.clone()];
        (0..rng.u8(..16)).for_each(|_| edit(&mut sides[rng.usize(..2)], &mut rng));
        // Two servers may have snapshots in common that one of them has deleted.
        let base = if seed % 5 == 0 { Contents::default() } else { base };
        let (result, contents) = (merged(&base, sides.each_ref()), |tree: &Contents| {
            BTreeSet::from_iter(tree.files().map(|(.., file)| file.content))
        });
        assert_eq!(result.check(), Ok(()), "seed {seed}");
        assert_eq!(result, merged(&base, sides.each_ref()), "seed {seed}");
        let (held, old, [one, other]) = (contents(&result), contents(&base), sides.each_ref().map(contents));
        assert!(one.union(&other).all(|content| held.contains(content) || old.contains(content)), "seed {seed}");
        assert!(one.intersection(&other).all(|content| held.contains(content)), "seed {seed}");
        assert!(held.iter().all(|content| one.contains(content) || other.contains(content)), "seed {seed}");
    }
}
