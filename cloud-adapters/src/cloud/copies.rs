//! A large file that the replica already holds under another name is copied on the server instead of being sent.

use protocol::{Content, IntentId};

use super::mirror::Node;
use super::replica::Shared;
use super::vendor::{Delta, Done, Found, Job, Workshop};
use crate::random_token;

/// Below this, an upload is no more calls than a copy and its check.
pub(super) const COPY_BYTES_MIN: u64 = 1 << 20;

fn key(content: Content) -> String {
    format!("holder-{}", content.digest)
}

impl Shared {
    /// Notes that this revision of a file is known to be this content. Failing to only costs an upload.
    pub(super) async fn remember_holder(&self, content: Content, node: &Node) {
        if let Some(file) = node.file().filter(|file| file.size == content.size && file.size >= COPY_BYTES_MIN) {
            let _ = self.notes.put(&key(content), &(&node.id, &file.revision)).await;
        }
    }

    /// Keeps the notes up with a job that has been done.
    pub(super) async fn track_holders(&self, job: &Job, node: Option<&Node>) {
        if let Job::Replace { held, .. } | Job::RemoveFile { held, .. } = job
            && held.size >= COPY_BYTES_MIN
        {
            self.notes.remove(&key(*held));
        }
        if let (Job::Create { upload, .. } | Job::Replace { upload, .. }, Some(node)) = (job, node) {
            self.remember_holder(upload.content, node).await;
        }
    }

    fn holder(&self, content: Content) -> Option<Found> {
        let (id, revision): (String, String) = self.notes.get(&key(content)).ok()??;
        let mirror = self.mirror.lock();
        mirror.found(&mirror.path(&id)?).filter(|found| found.node.file().is_some_and(|file| file.revision == revision))
    }

    /// `None` if the job still has to be done in the usual way.
    pub(super) async fn copy_instead(&self, intent: IntentId, job: &Job) -> Option<Done> {
        let Job::Create { into, name, upload } = job else { return None };
        let source = (upload.content.size >= COPY_BYTES_MIN).then(|| self.holder(upload.content))??;
        self.notes.remove(&key(upload.content));
        let folder = self.holding().await.ok()?;
        let node = self.vendor.copy(&source, &folder, &format!("copy-{}", random_token().ok()?)).await.ok()?;
        self.note_first_hand(Delta::Put(node.clone()));
        let copy = Found { spot: folder.child(&node), node, folder };
        // No cloud copies on condition, so the copy gets its name only if the source has turned out to be unchanged.
        let is_whole = copy.node.file().is_some_and(|file| file.size == upload.content.size);
        let mut placed = None;
        if is_whole && self.confirm(&source).await.is_ok() {
            let job = Job::MoveFile { file: copy.clone(), into: into.clone(), name: name.clone() };
            placed = self.vendor.perform(vec![(intent, job)], self).await.pop();
        }
        if placed.as_ref().is_none_or(|placed| placed.as_ref().is_err_and(|fault| !fault.kind.may_have_landed())) {
            let _ = self.vendor.trash(&copy.spot).await;
        }
        placed
    }
}
