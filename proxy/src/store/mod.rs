//! The chunk store: FastCDC chunks named by BLAKE3, compressed with zstd, in pack files.

pub(crate) mod content;
pub(crate) mod disk;
pub(crate) mod growing;
mod index;
pub(crate) mod memory_disk;
pub(crate) mod pack;
pub(crate) mod packs;
mod ranges;
mod reclaim;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use protocol::Fault;

use disk::Disk;
use packs::{Packs, Pin};

/// Runs the store's blocking work. The store is opened when first needed, so an idle pass or a dry run never touches it.
pub(crate) struct Store {
    disk: Arc<dyn Disk>,
    packs: Arc<Mutex<Option<Arc<Packs>>>>,
    caches_only: AtomicBool,
}

pub(crate) fn store_fault(error: io::Error) -> Fault {
    // Bad bytes from a peer are found while they are being stored, but are no failure of the store.
    if error.kind() == io::ErrorKind::InvalidData {
        return error.into();
    }
    let fault = Fault::from(error);
    Fault::new(fault.kind, format!("the store of content in the state folder failed: {fault}"))
}

impl Store {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, packs: Arc::default(), caches_only: false.into() }
    }

    /// With history in a bucket, whatever would go into history here goes into the cache.
    pub fn set_caches_only(&self, is_so: bool) {
        self.caches_only.store(is_so, Ordering::Relaxed);
    }

    pub fn caches_only(&self) -> bool {
        self.caches_only.load(Ordering::Relaxed)
    }

    pub fn is_open(&self) -> bool {
        self.packs.try_lock().is_none_or(|slot| slot.is_some())
    }

    pub fn close(&self) {
        self.packs.lock().take();
    }

    /// Runs work that takes the processor for long.
    pub async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Fault> {
        match self.disk.blocks() {
            true => tokio::task::spawn_blocking(work)
                .await
                .map_err(|error| Fault::other(format!("internal error: {error}"))),
            false => Ok(work()),
        }
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<Packs>) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Fault> {
        let (slot, disk, caches_only) = (self.packs.clone(), self.disk.clone(), self.caches_only());
        let opened_then_work = move || {
            let packs = match &mut *slot.lock() {
                Some(packs) => packs.clone(),
                empty => empty.insert(Arc::new(Packs::open(disk)?)).clone(),
            };
            packs.caches_only.store(caches_only, Ordering::Relaxed);
            work(&packs)
        };
        self.compute(opened_then_work).await?.map_err(store_fault)
    }

    pub async fn pin(&self) -> Result<Pin, Fault> {
        self.run(|packs| Ok(packs.pin())).await
    }

    pub async fn forget(&self, keys: Vec<pack::Key>) -> Result<(), Fault> {
        self.run(|packs| {
            keys.into_iter().for_each(|key| packs.forget(key));
            Ok(())
        })
        .await
    }

    pub async fn commit(&self) -> Result<(), Fault> {
        self.run(|packs| packs.commit()).await
    }
}
