//! Shows the difference between two versions in the unified format.

use std::ops::Range;

use super::diff::Budget;
use super::encoding::decode_all;
use super::is_too_large;
use super::text::lines::Pieces;

const CONTEXT_LINES: usize = 3;

/// The hunks that turn `old` into `new`, with no file header. `None` if either is binary or too large to merge.
pub fn unified_diff(old: &[u8], new: &[u8]) -> Option<String> {
    if is_too_large(old) || is_too_large(new) {
        return None;
    }
    let decoded = decode_all(&[old, new]).ok()?;
    let (old, new) = (Pieces::lines(&decoded[0].text), Pieces::lines(&decoded[1].text));
    let mut output = String::new();
    for group in old.diff(&new, &Budget::new()).chunk_by(|a, b| b.old.start - a.old.end <= 2 * CONTEXT_LINES) {
        let (first, last) = (&group[0], &group[group.len() - 1]);
        let (above, below) = (first.old.start.min(CONTEXT_LINES), (old.len() - last.old.end).min(CONTEXT_LINES));
        let old_lines = heading(first.old.start - above..last.old.end + below);
        let new_lines = heading(first.new.start - above..last.new.end + below);
        output.push_str(&format!("@@ -{old_lines} +{new_lines} @@\n"));
        let mut at = first.old.start - above;
        for hunk in group {
            push_lines(&mut output, " ", old.text(at..hunk.old.start));
            push_lines(&mut output, "-", old.text(hunk.old.clone()));
            push_lines(&mut output, "+", new.text(hunk.new.clone()));
            at = hunk.old.end;
        }
        push_lines(&mut output, " ", old.text(at..at + below));
    }
    Some(output)
}

fn heading(lines: Range<usize>) -> String {
    match lines.len() {
        0 => format!("{},0", lines.start),
        1 => lines.end.to_string(),
        len => format!("{},{len}", lines.start + 1),
    }
}

fn push_lines(output: &mut String, sign: &str, text: &str) {
    for line in text.split_inclusive('\n') {
        output.extend([sign, line, if line.ends_with('\n') { "" } else { "\n\\ No newline at end of file\n" }]);
    }
}
