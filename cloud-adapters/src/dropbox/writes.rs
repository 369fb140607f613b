//! Creating and replacing files. Dropbox checks the condition as it commits, and never renames or overwrites for us.

use protocol::{Fault, FaultKind};
use serde::Deserialize;
use serde_json::{Value, json};

use super::content_hash::ContentHash;
use super::entry::{Entry, join};
use super::refusal::Refusal;
use super::sessions::{PART_BYTES, Staged};
use super::{Dropbox, a_few_at_once};
use crate::cloud::kit::{Done, Job, Node, Spot, Upload};

const ROUNDS_MAX: usize = 6;
/// The sessions of one request are all named in one header, which has to stay small.
const TOGETHER_MAX: usize = 32;
const SMALL_BYTES_MAX: u64 = (PART_BYTES / TOGETHER_MAX) as u64;

pub struct Write<'a> {
    index: usize,
    folder: &'a Spot,
    path: String,
    upload: &'a Upload,
    /// The file to be replaced, and its `rev` as last known.
    replaces: Option<(&'a Node, String)>,
    staged: Option<Staged>,
    /// `None` while it is to be tried, or tried again.
    outcome: Option<Done>,
}

#[derive(Deserialize)]
struct Committed {
    entries: Vec<Value>,
}

impl<'a> Write<'a> {
    pub fn of(index: usize, job: &'a Job) -> Option<Self> {
        let (folder, path, upload, replaces) = match job {
            Job::Create { into, name, upload } => (into, join(into, name), upload, None),
            Job::Replace { file, upload, .. } => {
                (&file.folder, file.spot.path.clone(), upload, Some((&file.node, file.node.file()?.tag.clone()?)))
            }
            _ => return None,
        };
        Some(Self { index, folder, path, upload, replaces, staged: None, outcome: None })
    }

    fn commit_arguments(&self) -> Value {
        let mode = self.replaces.as_ref().map_or(json!("add"), |(_, rev)| json!({".tag": "update", "update": rev}));
        let mut commit =
            json!({"path": self.path, "mode": mode, "autorename": false, "strict_conflict": true, "mute": true});
        if let Some(modified) = self.upload.modified.filter(|time| time.0 >= 0) {
            commit["client_modified"] = modified.civil().strftime("%Y-%m-%dT%H:%M:%SZ").to_string().into();
        }
        commit
    }

    fn is_unsent(&self) -> bool {
        self.outcome.is_none() && self.staged.is_none()
    }

    fn fits_one_request(&self) -> bool {
        self.upload.content.size <= PART_BYTES as u64
    }
}

/// What came of one commit.
enum Commit {
    Made(Box<Entry>),
    Refused(Refusal),
    Failed(Fault),
}

impl Commit {
    fn of_batch_entry(entry: Option<Value>) -> Self {
        match entry {
            Some(entry) if entry[".tag"] == "failure" => Self::Refused(Refusal::from_union(&entry["failure"])),
            entry => match serde_json::from_value(entry.unwrap_or_default()) {
                Ok(entry) => Self::Made(entry),
                Err(_) => Self::Failed(Fault::other("Dropbox's answer to a commit cannot be read")),
            },
        }
    }
}

impl Dropbox {
    pub(super) async fn write_all(&self, mut writes: Vec<Write<'_>>) -> Vec<(usize, Done)> {
        for round in 0..ROUNDS_MAX {
            let mut open: Vec<&mut Write> = writes.iter_mut().filter(|write| write.outcome.is_none()).collect();
            match open.as_mut_slice() {
                [] => break,
                [only] if only.is_unsent() && self.may_send_with_commit(only) => self.write_in_one_call(only).await,
                open => {
                    if round == 0 {
                        self.stage_small_ones(open).await;
                    }
                    let unsent = open.iter_mut().filter(|write| write.is_unsent());
                    a_few_at_once(unsent.map(|write| self.stage_alone(write)).collect()).await;
                    self.commit_staged(open).await;
                }
            }
        }
        let gave_up = || Err(Fault::new(FaultKind::Busy, "Dropbox keeps putting off this write"));
        writes.into_iter().map(|write| (write.index, write.outcome.unwrap_or_else(gave_up))).collect()
    }

    /// A commit holds up every other write, so it carries no bytes that the limit would keep it waiting for.
    fn may_send_with_commit(&self, write: &Write) -> bool {
        let size = write.upload.content.size;
        write.fits_one_request() && (size <= SMALL_BYTES_MAX || !self.place.account.is_held_to_limit(size))
    }

    async fn write_in_one_call(&self, write: &mut Write<'_>) {
        let prepared = async {
            let bytes = write.upload.whole().await?;
            Ok((ContentHash::of(&bytes), self.upload_request("files/upload", write.commit_arguments(), bytes).await?))
        };
        let (content_hash, request) = match prepared.await {
            Ok(prepared) => prepared,
            Err(fault) => return write.outcome = Some(Err(fault)),
        };
        let commit = match self.send_write(&request).await {
            Ok(answer) => answer.map_or_else(Commit::Refused, Commit::Made),
            Err(fault) => Commit::Failed(fault),
        };
        self.conclude(write, content_hash, commit).await;
    }

    /// Any that fail here are sent alone, and then meet their own fault.
    async fn stage_small_ones(&self, writes: &mut [&mut Write<'_>]) {
        let is_small = |write: &&mut &mut Write| (1..=SMALL_BYTES_MAX).contains(&write.upload.content.size);
        let mut small: Vec<_> = writes.iter_mut().filter(is_small).collect();
        for group in small.chunks_mut(TOGETHER_MAX).filter(|group| group.len() > 2) {
            let contents =
                futures::future::try_join_all(group.iter().map(|write| write.upload.whole()).collect::<Vec<_>>());
            if let Ok(contents) = contents.await
                && let Ok(staged) = self.stage_together(&contents).await
            {
                group.iter_mut().zip(staged).for_each(|(write, staged)| write.staged = Some(staged));
            }
        }
    }

    async fn stage_alone(&self, write: &mut Write<'_>) {
        let staging = async {
            // A long upload is not begun for a race that is already lost.
            if !write.fits_one_request() {
                match (self.metadata(&write.path).await?, &write.replaces) {
                    (None, None) => {}
                    (Some(entry), Some((seen, _))) if entry.has_content_of(seen) => {}
                    _ => return Err(Fault::lost_race()),
                }
            }
            self.stage(&write.path, write.upload).await
        };
        match staging.await {
            Ok(staged) => write.staged = Some(staged),
            Err(fault) => write.outcome = Some(Err(fault)),
        }
    }

    async fn commit_staged(&self, writes: &mut [&mut Write<'_>]) {
        let (mut entries, mut ready) = (Vec::new(), Vec::new());
        for write in writes {
            if let Some(staged) = &write.staged {
                let cursor = json!({"session_id": staged.session_id, "offset": write.upload.content.size});
                entries.push(json!({"cursor": cursor, "commit": write.commit_arguments()}));
                ready.push((staged.content_hash.clone(), write));
            }
        }
        if ready.is_empty() {
            return;
        }
        let answer =
            self.change::<Committed>("files/upload_session/finish_batch_v2", &json!({"entries": entries})).await;
        let mut answer = answer.and_then(|answer| Ok(answer?.entries.into_iter()));
        let mut conclusions = Vec::new();
        for (content_hash, write) in ready {
            let commit = match &mut answer {
                Ok(entries) => Commit::of_batch_entry(entries.next()),
                Err(fault) => Commit::Failed(fault.clone()),
            };
            conclusions.push(self.conclude(write, content_hash, commit));
        }
        a_few_at_once(conclusions).await;
    }

    /// Gives the write its outcome, or readies it for another round.
    async fn conclude(&self, write: &mut Write<'_>, content_hash: String, commit: Commit) {
        let is_ours = |entry: &Entry| entry.content_hash.as_ref() == Some(&content_hash);
        write.outcome = match commit {
            Commit::Made(entry) if entry.content_hash.is_none() || is_ours(&entry) => {
                Some(entry.result_in(write.folder))
            }
            Commit::Made(_) => Some(Err(Fault::other("Dropbox stored other bytes than were sent"))),
            Commit::Refused(refusal) if refusal.is_contention() => {
                self.place.account.hold_back(None);
                None
            }
            Commit::Refused(refusal) if refusal.is_any(&["lookup_failed", "content_hash_mismatch"]) => {
                self.forget_session(&write.path, write.upload);
                write.staged = None;
                None
            }
            Commit::Refused(refusal) if refusal.is("conflict") && write.replaces.is_some() => {
                match (self.metadata(&write.path).await, &mut write.replaces) {
                    // A move, or a save of the same bytes, gives a new `rev` to what we have seen.
                    (Ok(Some(entry)), Some((seen, rev))) if entry.has_content_of(seen) => match entry.rev.clone() {
                        _ if is_ours(&entry) => Some(entry.result_in(write.folder)),
                        Some(newer) if newer != *rev => {
                            *rev = newer;
                            None
                        }
                        _ => Some(Err(super::refused(
                            "Dropbox refuses to replace this file; someone may have locked it",
                        ))),
                    },
                    _ => Some(Err(Fault::lost_race())),
                }
            }
            Commit::Refused(refusal) => Some(Err(refusal.into())),
            Commit::Failed(fault) if fault.kind == FaultKind::Other => match self.metadata(&write.path).await {
                Ok(Some(entry)) if is_ours(&entry) => Some(entry.result_in(write.folder)),
                _ => Some(Err(fault)),
            },
            Commit::Failed(fault) => Some(Err(fault)),
        };
        if let Some(Ok(_) | Err(Fault { kind: FaultKind::LostRace | FaultKind::Refused, .. })) = write.outcome {
            self.forget_session(&write.path, write.upload);
        }
    }
}
