//! Finding the replica's root, and telling whether it is still the same folder.

use protocol::{Fault, FaultKind};

use super::Baidu;
use super::entry::{folded, split};
use super::errors::Code;
use crate::cloud::kit::Spot;

/// The id of a root whose parent the app may not list, such as the app's own folder.
const UNSEEN_ID: &str = "top";

impl Baidu {
    pub(super) async fn locate_root(&self, create: bool) -> Result<Option<Spot>, Fault> {
        let found = self.root_now().await?;
        if found.is_some() || !create {
            return Ok(found);
        }
        // Missing parents may or may not be made on the way, and those outside the app's reach cannot be.
        let mut missing = vec![self.root_path.as_str()];
        while let Some(path) = missing.last().copied() {
            match self.api.ensure_folder(path).await? {
                Err(code) if code.is_missing() && !split(path).0.is_empty() => missing.push(split(path).0),
                Err(code) => return Err(code.into()),
                Ok(()) => break,
            }
        }
        for path in missing.into_iter().rev().skip(1) {
            self.api.ensure_folder(path).await??;
        }
        self.root_now().await
    }

    async fn root_now(&self) -> Result<Option<Spot>, Fault> {
        let (above, name) = split(&self.root_path);
        let beside = match name {
            "" => None,
            _ => match self.api.try_list(above).await? {
                Err(code) if code.is_missing() => return Ok(None),
                Err(code) if code.is_out_of_bounds() || code == Code(-7) => None,
                listed => Some(listed?),
            },
        };
        let Some(beside) = beside else {
            let exists = self.api.list(&self.root_path).await?.is_some();
            return Ok(exists.then(|| Spot { id: UNSEEN_ID.into(), path: self.root_path.clone() }));
        };
        let mut found = beside.iter().find(|entry| entry.name() == name);
        if found.is_none() {
            found = beside.iter().find(|entry| folded(entry.name()) == folded(name));
            // Another spelling counts only if Baidu takes it for this one.
            if found.is_some() && self.api.list(&self.root_path).await?.is_none() {
                found = None;
            }
        }
        Ok(found
            .filter(|entry| entry.is_folder())
            .map(|entry| Spot { id: entry.fs_id.to_string(), path: entry.path.clone() }))
    }

    pub(super) async fn require_root(&self, root: &Spot) -> Result<(), Fault> {
        match self.root_now().await? {
            Some(found) if found == *root => Ok(()),
            Some(_) => {
                let message = format!("{} on Baidu Netdisk is not the folder that was synced before", root.path);
                Err(Fault::new(FaultKind::RootReplaced, message))
            }
            None => Err(missing(root)),
        }
    }
}

pub fn missing(root: &Spot) -> Fault {
    Fault::new(FaultKind::RootMissing, format!("there is no folder {} on Baidu Netdisk", root.path))
}
