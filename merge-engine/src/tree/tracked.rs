//! A map that remembers which keys were written, so that only those are stored again.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;

#[derive(Clone, Debug)]
pub struct Tracked<K, V> {
    rows: BTreeMap<K, V>,
    written: BTreeSet<K>,
}

impl<K: Ord + Clone, V> Tracked<K, V> {
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        self.written.insert(key.clone());
        self.rows.insert(key, value)
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let old = self.rows.remove(key)?;
        self.written.insert(key.clone());
        Some(old)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        let value = self.rows.get_mut(key)?;
        self.written.insert(key.clone());
        Some(value)
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&K, &V) -> bool) {
        self.written.extend(self.rows.extract_if(.., |key, value| !keep(key, value)).map(|(key, _)| key));
    }

    /// The keys inserted, changed or removed since the last call.
    pub fn take_written(&mut self) -> BTreeSet<K> {
        std::mem::take(&mut self.written)
    }
}

impl<K, V> Default for Tracked<K, V> {
    fn default() -> Self {
        Self { rows: BTreeMap::new(), written: BTreeSet::new() }
    }
}

/// Rows that are already stored.
impl<K: Ord, V> FromIterator<(K, V)> for Tracked<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(rows: I) -> Self {
        Self { rows: rows.into_iter().collect(), written: BTreeSet::new() }
    }
}

impl<K, V> Deref for Tracked<K, V> {
    type Target = BTreeMap<K, V>;

    fn deref(&self) -> &BTreeMap<K, V> {
        &self.rows
    }
}
