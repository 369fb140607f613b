//! Which drive is meant, and which folder in it.

use protocol::{Fault, FaultKind};
use reqwest::Method;
use serde::Deserialize;

use super::OneDrive;
use super::failure::{drive_fault, fault};
use super::graph::{API, Graph, escape, item_in};
use super::item::DriveItem;
use crate::cloud::kit::{Account, FoundRoot, Request, Spot, Vendor};

const DRIVE_KEY: &str = "drive";
/// Set when the drive has lost data. It is part of the root's identity, so the root then counts as another one.
pub(super) const ROLLBACK_KEY: &str = "rollback";

#[derive(Deserialize)]
struct Drive {
    id: String,
}

/// A personal drive's id comes in either case, with or without a leading zero.
fn comparable(drive_id: &str) -> String {
    match drive_id.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        true => format!("{:0>16}", drive_id.to_ascii_lowercase()),
        false => drive_id.into(),
    }
}

pub(super) fn drive_request(account: &Account) -> Request {
    let route = account.option("drive_id").map_or("me/drive".into(), |id| format!("drives/{}", escape(id)));
    Request::new(Method::GET, format!("{API}/{route}"))
}

async fn make_path(graph: &Graph<'_>, path: &str) -> Result<DriveItem, Fault> {
    let mut folder = item_in(&graph.send(graph.top("")).await?)?;
    for name in path.split('/').skip(1) {
        let existing = graph.named(Method::GET, &folder.id, name, "");
        folder = match graph.find(existing.clone()).await? {
            Some(found) => found,
            None => match graph.send(graph.making_folder(&folder.id, name).repeatable()).await? {
                reply if reply.status == 409 => graph.find(existing).await?.ok_or_else(|| fault(&reply))?,
                reply => item_in(&reply)?,
            },
        };
        if !folder.is_folder() {
            break;
        }
    }
    Ok(folder)
}

impl OneDrive {
    async fn ask_for_drive(&self) -> Result<String, Fault> {
        let (account, notes) = (&self.workplace.account, &self.workplace.notes);
        let reply = account.send(&drive_request(account)).await?;
        let Drive { id } = if reply.is_success() { reply.json()? } else { return Err(drive_fault(&reply)) };
        if notes.get::<String>(DRIVE_KEY)?.as_ref() != Some(&id) {
            notes.put(DRIVE_KEY, &id).await?;
        }
        *self.drive_id.lock() = Some(id.clone());
        Ok(id)
    }

    pub(super) async fn graph(&self) -> Result<Graph<'_>, Fault> {
        let known = self.drive_id.lock().clone();
        let id = match known.map_or_else(|| self.workplace.notes.get(DRIVE_KEY), |id| Ok(Some(id)))? {
            Some(id) => self.drive_id.lock().insert(id).clone(),
            None => self.ask_for_drive().await?,
        };
        Ok(Graph::new(&self.workplace.account, &id))
    }

    pub(super) async fn locate_root(&self, create: bool) -> Result<Option<FoundRoot>, Fault> {
        let (drive_id, path) = (self.ask_for_drive().await?, &self.workplace.root_path);
        let graph = Graph::new(&self.workplace.account, &drive_id);
        let escaped = path.split('/').map(escape).collect::<Vec<_>>().join("/");
        let address = if path.is_empty() { escaped } else { format!(":{escaped}") };
        let folder = match graph.find(graph.top(&address)).await? {
            Some(found) => found,
            None if create => make_path(&graph, path).await?,
            None => return Ok(None),
        };
        if !folder.is_folder() {
            let message =
                format!("{path} is not a folder of this drive; for a shared one, set drive_id to its own drive");
            return if create { Err(Fault::new(FaultKind::Misconfigured, message)) } else { Ok(None) };
        }
        let rollback: Option<String> = self.workplace.notes.get(ROLLBACK_KEY)?;
        Ok(Some(FoundRoot {
            global_id: Some(format!("{} {}", comparable(&drive_id), folder.id)),
            spot: Spot { id: folder.id, path: path.clone() },
            account_id: comparable(&drive_id) + &rollback.unwrap_or_default(),
            capabilities: self.capabilities(),
        }))
    }
}
