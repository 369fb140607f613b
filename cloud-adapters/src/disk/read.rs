//! Reads one revision of a file, and no byte of any other.

use std::collections::HashMap;
use std::fs::File;
use std::io::ErrorKind;
use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use futures::stream::{self, StreamExt};
use parking_lot::Mutex;
use protocol::flow::{Flow, Transfer};
use protocol::{Fault, RelPath, Timestamp};

use super::{blocking, busy, tick};
use crate::ByteStream;
use crate::network::next_slice;
use crate::platform::{self, files};

const PIECE_BYTES: u64 = 1 << 20;
/// A file that is open for writing counts as finished once it has been left alone for this long.
const QUIET: Duration = Duration::from_secs(2);
/// A file that is never left alone, such as a log, is taken as it is after this long.
const PATIENCE: Duration = Duration::from_secs(60);
const WAITS_REMEMBERED_MAX: usize = 1024;

/// Since when each file has been found in the middle of being written.
#[derive(Default)]
pub struct Patience(Mutex<HashMap<RelPath, Instant>>);

impl Patience {
    /// Waits until the file, last changed at `changed`, can be taken for finished.
    pub fn await_quiet(&self, source: &impl Source, path: &RelPath, changed: Timestamp) -> Result<(), Fault> {
        // Once the tick has passed, any further write changes the revision.
        std::thread::sleep(remainder_of(tick(changed), changed));
        while !remainder_of(QUIET, changed).is_zero() && source.has_writer() && !self.is_spent(path) {
            if !source.is_unchanged()? {
                return Err(busy());
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        if source.is_unchanged()? {
            self.0.lock().remove(path);
        }
        Ok(())
    }

    fn is_spent(&self, path: &RelPath) -> bool {
        let mut waits = self.0.lock();
        if waits.len() >= WAITS_REMEMBERED_MAX {
            waits.clear();
        }
        waits.entry(path.clone()).or_insert_with(Instant::now).elapsed() > PATIENCE
    }
}

/// An open file that was of the wanted revision when it was opened.
pub trait Source: Send + 'static {
    fn file(&self) -> &File;
    fn is_unchanged(&self) -> Result<bool, Fault>;
    fn has_writer(&self) -> bool;
}

pub fn stream(source: impl Source, range: Range<u64>, flow: Flow) -> Result<ByteStream, Fault> {
    let reader = Reader { source, size: range.end - range.start, rest: range, flow };
    // Most files are one piece, and so cost one hop to a blocking thread.
    let (first, reader) = reader.next_piece()?;
    let slices = stream::try_unfold((Some(first), reader), |(piece, reader)| async {
        let (mut piece, reader) = match (piece, reader) {
            (Some(piece), reader) => (piece, reader),
            (None, Some(reader)) => blocking(|| reader.next_piece()).await?,
            (None, None) => return Ok(None),
        };
        let slice = next_slice(&piece.transfer, &mut piece.bytes, usize::MAX).await;
        Ok(Some((slice, ((!piece.bytes.is_empty()).then_some(piece), reader))))
    });
    Ok(slices.boxed())
}

/// How much of `span` after the file's last change is still to come. A change far in the future is another clock's.
fn remainder_of(span: Duration, changed: Timestamp) -> Duration {
    let left = (changed + span).since(Timestamp::from(SystemTime::now()));
    if left > span * 2 { Duration::ZERO } else { left }
}

/// Each is timed apart, so that a slow taker does not make the disk look slow.
struct Piece {
    bytes: Bytes,
    transfer: Transfer,
}

struct Reader<S> {
    source: S,
    rest: Range<u64>,
    /// Of all that was asked for.
    size: u64,
    flow: Flow,
}

impl<S: Source> Reader<S> {
    /// The next piece, and the reader if more is to come.
    fn next_piece(mut self) -> Result<(Piece, Option<Self>), Fault> {
        let transfer = self.flow.transfer(self.size);
        let mut piece = vec![0; (self.rest.end - self.rest.start).min(PIECE_BYTES) as usize];
        match platform::read_exact_at(self.source.file(), &mut piece, self.rest.start) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Err(Fault::lost_race()),
            Err(error) if files::is_in_use(&error) => return Err(busy()),
            outcome => outcome?,
        }
        if !self.source.is_unchanged()? {
            return Err(Fault::lost_race());
        }
        self.rest.start += piece.len() as u64;
        Ok((Piece { bytes: piece.into(), transfer }, (!self.rest.is_empty()).then_some(self)))
    }
}
