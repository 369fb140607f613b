//! Merges CSV and its kin by row and cell, keeping the quoting and the delimiter.

use std::borrow::Cow;

use super::records::{Record, Slot, line_up, repeats_a_key, trace};
use super::table_columns::{key_column, line_up_columns};
use super::table_syntax::{Table, fit_between, quote, restyle, value};
use super::{Outcome, Pair, merge_layout, merge_sentence, sole_change};
use crate::content::diff::{Budget, hash, hash_all};

const STEPS_PER_CELL: usize = 10;

/// A row of one version, if that version has it.
type Row<'r, 'a> = Option<&'r [&'a str]>;

/// `None` if a version is not a table, or is too large to take apart.
pub(super) fn merge(Pair { base, sides, winner }: Pair<'_>, delimiter: u8, budget: &Budget) -> Option<Outcome> {
    let base = Table::parse(base, delimiter).filter(|base| !base.rows.is_empty())?;
    let [first, second] = sides.map(|side| Table::parse(side, base.delimiter));
    let tables = [&base, &first?, &second?];
    let cells = |table: &&Table<'_>| table.rows.len().saturating_mul(table.columns());
    budget.spend(tables.iter().map(cells).sum::<usize>().saturating_mul(STEPS_PER_CELL)).then_some(())?;

    let (mut columns, columns_disputed) = line_up_columns(tables, winner);
    let in_all = |slot: &Slot| Some([slot.base?, slot.sides[0]?, slot.sides[1]?]);
    let shared: Vec<[usize; 3]> = columns.iter().filter_map(in_all).collect();
    (!shared.is_empty()).then_some(())?;
    let key = key_column(tables, &shared);
    let [old, first, second] = [0, 1, 2].map(|version| records(tables[version], version, &shared, key));
    let origins = [&first, &second].map(|side| trace(&old, side, budget));
    let texts = [1, 2].map(|side| tables[side].rows.iter().map(|row| row.join("\t")).collect::<Vec<_>>());
    let (slots, rows_disputed) =
        line_up(&old, [&first, &second], [&origins[0], &origins[1]], winner, |side, at| &texts[side][at]);
    let rows_of =
        |slot: &Slot| [0, 1, 2].map(|version| place(slot, version).map(|at| tables[version].rows[at].as_slice()));
    let rows: Vec<[Row<'_, '_>; 3]> = slots.iter().map(rows_of).collect();

    let mut merger = Merger {
        text: String::new(),
        disputed: columns_disputed || rows_disputed || repeats_a_key(&slots, &old, [&first, &second]),
        winner,
        delimiter: merge_layout(base.delimiter, [tables[1].delimiter, tables[2].delimiter]),
        widths: tables.map(|table| table.width),
        budget,
    };
    let all_columns = columns.clone();
    columns.retain(|column| {
        let held = [0, 1, 2].map(|version| place(column, version).is_some());
        merger.survives(held, |side| rows.iter().any(|row| is_changed(row, column, side)))
    });
    for row in &rows {
        if merger.survives(row.map(|row| row.is_some()), |side| {
            all_columns.iter().any(|column| is_changed(row, column, side))
        }) {
            merger.write_row(row, &columns);
        }
    }
    Some(Outcome { text: merger.text, disputed: merger.disputed })
}

/// Where a row or column is in one version: 0 is the base.
fn place(slot: &Slot, version: usize) -> Option<usize> {
    [slot.base, slot.sides[0], slot.sides[1]][version]
}

fn cell<'a>(row: &[Row<'_, 'a>; 3], column: &Slot, version: usize) -> Option<&'a str> {
    row[version]?.get(place(column, version)?).copied()
}

/// Whether a side wrote something into this cell.
fn is_changed(row: &[Row<'_, '_>; 3], column: &Slot, side: usize) -> bool {
    cell(row, column, side).is_some_and(|new| value(new) != value(cell(row, column, 0).unwrap_or("")))
}

/// Describes the rows by the columns that every version has, so that a new column does not change every row.
fn records(table: &Table<'_>, version: usize, shared: &[[usize; 3]], key: Option<[usize; 3]>) -> Vec<Record> {
    let record = |row: &Vec<&str>| {
        let filled = |column: &[usize; 3]| {
            row.get(column[version]).map(|cell| value(cell.trim())).filter(|cell| !cell.is_empty())
        };
        let field = |column: &[usize; 3]| Some(hash(&filled(column)?).wrapping_add(column[0] as u64));
        let mut fields: Vec<u64> = shared.iter().filter_map(field).collect();
        fields.sort_unstable();
        Record { content: hash_all(fields.iter().copied()), key: key.as_ref().and_then(field), fields }
    };
    table.rows.iter().map(record).collect()
}

struct Merger<'b> {
    text: String,
    disputed: bool,
    winner: usize,
    delimiter: u8,
    widths: [usize; 3],
    budget: &'b Budget,
}

impl Merger<'_> {
    /// A row or column that one side removed goes, unless the other wrote in it and wins that dispute.
    fn survives(&mut self, held: [bool; 3], is_changed_by: impl Fn(usize) -> bool) -> bool {
        let keeper = match held {
            [true, true, false] => 1,
            [true, false, true] => 2,
            _ => return true,
        };
        let changed = is_changed_by(keeper);
        self.disputed |= changed;
        changed && keeper == 1 + self.winner
    }

    fn write_row(&mut self, row: &[Row<'_, '_>; 3], columns: &[Slot]) {
        let mut cells: Vec<Option<Cow<'_, str>>> = columns.iter().map(|column| self.merge_cell(row, column)).collect();
        // A full row gets an empty cell in another side's new column. Titles and blank rows stay short.
        let is_full =
            |version: usize| row[version].is_some_and(|cells| cells.len() >= self.widths[version] && cells != [""]);
        let is_regular =
            |column: &Slot| (1..3).any(|side| place(column, side).is_some_and(|at| at < self.widths[side]));
        let stays_full = (1..3).all(|side| row[side].is_none() || is_full(side) || !is_full(0)) && (1..3).any(is_full);
        while cells.last().is_some_and(Option::is_none) && !(stays_full && is_regular(&columns[cells.len() - 1])) {
            cells.pop();
        }
        for (index, cell) in cells.iter().enumerate() {
            if index > 0 {
                self.text.push(self.delimiter.into());
            }
            self.text.push_str(&fit_between(cell.as_deref().unwrap_or(""), self.delimiter));
        }
        self.text.push('\n');
    }

    fn merge_cell<'a>(&mut self, row: &[Row<'_, 'a>; 3], column: &Slot) -> Option<Cow<'a, str>> {
        let base = cell(row, column, 0);
        // A side without this row or column has left the cell alone.
        let has_place = |side: usize| row[side].is_some() && place(column, side).is_some();
        let sides = [1, 2].map(|side| if has_place(side) { cell(row, column, side) } else { base });
        if let Some(cell) = sole_change(base, sides) {
            return cell.map(Cow::Borrowed);
        }
        let [old, first, second] = [base, sides[0], sides[1]].map(|cell| value(cell.unwrap_or("")));
        if let Some(merged) = sole_change(old.trim(), [first.trim(), second.trim()]) {
            let writer = usize::from(merged != first.trim());
            return Some(restyle(sides[writer]?, sides[1 - writer].unwrap_or("")));
        }
        if let Some(merged) = merge_sentence(&old, [&first, &second], self.budget) {
            let needs_quotes = merged.contains('"') || sides.iter().flatten().any(|cell| cell.starts_with('"'));
            return Some(Cow::Owned(if needs_quotes { quote(&merged) } else { merged }));
        }
        self.disputed = true;
        sides[self.winner].map(Cow::Borrowed)
    }
}
