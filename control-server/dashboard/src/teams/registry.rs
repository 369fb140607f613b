//! The directory in memory, and its rows in the store.

use control_server::{Store, StoreError, Table, Write, read_rows};
use merge_engine::tree::Tracked;
use parking_lot::{RwLock, RwLockReadGuard};
use serde::de::DeserializeOwned;
use tokio::sync::{Mutex, watch};

use super::Directory;
use crate::refusal::Answer;

pub struct Registry {
    directory: RwLock<Directory>,
    store: Mutex<Box<dyn Store>>,
    /// After a failed commit, memory is ahead of the store, and nothing more may be changed.
    failure: watch::Sender<Option<StoreError>>,
}

async fn load<K, V>(store: &mut dyn Store, table: Table) -> Result<Tracked<K, V>, StoreError>
where
    K: Ord + DeserializeOwned,
    V: DeserializeOwned,
{
    Ok(read_rows(store, table).await?.into_iter().collect())
}

impl Directory {
    fn take_writes(&mut self) -> Vec<Write> {
        [
            Write::of_changes(Table::People, &mut self.people),
            Write::of_changes(Table::Accounts, &mut self.accounts),
            Write::of_changes(Table::Teams, &mut self.teams),
            Write::of_changes(Table::TeamShares, &mut self.shares),
            Write::of_changes(Table::Invitations, &mut self.invitations),
            Write::of_changes(Table::Passes, &mut self.passes),
            Write::of_changes(Table::Audit, &mut self.audit),
            Write::of_changes(Table::Setup, &mut self.setup),
        ]
        .concat()
    }
}

impl Registry {
    pub async fn open(mut store: Box<dyn Store>) -> Result<Self, StoreError> {
        let rows = &mut *store;
        let directory = Directory {
            people: load(rows, Table::People).await?,
            accounts: load(rows, Table::Accounts).await?,
            teams: load(rows, Table::Teams).await?,
            shares: load(rows, Table::TeamShares).await?,
            invitations: load(rows, Table::Invitations).await?,
            passes: load(rows, Table::Passes).await?,
            audit: load(rows, Table::Audit).await?,
            setup: load(rows, Table::Setup).await?,
            now: crate::now(),
        };
        Ok(Self { directory: directory.into(), store: store.into(), failure: watch::Sender::new(None) })
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Directory> {
        self.directory.read()
    }

    /// Returns once what `change` did is stored.
    pub async fn change<T>(&self, change: impl FnOnce(&mut Directory) -> Answer<T>) -> Answer<T> {
        let mut store = self.store.lock().await;
        self.failure.borrow().clone().map_or(Ok(()), Err)?;
        let (outcome, writes) = {
            let mut directory = self.directory.write();
            directory.now = crate::now();
            (change(&mut directory), directory.take_writes())
        };
        if !writes.is_empty() {
            store.commit(writes).await.inspect_err(|error| drop(self.failure.send_replace(Some(error.clone()))))?;
        }
        outcome
    }

    /// Returns when something could not be stored.
    pub async fn failed(&self) -> String {
        let mut watched = self.failure.subscribe();
        let failure = watched.wait_for(Option::is_some).await.ok().and_then(|failure| failure.clone());
        failure.map(|error| error.to_string()).unwrap_or_default()
    }
}
