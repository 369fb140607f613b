//! What the control server orders a proxy to do, and what the proxy reports.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::link::Ticket;
use crate::{
    Action, Attributes, Content, Digest, Fault, IntentId, Item, Listing, Open, ProxyId, RelPath, ReplicaId, Revision,
    Root, RootId, Scope, SessionId, ShareId, SiteId, Sketch, TaskId,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Order {
    pub share: ShareId,
    pub proxy: ProxyId,
    pub session: SessionId,
    pub task: TaskId,
    pub work: Work,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Work {
    Open {
        replica: ReplicaId,
        mode: Open,
        watch: bool,
        /// The server hears of its changes, so a cloud's feed is read only when a listing is ordered.
        is_notified: bool,
    },
    List {
        replica: ReplicaId,
        scope: Scope,
    },
    /// Read and digest these files, and hold their content unless this is a rehearsal.
    TakeIn {
        replica: ReplicaId,
        files: Vec<Original>,
        hold: bool,
        /// Other proxies that download parts of a single large file, and the share that each should bring.
        helpers: Vec<(Source, f64)>,
    },
    /// Start fetching a large file while `source` is still reading it, and stop when that has ended.
    Anticipate {
        source: Source,
        basis: Option<Wanted>,
    },
    /// Make these changes, none of which depends on another.
    Deliver {
        replica: ReplicaId,
        steps: Vec<Step>,
        /// The replica's root, if another proxy serves it and this one only makes these changes.
        as_guest: Option<RootId>,
    },
    /// Find out whether the steps in doubt were carried out. Every intent below `open_from` is on record as ended.
    Settle {
        replica: ReplicaId,
        in_doubt: Vec<Step>,
        open_from: IntentId,
    },
    Ask(Question),
    /// Keep this content as history or, with `read`, hand its bytes back.
    Fetch {
        wanted: Wanted,
        read: bool,
    },
    /// Drop all history but this. No other work of the share runs meanwhile.
    Prune {
        keep: Vec<Digest>,
    },
    /// Stop serving a replica, which is moving to another proxy.
    Release {
        replica: ReplicaId,
    },
    /// Time a small request to a replica's cloud, and the download of the start of a file.
    Sound {
        replica: ReplicaId,
        site: SiteId,
        sample: Option<Original>,
    },
    /// Say how each of these is held.
    Inventory(Vec<Content>),
    /// Fetch these, into history if `keep` is set and otherwise into the cache.
    Gather {
        wanted: Vec<Wanted>,
        keep: bool,
    },
    /// Keep these bytes as history.
    Put(Vec<Blob>),
    /// Keep as history the content that these make up, one after another.
    Join(Vec<Wanted>),
    /// Hand back part of a content.
    Read {
        wanted: Wanted,
        range: Range<u64>,
    },
    /// Read back every stored piece of each of these, and forget those that are damaged.
    Verify {
        contents: Vec<Content>,
        with_archive: bool,
    },
}

/// Bytes that come from a browser or another server, or go to one, cross the control server in pieces of this size.
/// It is part of two stored formats: exported snapshots, and history in a bucket.
pub const PIECE_BYTES: u64 = 4 << 20;

pub fn piece_ranges(size: u64) -> impl DoubleEndedIterator<Item = Range<u64>> {
    (0..size.div_ceil(PIECE_BYTES)).map(move |index| index * PIECE_BYTES..size.min((index + 1) * PIECE_BYTES))
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob(#[serde(with = "serde_bytes")] pub Vec<u8>);

impl Work {
    /// Each source, with the content that is wanted from it if that is known yet.
    pub(crate) fn for_each_source(&mut self, mut visit: impl FnMut(Option<Content>, &mut Source)) {
        let all: Vec<&mut Wanted> = match self {
            Work::TakeIn { helpers, .. } => return helpers.iter_mut().for_each(|(source, _)| visit(None, source)),
            Work::Anticipate { source, .. } => return visit(None, source),
            Work::Deliver { steps, .. } => {
                for Step { action, sources, .. } in steps {
                    if let Action::Write { content, .. } = action {
                        sources.iter_mut().for_each(|source| visit(Some(*content), source));
                    }
                }
                return;
            }
            Work::Ask(Question::Merge { base, sides: [(_, one), (_, other)], .. }) => vec![base, one, other],
            Work::Ask(Question::Stale { delivered, save, earlier }) => {
                earlier.iter_mut().chain([delivered, save]).collect()
            }
            Work::Ask(Question::Fold { copy, stored, .. }) => stored.iter_mut().chain([copy]).collect(),
            Work::Ask(Question::Choose { marked: wanted, .. })
            | Work::Fetch { wanted, .. }
            | Work::Read { wanted, .. } => vec![wanted],
            Work::Gather { wanted, .. } | Work::Join(wanted) => wanted.iter_mut().collect(),
            Work::Open { .. }
            | Work::List { .. }
            | Work::Settle { .. }
            | Work::Prune { .. }
            | Work::Release { .. }
            | Work::Sound { .. }
            | Work::Put(_)
            | Work::Verify { .. }
            | Work::Inventory(_) => return,
        };
        for Wanted { content, sources, .. } in all {
            sources.iter_mut().for_each(|source| visit(Some(*content), source));
        }
    }
}

/// A file in a replica, at one revision.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Original {
    pub replica: ReplicaId,
    pub path: RelPath,
    pub revision: Revision,
    pub size: u64,
}

impl Original {
    /// Names this revision of this file, before its content is known.
    pub fn tag(&self) -> Digest {
        Digest::of(&postcard::to_stdvec(self).unwrap_or_default())
    }
}

/// A proxy that may hold some content, or can read it again from one of its replicas.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    pub proxy: ProxyId,
    pub original: Option<Original>,
    pub ticket: Ticket,
}

impl Source {
    /// Its ticket is issued as the order goes out.
    pub fn new(proxy: ProxyId, original: Option<Original>) -> Self {
        Self { proxy, original, ticket: Ticket::NONE }
    }
}

/// Content, and where to look for it, best first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wanted {
    pub content: Content,
    pub sources: Vec<Source>,
    /// An earlier version. If both ends hold it, only the difference has to cross.
    pub basis: Option<Content>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    pub intent: IntentId,
    pub action: Action,
    /// Where the bytes of a write come from.
    pub sources: Vec<Source>,
    /// The bytes themselves, where the control server has made them.
    #[serde(default)]
    pub inline: Option<Vec<u8>>,
}

/// A matter that only the bytes can settle. The path chooses the file format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Question {
    /// Merge two sides, each with its author. In a dispute the first one wins.
    Merge { path: RelPath, base: Wanted, sides: [(String, Wanted); 2] },
    /// Was `save` made from one of the `earlier` versions, by an editor that never loaded `delivered`?
    Stale { delivered: Wanted, save: Wanted, earlier: Vec<Wanted> },
    /// Is a cloud's conflict copy a version of this file, and does it merge cleanly into the first of `stored`?
    Fold { path: RelPath, copy: Wanted, stored: Vec<Wanted> },
    /// Settle every conflict mark the way that this author wanted.
    Choose { marked: Wanted, author: String },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Made {
    pub content: Content,
    pub sketch: Option<Box<Sketch>>,
    /// The text holds conflict marks, or what looks like them.
    pub marked: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    /// One file holds both sides' edits.
    Merged(Made),
    /// One file holds both sides' edits, with new marks where they clash.
    Marked(Made),
    /// The file holds all but the second side's disputed edits.
    Disputed(Made),
    /// The index of the earlier version that the save was made from.
    Stale(usize),
    /// The index of the stored version that the copy was made from, and the merge.
    Folded(usize, Made),
    /// The sides cannot be merged, the save is not stale, or the copy does not fold, for this reason.
    No(String),
}

impl Answer {
    pub fn made(&self) -> Option<&Made> {
        match self {
            Answer::Merged(made) | Answer::Marked(made) | Answer::Disputed(made) | Answer::Folded(_, made) => {
                Some(made)
            }
            Answer::Stale(_) | Answer::No(_) => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Report {
    /// Something may have changed at or below these paths.
    Hint {
        replica: ReplicaId,
        paths: Vec<RelPath>,
    },
    Done {
        task: TaskId,
        outcome: Result<Outcome, Fault>,
    },
}

/// One variant for each kind of [`Work`]. Lists are in the order of the work's own list.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Outcome {
    Opened(Root),
    Listed {
        listing: Listing,
        ignore_rules: String,
        /// The only folders that the replica holds, unless there are none.
        chosen: Vec<RelPath>,
    },
    TakenIn(Vec<Result<Taken, Fault>>),
    /// What each step left at its path.
    Delivered(Vec<Result<Option<Item>, Fault>>),
    Settled(Vec<Fate>),
    Answered(Answer),
    Fetched(Option<Vec<u8>>),
    Holdings(Vec<Holding>),
    Gathered(Vec<Result<(), Fault>>),
    /// For work that has nothing to tell.
    Finished,
    Made(Vec<Made>),
    Read(Blob),
    Verified(Vec<Soundness>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Soundness {
    /// How it is held on the proxy's own disk, whole and sound.
    pub holding: Holding,
    pub is_archived: bool,
    /// It was kept, on the disk or in the bucket, and some of that is now damaged or missing.
    pub is_damaged: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Holding {
    Absent,
    Cached,
    Kept,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Taken {
    pub content: Content,
    pub attributes: Attributes,
    pub sketch: Option<Box<Sketch>>,
    /// The text holds conflict marks, or what looks like them.
    pub marked: bool,
}

/// What became of a step in doubt.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fate {
    NotDone,
    /// It was done, and this is at its path.
    Done(Option<Item>),
    /// It was done, and the file has been edited since.
    DoneAndEdited(Item),
    /// Its path could not be looked at.
    Unknown,
}
