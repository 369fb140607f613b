//! What each cloud has to supply: its calls, and its way of changing a file without losing a save that races ours.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use protocol::{Capabilities, Content, Fault, FaultKind, IntentId, Timestamp};
use serde::{Deserialize, Serialize};

use super::account::Account;
use super::mirror::{Mirror, Node, Spot};
use super::notes::Notes;
use super::request::Reply;
use crate::{Body, ByteStream, wrong_body};

/// After a first step has been taken, no fault may say that nothing was changed.
pub(crate) fn halfway(fault: Fault) -> Fault {
    if fault.kind.may_have_landed() { fault } else { Fault::other(fault.message) }
}

pub(crate) fn not_empty() -> Fault {
    Fault::new(FaultKind::NotEmpty, "the folder is not empty")
}

pub(crate) struct Workplace {
    pub account: Arc<Account>,
    /// The replica's root, such as `/Paper`. The top of the account is empty.
    pub root_path: String,
    /// Keys that start with `mirror`, `holder-`, `recent-` or `tenure` are taken.
    pub notes: Notes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FoundRoot {
    pub spot: Spot,
    /// Tells this account or drive from any other.
    pub account_id: String,
    pub capabilities: Capabilities,
    /// The same through every account that reaches this folder, and for no other folder in this cloud.
    #[serde(default)]
    pub global_id: Option<String>,
}

pub(crate) enum Delta {
    /// The item's present state. It may lie outside the root, which is how it leaves.
    Put(Node),
    /// It is deleted, in the trash, or out of reach, with all below it that no `Put` has placed elsewhere.
    Gone(String),
}

pub(crate) enum Feed {
    /// Every page up to now, in order.
    Changes { deltas: Vec<Delta>, cursor: String },
    /// The cursor is of no use, or the root may be gone. The root is looked up, and everything is listed.
    Reset,
}

/// A file or folder as the mirror has it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Found {
    pub node: Node,
    pub spot: Spot,
    pub folder: Spot,
}

#[derive(Clone)]
pub(crate) struct Upload {
    pub body: Body,
    pub content: Content,
    pub modified: Option<Timestamp>,
}

/// The mirror agreed with each job's condition, but may be behind: only the cloud can enforce it. A taken name or a
/// changed file is `LostRace`, and a folder with anything in it `NotEmpty`, with everything left as it was found.
#[derive(Clone)]
pub(crate) enum Job {
    MakeFolder {
        into: Spot,
        name: String,
    },
    Create {
        into: Spot,
        name: String,
        upload: Upload,
    },
    /// `held` is what the file was seen to hold, unless the cloud rewrote it on upload.
    Replace {
        file: Found,
        held: Content,
        upload: Upload,
    },
    /// The new name may differ from the old in case alone. A move loses nothing, so if the file turns out to have
    /// changed, the vendor may move it back or give `Other`.
    MoveFile {
        file: Found,
        into: Spot,
        name: String,
    },
    MoveFolder {
        folder: Found,
        into: Spot,
        name: String,
    },
    /// To the trash.
    RemoveFile {
        file: Found,
        held: Content,
    },
    RemoveFolder {
        folder: Found,
    },
}

/// What a job left at its place, exactly as the feed will describe it. Unless the fault is `Other` or `Unreachable`,
/// nothing was changed; so a procedure that fails halfway gives `Other`, and is finished by [`Vendor::settle`].
pub(crate) type Done = Result<Option<Node>, Fault>;

/// Checks a whole file against the vendor's hash.
pub(crate) trait Checksum: Send {
    fn update(&mut self, bytes: &[u8]);
    fn matches(self: Box<Self>) -> bool;
}

pub(crate) struct Fetched {
    /// Exactly the range asked for. Its length is checked for the vendor.
    pub bytes: ByteStream,
    pub checksum: Option<Box<dyn Checksum>>,
    /// Nothing shows that these bytes are of the revision asked for, and that it is still the file's present one. So the
    /// file is looked up again after the last byte. An older revision must never pass: it would undo an edit.
    pub look_again: bool,
}

/// What a vendor may ask of the replica while it works.
#[async_trait]
pub(crate) trait Workshop: Send + Sync {
    fn mirror(&self) -> &Mutex<Mirror>;

    /// A folder directly in the root that no listing shows, for files on their way in or out. It is made when first
    /// asked for. Another process may be using it too.
    async fn holding(&self) -> Result<Spot, Fault>;

    /// Tells the mirror of something that the vendor did or found besides a job's own result, such as a rescued save.
    fn learn(&self, delta: Delta);
}

#[async_trait]
pub(crate) trait Vendor: Send + Sync {
    /// What the cloud can do, as far as that is known without a call.
    fn capabilities(&self) -> Capabilities;

    /// `None` if there is no folder at the root's path. With `create` it is made, with those above it, and with
    /// `may_write` the cloud may be probed. This is not
    /// called at every start, so what later calls need of it, such as a drive's id, goes in the notes.
    async fn find_root(&self, create: bool, may_write: bool) -> Result<Option<FoundRoot>, Fault>;

    /// Everything below the root, and a cursor from no later than the start of this call if there is a feed. Nodes
    /// from elsewhere do no harm. What is missing and was known before is confirmed with [`Vendor::look_up`].
    async fn enumerate(&self, root: &Spot) -> Result<(Vec<Node>, Option<String>), Fault>;

    /// What one folder holds. A folder that is gone holds nothing.
    async fn children(&self, folder: &Spot) -> Result<Vec<Node>, Fault>;

    /// At least those of a folder's children that have this name.
    async fn children_named(&self, folder: &Spot, _name: &str) -> Result<Vec<Node>, Fault> {
        self.children(folder).await
    }

    /// The present state of one item, or `None` if it is gone or in the trash. `mirror` turns a path into a parent.
    async fn look_up(&self, item: &Spot, mirror: &Mutex<Mirror>) -> Result<Option<Node>, Fault>;

    /// With nothing new, this is one call.
    async fn changes(&self, _cursor: &str, _mirror: &Mutex<Mirror>) -> Result<Feed, Fault> {
        Ok(Feed::Reset)
    }

    /// Comes before a cursor is given up, unread, for a listing of everything.
    async fn retire_cursor(&self, _cursor: &str, _mirror: &Mutex<Mirror>) -> Result<(), Fault> {
        Ok(())
    }

    /// Whether the feed lists all that a folder holds when that comes into the root. If not, it is walked.
    fn feed_lists_contents(&self) -> bool {
        false
    }

    /// Waits a while for the feed to have news, and says whether it has. `None` if the feed has to be polled.
    async fn long_poll(&self, _cursor: &str) -> Option<Result<bool, Fault>> {
        None
    }

    /// The least time between two polls of the feed. The wait grows from there while nothing happens.
    fn poll_interval_min(&self) -> Duration {
        Duration::from_secs(2)
    }

    /// Whether several things in one folder can have one name.
    fn allows_twins(&self) -> bool {
        false
    }

    fn holding_name(&self) -> &'static str {
        protocol::MARKER_FOLDER
    }

    /// `range` is not empty and lies within the file. Another revision, or no file, is `LostRace`.
    async fn download(&self, file: &Found, range: Range<u64>) -> Result<Fetched, Fault>;

    /// Up to 256 jobs that do not depend on each other, with one result for each.
    async fn perform(&self, jobs: Vec<(IntentId, Job)>, workshop: &dyn Workshop) -> Vec<Done>;

    /// Copies a file on the server, to a name that nobody else knows of.
    async fn copy(&self, file: &Found, into: &Spot, name: &str) -> Result<Node, Fault>;

    /// Puts something in the trash with all that it holds, asking nothing. It is only ever scratch of our own.
    async fn trash(&self, item: &Spot) -> Result<(), Fault>;

    /// Finishes or undoes the procedures in the notes that are in doubt or below `open_from`, rescuing any save that
    /// they displaced, and gives the writes that are known to have landed. With nothing noted, it makes no call.
    async fn settle(
        &self,
        in_doubt: &[IntentId],
        open_from: IntentId,
        workshop: &dyn Workshop,
    ) -> Result<Vec<IntentId>, Fault>;
}

impl Upload {
    /// The content in parts of `part_bytes`, the last maybe shorter, and none if it is empty. The last part comes only
    /// once the whole has been checked, so a wrong body is never committed.
    pub fn parts(&self, part_bytes: usize) -> BoxStream<'static, Result<Bytes, Fault>> {
        let (content, state) = (self.content, (self.body.stream().fuse(), BytesMut::new(), blake3::Hasher::new()));
        let next = move |(mut stream, mut pending, mut hasher): (
            futures::stream::Fuse<ByteStream>,
            BytesMut,
            blake3::Hasher,
        )| async move {
            while pending.len() <= part_bytes {
                let Some(bytes) = stream.try_next().await? else {
                    if (Content { digest: hasher.finalize().into(), size: hasher.count() }) != content {
                        return Err(wrong_body());
                    }
                    break;
                };
                pending.extend_from_slice(&bytes);
                if hasher.update(&bytes).count() > content.size {
                    return Err(wrong_body());
                }
            }
            let part = pending.split_to(part_bytes.min(pending.len())).freeze();
            Ok((!part.is_empty()).then_some((part, (stream, pending, hasher))))
        };
        futures::stream::try_unfold(state, next).boxed()
    }

    /// All of a small content, checked.
    pub async fn whole(&self) -> Result<Bytes, Fault> {
        Ok(self.parts((self.content.size as usize).max(1)).try_next().await?.unwrap_or_default())
    }
}

/// Whether a call that was made then, and never answered, may be carried out yet. Its note has to stay for so long.
pub fn may_still_land(made: Timestamp) -> bool {
    const LATE_LANDING: Duration = Duration::from_mins(10);
    Timestamp::from(SystemTime::now()).since(made) <= LATE_LANDING
}

/// The body of a success for a ranged download. A server may send the whole file, of which the rest is not waited for.
pub fn part_asked_for(reply: &Reply, body: ByteStream, range: Range<u64>) -> Result<ByteStream, Fault> {
    if reply.status == 206 {
        let starts_right =
            reply.header("content-range").is_some_and(|text| text.starts_with(&format!("bytes {}-", range.start)));
        return starts_right
            .then_some(body)
            .ok_or_else(|| Fault::other("the cloud sent another range than was asked for"));
    }
    let next = |(mut whole, wanted): (ByteStream, Range<u64>)| async move {
        let Some(bytes) = (if wanted.is_empty() { None } else { whole.try_next().await? }) else { return Ok(None) };
        let length = bytes.len() as u64;
        let part = bytes.slice(wanted.start.min(length) as usize..wanted.end.min(length) as usize);
        Ok(Some((part, (whole, wanted.start.saturating_sub(length)..wanted.end.saturating_sub(length)))))
    };
    Ok(futures::stream::try_unfold((body, range), next).boxed())
}
