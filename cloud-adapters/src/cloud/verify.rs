//! Downloads that end without an error only if every byte was of the revision asked for.

use std::ops::Range;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use protocol::{Content, Fault, FaultKind};

use super::copies::COPY_BYTES_MIN;
use super::replica::Shared;
use super::vendor::{Delta, Fetched, Found, Workshop};
use crate::ByteStream;

struct Checking {
    shared: Arc<Shared>,
    file: Found,
    fetched: Fetched,
    bytes_left: u64,
    /// For a whole file that is large enough to be worth copying on the server later.
    hasher: Option<Box<blake3::Hasher>>,
}

impl Shared {
    /// Asks the cloud itself whether a file is still at the revision that the mirror has.
    pub(super) async fn confirm(&self, file: &Found) -> Result<(), Fault> {
        let now = self.vendor.look_up(&file.spot, &self.mirror).await?;
        let revision = |node: &super::mirror::Node| node.file().map(|file| file.revision.clone());
        if now.as_ref().and_then(revision) == revision(&file.node) {
            return Ok(());
        }
        self.learn(now.map_or_else(|| Delta::Gone(file.node.id.clone()), Delta::Put));
        Err(Fault::lost_race())
    }

    pub(super) async fn download(self: &Arc<Self>, file: Found, range: Range<u64>) -> Result<ByteStream, Fault> {
        if range.is_empty() {
            return self.confirm(&file).await.map(|()| futures::stream::empty().boxed());
        }
        let fetched = match self.vendor.download(&file, range.clone()).await {
            // A feed that lags would otherwise leave the mirror wrong, and the race lost again and again.
            Err(fault) if fault.kind == FaultKind::LostRace => return self.confirm(&file).await.and(Err(fault)),
            fetched => fetched?,
        };
        let is_whole = file.node.file().is_some_and(|file| range == (0..file.size));
        let hasher = (is_whole && range.end >= COPY_BYTES_MIN).then(Box::default);
        let checking = Checking { shared: self.clone(), file, fetched, bytes_left: range.end - range.start, hasher };
        Ok(futures::stream::try_unfold(checking, Checking::next).boxed())
    }
}

impl Checking {
    async fn next(mut self) -> Result<Option<(bytes::Bytes, Self)>, Fault> {
        let sound = match self.fetched.bytes.try_next().await? {
            Some(bytes) if bytes.len() as u64 <= self.bytes_left => {
                self.bytes_left -= bytes.len() as u64;
                self.fetched.checksum.iter_mut().for_each(|checksum| checksum.update(&bytes));
                self.hasher.as_mut().map(|hasher| hasher.update(&bytes));
                return Ok(Some((bytes, self)));
            }
            Some(_) => false,
            None => self.bytes_left == 0 && self.fetched.checksum.take().is_none_or(|checksum| checksum.matches()),
        };
        if !sound || self.fetched.look_again {
            self.shared.confirm(&self.file).await?;
        }
        if let Some(hasher) = self.hasher.filter(|_| sound) {
            let content = Content { digest: hasher.finalize().into(), size: hasher.count() };
            self.shared.remember_holder(content, &self.file.node).await;
        }
        if sound { Ok(None) } else { Err(Fault::other("the cloud sent other bytes than it lists for this file")) }
    }
}
