//! Finding the saves that a write of ours covered, in the file's revisions, and giving each a file of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use futures::{StreamExt, TryStreamExt};
use md5::{Digest, Md5};
use protocol::{Content, Fault, NAME_BYTES_MAX, Name};
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Drive;
use super::api::{Api, V3, escaped, md5_hex, parse, refusal};
use super::file::{File, parse_time, revision_of};
use super::journal::{Entry, Step};
use super::upload::{ONE_REQUEST_BYTES_MAX, Source};
use crate::cloud::kit::{Node, NodeKind, RemoteFile, Request, Upload, Workshop};
use crate::{Body, ByteStream, rescued_name};

const LISTINGS_MAX: u32 = 8;
const DOWNLOADS_MAX: usize = 3;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Overwrite {
    pub seen: Node,
    md5: String,
    /// Our revision, once known. Its hash may not find it, since an app can change it in place.
    written: Option<String>,
    /// The id of the copy for each covered revision, so that it is made only once.
    copies: BTreeMap<String, String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Revision {
    id: String,
    md5_checksum: String,
    size: String,
    modified_time: Option<String>,
    keep_forever: bool,
}

impl Overwrite {
    pub fn new(seen: &Node, md5: &str) -> Self {
        Self { seen: seen.clone(), md5: md5.into(), written: None, copies: BTreeMap::new() }
    }

    /// Our revision, if there is one, and the saves that it covered.
    fn read_history<'a>(&self, history: &'a [Revision]) -> Option<(&'a Revision, Vec<&'a Revision>)> {
        let seen = self.seen.file()?;
        let base = history.iter().position(|revision| Some(&revision.id) == seen.tag.as_ref());
        // The base counts too, since an app may have changed it in place.
        let since = &history[base.unwrap_or(0)..];
        let is_ours =
            |revision: &Revision| revision.md5_checksum == self.md5 || Some(&revision.id) == self.written.as_ref();
        let ours = since.iter().rposition(is_ours)?;
        let mut known: BTreeSet<&str> = seen.hash.iter().chain([&self.md5]).map(String::as_str).collect();
        let is_covered = |revision: &&'a Revision| {
            // What is pinned outlives a purged base without being newer, and Drive keeps it for good anyway.
            let is_old = base.is_none() && revision.keep_forever && !self.copies.contains_key(&revision.id);
            !is_old && (revision.md5_checksum.is_empty() || known.insert(&revision.md5_checksum))
        };
        Some((&since[ours], since[..ours].iter().filter(is_covered).collect()))
    }
}

fn revisions_url(file: &str) -> String {
    format!("{V3}/files/{}/revisions", escaped(file))
}

impl Api {
    /// Waits for a list that reaches as far as the file's head.
    async fn history(&self, file: &File) -> Result<Vec<Revision>, Fault> {
        let request = Request::new(Method::GET, revisions_url(&file.id))
            .query("fields", "nextPageToken,revisions(id,md5Checksum,size,modifiedTime,keepForever)")
            .patient();
        for attempt in 0..LISTINGS_MAX {
            let history: Vec<Revision> = self.pages(request.clone()).await?;
            if history.iter().any(|revision| Some(&revision.id) == file.head_revision_id.as_ref()) {
                return Ok(history);
            }
            tokio::time::sleep(Duration::from_millis(25 << attempt)).await;
        }
        Err(Fault::other("Google Drive does not list the file's newest revision yet"))
    }

    fn revision_bytes(&self, url: &str) -> ByteStream {
        let (api, request) = (self.clone(), Request::new(Method::GET, url).query("alt", "media").patient());
        let open = async move {
            let (reply, bytes) = api.account.stream(&request).await?;
            if reply.is_success() { Ok(bytes) } else { Err(refusal(&reply)) }
        };
        futures::stream::once(open).try_flatten().boxed()
    }

    /// A large revision is not held, but downloaded again as it is sent.
    async fn fetch_revision(&self, file: &str, revision: &Revision) -> Result<Upload, Fault> {
        let url = format!("{}/{}", revisions_url(file), escaped(&revision.id));
        if !revision.keep_forever {
            // Only a pinned revision is promised to download. If no pin is left, the download may still work.
            let pin = Request::new(Method::PATCH, &url).json(&json!({"keepForever": true}));
            self.send(&pin.repeatable().patient()).await?;
        }
        for _ in 0..DOWNLOADS_MAX {
            let (mut md5, mut digest, mut held) = (Md5::new(), blake3::Hasher::new(), BytesMut::new());
            let mut bytes = self.revision_bytes(&url);
            while let Some(piece) = bytes.try_next().await? {
                md5.update(&piece);
                if digest.update(&piece).count() <= ONE_REQUEST_BYTES_MAX {
                    held.extend_from_slice(&piece);
                }
            }
            if revision.md5_checksum.is_empty() || md5_hex(md5) == revision.md5_checksum {
                let (api, size) = (self.clone(), digest.count());
                let body = match size {
                    ..=ONE_REQUEST_BYTES_MAX => Body::Whole(held.freeze()),
                    _ => Body::Streamed(Arc::new(move || api.revision_bytes(&url))),
                };
                let content = Content { digest: digest.finalize().into(), size };
                return Ok(Upload { body, content, modified: parse_time(revision.modified_time.as_deref()) });
            }
        }
        Err(Fault::other("Google Drive sent other bytes than it lists for a revision"))
    }
}

/// Beside the file, or in the root if its folder may be out of the replica's sight.
fn place_for_copy(file: &File, workshop: &dyn Workshop) -> Result<(String, String), Fault> {
    let mirror = workshop.mirror().lock();
    let folder = mirror.spot(file.parent()).filter(|_| !file.is_trashed()).unwrap_or_else(|| mirror.root().clone()).id;
    let name = Name::new(&file.name).or_else(|_| Name::new("file")).map_err(|error| Fault::other(error.to_string()))?;
    let taken: BTreeSet<&str> = mirror.children(&folder).map(|node| node.name.as_str()).collect();
    let mut names = (1..u32::MAX).map(|number| rescued_name(&name, number, NAME_BYTES_MAX).to_string());
    Ok((folder, names.find(|name| !taken.contains(name.as_str())).unwrap_or_default()))
}

impl Drive {
    /// Another process may have just rescued something under the same name.
    async fn set_apart(&self, copy: File) -> Result<File, Fault> {
        let namesakes = self.live_children(copy.parent(), Some(&copy.name)).await?;
        let has_twin = namesakes.iter().any(|other| other.name == copy.name && other.id != copy.id);
        let Some(name) = Name::new(&copy.name).ok().filter(|_| has_twin) else { return Ok(copy) };
        let name = name.with_note(&blake3::hash(copy.id.as_bytes()).to_hex()[..8], NAME_BYTES_MAX);
        parse(&self.api.send(&Api::patch(&copy.id, &json!({"name": name.as_str()})).repeatable()).await?)
    }

    /// Rescues whatever our write covered, and gives the file as that write left it, if it landed.
    pub(super) async fn audit(
        &self,
        entry: &Entry,
        mut overwrite: Overwrite,
        file: &File,
        workshop: &dyn Workshop,
    ) -> Result<Option<Node>, Fault> {
        if file.has_md5(&overwrite.md5) {
            overwrite.written.clone_from(&file.head_revision_id);
        }
        let history = self.api.history(file).await?;
        let Some((ours, covered)) = overwrite.read_history(&history) else { return Ok(None) };
        for revision in covered {
            if !overwrite.copies.contains_key(&revision.id) {
                overwrite.copies.insert(revision.id.clone(), self.fresh_id().await?);
                self.amend(entry, &Step::Replace(overwrite.clone())).await?;
            }
            let id = &overwrite.copies[&revision.id];
            let copy = match self.api.get(id).await? {
                Some(copy) if copy.explicitly_trashed && !copy.has_md5(&revision.md5_checksum) => {
                    overwrite.copies.remove(&revision.id);
                    self.amend(entry, &Step::Replace(overwrite)).await?;
                    return Err(Fault::other("the copy of a covered save was damaged on its way to Google Drive"));
                }
                Some(copy) => copy,
                None => {
                    let upload = self.api.fetch_revision(&file.id, revision).await?;
                    let (folder, name) = place_for_copy(file, workshop)?;
                    self.set_apart(self.make_file(id, &folder, &name, &Source::read(&upload).await?).await?).await?
                }
            };
            workshop.learn(copy.delta());
        }

        let (now, revision) = (file.node(), revision_of(&ours.id, &overwrite.md5));
        if file.has_md5(&overwrite.md5) {
            return Ok(Some(now));
        }
        let written = RemoteFile {
            revision,
            size: ours.size.parse().map_err(|_| Fault::other("Google Drive lists a revision with no size"))?,
            modified: parse_time(ours.modified_time.as_deref()),
            hash: Some(overwrite.md5),
            tag: Some(ours.id.clone()),
        };
        // Someone has written since, and the mirror must not step back from that.
        let sequence = now.sequence.map(|version| version.saturating_sub(1));
        Ok(Some(Node { kind: NodeKind::File(written), sequence, ..now }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each revision is its id, then its hash, then `!` if it is pinned. We saw `Bb`, and wrote `n`.
    #[test]
    fn the_history_shows_what_was_covered() {
        let base = RemoteFile {
            revision: "B:b".into(),
            size: 1,
            modified: None,
            hash: Some("b".into()),
            tag: Some("B".into()),
        };
        let (id, parent, name) = Default::default();
        let seen = Node { id, parent, name, kind: NodeKind::File(base), created: None, sequence: None };
        for (case, history, wanted) in [
            ("no race", "Aa Bb Nn", Some("")),
            ("ours did not land", "An Bb Xx", None),
            ("saves before ours and after it", "Bb Xx Yy Nn Zz", Some("XY")),
            ("bytes that are kept anyway", "Bb Xx Yb Zx Nn", Some("X")),
            ("ours landed twice", "Bb Mn Xx Nn", Some("X")),
            ("the base was changed in place", "Aa Bx Nn", Some("B")),
            ("the base was purged", "Aa! Xx Nn", Some("X")),
        ] {
            let revision = |text: &str| Revision {
                id: text[..1].into(),
                md5_checksum: text[1..2].into(),
                keep_forever: text.ends_with('!'),
                ..Revision::default()
            };
            let history: Vec<Revision> = history.split(' ').map(revision).collect();
            let covered = Overwrite::new(&seen, "n").read_history(&history).map(|(_, covered)| covered);
            let ids = covered.map(|covered| covered.iter().map(|revision| &*revision.id).collect::<String>());
            assert_eq!(ids.as_deref(), wanted, "{case}");
        }
    }
}
