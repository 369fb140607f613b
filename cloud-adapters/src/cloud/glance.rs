//! Finding one path without a mirror, for a process that only inspects and may want no more than part of one file.

use protocol::{Fault, RelPath};

use super::mirror::Mirror;
use super::refresh::root_id;
use super::replica::Shared;
use super::vendor::Found;

impl Shared {
    /// What the cloud has at a path now. The root itself is not a node, and gives `None`.
    pub(super) async fn look_at(&self, path: &RelPath) -> Result<Option<Found>, Fault> {
        let progress = self.progress.lock().await;
        let Some(root) = progress.root.as_ref().filter(|_| !self.may_write() && !progress.has_listed()) else {
            drop(progress);
            self.refresh(&vec![path.clone()].into()).await?;
            return Ok(self.mirror.lock().found(path));
        };
        self.check_root(root_id(root)).await?;
        let (mut way, mut folder) = (Mirror::new(root.spot.clone(), []), root.spot.clone());
        for name in path.names() {
            let named = self.vendor.children_named(&folder, name.as_str()).await?;
            named.into_iter().for_each(|node| way.put(node));
            // A twin or an odd name is shown under a name that the cloud does not know.
            if way.child_named(&folder.id, &name).is_none() {
                self.vendor.children(&folder).await?.into_iter().for_each(|node| way.put(node));
            }
            match way.child_named(&folder.id, &name).filter(|node| node.is_folder()) {
                Some(inner) => folder = folder.child(inner),
                None => break,
            }
        }
        let found = way.found(path);
        // Further ranges of the same file then need no lookup.
        *self.mirror.lock() = way;
        Ok(found)
    }
}
