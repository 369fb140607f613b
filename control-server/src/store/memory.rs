//! Control state that lasts only as long as the process.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::Mutex;

use super::{Rows, Store, StoreError, Table, Write};

type ById = BTreeMap<Vec<u8>, Vec<u8>>;

/// Clones share their rows, so a simulated restart can find what was committed before it.
#[derive(Clone, Debug, Default)]
pub struct MemoryStore(Arc<Mutex<BTreeMap<Table, ById>>>);

#[async_trait]
impl Store for MemoryStore {
    async fn read(&mut self, table: Table) -> Result<Rows, StoreError> {
        Ok(self.0.lock().await.get(&table).cloned().unwrap_or_default().into_iter().collect())
    }

    async fn commit(&mut self, writes: Vec<Write>) -> Result<(), StoreError> {
        let mut tables = self.0.lock().await;
        for Write { table, id, record } in writes {
            let rows = tables.entry(table).or_default();
            match record {
                Some(record) => rows.insert(id, record),
                None => rows.remove(&id),
            };
        }
        Ok(())
    }
}
