//! What the first sync of a folder would do, worked out from one listing of it.

use std::collections::BTreeMap;

use protocol::{IgnoreRules, Open, RelPath, Scope};
use serde::Serialize;
use utoipa::ToSchema;

use crate::host::Storage;
use crate::refusal::Answer;

const EXAMPLES_MAX: usize = 8;

#[derive(Default, Serialize, ToSchema)]
pub struct Tally {
    pub files: usize,
    pub bytes: u64,
    pub examples: Vec<String>,
}

/// A first sync deletes nothing.
#[derive(Default, Serialize, ToSchema)]
pub struct Preview {
    /// The share's files that will be copied to the folder.
    pub incoming: Tally,
    /// The folder's other files. They join the share, unless they are a viewer's.
    pub outgoing: Tally,
    /// Files with the same name and size on both sides. Their contents are compared during the sync.
    pub alike: Tally,
    /// Files with the same name and another size. Both are kept, unless the folder's is an earlier version.
    pub differing: Tally,
    /// `None` if the cloud does not say.
    pub free_bytes: Option<u64>,
}

impl Tally {
    fn add(&mut self, path: &RelPath, size: u64) {
        self.files += 1;
        self.bytes += size;
        self.examples.extend((self.files <= EXAMPLES_MAX).then(|| path.to_string()));
    }
}

/// Writes nothing.
pub async fn preview(storage: &Storage, folder: &RelPath, shared: Vec<(RelPath, u64)>) -> Answer<Preview> {
    let adapter = storage.adapter(folder)?;
    adapter.open(Open::Inspect(None)).await?;
    let listing = adapter.list(&Scope::everything(), &IgnoreRules::default()).await?;
    let files = listing.items.into_iter().filter_map(|(path, item)| Some((path, item.file()?.size)));
    let (mut own, mut preview) = (files.collect::<BTreeMap<RelPath, u64>>(), Preview::default());
    for (path, size) in BTreeMap::from_iter(shared) {
        match own.remove(&path) {
            None => preview.incoming.add(&path, size),
            Some(own_size) if own_size == size => preview.alike.add(&path, size),
            Some(_) => preview.differing.add(&path, size),
        }
    }
    own.iter().for_each(|(path, size)| preview.outgoing.add(path, *size));
    if let Storage::Cloud(account) = storage {
        let quota = account.quota().await.ok().flatten();
        preview.free_bytes = quota.and_then(|quota| Some(quota.total?.saturating_sub(quota.used)));
    }
    Ok(preview)
}
