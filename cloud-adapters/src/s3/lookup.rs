//! Finds what lies at given paths in few requests, however large the rest of the bucket is.

use std::collections::{BTreeMap, BTreeSet};

use futures::stream::{self, StreamExt, TryStreamExt};
use protocol::{Fault, RelPath, Scope};

use super::location::KEY_BYTES_MAX;
use super::objects::{Extent, Object};
use super::{CONCURRENCY, Store, keys};

/// One page of a listing is taken to cost as much as this many small requests.
const REQUESTS_PER_PAGE: usize = 24;

/// What a listing would show at a path.
#[derive(Clone)]
pub enum Found {
    Nothing,
    Folder,
    File(Object),
}

/// What the bucket has under one name. It can have both.
#[derive(Default)]
struct Named {
    file: Option<Object>,
    /// Keys below the name: all of them, or at least one if there are any.
    below: Vec<Object>,
}

/// Runs requests side by side, and stops at the first that fails.
pub async fn all<T>(calls: Vec<impl Future<Output = Result<T, Fault>>>) -> Result<Vec<T>, Fault> {
    stream::iter(calls).buffer_unordered(CONCURRENCY).try_collect().await
}

fn common_start<'a>(keys: impl Iterator<Item = &'a String>) -> &'a str {
    let shared = |a: &'a str, b: &'a str| {
        &a[..a.floor_char_boundary(a.bytes().zip(b.bytes()).take_while(|(a, b)| a == b).count())]
    };
    keys.map(String::as_str).reduce(shared).unwrap_or_default()
}

impl Store {
    pub(super) async fn find_all(&self, paths: &[RelPath]) -> Result<BTreeMap<RelPath, Found>, Fault> {
        let named = self.look_up(paths, false).await?;
        let at = |path: &RelPath| named.get(&self.key(path)).map(|named| (named.file.clone(), !named.below.is_empty()));
        let found = |path: &RelPath| match (at(path), keys::unmarked(path).and_then(|plain| at(&plain))) {
            (Some((_, true)), _) => Found::Folder,
            (Some((Some(object), false)), _) | (_, Some((Some(object), true))) => Found::File(object),
            _ => Found::Nothing,
        };
        Ok(paths.iter().map(|path| (path.clone(), found(path))).collect())
    }

    /// Every key that decides what a listing of the scope shows, and maybe others.
    pub(super) async fn gather(&self, scope: &Scope) -> Result<Vec<Object>, Fault> {
        let paths = scope.paths();
        // Paths in many folders are often cheaper to get with all that lies between them.
        if paths.len() >= REQUESTS_PER_PAGE {
            let keys = self.keys_deciding(paths);
            let extent = Extent { pages_max: paths.len() / REQUESTS_PER_PAGE, ..Extent::ALL };
            let pages = self.pages(common_start(keys.iter()), extent).await?;
            if pages.is_complete {
                return Ok(pages.objects);
            }
        }
        let named = self.look_up(paths, true).await?;
        Ok(named.into_values().flat_map(|named| named.file.into_iter().chain(named.below)).collect())
    }

    fn keys_deciding(&self, paths: &[RelPath]) -> BTreeSet<String> {
        let paths = paths.iter().filter(|path| !path.is_root());
        let keys = paths.flat_map(|path| keys::unmarked(path).into_iter().chain([path.clone()]));
        keys.map(|path| self.key(&path)).filter(|key| key.len() <= KEY_BYTES_MAX).collect()
    }

    async fn look_up(&self, paths: &[RelPath], wants_all_below: bool) -> Result<BTreeMap<String, Named>, Fault> {
        let keys = self.keys_deciding(paths);
        let mut by_folder = BTreeMap::<&str, Vec<&String>>::new();
        for key in &keys {
            by_folder.entry(key.rsplit_once('/').map_or("", |(folder, _)| folder)).or_default().push(key);
        }
        let glances = all(by_folder.values().map(|siblings| self.glance(siblings)).collect()).await?;
        let completions = glances.into_iter().flatten().map(|(key, seen)| self.complete(key, seen, wants_all_below));
        Ok(all(completions.collect()).await?.into_iter().collect())
    }

    /// Lists one level of a folder, if that is cheaper than asking for each key. Gives for each its object, and whether
    /// it seems to be a folder.
    async fn glance<'a>(&self, keys: &[&'a String]) -> Result<Vec<(&'a String, Option<Glimpse>)>, Fault> {
        let extent = Extent { pages_max: keys.len() / REQUESTS_PER_PAGE + 1, ..Extent::ONE_LEVEL };
        let pages = self.pages(common_start(keys.iter().copied()), extent).await?;
        let objects: BTreeMap<_, _> = pages.objects.iter().map(|object| (&object.key, object)).collect();
        let prefixes: BTreeSet<_> = pages.prefixes.iter().collect();
        let glimpse = |key: &String| {
            let marker = format!("{key}/");
            let file = objects.get(key).map(|&object| object.clone());
            Glimpse { file, may_be_folder: prefixes.contains(&marker) || objects.contains_key(&marker) }
        };
        Ok(keys.iter().map(|&key| (key, pages.is_complete.then(|| glimpse(key)))).collect())
    }

    async fn complete(
        &self,
        key: &str,
        seen: Option<Glimpse>,
        wants_all_below: bool,
    ) -> Result<(String, Named), Fault> {
        let Glimpse { file, may_be_folder } = match seen {
            Some(glimpse) => glimpse,
            None => Glimpse { file: self.head(key).await?.map(|(object, _)| object), may_be_folder: true },
        };
        let below = match (may_be_folder && key.len() < KEY_BYTES_MAX, wants_all_below) {
            (false, _) => Vec::new(),
            (true, true) => self.all_keys(&format!("{key}/")).await?,
            (true, false) => self.first_keys(&format!("{key}/"), 1).await?,
        };
        Ok((key.to_owned(), Named { file, below }))
    }
}

struct Glimpse {
    file: Option<Object>,
    may_be_folder: bool,
}
