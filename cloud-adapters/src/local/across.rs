//! Moves between volumes, as a copy and then a conditional removal. A crash leaves each file in one place or in both.

use bytes::Bytes;
use protocol::{Action, Expect, Fault, FaultKind, Held, IntentId, Item, Name, RelPath};

use super::folder::Folder;
use super::inspect::open_file;
use super::{Disk, batch, raced};
use crate::disk::content::content_of;
use crate::disk::feed::Feed;
use crate::disk::midway;
use crate::{Body, Change};

pub struct Mover<'a> {
    pub disk: &'a Disk,
    pub feed: &'a Feed,
    pub intent: IntentId,
}

impl Mover<'_> {
    fn apply(&self, action: Action) -> Result<Option<Item>, Fault> {
        let change = Change { intent: self.intent, action, body: Body::Whole(Bytes::new()) };
        batch::apply(self.disk, &[change], self.feed)?.remove(0)
    }

    pub fn move_file(&self, from: &RelPath, to: &RelPath, held: &Held) -> Result<Option<Item>, Fault> {
        let (path, source) = (to.clone(), from.clone());
        let copy = self.apply(Action::Link { path, expect: Expect::Absent, source, held: held.clone() })?;
        let Err(fault) = self.apply(Action::RemoveFile { path: from.clone(), held: held.clone() }) else {
            return Ok(copy);
        };
        if let Some(Item::File(copy)) = copy
            && !fault.kind.may_have_landed()
        {
            let held = Held { revision: copy.revision, content: held.content };
            self.apply(Action::RemoveFile { path: to.clone(), held }).map_err(midway)?;
        }
        Err(fault)
    }

    pub fn move_folder(&self, from: &Folder, to: &RelPath) -> Result<Option<Item>, Fault> {
        check_copyable(from)?;
        let made = self.apply(Action::MakeFolder { path: to.clone() })?;
        self.move_contents(from, to).map_err(midway)?;
        Ok(made)
    }

    fn move_contents(&self, from: &Folder, to: &RelPath) -> Result<(), Fault> {
        for name in from.names().map_err(raced)?.iter().flat_map(|name| Name::new(name)) {
            let (place, target) = (from.at(name.as_str()), to.join(&name));
            if place.stat().map_err(raced)?.is_folder() {
                self.apply(Action::MakeFolder { path: target.clone() })?;
                self.move_contents(&from.child(name.as_str()).map_err(raced)?, &target)?;
            } else {
                let (file, stat) = open_file(&place)?;
                let held = Held { revision: stat.revision(), content: content_of(&file, stat.size)? };
                self.move_file(&from.path.join(&name), &target, &held)?;
            }
        }
        self.apply(Action::RemoveFolder { path: from.path.clone() }).map(drop)
    }
}

fn check_copyable(folder: &Folder) -> Result<(), Fault> {
    let refusal = || {
        let message = "it has to move to another disk but holds a link, a mount or an odd name; move it by hand";
        Fault::new(FaultKind::Refused, message)
    };
    if folder.volume.top == folder.path || folder.path.check_limits().is_err() {
        return Err(refusal());
    }
    for (name, _) in folder.entries().map_err(raced)? {
        let name = name.to_str().map_err(|_| refusal())?;
        match folder.at(name).stat().map_err(raced)? {
            stat if stat.is_folder() => check_copyable(&folder.child(name).map_err(raced)?)?,
            stat if stat.is_file() => {}
            _ => return Err(refusal()),
        }
    }
    Ok(())
}
