//! The content merge and chunking, through their public interface.

mod chunking;
mod cloud_copies;
mod compare;
mod data_files;
mod encodings;
mod limits;
mod marks;
mod properties;
mod prose;
mod stale_saves;
mod unified;

use merge_engine::content::{Merged, Side, merge};

const AUTHORS: [&str; 4] = ["a", "b", "c", "d"];

/// Merges sides by the authors `a`, `b`, `c` and `d`.
fn merge_all<T: AsRef<[u8]>>(path: &str, base: impl AsRef<[u8]>, sides: &[T]) -> Merged {
    let sides: Vec<Side<'_>> =
        AUTHORS.iter().zip(sides).map(|(author, bytes)| Side { author, bytes: bytes.as_ref() }).collect();
    merge(path, base.as_ref(), &sides)
}

/// A result as text, so that a failure is readable.
#[derive(Debug, PartialEq, Eq)]
enum Shown {
    Clean(String),
    Marked(String),
    Disputed(String, Vec<usize>),
    Unmergeable,
}

fn show(merged: Merged) -> Shown {
    let text = |bytes| String::from_utf8(bytes).expect("the inputs are UTF-8");
    match merged {
        Merged::Clean(bytes) => Shown::Clean(text(bytes)),
        Merged::Marked(bytes) => Shown::Marked(text(bytes)),
        Merged::Disputed { bytes, overruled } => Shown::Disputed(text(bytes), overruled),
        Merged::Unmergeable(_) => Shown::Unmergeable,
    }
}

/// Each row is a name, the base, two sides and their merge, which must be clean in either order.
#[track_caller]
fn assert_clean(path: &str, rows: &[[&str; 5]]) {
    let failures = rows.iter().flat_map(|&[name, base, a, b, wanted]| {
        let results = [[a, b], [b, a]].map(|sides| show(merge_all(path, base, &sides)));
        results
            .into_iter()
            .filter(move |got| *got != Shown::Clean(wanted.into()))
            .map(move |got| format!("{name}: {got:?}\n"))
    });
    let failures: String = failures.collect();
    assert!(failures.is_empty(), "{failures}");
}

/// The same for rows that end in a conflict, in the given order. The other order must not be clean either.
#[track_caller]
fn assert_conflicts(path: &str, outcome: fn(String) -> Shown, rows: &[[&str; 5]]) {
    let failures = rows.iter().filter_map(|&[name, base, a, b, wanted]| {
        let [got, swapped] = [[a, b], [b, a]].map(|sides| show(merge_all(path, base, &sides)));
        (got != outcome(wanted.into()) || matches!(swapped, Shown::Clean(_)))
            .then(|| format!("{name}: {got:?}, {swapped:?}\n"))
    });
    let failures: String = failures.collect();
    assert!(failures.is_empty(), "{failures}");
}
