//! Changes on condition that an item is as it was seen.
//!
//! Graph also refuses tags that are current, and calls items missing that are there. So a refusal is followed by a look
//! at the item, and if that is unchanged, by another try with a fresh tag. The condition is never dropped.

use bytes::Bytes;
use protocol::{Fault, FaultKind, Name};
use reqwest::Method;

use super::failure::{fault, has_code};
use super::graph::item_in;
use super::item::DriveItem;
use super::jobs::Worker;
use super::name_rules;
use crate::cloud::kit::{Delta, Node, Reply, Request};
use crate::random_token;

pub(super) const ATTEMPTS_MAX: usize = 5;
const GUARDS_UPLOADS_KEY: &str = "guards-uploads";

fn doubts_the_item(reply: &Reply) -> bool {
    matches!(reply.status, 404 | 412) || reply.status == 409 && !has_code(reply, "nameAlreadyExists")
}

pub(super) fn keeps_refusing() -> Fault {
    Fault::new(FaultKind::Busy, "OneDrive keeps refusing to change it, though it has not changed")
}

impl Worker<'_> {
    /// Gives the answer, which may be a refusal for another reason, or `None` if the item is unchanged and yet every
    /// try was refused. If it has changed, moved or gone, that is a lost race.
    pub async fn guarded(&self, seen: &Node, request: Request) -> Result<Option<Reply>, Fault> {
        let mut tag = seen.file().and_then(|file| file.tag.clone());
        for attempt in 0..ATTEMPTS_MAX {
            if let Some(tag) = &tag {
                let reply = self.graph.send(request.clone().header("if-match", tag)).await?;
                if !doubts_the_item(&reply) {
                    return Ok(Some(reply));
                }
            }
            let DriveItem { e_tag, c_tag, .. } = self.unchanged(seen).await?;
            // The content's tag is steadier, but blind to a move, so it is the second choice.
            tag = c_tag.filter(|_| attempt % 2 == 1 && !seen.is_folder()).or(e_tag);
        }
        Ok(None)
    }

    async fn unchanged(&self, seen: &Node) -> Result<DriveItem, Fault> {
        match self.graph.get(&seen.id).await? {
            Some(item) if item.is_still(seen) => return Ok(item),
            Some(item) if item.is_file() => self.workshop.learn(Delta::Put(item.node()?)),
            _ => {}
        }
        Err(Fault::lost_race())
    }

    pub async fn move_unchanged(&self, seen: &Node, into: &str, name: &str) -> Result<Node, Fault> {
        match self.guarded(seen, self.graph.moving(&seen.id, into, name)).await? {
            Some(reply) => self.named_item(&reply, into, name).await?.node(),
            None if self.graph.get(into).await?.is_none() => Err(Fault::lost_race()),
            None => Err(keeps_refusing()),
        }
    }

    /// The item in the answer to a call that gives a name. OneDrive holds more names to be equal than any rule says,
    /// and such a clash is no race: trying again would never help.
    pub async fn named_item(&self, reply: &Reply, folder: &str, name: &str) -> Result<DriveItem, Fault> {
        if reply.status == 409 && has_code(reply, "similarRelationshipNameAlreadyExists") {
            let rules = name_rules();
            let fold = |name: &str| Name::new(name).ok().map(|name| rules.fold(&name));
            let (wanted, children) = (fold(name), self.graph.children(folder).await?);
            if !children.iter().any(|child| child.name.as_deref().and_then(fold) == wanted) {
                let message = "OneDrive takes its name for that of something else in the folder; rename one of them";
                return Err(Fault::new(FaultKind::Refused, message));
            }
        }
        item_in(reply)
    }

    /// The reference does not promise that an upload obeys `If-Match`, so each drive is tried once, on a file of ours.
    pub async fn guards_uploads(&self) -> Result<bool, Fault> {
        let find_out = || async {
            if let Some(known) = self.notes.get(GUARDS_UPLOADS_KEY)? {
                return Ok(known);
            }
            let (holding, name) = (self.workshop.holding().await?, format!("{}.probe", random_token()?));
            let verdict = self.try_stale_upload(&holding.id, &name).await;
            // If this fails, a few bytes stay behind where no listing shows them.
            self.graph.delete_ours(self.graph.named(Method::DELETE, &holding.id, &name, "")).await.ok();
            let verdict = verdict?;
            self.notes.put(GUARDS_UPLOADS_KEY, &verdict).await.map(|()| verdict)
        };
        self.drive.guards_uploads.get_or_try_init(find_out).await.copied()
    }

    async fn try_stale_upload(&self, holding: &str, name: &str) -> Result<bool, Fault> {
        let first = item_in(&self.graph.send(self.graph.creating(holding, name, Bytes::from("1"))).await?)?;
        item_in(&self.graph.send(self.graph.replacing(&first.id, Bytes::from("22"))).await?)?;
        let Some(stale) = first.e_tag else { return Ok(false) };
        match self.graph.send(self.graph.replacing(&first.id, Bytes::from("333")).header("if-match", stale)).await? {
            reply if reply.is_success() => Ok(false),
            reply if matches!(reply.status, 409 | 412) => Ok(true),
            reply => Err(fault(&reply)),
        }
    }
}
