//! Writing a trace as CSV in which no name can become a spreadsheet's formula.

use std::borrow::Cow;
use std::io::{self, Write};

use flate2::Compression;
use flate2::write::GzEncoder;

use super::{COLUMNS, Trace};

fn needs_guard(text: &str) -> bool {
    text.starts_with(|c: char| "=+-@'＝＋－＠".contains(c) || c.is_whitespace())
}

fn guarded(text: &str) -> Cow<'_, str> {
    if needs_guard(text) { format!("'{text}").into() } else { text.into() }
}

pub fn unguarded(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|text| needs_guard(text)).unwrap_or(cell)
}

impl Trace {
    pub fn write(&self, out: impl Write) -> io::Result<()> {
        self.write_with(out, &[])
    }

    pub fn write_gzipped(&self, out: impl Write) -> io::Result<()> {
        let mut zipped = GzEncoder::new(out, Compression::fast());
        self.write(&mut zipped)?;
        zipped.finish()?.flush()
    }

    /// With more columns, each a heading and a number for every update.
    pub(in crate::scheduling) fn write_with(&self, out: impl Write, more: &[(String, &[f64])]) -> io::Result<()> {
        let width = COLUMNS.len() - usize::from(self.shares.iter().all(|share| share.is_empty()));
        let mut out = io::BufWriter::new(out);
        let headings = COLUMNS[..width].iter().copied().chain(more.iter().map(|(heading, _)| heading.as_str()));
        writeln!(out, "{}", Vec::from_iter(headings).join(","))?;
        for (index, row) in self.rows().enumerate() {
            let [user, path, share] = [row.user, row.path, row.share].map(cell);
            write!(out, "{},{user},{},{path},{}", to_microseconds(row.time), row.op.name(), row.bytes)?;
            if width == COLUMNS.len() {
                write!(out, ",{share}")?;
            }
            more.iter().try_for_each(|(_, numbers)| write!(out, ",{}", to_microseconds(numbers[index])))?;
            writeln!(out)?;
        }
        out.flush()
    }
}

/// Quoted also for the delimiters of other locales, at which a spreadsheet would start a new cell.
fn cell(text: &str) -> Cow<'_, str> {
    let text = guarded(text);
    if text.contains([',', ';', '\t', '"', '\r', '\n']) {
        format!("\"{}\"", text.replace('"', "\"\"")).into()
    } else {
        text
    }
}

fn to_microseconds(seconds: f64) -> f64 {
    (seconds * 1e6).round() / 1e6
}
