//! A prefix in an S3 bucket as a replica.
//!
//! A store is trusted only with the conditions that it was seen to honour when it was opened. A file's revision is its
//! ETag, and a folder is an empty object whose key ends in a slash, or is implied by the keys below it.

mod change;
mod client;
mod credentials;
mod download;
mod failure;
mod folders;
mod guard;
mod keys;
mod lending;
mod location;
mod lookup;
mod member;
mod metadata;
mod objects;
mod plain;
mod probe;
mod profile;
mod request;
mod settings;
mod sign;
mod upload;
mod xml;

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use protocol::{Fault, FaultKind, IgnoreRules, IntentId, Item, Listing, Open, RelPath, Revision, Root, RootId, Scope};

use crate::{Adapter, Change, Download, HintSink, Watch};
use client::Client;
pub(crate) use lending::LentBucket;
pub use location::S3Location;
use lookup::Found;
use probe::Abilities;
pub use settings::S3Settings;

/// How many requests one call keeps under way.
const CONCURRENCY: usize = 16;

pub struct S3Bucket(Arc<Store>);

struct Store {
    client: Client,
    /// Starts every key. It is empty, or ends in a slash.
    prefix: String,
    id: RootId,
    opened: Mutex<Option<Opened>>,
}

#[derive(Clone)]
struct Opened {
    mode: Open,
    abilities: Arc<Abilities>,
}

impl S3Bucket {
    /// Sends nothing until it is opened.
    pub fn new(location: S3Location, settings: S3Settings) -> Result<S3Bucket, String> {
        let authorities = settings.read_authorities()?;
        Self::trusting(location, settings, authorities)
    }

    /// Equal for buckets in the same place on the network.
    pub fn site(&self) -> String {
        let settings = &self.0.client.settings;
        settings.site(&settings.region)
    }

    fn trusting(location: S3Location, settings: S3Settings, authorities: Option<Vec<u8>>) -> Result<S3Bucket, String> {
        location.check()?;
        let service = settings.service_name();
        Ok(S3Bucket(Arc::new(Store {
            id: RootId::from_parts(&[service.as_bytes(), location.bucket.as_bytes(), location.prefix.as_bytes()]),
            prefix: if location.prefix.is_empty() { String::new() } else { format!("{}/", location.prefix) },
            client: Client::new(location.bucket, settings, authorities)?,
            opened: Mutex::default(),
        })))
    }
}

#[cfg(feature = "test-rig")]
impl S3Bucket {
    /// One signed request with no condition, as another client would send it. `key` is from the bucket's top, and
    /// `subresource` is a query with no value, such as `versioning`, or is empty. Gives the answer's body.
    pub async fn send_plainly(
        &self,
        method: &str,
        key: &str,
        subresource: &'static str,
        body: &[u8],
    ) -> Result<Vec<u8>, String> {
        let method = method.parse().map_err(|_| format!("{method} is not a method"))?;
        let mut request = request::Request::new(method, key).answer(request::Answer::Stream);
        request.query.extend((!subresource.is_empty()).then_some((subresource, String::new())));
        request.payload = (!body.is_empty()).then(|| request::Payload::of(body.to_vec().into()));
        let reply = self.0.client.send(&request).await.map_err(|failure| failure.fault.message)?;
        let body = reply.stream.ok_or("there is no body")?.bytes().await;
        body.map(Vec::from).map_err(|error| error.to_string())
    }
}

impl Store {
    fn opened(&self) -> Result<Opened, Fault> {
        self.opened.lock().clone().ok_or_else(crate::not_opened)
    }

    /// A whole bucket has no folder marker of its own, so it may be empty.
    fn check_emptiness(&self, mode: Open, is_empty: bool) -> Result<(), Fault> {
        if is_empty && !self.prefix.is_empty() && mode != Open::Inspect(None) {
            let message = "nothing at all is left under the prefix, not even its folder marker";
            return Err(Fault::new(FaultKind::RootMissing, message));
        }
        Ok(())
    }

    /// Absence means nothing until this has passed.
    async fn check_root(&self) -> Result<(), Fault> {
        self.check_emptiness(self.opened()?.mode, self.first_keys(&self.prefix, 1).await?.is_empty())
    }

    async fn find(&self, path: &RelPath) -> Result<Found, Fault> {
        Ok(self.find_all(std::slice::from_ref(path)).await?.remove(path).unwrap_or(Found::Nothing))
    }
}

#[async_trait]
impl Adapter for S3Bucket {
    async fn open(&self, mode: Open) -> Result<Root, Fault> {
        let store = &self.0;
        if matches!(mode, Open::Known(id) | Open::Inspect(Some(id)) if id != store.id) {
            let message =
                "the bucket is on another server than the one that joined; check the endpoint and the profile";
            return Err(Fault::new(FaultKind::RootReplaced, message));
        }
        let first = store.greet().await?;
        match mode {
            Open::Join => store.mark_root(first.as_deref()).await.map_err(probe::explain_refusal)?,
            _ => store.check_emptiness(mode, first.is_none())?,
        }
        let abilities = Arc::new(match mode {
            Open::Inspect(_) => Abilities::assumed(),
            Open::Join | Open::Known(_) => store.probe().await?,
        });
        let capabilities = abilities.capabilities();
        *store.opened.lock() = Some(Opened { mode, abilities });
        // By now the store has corrected a region that was set wrongly.
        let site = store.client.settings.site(&store.client.region());
        // Outside AWS, a bucket's name may be each tenant's own.
        let keys = store.client.credentials.keys().await.ok().filter(|_| store.client.settings.endpoint.is_some());
        let tenant = keys.as_ref().map_or("", |keys| &keys.access_key_id);
        let folder = RootId::from_parts(&[&site, tenant, &store.client.bucket, &store.prefix].map(str::as_bytes));
        Ok(Root { id: store.id, capabilities, folder: Some(folder) })
    }

    async fn list(&self, scope: &Scope, rules: &IgnoreRules) -> Result<Listing, Fault> {
        let store = &self.0;
        let mode = store.opened()?.mode;
        let objects = if scope.is_everything() {
            let objects = store.all_keys(&store.prefix).await?;
            store.check_emptiness(mode, objects.is_empty())?;
            objects
        } else {
            let objects = store.gather(scope).await?;
            if objects.is_empty() {
                store.check_root().await?;
            }
            objects
        };
        Ok(keys::listing(&store.prefix, &objects, scope, rules))
    }

    async fn stat(&self, path: &RelPath) -> Result<Option<Item>, Fault> {
        self.0.opened()?;
        match self.0.find(path).await? {
            Found::Folder => Ok(Some(Item::Folder { key: None })),
            Found::File(object) => Ok(Some(keys::file_item(object.revision, object.size))),
            Found::Nothing => {
                self.0.check_root().await?;
                Ok(path.is_root().then_some(Item::Folder { key: None }))
            }
        }
    }

    async fn read(&self, path: &RelPath, revision: &Revision, range: Option<Range<u64>>) -> Result<Download, Fault> {
        let store = &self.0;
        store.opened()?;
        let mut key = store.key(path);
        if keys::unmarked(path).is_some()
            && let Found::File(object) = store.find(path).await?
        {
            key = object.key;
        }
        let download = download::start(store.clone(), key, revision.clone(), range).await;
        if download.as_ref().is_err_and(|fault| fault.kind == FaultKind::LostRace) {
            store.check_root().await?;
        }
        download
    }

    async fn apply(&self, changes: Vec<Change>) -> Vec<Result<Option<Item>, Fault>> {
        change::apply(&self.0, &changes).await.unwrap_or_else(|fault| vec![Err(fault); changes.len()])
    }

    /// A bucket keeps no record of intents. A write in doubt is recognised by its content instead.
    async fn settle(&self, _in_doubt: &[IntentId], _open_from: IntentId) -> Result<Vec<IntentId>, Fault> {
        self.0.check_root().await?;
        Ok(Vec::new())
    }

    async fn discard_scratch_root(&self) -> Result<(), Fault> {
        let root = self.0.folder_key(&RelPath::ROOT);
        crate::check_is_scratch(root.trim_end_matches('/'))?;
        let left = self.0.all_keys(&root).await?.into_iter().map(|object| object.key).rev();
        // Some stores keep a folder of their own for the probe's keys, which no listing shows.
        for key in left.chain([format!("{root}{}/", protocol::MARKER_FOLDER), root.clone()]) {
            self.0.delete(&key, None).await.map_err(|failure| failure.fault)?;
        }
        Ok(())
    }

    async fn watch(&self, _sink: HintSink) -> Result<Watch, Fault> {
        Err(Fault::other("a bucket does not announce its changes"))
    }
}
