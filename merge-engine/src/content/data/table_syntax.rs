//! Reads CSV and its kin into rows and cells, keeping each cell as it was written.

use std::borrow::Cow;
use std::collections::BTreeMap;

/// A table with more cells than this is merged as text.
const CELLS_MAX: usize = 2_000_000;
const DELIMITERS: [u8; 4] = *b",;\t|";
const SNIFFED_ROWS: usize = 50;

pub struct Table<'a> {
    pub delimiter: u8,
    /// The cells of each row, with their quotes.
    pub rows: Vec<Vec<&'a str>>,
    /// The number of cells that most rows have.
    pub width: usize,
}

impl<'a> Table<'a> {
    /// `None` if a quote is never closed or there are too many cells. `text` ends in a line end.
    pub fn parse(text: &'a str, usual_delimiter: u8) -> Option<Self> {
        // The right delimiter gives rows of one width. A title row or a decimal comma may have other signs in it.
        let fit = |&delimiter: &u8| {
            let rows = read_rows(text, delimiter, SNIFFED_ROWS).unwrap_or_default();
            let (width, count) = commonest_width(&rows);
            let stray_quotes =
                rows.iter().flatten().filter(|cell| cell.starts_with('"') != cell.ends_with('"')).count();
            let declared = text.strip_prefix("sep=").is_some_and(|rest| rest.as_bytes().first() == Some(&delimiter));
            (
                declared,
                if width > 1 { count.saturating_sub(stray_quotes) } else { 0 },
                delimiter == usual_delimiter,
                width,
            )
        };
        let delimiter = DELIMITERS.into_iter().max_by_key(fit)?;
        let rows = read_rows(text, delimiter, usize::MAX)?;
        Some(Self { delimiter, width: commonest_width(&rows).0, rows })
    }

    /// The first row that fills the table's width. Titles and blank rows may come before it.
    pub fn header(&self) -> Option<usize> {
        let is_full = |row: &Vec<&str>| row.len() >= self.width;
        let is_filled = |row: &Vec<&str>| 2 * row.iter().filter(|cell| !cell.is_empty()).count() > row.len();
        self.rows.iter().position(|row| is_full(row) && is_filled(row)).or_else(|| self.rows.iter().position(is_full))
    }

    /// The number of cells in the longest row.
    pub fn columns(&self) -> usize {
        self.rows.iter().map(Vec::len).max().unwrap_or(0)
    }
}

fn commonest_width(rows: &[Vec<&str>]) -> (usize, usize) {
    let mut counts = BTreeMap::new();
    for row in rows.iter().filter(|row| row[..] != [""]) {
        *counts.entry(row.len()).or_insert(0) += 1;
    }
    counts.into_iter().max_by_key(|&(_, count)| count).unwrap_or((0, 0))
}

fn read_rows(text: &str, delimiter: u8, rows_max: usize) -> Option<Vec<Vec<&str>>> {
    let bytes = text.as_bytes();
    let (mut rows, mut row, mut at) = (Vec::new(), Vec::new(), 0);
    for _ in 0..CELLS_MAX {
        if at == bytes.len() || rows.len() == rows_max {
            return Some(rows);
        }
        let start = at;
        at += bytes[at..].iter().take_while(|&&byte| byte == b' ').count();
        // A doubled quote reads as one quoted stretch ending and the next beginning.
        while bytes.get(at) == Some(&b'"') {
            at += memchr::memchr(b'"', &bytes[at + 1..])? + 2;
        }
        at += memchr::memchr2(delimiter, b'\n', &bytes[at..])?;
        row.push(&text[start..at]);
        if bytes[at] == b'\n' {
            let width = row.len();
            rows.push(std::mem::replace(&mut row, Vec::with_capacity(width)));
        }
        at += 1;
    }
    None
}

/// What a cell holds, without its quoting.
pub fn value(cell: &str) -> Cow<'_, str> {
    match quoted(cell) {
        Some(inner) if inner.contains('"') => Cow::Owned(inner.replace("\"\"", "\"")),
        inner => Cow::Borrowed(inner.unwrap_or(cell)),
    }
}

fn quoted(cell: &str) -> Option<&str> {
    cell.trim_matches(' ').strip_prefix('"')?.strip_suffix('"')
}

pub fn quote(value: &str) -> String {
    format!("\"{}\"", value.replace('"', "\"\""))
}

/// `cell` with the padding and quotes that another side gave to `model`.
pub fn restyle<'a>(cell: &'a str, model: &str) -> Cow<'a, str> {
    let padding = &model[..model.len() - model.trim_start_matches(' ').len()];
    match (quoted(cell), quoted(model)) {
        (None, Some(_)) => Cow::Owned(format!("{padding}{}", quote(cell))),
        _ if cell.starts_with(padding) => Cow::Borrowed(cell),
        _ => Cow::Owned(format!("{padding}{cell}")),
    }
}

/// A cell as it can stand between these delimiters, which need not be those it was written with.
pub fn fit_between(cell: &str, delimiter: u8) -> Cow<'_, str> {
    let breaks_row = !cell.trim_start_matches(' ').starts_with('"') && cell.contains([char::from(delimiter), '\n']);
    if breaks_row { Cow::Owned(quote(cell)) } else { Cow::Borrowed(cell) }
}
