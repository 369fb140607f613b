//! The change feed. A round's entries are fixed at its first page; what changes meanwhile comes in the next round.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::address::Address;
use super::drive::{Id, ROOT};
use super::refusal::Refusal;
use super::render::omit;
use super::{Answer, Visit};
use crate::emulators::wire::Response;

const ROUNDS_KEPT_MAX: usize = 64;

/// The latest rounds that take several pages, by number.
pub type Rounds = BTreeMap<u64, Round>;

pub struct Round {
    entries: Vec<Value>,
    /// The drive's clock when the entries were gathered.
    until: u64,
}

impl Visit<'_> {
    /// What a token must carry to be honoured now.
    fn feed_key(&self) -> u64 {
        self.state.drive.secret ^ self.switches.number("feed_epoch").unwrap_or(0)
    }

    pub fn delta(&mut self, address: &Address) -> Answer {
        let (top, size) = (self.find(address)?, self.page_size()?);
        if top != ROOT && !self.is_personal() {
            return Err(Refusal::invalid("Delta is served for the root only"));
        }
        let token = address.token.as_deref().or(self.request.param("token")).unwrap_or_default();
        let fields: Result<Vec<u64>, _> = token.split('_').map(str::parse).collect();
        let entries = match (token, fields.as_deref()) {
            ("", _) => self.gather(top, None),
            ("latest", _) => Vec::new(),
            (_, Ok(&[key, since])) if key == self.feed_key() => self.gather(top, Some(since)),
            (_, Ok(&[key, number, skip])) if key == self.feed_key() && self.state.rounds.contains_key(&number) => {
                return Ok(self.page(top, number, &self.state.rounds[&number], skip as usize, size));
            }
            (_, Ok(_)) => {
                let refusal = Refusal::new(410, self.switches.choice("resync_code"), "The token has expired");
                return Ok(refusal.response(self.switches).with("location", &self.link(top, "delta", "token", "")));
            }
            (_, Err(_)) => return Err(Refusal::invalid("The token is malformed")),
        };
        let round = Round { entries, until: self.state.drive.clock };
        let number = self.state.rounds.last_key_value().map_or(0, |(last, _)| last + 1);
        let page = self.page(top, number, &round, 0, size);
        if round.entries.len() > size {
            self.state.rounds.insert(number, round);
        }
        if self.state.rounds.len() > ROUNDS_KEPT_MAX {
            self.state.rounds.pop_first();
        }
        Ok(page)
    }

    fn page(&self, top: Id, number: u64, round: &Round, skip: usize, size: usize) -> Response {
        let (key, end) = (self.feed_key(), skip.saturating_add(size));
        let (field, token) = match end < round.entries.len() {
            true => ("@odata.nextLink", format!("{key}_{number}_{end}")),
            false => ("@odata.deltaLink", format!("{key}_{}", round.until)),
        };
        let mut page = json!({field: self.link(top, "delta", "token", &token)});
        page["value"] = round.entries.iter().skip(skip).take(size).map(|entry| self.select(entry.clone())).collect();
        Response::json(200, &page)
    }

    /// What is in the folder, or what has changed in it since a time.
    fn gather(&mut self, top: Id, since: Option<u64>) -> Vec<Value> {
        let mut ids = match since {
            Some(since) => self.changed_since(top, since),
            None => self.state.drive.subtree(top),
        };
        ids.retain(|id| self.is_listed(*id));
        ids.sort_by_cached_key(|id| self.state.drive.lineage(*id).count());
        if self.is("feed_order", "children_first") {
            ids.reverse();
        }
        let mut entries = Vec::new();
        if self.is("feed_order", "repeated") {
            let files = ids.iter().filter(|id| self.state.drive.items[**id].is_file());
            entries.extend(files.map(|id| self.stale_entry(*id)));
        }
        entries.extend(ids.into_iter().map(|id| self.entry(top, id)));
        entries
    }

    fn changed_since(&mut self, top: Id, since: u64) -> Vec<Id> {
        let each_item = self.is("tombstones", "each_item");
        let with_parents = self.request.header("deltaexcludeparent").is_none() && !self.prefers("deltaExcludeParent");
        let mut ids = BTreeSet::new();
        for id in 0..self.state.drive.items.len() {
            let (drive, item) = (&self.state.drive, &self.state.drive.items[id]);
            let was_ever_inside = || item.former_parents.iter().chain([&id]).any(|id| drive.is_within(*id, top));
            // One that was moved and then deleted with its new parent still has to leave its old place.
            let is_implied = item.went_with_parent && !each_item && item.former_parents.is_empty();
            if item.changed <= since || is_implied || !was_ever_inside() {
                continue;
            }
            if item.deleted && self.strikes("drop_tombstone_every") {
                continue;
            }
            ids.insert(id);
            let drive = &self.state.drive;
            if with_parents {
                ids.extend(drive.lineage(id).filter(|above| drive.is_live(*above) && drive.is_within(*above, top)));
            }
        }
        ids.into_iter().collect()
    }

    fn live_entry(&self, id: Id) -> Value {
        let mut entry = self.render_whole(id);
        omit(&mut entry["parentReference"], &["path"]);
        omit(&mut entry, &["@microsoft.graph.downloadUrl"]);
        if !self.is_personal() {
            omit(&mut entry, &["cTag"]);
        }
        if entry.get("folder").is_some() && self.is("feed_child_count", "zero") {
            entry["folder"]["childCount"] = 0.into();
        }
        entry
    }

    /// The file as it might have been before its last change.
    fn stale_entry(&self, id: Id) -> Value {
        let mut entry = self.live_entry(id);
        entry["name"] = format!("earlier name {id}").into();
        entry["eTag"] = "\"earlier\"".into();
        entry
    }

    fn entry(&self, top: Id, id: Id) -> Value {
        let mut entry = self.live_entry(id);
        if !self.state.drive.is_live(id) || !self.state.drive.is_within(id, top) {
            omit(&mut entry, &["cTag", if self.is_personal() { "size" } else { "name" }]);
            entry["deleted"] = json!({"state": "deleted"});
        }
        entry
    }
}
