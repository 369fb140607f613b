//! Merges files that programs read.

use super::diff::Budget;
use super::format::Format;
use super::text::{self, Style};

pub fn merge(_format: Format, base: &str, sides: &[(usize, &str)], budget: &Budget) -> (String, Vec<usize>) {
    let mut sides = sides.to_vec();
    sides.sort_unstable();
    let texts: Vec<&str> = sides.iter().map(|side| side.1).collect();
    let (text, overruled) = text::merge(base, &texts, Style::Code, budget).earliest_wins();
    (text, overruled.into_iter().map(|side| sides[side].0).collect())
}
