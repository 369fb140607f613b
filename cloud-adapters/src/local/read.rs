//! Opens one revision of a file for reading.

use std::fs::File;
use std::ops::Range;

use protocol::flow::Flow;
use protocol::{Fault, RelPath, Revision};

use super::folder::{Cursor, Folder};
use super::inspect::open_file;
use super::{Disk, failed};
use crate::Download;
use crate::disk::read::{Source, stream};

struct Opened {
    folder: Folder,
    file: File,
    revision: Revision,
}

impl Source for Opened {
    fn file(&self) -> &File {
        &self.file
    }

    fn is_unchanged(&self) -> Result<bool, Fault> {
        Ok(self.folder.stat_open(&self.file).map_err(failed)?.revision() == self.revision)
    }

    fn has_writer(&self) -> bool {
        self.folder.has_writer(&self.file)
    }
}

pub fn start(
    disk: &Disk,
    path: &RelPath,
    revision: Revision,
    range: Option<Range<u64>>,
    flow: Flow,
) -> Result<Download, Fault> {
    let open = || {
        let place = Cursor::new(&disk.unchecked_root()?).place(path)?;
        let (file, stat) = open_file(&place)?;
        if stat.revision() == revision { Ok((place, file, stat)) } else { Err(Fault::lost_race()) }
    };
    // The revision vouches for the file, so the root's marker is read only to explain a failure.
    let (place, file, stat) = open().or_else(|fault| disk.enter().and(Err(fault)))?;
    let attributes = place.folder.attributes(&stat);
    let source = Opened { folder: place.folder, file, revision };
    disk.patience.await_quiet(&source, path, stat.changed)?;
    Ok(Download { attributes, bytes: stream(source, crate::clamp(range, stat.size), flow)? })
}
