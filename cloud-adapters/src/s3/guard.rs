//! Makes one write or delete conditional, by the best means that the store has.
//!
//! The best is the store's own condition. Without it the key is checked first, which leaves a window. A bucket that
//! keeps versions closes that window afterwards: any version that fell into it is copied to a visible name.

use std::collections::BTreeSet;

use protocol::{Digest, Fault, Name, Revision};
use reqwest::Method;

use super::Store;
use super::failure::Failure;
use super::location::KEY_BYTES_MAX;
use super::objects::{Object, Written, decode_key, parse_object};
use super::probe::Abilities;
use super::request::{Answer, Header, Request, condition};

/// The newest versions come first, and a race adds only a few.
const VERSIONS_READ: usize = 100;

pub struct Version {
    pub key: String,
    pub id: String,
    pub is_latest: bool,
    /// `None` for a delete marker.
    pub object: Option<Object>,
}

pub struct Guard<'a> {
    pub store: &'a Store,
    pub abilities: &'a Abilities,
    pub key: &'a str,
    /// `None` if the key must be free.
    pub expected: Option<&'a Revision>,
}

impl Guard<'_> {
    /// `change` is given the condition to send, if the store honours it.
    pub async fn run<F>(&self, is_honoured: bool, change: impl FnOnce(Option<Header>) -> F) -> Result<Written, Fault>
    where
        F: Future<Output = Result<Written, Failure>>,
    {
        let condition = is_honoured.then(|| condition(self.expected));
        if is_honoured && !self.abilities.must_check_versions() {
            return Ok(change(condition).await?);
        }
        if !self.abilities.keeps_versions {
            self.check().await?;
            return Ok(change(None).await?);
        }
        let before = self.versions().await?;
        let current = before.iter().find(|version| version.is_latest).and_then(|version| version.object.as_ref());
        if !is_honoured && current.map(|object| &object.revision) != self.expected {
            return Err(Fault::lost_race());
        }
        // A change whose answer was lost may have buried a save just as well.
        let outcome = change(condition).await;
        let known = before.iter().map(|version| version.id.as_str()).collect();
        let rescued = self.rescue_buried(&known, outcome.as_ref().ok()).await;
        let written = outcome?;
        rescued.map_err(|fault| Fault::other(format!("a save may be left among the key's old versions: {fault}")))?;
        Ok(written)
    }

    pub async fn check(&self) -> Result<(), Fault> {
        let current = self.store.head(self.key).await?.map(|(object, _)| object.revision);
        if current.as_ref() == self.expected { Ok(()) } else { Err(Fault::lost_race()) }
    }

    async fn versions(&self) -> Result<Vec<Version>, Fault> {
        let mut versions = self.store.versions(self.key, VERSIONS_READ).await?;
        versions.retain(|version| version.key == self.key);
        Ok(versions)
    }

    async fn rescue_buried(&self, known: &BTreeSet<&str>, ours: Option<&Written>) -> Result<(), Fault> {
        let our_revision = ours.and_then(|written| written.revision.as_ref());
        let after = self.versions().await?;
        let mut new: Vec<_> = after.iter().filter(|version| !known.contains(version.id.as_str())).collect();
        // What was saved after our write was buried by its own author, not by us.
        let is_ours = |version: &&Version| ours.is_some_and(|written| written.version.as_ref() == Some(&version.id));
        if let Some(position) = new.iter().position(is_ours).filter(|_| our_revision.is_some())
            && !new[position].is_latest
        {
            new.drain(..position);
        }
        for version in new.into_iter().filter(|version| !version.is_latest) {
            let Some(object) = &version.object else { continue };
            if Some(&object.revision) != our_revision && Some(&object.revision) != self.expected {
                self.rescue(version).await?;
            }
        }
        Ok(())
    }

    /// The copy's name comes from the version's id, so it is free without a condition to make sure.
    async fn rescue(&self, version: &Version) -> Result<(), Fault> {
        let (folder, name) = self.key.split_at(self.key.rfind('/').map_or(0, |slash| slash + 1));
        let name = Name::new(name).map_err(|error| Fault::other(error.to_string()))?;
        let room = self.abilities.names.name_bytes_max.min(KEY_BYTES_MAX - folder.len());
        let name = name.with_note(&format!("rescued {:?}", Digest::of(version.id.as_bytes())), room);
        self.store.copy(&format!("{folder}{name}"), vec![self.store.copy_source(self.key, Some(&version.id))]).await?;
        tracing::warn!(key = ?self.key, "a save raced an incoming change, and was kept as a rescued copy");
        Ok(())
    }
}

impl Store {
    /// The first versions and delete markers of the keys that start with `prefix`, newest first for each key.
    pub(super) async fn versions(&self, prefix: &str, count: usize) -> Result<Vec<Version>, Fault> {
        let request =
            Request::new(Method::GET, "").answer(Answer::Document("ListVersionsResult")).query("versions", "");
        let first = request.query("encoding-type", "url").query("prefix", prefix).query("max-keys", count);
        let (mut versions, mut request) = (Vec::new(), first.clone());
        for _ in 0..count {
            let page = self.client.send(&request).await?.document;
            for entry in page.children.iter().filter(|entry| matches!(&*entry.name, "Version" | "DeleteMarker")) {
                let (key, id) = entry.get("Key").zip(entry.get("VersionId")).ok_or_else(Failure::garbled)?;
                versions.push(Version {
                    key: decode_key(&page, key),
                    id: id.to_owned(),
                    is_latest: entry.get("IsLatest") == Some("true"),
                    object: parse_object(&page, entry).filter(|_| entry.name == "Version"),
                });
            }
            if page.get("IsTruncated") != Some("true") || versions.len() >= count {
                return Ok(versions);
            }
            let marker = decode_key(&page, page.get("NextKeyMarker").ok_or_else(Failure::garbled)?);
            request = first.clone().query("key-marker", marker);
            if let Some(id) = page.get("NextVersionIdMarker").filter(|id| !id.is_empty()) {
                request = request.query("version-id-marker", id);
            }
        }
        Err(Failure::garbled().into())
    }
}
