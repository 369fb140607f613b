//! A folder on a disk as a replica.
//!
//! Every path is reached from the root's descriptor, and no link is followed on the way. A change never destroys
//! what it finds: it moves that into a work area, looks at it there, and leaves it until `settle` has looked again.

mod access;
mod across;
mod area;
mod batch;
mod folder;
mod inspect;
mod journal;
mod list;
mod marker;
mod platform;
mod probe;
mod read;
mod rearrange;
mod settle;
mod stage;
mod stat;
mod swap;

pub(crate) use access::with_run_bit;
pub(crate) use platform::has_writer;
use protocol::{Fault, FaultKind};
use rustix::io::Errno;

use crate::disk::adapter::{self, Calls, FolderAdapter, HasCalls};

pub type LocalDisk = FolderAdapter<marker::Opened>;
type Disk = adapter::Disk<marker::Opened>;

impl HasCalls for marker::Opened {
    const CALLS: Calls<Self> = Calls {
        open: Disk::open,
        check_root: |disk| disk.enter().map(drop),
        list: list::list,
        stat: list::stat,
        read: read::start,
        apply: batch::apply,
        settle: settle::settle,
    };
}

/// For a call on the user's files, where a name that is missing, taken or of another type means a lost race.
fn raced(errno: Errno) -> Fault {
    match errno {
        Errno::NOENT | Errno::EXIST | Errno::NOTDIR | Errno::ISDIR | Errno::LOOP => Fault::lost_race(),
        _ => failed(errno),
    }
}

fn failed(errno: Errno) -> Fault {
    match errno {
        Errno::ILSEQ | Errno::INVAL => Fault::new(FaultKind::Refused, format!("the file system refuses it: {errno}")),
        _ => std::io::Error::from(errno).into(),
    }
}
