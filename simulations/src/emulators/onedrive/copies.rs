//! Copies, which are accepted first and made later: just before the next request is served.

use std::collections::BTreeMap;

use serde_json::json;

use super::address::Address;
use super::drive::Id;
use super::items::OnConflict;
use super::refusal::Refusal;
use super::{Answer, CONFLICT_BEHAVIOR, Visit};
use crate::emulators::wire::Response;

#[derive(Default)]
pub struct Copies {
    queued: Option<Order>,
    /// Each job's outcome, and whether its monitor has been asked yet.
    finished: BTreeMap<String, (Result<Id, Refusal>, bool)>,
}

impl Copies {
    pub fn has(&self, job: &str) -> bool {
        self.finished.contains_key(job) || self.queued.as_ref().is_some_and(|order| order.job == job)
    }
}

struct Order {
    job: String,
    source: Id,
    parent: Id,
    name: String,
    on_conflict: OnConflict,
}

impl Visit<'_> {
    pub fn queue_copy(&mut self, address: &Address) -> Answer {
        let source = self.find(address)?;
        let (parent, name) = self.destination(source, &self.body()?)?;
        self.state.drive.check_place(parent, &name, Some(source), self.switches)?;
        let asked = self.request.param(CONFLICT_BEHAVIOR).filter(|_| !self.is_personal());
        let (job, on_conflict) = (format!("{:032x}", fastrand::u128(..)), OnConflict::parse(asked.unwrap_or("fail"))?);
        let monitor = format!("{}/monitor/{job}", self.request.origin);
        self.state.copies.queued = Some(Order { job, source, parent, name, on_conflict });
        Ok(Response::empty(202).with("location", &monitor))
    }

    pub fn run_queued_copy(&mut self) {
        if let Some(order) = self.state.copies.queued.take() {
            let outcome = self.copy(&order);
            self.state.copies.finished.insert(order.job, (outcome, false));
        }
    }

    fn copy(&mut self, order: &Order) -> Result<Id, Refusal> {
        let &Order { source, parent, ref name, on_conflict, .. } = order;
        if !self.state.drive.is_live(source) {
            return Err(Refusal::NOT_FOUND);
        }
        self.check_room(self.state.drive.size(source))?;
        let drive = &mut self.state.drive;
        drive.check_place(parent, name, Some(source), self.switches)?;
        match (drive.occupant(parent, name), on_conflict) {
            (None, _) | (_, OnConflict::Rename) => {}
            (Some(old), OnConflict::Replace) if old != source && drive.items[old].is_file() => drive.delete(old),
            _ => return Err(drive.name_taken(parent, name)),
        }
        let name = drive.free_name(parent, name);
        Ok(self.duplicate(source, parent, &name))
    }

    fn duplicate(&mut self, source: Id, parent: Id, name: &str) -> Id {
        let item = &self.state.drive.items[source];
        let (content, times, special) = (item.versions.last().cloned(), item.client_times, item.special);
        let children: Vec<Id> = item.children.values().copied().collect();
        let id = self.state.drive.add(parent, name, content);
        self.set_times(id, times.map(Some));
        self.state.drive.items[id].special = special;
        for child in children {
            self.duplicate(child, id, &self.state.drive.items[child].name.clone());
        }
        id
    }

    pub fn monitor_copy(&mut self, job: &str) -> Answer {
        let (outcome, asked) = self.state.copies.finished.get_mut(job).ok_or(Refusal::NOT_FOUND)?;
        if !std::mem::replace(asked, true) {
            return Ok(Response::json(202, &json!({"status": "inProgress", "percentageComplete": 50.0})));
        }
        let id = match *outcome {
            Ok(id) => self.item_id(id),
            Err(refusal) => {
                let error = json!({"code": refusal.code, "message": refusal.message});
                return Ok(Response::json(200, &json!({"status": "failed", "error": error})));
            }
        };
        let report = json!({"status": "completed", "percentageComplete": 100.0, "resourceId": id});
        let item = format!("{}/v1.0/drives/{}/items/{id}", self.request.origin, self.drive_id());
        Ok(match self.is("copy_done", "303") {
            true => Response::json(303, &report).with("location", &item),
            false => Response::json(200, &report),
        })
    }
}
