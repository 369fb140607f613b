//! Content and versions, served through links that need no token.

use jiff::Timestamp;
use serde_json::{Value, json};

use super::address::Address;
use super::drive::{Id, Special};
use super::refusal::Refusal;
use super::render::time;
use super::{Answer, Visit};
use crate::emulators::wire::Response;

const LINK_LIFE_S: u64 = 3600;

fn now_s() -> u64 {
    Timestamp::now().as_second().unsigned_abs()
}

impl Visit<'_> {
    /// What a link must carry to be honoured now.
    pub fn link_key(&self) -> u64 {
        self.state.drive.secret ^ self.switches.number("link_epoch").unwrap_or(0)
    }

    /// A link to one of the file's versions, or to the current one.
    pub fn download_link(&self, id: Id, version: Option<usize>) -> String {
        let number = version.unwrap_or(self.state.drive.items[id].versions.len());
        let (origin, by_version) = (&self.request.origin, u8::from(version.is_some()));
        format!("{origin}/download/{id}-{number}-{by_version}-{}-{}", now_s() + LINK_LIFE_S, self.link_key())
    }

    /// The numbers of the versions that can be read, newest first.
    fn version_numbers(&self, address: &Address) -> Result<(Id, Vec<usize>), Refusal> {
        let id = self.find(address)?;
        let newest = self.state.drive.items[id].versions.len();
        if newest == 0 {
            return Err(Refusal::invalid("Only a file has content"));
        }
        let oldest = if self.is("versions", "kept") { 1 } else { newest };
        Ok((id, (oldest..=newest).rev().collect()))
    }

    pub fn list_versions(&self, address: &Address) -> Answer {
        let (id, numbers) = self.version_numbers(address)?;
        let render = |number: usize| {
            let version = &self.state.drive.items[id].versions[number - 1];
            json!({"id": format!("{number}.0"), "size": version.bytes.len(), "lastModifiedDateTime": time(version.at)})
        };
        Ok(Response::json(200, &json!({"value": numbers.into_iter().map(render).collect::<Value>()})))
    }

    pub fn redirect_to_content(&self, address: &Address, version: Option<&str>) -> Answer {
        let (id, numbers) = self.version_numbers(address)?;
        let find = |name| numbers.iter().copied().find(|number| format!("{number}.0") == name);
        let version = version.map(|name| find(name).ok_or(Refusal::NOT_FOUND)).transpose()?;
        self.check_harmless(id)?;
        Ok(if self.is_unmodified(id) {
            Response::empty(304)
        } else {
            Response::redirect(&self.download_link(id, version))
        })
    }

    fn check_harmless(&self, id: Id) -> Result<(), Refusal> {
        match self.state.drive.items[id].special {
            Some(Special::Malware) => Err(Refusal::new(403, "malwareDetected", "The file is infected")),
            _ => Ok(()),
        }
    }

    pub fn download(&self, link: &str) -> Answer {
        let fields: Vec<u64> = link.split('-').map_while(|field| field.parse().ok()).collect();
        let &[id, number, by_version, expiry_s, key] = fields.as_slice() else { return Err(Refusal::NOT_FOUND) };
        if key != self.link_key() || expiry_s < now_s() {
            return Err(Refusal::new(401, "unauthenticated", "The link has expired"));
        }
        let item = self.state.drive.items.get(id as Id).filter(|item| !item.deleted).ok_or(Refusal::NOT_FOUND)?;
        self.check_harmless(id as Id)?;
        let version = match by_version == 1 || self.is("download_link", "pinned") {
            true => item.versions.get((number as usize).wrapping_sub(1)),
            false => item.versions.last(),
        };
        let mut bytes = version.ok_or(Refusal::NOT_FOUND)?.bytes.clone();
        if item.special == Some(Special::LivePhoto) {
            bytes.truncate(bytes.len() / 2);
        }
        Ok(match self.is("ranges", "honoured") {
            true => Response::download(self.request, &bytes),
            false => Response { body: bytes, ..Response::empty(200) }.with("content-type", "application/octet-stream"),
        })
    }
}
