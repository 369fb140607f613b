//! Conditional changes to a tree in memory. What its capabilities deny is refused.

use bytes::Bytes;
use protocol::{Action, Expect, Fault, FaultKind, RelPath};

use super::tree::{Node, Tree, refused};

/// Gives the action's path as the replica spells it.
pub fn make(tree: &mut Tree, action: &Action, bytes: Bytes) -> Result<RelPath, Fault> {
    match action {
        Action::Link { .. } if !tree.capabilities.hard_links => Err(refused("this replica has no hard links")),
        Action::Retouch { .. } if !tree.capabilities.retouches => Err(refused("this replica cannot set attributes")),
        Action::MoveFolder { .. } if !tree.capabilities.moves_folders => {
            Err(refused("this replica cannot move folders"))
        }
        Action::MakeFolder { path } => tree.free_place(path).inspect(|path| tree.create_folder(path)),
        Action::Write { path, expect, content, attributes } => {
            tree.check_size(content.size)?;
            expected(tree, path, expect).inspect(|path| tree.create_file(path, bytes, *attributes))
        }
        Action::Link { path, expect, source, held } => {
            let id = tree.file_at(source, &held.revision)?;
            expected(tree, path, expect).inspect(|path| tree.attach(path, Node::File(id)))
        }
        Action::Retouch { path, held, attributes } => {
            let id = tree.file_at(path, &held.revision)?;
            let file = tree.file(id);
            tree.rewrite(id, file.bytes.clone(), attributes.or(file.attributes));
            Ok(path.clone())
        }
        Action::MoveFile { from, path, held } => {
            tree.file_at(from, &held.revision)?;
            tree.rename(from, path)
        }
        Action::MoveFolder { from, path, key } => match tree.at(from) {
            Some(node @ Node::Folder(_)) if key.is_none() || *key == tree.item(node).key() => tree.rename(from, path),
            _ => Err(Fault::lost_race()),
        },
        Action::RemoveFile { path, held } => {
            tree.file_at(path, &held.revision)?;
            tree.remove(path);
            Ok(path.clone())
        }
        Action::RemoveFolder { path } => {
            let Some(Node::Folder(_)) = tree.at(path) else { return Err(Fault::lost_race()) };
            if tree.within(path).nth(1).is_some() {
                return Err(Fault::new(FaultKind::NotEmpty, "the folder still holds something"));
            }
            tree.remove(path);
            Ok(path.clone())
        }
    }
}

fn expected(tree: &Tree, path: &RelPath, expect: &Expect) -> Result<RelPath, Fault> {
    match expect {
        Expect::Absent => tree.free_place(path),
        Expect::File(held) => tree.file_at(path, &held.revision).map(|_| path.clone()),
    }
}
