//! Folds a cloud's conflict copy back into its file.

use super::diff::{Budget, diff, hash};
use super::encoding::decode_all;
use super::line_ends::Normalized;
use super::text::lines::Pieces;
use super::text::tokens::{token_hashes, words};
use super::{Merged, Side, is_too_large, merge};

/// An older version at most this many times as far from the copy as the closest may be its real base.
const RIVAL_DISTANCE_FACTOR: usize = 3;

/// Merges a cloud's conflict `copy` into `current`, from the closest of the `stored` versions (newest first).
///
/// Gives that version's index and the merge, if the merge is clean and the copy is plainly a version of the file.
pub fn fold_copy(path: &str, stored: &[&[u8]], current: &[u8], copy: &[u8]) -> Option<(usize, Vec<u8>)> {
    if let Some(same) = stored.iter().position(|&version| version == copy) {
        return (!copy.is_empty() || current.is_empty()).then(|| (same, current.to_vec()));
    }
    let likenesses: Vec<(usize, Likeness)> =
        stored.iter().enumerate().filter_map(|(index, version)| Some((index, Likeness::of(version, copy)?))).collect();
    // The older of two equally close versions is the safe base: from it, a disagreement shows as a conflict.
    let (base, closest) = likenesses.iter().rev().min_by_key(|(_, likeness)| likeness.distance)?;
    if !closest.is_version {
        return None;
    }
    let clean = |base: &[u8], file: &[u8]| match merge(
        path,
        base,
        &[Side { author: "file", bytes: file }, Side { author: "copy", bytes: copy }],
    ) {
        Merged::Clean(bytes) => Some(bytes),
        _ => None,
    };
    // If the copy really came from an older version, what it seems to change in the closest is someone's edit.
    let is_rival = |(index, likeness): &&(usize, Likeness)| {
        index > base && likeness.is_version && likeness.distance <= RIVAL_DISTANCE_FACTOR * closest.distance
    };
    let mut folded = (*base, clean(stored[*base], current)?);
    for &(rival, _) in likenesses.iter().filter(is_rival) {
        let with_edits_since = clean(stored[rival], stored[*base])?;
        if folded.0 == *base && Likeness::of(&with_edits_since, copy)?.distance > 0 {
            folded = (rival, clean(stored[rival], current)?);
        }
    }
    Some(folded)
}

struct Likeness {
    /// The tokens removed and added.
    distance: usize,
    /// Whether the copy keeps at least half of the version's words, and those make up a quarter of it.
    is_version: bool,
}

impl Likeness {
    fn of(version: &[u8], copy: &[u8]) -> Option<Self> {
        if is_too_large(version) || is_too_large(copy) {
            return None;
        }
        let decoded = decode_all(&[version, copy]).ok()?;
        let [old, new] = [0, 1].map(|index| Normalized::new(&decoded[index].text).text);
        let budget = Budget::new();
        let word_hashes = |text: &str| words(text).map(hash).collect::<Vec<u64>>();
        let (mut distance, mut words_removed, mut words_added) = (0, 0, 0);
        for hunk in Pieces::lines(&old).byte_diff(&Pieces::lines(&new), &budget) {
            let (old, new) = (&old[hunk.old], &new[hunk.new]);
            for change in diff(&token_hashes(old), &token_hashes(new), &budget) {
                distance += change.old.len() + change.new.len();
            }
            for change in diff(&word_hashes(old), &word_hashes(new), &budget) {
                words_removed += change.old.len();
                words_added += change.new.len();
            }
        }
        let needed = words_removed.max(words_added.div_ceil(3)).max(1);
        Some(Self { distance, is_version: words(&old).nth(words_removed + needed - 1).is_some() })
    }
}
