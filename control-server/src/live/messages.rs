//! What a browser and a room say to each other, as JSON. `docs/editing.md` describes the exchange.

use merge_engine::operation::Operation;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum FromBrowser {
    /// `client` lasts as long as the page. After a break it also says where it had got to.
    Hello {
        client: String,
        epoch: Option<String>,
        revision: Option<u64>,
    },
    /// The last text that the room had confirmed, in answer to [`ToBrowser::Lost`].
    Base {
        text: String,
    },
    /// A client has one under way at a time, and numbers them from 1.
    Edit {
        revision: u64,
        number: u64,
        operation: Operation,
    },
    Cursor {
        revision: u64,
        anchor: usize,
        head: usize,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum ToBrowser {
    Text {
        text: String,
    },
    /// The log no longer reaches back to the client. `stored` is the number of its last edit that was taken.
    Lost {
        stored: u64,
    },
    /// Another's edit, or after [`ToBrowser::Lost`] all that was missed. `guest` is absent if nobody here typed it.
    Edit {
        operation: Operation,
        guest: Option<u64>,
    },
    /// The client's edit is durable.
    Stored,
    /// The client's edit was not taken, since the file is read-only just now. It is to be sent again later.
    Held,
    /// The client has caught up. From here on each `Edit` and `Stored` is one revision.
    Ready {
        epoch: String,
        revision: u64,
    },
    Cursor {
        guest: u64,
        name: String,
        anchor: usize,
        head: usize,
    },
    Left {
        guest: u64,
    },
    State(State),
    /// Connecting again will not help.
    Refused {
        reason: String,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    pub path: String,
    pub may_edit: bool,
    pub is_deleted: bool,
    pub locked_by: Option<String>,
    pub holds_lock: bool,
    /// All that has been typed is in a version.
    pub is_in_version: bool,
    /// Why no version can be made just now.
    pub trouble: Option<String>,
}
