//! Reading a trace from CSV, plain or gzipped, as a program or a spreadsheet saved it.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::io::Read;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use flate2::read::MultiGzDecoder;

use super::numbers::{self, DecimalMark};
use super::records::{Record, Records};
use super::writing::unguarded;
use super::{COLUMNS, Op, Row, Trace, TraceBuilder};

const TEXT_BYTES_MAX: u64 = 1 << 30;
const DELIMITERS: [u8; 4] = *b",;\t|";
/// A spreadsheet may have a title and notes above its header.
const LINES_ABOVE_HEADER_MAX: usize = 20;
const SHOWN_CHARS_MAX: usize = 40;

const TIME: usize = 0;
const USER: usize = 1;
const OP: usize = 2;
const PATH: usize = 3;
const SIZE: usize = 4;
/// The only column that may be left out.
const SHARE: usize = 5;

impl Trace {
    /// An error names the line, and the caller names the file.
    pub fn read(source: impl Read) -> Result<Self, String> {
        let mut bytes = read_bounded(source)?;
        if bytes.starts_with(&[0x1F, 0x8B]) {
            bytes =
                read_bounded(MultiGzDecoder::new(&bytes[..])).map_err(|cause| format!("cannot unzip it: {cause}"))?;
        }
        let text = decode(&bytes)?;
        Table::find(&text)?.read()
    }
}

fn read_bounded(source: impl Read) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    source.take(TEXT_BYTES_MAX + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    if bytes.len() as u64 > TEXT_BYTES_MAX { Err("it is larger than the limit of 1 GiB".into()) } else { Ok(bytes) }
}

fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0") {
        return Err("it is a workbook or a zip archive; save the sheet as CSV".into());
    }
    let (encoding, mark_len) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, first, ..] if *first != 0 => (UTF_16BE, 0),
        [first, 0, ..] if *first != 0 => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let text = match encoding.decode_without_bom_handling(&bytes[mark_len..]) {
        // Names are only compared, so any code page does that keeps different bytes different.
        (_, true) if encoding == UTF_8 => WINDOWS_1252.decode_without_bom_handling(&bytes[mark_len..]).0,
        (text, _) => text,
    };
    match text.find('\0') {
        Some(offset) => Err(format!("line {}: this is not text; save it as CSV in UTF-8", line_at(&text, offset))),
        None => Ok(text),
    }
}

/// The line of the first character from `offset` on that is no line end.
fn line_at(text: &str, offset: usize) -> usize {
    let bytes = text.as_bytes();
    let start = offset + bytes.iter().skip(offset).take_while(|byte| b"\r\n".contains(byte)).count();
    let ends_line = |at: &usize| bytes[*at] == b'\n' || (bytes[*at] == b'\r' && bytes.get(at + 1) != Some(&b'\n'));
    1 + (0..start.min(bytes.len())).filter(ends_line).count()
}

fn is_heading(cell: &str, column: &str) -> bool {
    let name = cell.trim_matches(|c: char| c.is_whitespace() || "\u{FEFF}\"".contains(c));
    name.len() == column.len() && name.replace([' ', '-'], "_").eq_ignore_ascii_case(column)
}

fn shown(cell: &str) -> String {
    let cut = if cell.chars().count() > SHOWN_CHARS_MAX { "…" } else { "" };
    let start: String = cell.chars().take(SHOWN_CHARS_MAX).collect();
    if cell.is_empty() { "empty".into() } else { format!("`{}{cut}`", protocol::printable(&start)) }
}

struct Table<'a> {
    text: &'a str,
    /// The offset of the line after the header.
    body: usize,
    delimiter: u8,
    /// Where each of [`COLUMNS`] is.
    places: [Option<usize>; 6],
    width: usize,
    decimal_mark: OnceCell<Option<DecimalMark>>,
}

impl<'a> Table<'a> {
    fn find(text: &'a str) -> Result<Self, String> {
        let wanted = format!("the header is {}", COLUMNS[..SHARE].join(","));
        let (mut body, mut nearest) = (0, None);
        for line in text.split_inclusive(['\r', '\n']).take(2 * (LINES_ABOVE_HEADER_MAX + 1)) {
            let start = body;
            body += line.len();
            for delimiter in DELIMITERS {
                let mut records = Records::new(line, delimiter);
                let Some(header) = records.read() else { continue };
                let count = |column: &str| header.cells().filter(|cell| is_heading(cell, column)).count();
                let at_line = |cause: String| format!("line {}: {cause}", line_at(text, start));
                if let Some(missing) = COLUMNS[..SHARE].iter().find(|column| count(column) == 0) {
                    if nearest.is_none() && COLUMNS.iter().filter(|column| count(column) > 0).count() > 1 {
                        nearest = Some(at_line(format!("there is no column {missing}; {wanted}")));
                    }
                    continue;
                }
                if let Some(twice) = COLUMNS.iter().find(|column| count(column) > 1) {
                    return Err(at_line(format!("there are two columns called {twice}")));
                }
                let places = COLUMNS.map(|column| header.cells().position(|cell| is_heading(cell, column)));
                return Ok(Self {
                    text,
                    body,
                    delimiter,
                    places,
                    width: header.cells().len(),
                    decimal_mark: OnceCell::new(),
                });
            }
        }
        Err(nearest.unwrap_or(format!("line 1: there is no header; {wanted}")))
    }

    fn read(&self) -> Result<Trace, String> {
        let (mut records, mut trace) = (Records::new(&self.text[self.body..], self.delimiter), TraceBuilder::default());
        loop {
            let offset = self.body + records.offset;
            let at_line = |cause: String| format!("line {}: {cause}", line_at(self.text, offset));
            let Some(record) = records.read() else { return trace.finish() };
            // Files that were joined repeat their header, and DOS ends a file with Ctrl-Z.
            let is_blank = record.cells().all(|cell| matches!(cell, "" | "\u{1A}"));
            if !is_blank && !is_heading(self.cell(&record, TIME), COLUMNS[TIME]) {
                self.row(&record).and_then(|row| trace.add(row)).map_err(at_line)?;
            }
        }
    }

    fn cell<'r>(&self, record: &Record<'r>, column: usize) -> &'r str {
        self.places[column].map_or("", |place| record.cell(place))
    }

    fn row<'r>(&self, record: &Record<'r>) -> Result<Row<'r>, String> {
        if record.cells().skip(self.width).any(|cell| !cell.is_empty()) {
            let delimiter = char::from(self.delimiter);
            let (cells, width) = (record.cells().len(), self.width);
            return Err(format!(
                "there are {cells} cells under {width} headings; quote a cell that holds {delimiter:?}"
            ));
        }
        let text = |column| match self.cell(record, column) {
            "" => Err(format!("{} is empty", COLUMNS[column])),
            cell => Ok(unguarded(cell)),
        };
        let (time, user, op) = (self.number(record, TIME)?, text(USER)?, self.cell(record, OP));
        let op = Op::ALL
            .into_iter()
            .find(|known| known.name().eq_ignore_ascii_case(op))
            .ok_or_else(|| format!("op is {}, and has to be create, modify, delete or move", shown(op)))?;
        let (path, size) = (text(PATH)?, self.cell(record, SIZE));
        let bytes = if !op.has_content() && matches!(size, "" | "-") { 0.0 } else { self.number(record, SIZE)? };
        if bytes < 0.0 || bytes.fract() != 0.0 {
            return Err(format!("size_bytes is {}, and has to be a whole number from 0 up", shown(size)));
        }
        Ok(Row { time, user, op, path, bytes: bytes as u64, share: unguarded(self.cell(record, SHARE)) })
    }

    fn number(&self, record: &Record<'_>, column: usize) -> Result<f64, String> {
        // An apostrophe, or ="…", keeps a number as text in a spreadsheet.
        let cell = self.cell(record, column);
        let bare = cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell);
        let bare = bare.trim_start_matches('\'');
        if let Ok(whole) = bare.parse::<u64>() {
            return Ok(whole as f64);
        }
        let refuse = |why: &str| format!("{} is {}, {why}", COLUMNS[column], shown(cell));
        match [DecimalMark::Point, DecimalMark::Comma].map(|mark| numbers::parse(bare, mark)) {
            [Some(with_point), Some(with_comma)] if with_point != with_comma => match self.decimal_mark() {
                Some(DecimalMark::Point) => Ok(with_point),
                Some(DecimalMark::Comma) => Ok(with_comma),
                None => Err(refuse("which may be thousands or a fraction; save numbers without thousands separators")),
            },
            [with_point, with_comma] => with_point.or(with_comma).ok_or_else(|| refuse("and has to be a plain number")),
        }
    }

    /// What the first number that can be read in only one way shows. Failing that, commas between cells imply points.
    fn decimal_mark(&self) -> Option<DecimalMark> {
        *self.decimal_mark.get_or_init(|| {
            let is_plain = self.delimiter == b',';
            let mut records = Records::new(&self.text[self.body..], self.delimiter);
            while let Some(record) = records.read() {
                // Between commas, a size of 1.234 is more likely a mistake than a thousand.
                let of_size = numbers::mark_needed(self.cell(&record, SIZE), !is_plain);
                if let Some(mark) = numbers::mark_needed(self.cell(&record, TIME), false).or(of_size) {
                    return Some(mark);
                }
            }
            is_plain.then_some(DecimalMark::Point)
        })
    }
}
