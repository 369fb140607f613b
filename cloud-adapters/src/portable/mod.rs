//! A folder as a replica, by means that every system has: paths, and a rename that refuses a name that is taken.
//!
//! No rename here replaces anything. A file that is to lose its name is moved into the staging folder and looked at
//! there, and `settle` deletes it only after comparing all its bytes. Each folder on a path is checked not to be a link,
//! but unlike in `local` that is a step of its own, before the path is used.

mod batch;
mod inspect;
mod journal;
mod list;
mod read;
mod rearrange;
mod root;
mod settle;
mod stage;
mod swap;
mod tree;

use std::io::{self, ErrorKind};

use protocol::{Fault, FaultKind};

use crate::disk::adapter::{self, Calls, FolderAdapter, HasCalls};
use crate::platform::files;

pub type PortableFolder = FolderAdapter<root::Opened>;
type Disk = adapter::Disk<root::Opened>;

impl HasCalls for root::Opened {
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

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

/// For a call on the user's files, where a name that is missing, taken or of another type means a lost race.
fn raced(error: io::Error) -> Fault {
    let is_taken = matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::IsADirectory);
    if is_taken || is_absent(&error) { Fault::lost_race() } else { failed(error) }
}

fn failed(error: io::Error) -> Fault {
    match error.kind() {
        _ if files::is_in_use(&error) => Fault::new(FaultKind::Busy, "another program has it open"),
        ErrorKind::InvalidInput | ErrorKind::CrossesDevices => {
            Fault::new(FaultKind::Refused, format!("the file system refuses it: {error}"))
        }
        _ => error.into(),
    }
}
