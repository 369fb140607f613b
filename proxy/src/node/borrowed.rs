//! Replicas as the control server lends them. Tokens and notes stay with the server, so another proxy can take over.

use std::path::{Component, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use cloud_adapters::cloud::{NoteKeeper, Notes};
use cloud_adapters::platform;
use cloud_adapters::s3::S3Bucket;
use cloud_adapters::{Adapter, Lent, TokenLender};
use parking_lot::Mutex;
use protocol::link::{Access, Call, Channel, Place, Reply};
use protocol::{Fault, FaultKind, ReplicaId, ShareId, SiteId};

use crate::{Gauges, Replicas};

pub(super) fn unexpected() -> Fault {
    Fault::other("the control server's answer does not fit the question")
}

/// The present session's connection, if there is one.
#[derive(Clone, Default)]
pub(super) struct Server(Arc<Mutex<Option<Channel>>>);

impl Server {
    pub fn set(&self, channel: Option<Channel>) {
        *self.0.lock() = channel;
    }
}

pub(super) struct Borrowed {
    pub share: ShareId,
    pub server: Server,
    pub gauges: Arc<Gauges>,
    pub mirrors: PathBuf,
    pub folders: Vec<PathBuf>,
}

impl Borrowed {
    fn allows(&self, folder: &std::path::Path) -> bool {
        let existing = folder.ancestors().find_map(|above| above.canonicalize().ok());
        let is_plain = folder.is_absolute() && folder.components().all(|step| step != Component::ParentDir);
        is_plain && existing.is_some_and(|real| self.folders.iter().any(|allowed| real.starts_with(allowed)))
    }
}

#[async_trait]
impl Replicas for Borrowed {
    async fn archive(&self) -> Result<Option<Arc<S3Bucket>>, Fault> {
        let channel = self.server.0.lock().clone().ok_or_else(crate::work::halted)?;
        let Reply::Archive(lent) = channel.call(&Call::Archive(self.share)).await? else { return Err(unexpected()) };
        lent.map(|bytes| Lent::from_bytes(&bytes)?.bucket(self.gauges.network(SiteId::named("history"))).map(Arc::new))
            .transpose()
    }

    async fn reach(&self, replica: ReplicaId, serves: bool) -> Result<Arc<dyn Adapter>, Fault> {
        let (share, channel) = (self.share, self.server.0.lock().clone().ok_or_else(crate::work::halted)?);
        let reply = channel.call(&Call::Access { share, replica, serves }).await?;
        let Reply::Access(Access { site, place, notes }) = reply else { return Err(unexpected()) };
        let network = self.gauges.network(site);
        match place {
            Place::Folder(path) if self.allows(&path) => Ok(platform::folder(path, replica, network)),
            Place::Folder(path) => Err(Fault::new(
                FaultKind::Misconfigured,
                format!("its proxy may not use {}; start that proxy with --allow-folder", path.display()),
            )),
            Place::Lent(bytes) => {
                let lent = Lent::from_bytes(&bytes)?;
                let loan =
                    Arc::new(Loan { share, replica, channel, forgotten: Arc::default(), in_order: Arc::default() });
                let notes = match serves {
                    true => Notes::kept_by(loan.clone(), notes, self.mirrors.join(replica.to_string())),
                    false => Notes::default(),
                };
                lent.adapter(loan, notes, network)
            }
        }
    }
}

/// It is tied to one session, so an adapter that outlives that can change no note.
#[derive(Clone)]
struct Loan {
    share: ShareId,
    replica: ReplicaId,
    channel: Channel,
    forgotten: Arc<Mutex<Vec<String>>>,
    in_order: Arc<tokio::sync::Mutex<()>>,
}

impl Loan {
    async fn note(&self, key: String, bytes: Option<Vec<u8>>) -> Result<(), Fault> {
        self.channel.call::<Reply>(&Call::Note { share: self.share, replica: self.replica, key, bytes }).await.map(drop)
    }

    /// Calls can overtake each other, and a late word to forget must not drop a newer note under the same key.
    async fn send_forgotten(&self) -> Result<(), Fault> {
        let _in_order = self.in_order.lock().await;
        let keys = std::mem::take(&mut *self.forgotten.lock());
        futures::future::try_join_all(keys.into_iter().map(|key| self.note(key, None))).await.map(drop)
    }
}

#[async_trait]
impl NoteKeeper for Loan {
    async fn keep(&self, key: &str, bytes: Vec<u8>) -> Result<(), Fault> {
        self.send_forgotten().await?;
        self.note(key.into(), Some(bytes)).await
    }

    fn forget(&self, key: &str) {
        self.forgotten.lock().push(key.into());
        let loan = self.clone();
        tokio::spawn(async move { loan.send_forgotten().await });
    }
}

#[async_trait]
impl TokenLender for Loan {
    async fn token(&self, refused: Option<String>) -> Result<String, Fault> {
        match self.channel.call(&Call::Token { share: self.share, replica: self.replica, refused }).await? {
            Reply::Token(token) => Ok(token),
            _ => Err(unexpected()),
        }
    }
}
