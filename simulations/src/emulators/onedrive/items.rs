//! Reading, listing, making, moving and deleting items, and the conditions on them.

use jiff::Timestamp;
use serde_json::{Value, json};

use super::address::Address;
use super::drive::{Id, ROOT, Special};
use super::refusal::Refusal;
use super::{Answer, CONFLICT_BEHAVIOR, Visit, names};
use crate::emulators::wire::Response;

/// What to do when a name is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnConflict {
    Fail,
    Replace,
    Rename,
}

impl OnConflict {
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        match text {
            "fail" => Ok(Self::Fail),
            "replace" => Ok(Self::Replace),
            "rename" => Ok(Self::Rename),
            _ => Err(Refusal::invalid("There is no such conflictBehavior")),
        }
    }
}

/// The times of creation and modification that a client gave.
pub type ClientTimes = [Option<Timestamp>; 2];

pub fn client_times(item: &Value) -> Result<ClientTimes, Refusal> {
    let parse = |field: &str| item["fileSystemInfo"][field].as_str().map(str::parse).transpose();
    match (parse("createdDateTime"), parse("lastModifiedDateTime")) {
        (Ok(created), Ok(modified)) => Ok([created, modified]),
        _ => Err(Refusal::invalid("A time is malformed")),
    }
}

impl Visit<'_> {
    pub fn has_tag(&self, id: Id, tag: &str) -> bool {
        tag == "*" || tag == self.e_tag(id) || self.c_tag(id).is_some_and(|own| own == tag)
    }

    pub fn mismatch(&self) -> Refusal {
        let (status, code) = match self.switches.choice("mismatch") {
            "409" => (409, "resourceModified"),
            "412" => (412, "resourceModified"),
            _ => (412, "notAllowed"),
        };
        Refusal::new(status, code, "The item has changed since that tag was read")
    }

    /// Whether the request may change the item, or with `None` make it.
    pub fn check_conditions(&mut self, id: Option<Id>) -> Result<(), Refusal> {
        let request = self.request;
        if let Some(tag) = request.header("if-match")
            && (!id.is_some_and(|id| self.has_tag(id, tag)) || self.strikes("false_mismatch_every"))
        {
            return Err(self.mismatch());
        }
        let Some(id) = id else { return Ok(()) };
        if request.header("if-none-match").is_some_and(|tag| self.has_tag(id, tag)) {
            return Err(Refusal::new(412, "resourceModified", "The item exists"));
        }
        self.check_unlocked(id)
    }

    pub fn check_unlocked(&self, top: Id) -> Result<(), Refusal> {
        let drive = &self.state.drive;
        let is_locked = |id: &Id| drive.items[*id].special == Some(Special::Locked);
        match self.switches.number("special_items").is_some() && drive.subtree(top).iter().any(is_locked) {
            true => Err(Refusal::new(423, "resourceLocked", "A file is open in another program")),
            false => Ok(()),
        }
    }

    pub fn maybe_deny_existence(&mut self, id: Id) -> Result<(), Refusal> {
        let name = &self.state.drive.items[id].name;
        let is_prone = names::is_office(name) || names::has_extension(name, &["html", "htm"]);
        if is_prone && self.strikes("false_not_found_every") { Err(Refusal::NOT_FOUND) } else { Ok(()) }
    }

    pub fn is_unmodified(&self, id: Id) -> bool {
        self.request.header("if-none-match").is_some_and(|tag| self.has_tag(id, tag))
    }

    pub fn set_times(&mut self, id: Id, times: ClientTimes) {
        for (own, given) in self.state.drive.items[id].client_times.iter_mut().zip(times) {
            *own = given.unwrap_or(*own);
        }
    }

    pub fn get(&self, address: &Address) -> Answer {
        let id = self.find(address)?;
        Ok(if self.is_unmodified(id) { Response::empty(304) } else { Response::json(200, &self.render(id)) })
    }

    /// Pages go by position, so a change between two of them makes the listing skip or repeat an item.
    pub fn list_children(&self, address: &Address) -> Answer {
        let (id, size) = (self.find(address)?, self.page_size()?);
        let skip = self.request.param("$skiptoken").map_or(Ok(0), str::parse::<usize>);
        let skip = skip.map_err(|_| Refusal::invalid("The $skiptoken is malformed"))?;
        let children = self.state.drive.items[id].children.values().copied();
        let mut rest = children.filter(|child| self.is_listed(*child)).skip(skip);
        let mut page = json!({});
        page["value"] = rest.by_ref().take(size).map(|child| self.render(child)).collect();
        if rest.next().is_some() {
            page["@odata.nextLink"] = self.link(id, "children", "$skiptoken", &(skip + size).to_string()).into();
        }
        Ok(Response::json(200, &page))
    }

    pub fn create_folder(&mut self, address: &Address) -> Answer {
        let (parent, body) = (self.find(address)?, self.body()?);
        let name = body["name"].as_str().filter(|_| body["folder"].is_object());
        let name = name.ok_or(Refusal::invalid("A name and a folder facet are needed"))?;
        let asked = body[CONFLICT_BEHAVIOR].as_str().or(self.request.param(CONFLICT_BEHAVIOR));
        let (on_conflict, times) = (OnConflict::parse(asked.unwrap_or("fail"))?, client_times(&body)?);
        let drive = &mut self.state.drive;
        drive.check_place(parent, name, None, self.switches)?;
        let id = match (drive.occupant(parent, name), on_conflict) {
            (None, _) | (_, OnConflict::Rename) => drive.add(parent, &drive.free_name(parent, name), None),
            (Some(id), OnConflict::Replace) if !drive.items[id].is_file() => {
                return Ok(Response::json(200, &self.render(id)));
            }
            _ => return Err(drive.name_taken(parent, name)),
        };
        self.set_times(id, times);
        Ok(Response::json(201, &self.render(id)))
    }

    /// The folder and name that a move or copy asks for, which default to the item's own.
    pub fn destination(&self, id: Id, body: &Value) -> Result<(Id, String), Refusal> {
        let (item, reference) = (&self.state.drive.items[id], &body["parentReference"]);
        let own_parent = item.parent.ok_or(Refusal::new(403, "accessDenied", "The root cannot be changed"))?;
        let drive = reference["driveId"].as_str().filter(|drive| !drive.is_empty());
        self.check_drive(drive).map_err(|_| Refusal::invalid("The destination is in another drive"))?;
        let parent = match reference["id"].as_str() {
            Some("root") => return Err(Refusal::invalid("The root must be given by its id")),
            Some(parent) => self.item_with_id(parent)?,
            None => own_parent,
        };
        Ok((parent, body["name"].as_str().unwrap_or(&item.name).into()))
    }

    pub fn update(&mut self, address: &Address) -> Answer {
        let (id, body) = (self.find(address)?, self.body()?);
        let (times, (parent, name)) = (client_times(&body)?, self.destination(id, &body)?);
        self.check_conditions(Some(id))?;
        self.state.drive.relocate(id, parent, &name, self.switches)?;
        self.set_times(id, times);
        if times != [None; 2] && !self.is_personal() {
            let versions = &mut self.state.drive.items[id].versions;
            versions.extend(versions.last().cloned());
        }
        Ok(Response::json(200, &self.render(id)))
    }

    pub fn delete(&mut self, address: &Address) -> Answer {
        let id = self.find(address)?;
        if id == ROOT {
            return Err(Refusal::new(403, "accessDenied", "The root cannot be deleted"));
        }
        self.maybe_deny_existence(id)?;
        self.check_conditions(Some(id))?;
        self.state.drive.delete(id);
        Ok(Response::empty(204))
    }
}
