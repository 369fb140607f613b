//! Reads one revision of a file, and no byte of any other.

use std::collections::HashMap;
use std::fs::File;
use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use futures::stream::{self, StreamExt};
use parking_lot::Mutex;
use protocol::flow::{Flow, Transfer};
use protocol::{Fault, RelPath, Revision, Timestamp};

use super::folder::{Cursor, Folder};
use super::inspect::open_file;
use super::stat::Stat;
use super::{Disk, blocking, busy, failed};
use crate::Download;
use crate::network::next_slice;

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
    fn is_spent(&self, path: &RelPath) -> bool {
        let mut waits = self.0.lock();
        if waits.len() >= WAITS_REMEMBERED_MAX {
            waits.clear();
        }
        waits.entry(path.clone()).or_insert_with(Instant::now).elapsed() > PATIENCE
    }
}

pub fn start(
    disk: &Disk,
    path: &RelPath,
    revision: Revision,
    range: Option<Range<u64>>,
    flow: Flow,
) -> Result<Download, Fault> {
    let entered = disk.enter()?.ok_or_else(Fault::lost_race)?;
    let place = Cursor::new(&entered.root).place(path)?;
    let (file, stat) = open_file(&place)?;
    if stat.revision() != revision {
        return Err(Fault::lost_race());
    }
    let rest = crate::clamp(range, stat.size);
    let reader = Reader { folder: place.folder, file, revision, size: rest.end - rest.start, rest, flow };
    reader.await_quiet(&stat, path, &disk.patience)?;

    let attributes = reader.folder.attributes(&stat);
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
    Ok(Download { attributes, bytes: slices.boxed() })
}

/// How much of `span` after the file's last change is still to come. A change far in the future is another clock's.
fn remainder_of(span: Duration, stat: &Stat) -> Duration {
    let left = (stat.changed + span).since(Timestamp::from(SystemTime::now()));
    if left > span * 2 { Duration::ZERO } else { left }
}

/// Each is timed apart, so that a slow taker does not make the disk look slow.
struct Piece {
    bytes: Bytes,
    transfer: Transfer,
}

struct Reader {
    folder: Folder,
    file: File,
    revision: Revision,
    rest: Range<u64>,
    /// Of all that was asked for.
    size: u64,
    flow: Flow,
}

impl Reader {
    fn is_unchanged(&self) -> Result<bool, Fault> {
        Ok(self.folder.stat_open(&self.file).map_err(failed)?.revision() == self.revision)
    }

    fn await_quiet(&self, stat: &Stat, path: &RelPath, patience: &Patience) -> Result<(), Fault> {
        // Once the tick has passed, any further write changes the revision.
        std::thread::sleep(remainder_of(stat.tick(), stat));
        while !remainder_of(QUIET, stat).is_zero() && self.folder.has_writer(&self.file) && !patience.is_spent(path) {
            if !self.is_unchanged()? {
                return Err(busy());
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        if self.is_unchanged()? {
            patience.0.lock().remove(path);
        }
        Ok(())
    }

    /// The next piece, and the reader if more is to come.
    fn next_piece(mut self) -> Result<(Piece, Option<Reader>), Fault> {
        let transfer = self.flow.transfer(self.size);
        let mut piece = vec![0; (self.rest.end - self.rest.start).min(PIECE_BYTES) as usize];
        match self.file.read_exact_at(&mut piece, self.rest.start) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Err(Fault::lost_race()),
            outcome => outcome?,
        }
        if !self.is_unchanged()? {
            return Err(Fault::lost_race());
        }
        self.rest.start += piece.len() as u64;
        Ok((Piece { bytes: piece.into(), transfer }, (!self.rest.is_empty()).then_some(self)))
    }
}
