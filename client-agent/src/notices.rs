//! `--notify-only`: telling the server what has changed in a folder that a cloud's own client syncs (CoCloud 3.1).

use std::collections::BTreeSet;
use std::sync::Arc;

use cloud_adapters::{Adapter, Watch};
use futures::TryStreamExt;
use parking_lot::Mutex;
use protocol::link::{Call, Channel, Notice, Reply, Sight};
use protocol::{Digest, Fault, FileItem, IgnoreRules, Item, NameRules, Open, RelPath, Scope};
use proxy::RulesFile;
use tokio::sync::Notify;

use crate::folder::Folder;

const DIGESTED_BYTES_MAX: u64 = 64 << 20;
/// Fifty of the longest paths still fit in one call.
const NOTICES_IN_A_CALL: usize = 50;
/// More changes than this, as after a long time offline, become one notice about everything.
const PATHS_MAX: usize = 1000;

pub(crate) struct Notifier {
    folder: Folder,
    rules: RulesFile,
    chosen: Vec<RelPath>,
    changed: Arc<(Mutex<BTreeSet<RelPath>>, Notify)>,
    _watch: Mutex<Watch>,
}

impl Notifier {
    pub async fn start(folder: Folder, chosen: &[RelPath]) -> Result<Self, Fault> {
        let changed = Arc::<(Mutex<BTreeSet<RelPath>>, Notify)>::default();
        let noted = changed.clone();
        folder.open(Open::Inspect(None)).await?;
        let watch = folder.watch(Arc::new(move |paths| {
            let mut changed = noted.0.lock();
            changed.extend(paths);
            if changed.len() > PATHS_MAX {
                *changed = [RelPath::ROOT].into();
            }
            noted.1.notify_one();
        }));
        let watch = watch.await?.into();
        let notifier = Self { folder, rules: RulesFile::default(), chosen: chosen.into(), changed, _watch: watch };
        notifier.folder.list(&Scope::everything(), &notifier.rules().await?).await?;
        Ok(notifier)
    }

    async fn rules(&self) -> Result<IgnoreRules, Fault> {
        Ok(self.rules.current(&self.folder, &NameRules::ANYTHING, &Scope::everything()).await?.within(&self.chosen))
    }

    async fn digest(&self, path: &RelPath, file: &FileItem) -> Result<Digest, Fault> {
        let (mut bytes, mut hasher) =
            (self.folder.read(path, &file.revision, None).await?.bytes, blake3::Hasher::new());
        while let Some(piece) = bytes.try_next().await? {
            hasher.update(&piece);
        }
        Ok(hasher.finalize().into())
    }

    /// With the digest, the server can tell when the cloud has these very bytes, and that its own write needs no look.
    async fn notice(&self, path: RelPath, item: &Item) -> Notice {
        let sight = match item {
            Item::Folder { .. } => Sight::Folder,
            Item::File(file) if file.size > DIGESTED_BYTES_MAX => Sight::File { size: file.size, digest: None },
            Item::File(file) => Sight::File { size: file.size, digest: self.digest(&path, file).await.ok() },
        };
        Notice { path, sight }
    }

    async fn notices(&self, paths: BTreeSet<RelPath>) -> Vec<Notice> {
        let anything = vec![Notice { path: RelPath::ROOT, sight: Sight::Folder }];
        let Ok(rules) = self.rules().await else { return anything };
        // The watch went by the rules of the last listing.
        let scope = Scope::from(Vec::from_iter(paths.into_iter().filter(|path| !rules.ignores_either(path))));
        let listing = if scope.is_everything() { None } else { self.folder.list(&scope, &rules).await.ok() };
        let Some(listing) = listing.filter(|listing| listing.items.len() <= PATHS_MAX) else {
            return anything;
        };
        let gone = scope.paths().iter().filter(|path| listing.items.iter().all(|(listed, _)| listed != *path));
        let mut notices: Vec<Notice> = gone.map(|path| Notice { path: path.clone(), sight: Sight::Gone }).collect();
        for (path, item) in &listing.items {
            notices.push(self.notice(path.clone(), item).await);
        }
        notices
    }

    /// A notice that is lost costs only the wait for a poll.
    pub async fn tell(&self, channel: &Channel) -> std::convert::Infallible {
        loop {
            let paths = std::mem::take(&mut *self.changed.0.lock());
            if paths.is_empty() {
                self.changed.1.notified().await;
                continue;
            }
            for notices in self.notices(paths).await.chunks(NOTICES_IN_A_CALL) {
                let _ = channel.call::<Reply>(&Call::Notices(notices.to_vec())).await;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use cloud_adapters::{Network, platform};
    use protocol::{IGNORE_FILE, ReplicaId};

    use super::*;

    #[tokio::test]
    async fn nothing_is_told_of_what_the_folders_own_rules_ignore() {
        let root = tempfile::tempdir().unwrap();
        let disk = platform::folder(root.path().into(), ReplicaId([1; 16]), Network::default());
        let notifier = Notifier::start(Folder::new(disk), &[]).await.unwrap();
        for (name, text) in [(IGNORE_FILE, "*.key\n"), ("own.key", "secret"), ("paper", "text")] {
            fs::write(root.path().join(name), text).unwrap();
        }
        let paths = ["gone.key", "own.key", "paper"].map(|path| RelPath::new(path).unwrap());
        let notices = notifier.notices(paths.into()).await;
        assert_eq!(Vec::from_iter(notices.iter().map(|notice| notice.path.as_str())), ["paper"]);
    }
}
