//! Recognises the conflict copies that clouds make, and folds them back into their file.

use super::diff::{Budget, diff, hash};
use super::encoding::decode_all;
use super::line_ends::Normalized;
use super::text::lines::Pieces;
use super::text::tokens::{token_hashes, words};
use super::{Merged, Side, is_too_large, merge};

/// What Dropbox and Nextcloud call a conflict copy, in the languages of their clients.
const COPY_PHRASES: [&str; 12] = [
    "conflicted copy",
    "in konflikt stehende kopie",
    "copie en conflit",
    "copia en conflicto",
    "copia in conflitto",
    "cópia em conflito",
    "conflicterende kopie",
    "конфликтующая копия",
    "冲突副本",
    "衝突複本",
    "競合コピー",
    "충돌된 사본",
];

/// The name of the file that `name` is a cloud's conflict copy of.
///
/// OneDrive's `NAME-DEVICE.EXT` counts only for the given `devices`, since ordinary files are named like that too.
pub fn cloud_copy_original(name: &str, devices: &[String]) -> Option<String> {
    let last_dot = name.rfind('.').filter(|&dot| dot > 0);
    // Clients differ on whether the extension of `a.tar.gz` starts at the first dot or the last.
    let splits = last_dot.into_iter().chain([name.len()]).chain(name.find('.'));
    splits.map(|at| name.split_at(at)).find_map(|(stem, extension)| {
        let original =
            without_note(stem).or_else(|| without_timestamp(stem)).or_else(|| without_device(stem, devices))?;
        (!original.is_empty() || extension.len() > 1).then(|| format!("{original}{extension}"))
    })
}

/// `NAME (Ann's conflicted copy 2026-03-04)`, perhaps with ` (1)` inside, and
/// `NAME (conflicted copy 2026-03-04 101500)`.
fn without_note(stem: &str) -> Option<&str> {
    let inside = stem.strip_suffix(')')?;
    let mut depth = 0;
    let (open, _) = inside.rmatch_indices(['(', ')']).find(|&(_, bracket)| {
        depth += if bracket == ")" { 1 } else { -1 };
        depth < 0
    })?;
    let note = inside[open + 1..].to_lowercase();
    let is_dated = note.as_bytes().windows(10).any(|window| has_shape(window, "0000-00-00"));
    let is_copy = COPY_PHRASES.iter().any(|phrase| note.contains(phrase) && (is_dated || note.ends_with(phrase)));
    (is_copy && !note.starts_with("conflict from ")).then(|| inside[..open].strip_suffix(' ')).flatten()
}

/// `NAME_conflict-20260304-101500`, from older Nextcloud clients.
fn without_timestamp(stem: &str) -> Option<&str> {
    let (original, time) = stem.rsplit_once("_conflict-")?;
    has_shape(time.as_bytes(), "00000000-000000").then_some(original)
}

/// `NAME-DEVICE`, and `NAME-DEVICE-2` for a later one.
fn without_device<'a>(stem: &'a str, devices: &[String]) -> Option<&'a str> {
    let is_counter = |text: &str| (1..=2).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit());
    let uncounted = stem.rsplit_once('-').filter(|(_, counter)| is_counter(counter)).map(|(rest, _)| rest);
    let strip = |stem: &'a str, device: &String| {
        let (rest, end) = stem.split_at_checked(stem.len().checked_sub(device.len())?)?;
        rest.strip_suffix('-').filter(|_| !device.is_empty() && end.eq_ignore_ascii_case(device))
    };
    [stem].into_iter().chain(uncounted).find_map(|stem| devices.iter().filter_map(|device| strip(stem, device)).min())
}

/// In `shape`, `0` stands for any digit.
fn has_shape(text: &[u8], shape: &str) -> bool {
    let fits = |(&byte, wanted): (&u8, u8)| if wanted == b'0' { byte.is_ascii_digit() } else { byte == wanted };
    text.len() == shape.len() && text.iter().zip(shape.bytes()).all(fits)
}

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
