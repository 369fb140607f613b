//! Follows the columns of a table through sides that add, remove, rename or move them.

use std::collections::{HashMap, HashSet};

use super::records::{Origins, Record, Slot, all_distinct, line_up};
use super::table_syntax::{Table, value};
use crate::content::diff::hash;

const SAMPLED_ROWS: usize = 200;
/// Wider tables have their columns recognised by name and place only.
const COMPARED_COLUMNS_MAX: usize = 200;
const KEY_NAMES: [&str; 5] = ["id", "uuid", "key", "sku", "code"];

/// The columns of the merge, and whether the sides moved them in different ways. `tables` are the base and the sides.
pub fn line_up_columns(tables: [&Table<'_>; 3], winner: usize) -> (Vec<Slot>, bool) {
    let origins = [1, 2].map(|side| trace_columns(tables[0], tables[side]));
    let names = tables.map(names);
    let records = [0, 1, 2].map(|version| {
        let record = |name: &&str| Record { content: hash(&value(name)), ..Record::default() };
        names[version].iter().map(record).collect::<Vec<_>>()
    });
    line_up(&records[0], [&records[1], &records[2]], [&origins[0], &origins[1]], winner, |side, at| names[side + 1][at])
}

/// The header's cell for every column, empty where it has none.
fn names<'a>(table: &Table<'a>) -> Vec<&'a str> {
    let mut names = table.header().map_or_else(Vec::new, |header| table.rows[header].clone());
    names.resize(table.columns(), "");
    names
}

fn trace_columns(base: &Table<'_>, side: &Table<'_>) -> Origins {
    let (old, new) = (names(base), names(side));
    let (old_rows, new_rows) = (body(base), body(side));
    let is_name = |name: &str| name.contains(char::is_alphabetic);
    let mut places: HashMap<_, _> = old.iter().enumerate().rev().map(|(at, name)| (value(name.trim()), at)).collect();
    // A number in the first row may be a year, or a mere value. The rows below have to bear it out.
    let has_moved = |from: usize, to: usize| {
        let (before, there, after) = (values_in(old_rows, from), values_in(old_rows, to), values_in(new_rows, to));
        let is_heading = !before.is_empty() && !before.contains(&hash(&value(old[from].trim())));
        after.intersection(&before).count() + usize::from(is_heading) > after.intersection(&there).count()
    };
    let namesakes: Origins = new.iter().map(|name| places.remove(&value(name.trim()))).collect();
    let is_borne_out =
        |from: usize, to: usize| is_name(new[to]) || (!new[to].is_empty() && from != to && has_moved(from, to));
    let mut origins: Origins = (0..new.len()).map(|to| namesakes[to].filter(|from| is_borne_out(*from, to))).collect();
    let is_unlike = |from: usize, to: usize| {
        value(old[from].trim()) != value(new[to].trim())
            && has_other_values([values_in(old_rows, from), values_in(new_rows, to)])
    };
    let stays = |at: usize| origins[at].map_or_else(|| at >= old.len() || !is_unlike(at, at), |origin| origin == at);
    if (0..new.len()).all(stays) && base.width == side.width {
        return (0..new.len()).map(|at| (at < old.len()).then_some(at)).collect();
    }
    let used: HashSet<usize> = origins.iter().flatten().copied().collect();
    let mut unused: Vec<usize> = (0..old.len()).filter(|at| !used.contains(at)).collect();
    if old.len().max(new.len()) <= COMPARED_COLUMNS_MAX {
        link_by_values(base, side, &mut unused, &mut origins);
    }
    // A column that has changed much is still the one that stood there, unless nothing of that is left.
    let is_replaced = |from: usize, to: usize| is_name(old[from]) && is_name(new[to]) && is_unlike(from, to);
    for at in 0..new.len() {
        let expected = at.checked_sub(1).map_or(Some(0), |before| origins[before].map(|origin| origin + 1));
        if let (None, Some(Ok(index))) = (origins[at], expected.map(|expected| unused.binary_search(&expected)))
            && !is_replaced(unused[index], at)
        {
            origins[at] = Some(unused.remove(index));
        }
    }
    origins
}

/// A sample of the rows below the header.
fn body<'t, 'a>(table: &'t Table<'a>) -> &'t [Vec<&'a str>] {
    let rows = &table.rows[table.header().map_or(0, |header| header + 1)..];
    &rows[..rows.len().min(SAMPLED_ROWS)]
}

fn values_in(rows: &[Vec<&str>], column: usize) -> HashSet<u64> {
    let cells = rows.iter().filter_map(|row| Some(value(row.get(column)?.trim())));
    cells.filter(|cell| !cell.is_empty()).map(|cell| hash(&cell)).collect()
}

fn has_other_values([old, new]: [HashSet<u64>; 2]) -> bool {
    !old.is_empty() && !new.is_empty() && old.is_disjoint(&new)
}

fn link_by_values(base: &Table<'_>, side: &Table<'_>, unused: &mut Vec<usize>, origins: &mut Origins) {
    let values = |table: &Table<'_>, column: usize| -> HashSet<u64> {
        table.rows.iter().take(SAMPLED_ROWS).filter_map(|row| row.get(column)).map(|cell| hash(&value(cell))).collect()
    };
    let old_values: Vec<(usize, HashSet<u64>)> = unused.iter().map(|&column| (column, values(base, column))).collect();
    let mut candidates = Vec::new();
    for new in (0..origins.len()).filter(|&new| origins[new].is_none()) {
        let new_values = values(side, new);
        for (old, old_values) in &old_values {
            let percent =
                100 * old_values.intersection(&new_values).count() / old_values.len().max(new_values.len()).max(1);
            if percent >= 50 {
                candidates.push((std::cmp::Reverse(percent), old.abs_diff(new), *old, new));
            }
        }
    }
    candidates.sort_unstable();
    for (_, _, old, new) in candidates {
        if let (None, Ok(index)) = (origins[new], unused.binary_search(&old)) {
            origins[new] = Some(unused.remove(index));
        }
    }
}

/// The column that names the rows: one called `id` or the like, or else the first, if no value in it repeats.
pub fn key_column(tables: [&Table<'_>; 3], shared: &[[usize; 3]]) -> Option<[usize; 3]> {
    let names = names(tables[0]);
    let is_called_key =
        |column: &&[usize; 3]| KEY_NAMES.contains(&value(names[column[0]]).trim().to_lowercase().as_str());
    let cells = |version: usize, column: &[usize; 3]| {
        let (table, column) = (tables[version], column[version]);
        table.rows.iter().filter_map(move |row| row.get(column)).map(|cell| value(cell)).filter(|cell| !cell.is_empty())
    };
    // Several things may happen on one day, so two new rows of a log with one date are not the same row.
    let is_date = |cell: &str| cell.starts_with(char::is_numeric) && cell.matches(['-', '/', '.', ':']).count() >= 2;
    let first = shared.iter().min().filter(|column| !cells(0, column).next_back().is_some_and(|cell| is_date(&cell)));
    let is_unique =
        |column: &&[usize; 3]| (0..3).all(|version| all_distinct(cells(version, column).map(|cell| hash(&cell))));
    shared
        .iter()
        .filter(is_called_key)
        .take(KEY_NAMES.len())
        .chain(first)
        .find(is_unique)
        .copied()
        .filter(|_| shared.len() > 1)
}
