//! Opens one revision of a file for reading.

use std::fs::File;
use std::ops::Range;

use protocol::flow::Flow;
use protocol::{Fault, RelPath, Revision};

use super::inspect::{self, open_file};
use super::{Disk, failed, raced};
use crate::Download;
use crate::disk::read::{Source, stream};
use crate::platform::files;

struct Opened {
    file: File,
    revision: Revision,
}

impl Source for Opened {
    fn file(&self) -> &File {
        &self.file
    }

    fn is_unchanged(&self) -> Result<bool, Fault> {
        Ok(inspect::revision(&files::stat_open(&self.file).map_err(failed)?) == self.revision)
    }

    fn has_writer(&self) -> bool {
        files::has_writer(&self.file)
    }
}

pub fn start(
    disk: &Disk,
    path: &RelPath,
    revision: Revision,
    range: Option<Range<u64>>,
    flow: Flow,
) -> Result<Download, Fault> {
    let tree = disk.enter()?.ok_or_else(Fault::lost_race)?;
    let (file, stat) = open_file(&tree.locate(path)?).map_err(raced)?;
    if inspect::revision(&stat) != revision {
        return Err(Fault::lost_race());
    }
    let source = Opened { file, revision };
    disk.patience.await_quiet(&source, path, stat.changed)?;
    Ok(Download {
        attributes: inspect::attributes(&stat),
        bytes: stream(source, crate::clamp(range, stat.size), flow)?,
    })
}
