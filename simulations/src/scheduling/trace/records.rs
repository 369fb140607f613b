//! The cells of each row of CSV text.

use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

/// As many as a spreadsheet has columns. The rest of a row is run into its last cell, so that memory is bounded.
const CELLS_MAX: usize = 16_384;

pub struct Records<'a> {
    parser: Reader,
    text: &'a [u8],
    /// Where the next row starts, or the empty lines before it.
    pub offset: usize,
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

pub struct Record<'a> {
    text: &'a str,
    ends: &'a [usize],
}

impl<'a> Records<'a> {
    pub fn new(text: &'a str, delimiter: u8) -> Self {
        let parser = ReaderBuilder::new().delimiter(delimiter).build();
        Self { parser, text: text.as_bytes(), offset: 0, bytes: vec![0; 256], ends: vec![0; 8] }
    }

    pub fn read(&mut self) -> Option<Record<'_>> {
        let (mut bytes, mut cells) = (0, 0);
        loop {
            let (result, read, written, ended) =
                self.parser.read_record(&self.text[self.offset..], &mut self.bytes[bytes..], &mut self.ends[cells..]);
            (self.offset, bytes, cells) = (self.offset + read, bytes + written, cells + ended);
            match result {
                // The next call has no input, which ends the last row.
                ReadRecordResult::InputEmpty => {}
                ReadRecordResult::OutputFull => self.bytes.resize(2 * self.bytes.len(), 0),
                ReadRecordResult::OutputEndsFull if cells >= CELLS_MAX => cells -= 1,
                ReadRecordResult::OutputEndsFull => self.ends.resize(2 * self.ends.len(), 0),
                ReadRecordResult::End => return None,
                ReadRecordResult::Record => {
                    // The parser only takes ASCII out, so the rest is still UTF-8.
                    let text = str::from_utf8(&self.bytes[..bytes]).unwrap_or_default();
                    return Some(Record { text, ends: &self.ends[..cells] });
                }
            }
        }
    }
}

impl<'a> Record<'a> {
    /// Without the spaces around it, and empty if the row is too short.
    pub fn cell(&self, place: usize) -> &'a str {
        let start = place.checked_sub(1).and_then(|before| self.ends.get(before)).map_or(0, |end| *end);
        self.ends.get(place).and_then(|end| self.text.get(start..*end)).unwrap_or("").trim()
    }

    pub fn cells(&self) -> impl ExactSizeIterator<Item = &'a str> {
        (0..self.ends.len()).map(|place| self.cell(place))
    }
}
