//! Listings and the change feed, which are one mechanism: a cursor first walks the tree, then follows the journal.

use std::collections::BTreeMap;
use std::ops::Bound;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use super::account::{Account, Change};
use super::item::{Item, Nature};
use super::json::{Answer, Arguments, Failure, bad_call, refused};
use super::names::{fold, is_inside, split};
use super::view::View;

pub struct Cursor {
    /// The mark of the user. A long poll has no token to say who is asking.
    owner: u32,
    epoch: u64,
    root: String,
    folder: String,
    recursive: bool,
    with_deleted: bool,
    with_mounted: bool,
    with_documents: bool,
    limit: usize,
    /// How much of the journal has been given.
    position: usize,
    /// The last key given, while the tree is being walked.
    walked_to: Option<String>,
    owes_empty_page: bool,
}

fn epoch(account: &Account) -> u64 {
    account.switches().number("cursor_epoch").unwrap_or(0)
}

impl Cursor {
    fn new(view: &View, arguments: Arguments) -> Answer<Self> {
        let folder = match arguments.text("path")? {
            "" => view.root.clone(),
            "/" => return bad_call("path: the root is an empty string, not \"/\""),
            path => match view.find(path, "path")? {
                Item { file: None, path, .. } => path,
                _ => return Err(refused("path/not_folder")),
            },
        };
        Ok(Self {
            owner: view.account.user().mark,
            epoch: epoch(view.account),
            root: view.root.clone(),
            folder: fold(&folder),
            recursive: arguments.flag("recursive", false)?,
            with_deleted: arguments.flag("include_deleted", false)?,
            with_mounted: arguments.flag("include_mounted_folders", true)?,
            with_documents: arguments.flag("include_non_downloadable_files", true)?,
            limit: arguments.number("limit", 1, 2000, Some(500))?,
            position: view.account.journal.len(),
            walked_to: None,
            owes_empty_page: false,
        })
    }

    fn encode(&self) -> String {
        let flags = [self.recursive, self.with_deleted, self.with_mounted, self.with_documents, self.owes_empty_page];
        let fields =
            json!([self.owner, self.epoch, self.root, self.folder, flags, self.limit, self.position, self.walked_to]);
        BASE64_URL_SAFE_NO_PAD.encode(fields.to_string())
    }

    fn parse(text: &str) -> Option<Self> {
        let fields = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
        let (owner, epoch, root, folder, flags, limit, position, walked_to) = serde_json::from_slice(&fields).ok()?;
        let [recursive, with_deleted, with_mounted, with_documents, owes_empty_page]: [bool; 5] = flags;
        Some(Self {
            owner,
            epoch,
            root,
            folder,
            recursive,
            with_deleted,
            with_mounted,
            with_documents,
            limit,
            position,
            walked_to,
            owes_empty_page,
        })
    }

    pub fn owner(text: &str) -> Option<u32> {
        Self::parse(text).map(|cursor| cursor.owner)
    }

    pub fn decode(account: &Account, arguments: Arguments) -> Answer<Self> {
        match Self::parse(arguments.text("cursor")?).filter(|cursor| cursor.owner == account.user().mark) {
            Some(cursor) if cursor.epoch == epoch(account) && cursor.position <= account.journal.len() => Ok(cursor),
            Some(_) => Err(refused("reset")),
            None => bad_call("Invalid \"cursor\" parameter"),
        }
    }

    fn covers(&self, account: &Account, key: &str, item: Option<&Item>) -> bool {
        let is_in_reach = match (self.recursive, key == self.folder) {
            (true, true) => key != fold(&self.root) && account.is("lists_own_folder", "yes"),
            (true, false) => is_inside(key, &self.folder),
            (false, _) => split(key).0 == self.folder,
        };
        let is_document = item.and_then(|item| item.file.as_ref()).is_some_and(|file| file.nature == Nature::Paper);
        is_in_reach
            && (self.with_documents || !is_document)
            && (self.with_mounted || account.share_above(key).is_none())
    }

    fn changes<'a>(&'a self, account: &'a Account) -> impl Iterator<Item = (usize, &'a Change)> {
        let collapses = account.is("feed_edits", "collapsed");
        // A file replaces all that was at its path, so it makes a delete needless. A folder does not.
        let is_superseded = move |place: usize, change: &Change| {
            let newest = account.newest.get(&change.key).filter(|newest| collapses && **newest > place);
            let is_file = |newest: &usize| account.journal[*newest].item.as_ref().is_some_and(|it| it.file.is_some());
            newest.is_some_and(|newest| change.item.is_some() || is_file(newest))
        };
        account.journal.iter().enumerate().skip(self.position).filter(move |(place, change)| {
            self.covers(account, &change.key, change.item.as_ref()) && !is_superseded(*place, change)
        })
    }

    fn has_lost_its_folder(&self, account: &Account) -> bool {
        !self.folder.is_empty() && account.items.get(&self.folder).is_none_or(|item| item.file.is_some())
    }

    pub fn has_news(&self, account: &Account) -> bool {
        self.walked_to.is_some() || self.has_lost_its_folder(account) || self.changes(account).next().is_some()
    }

    /// The entries, and whether there are more.
    fn walk(&mut self, view: &View, after: &str, size: usize) -> (Vec<Value>, bool) {
        let (account, rest) = (&*view.account, (Bound::Excluded(after), Bound::Unbounded));
        let live = account.items.range::<str, _>(rest).filter(|(key, item)| self.covers(account, key, Some(item)));
        let mut page: BTreeMap<_, _> = live.take(size + 1).map(|(key, item)| (key, view.describe(item))).collect();
        if self.with_deleted {
            let dead = account.graves.range::<str, _>(rest).filter(|(key, _)| self.covers(account, key, None));
            page.extend(dead.take(size + 1).map(|(key, grave)| (key, view.describe_deleted(&grave.path))));
        }
        let has_more = page.len() > size;
        self.walked_to = page.keys().nth(size - 1).filter(|_| has_more).map(|key| key.to_string());
        (page.into_values().take(size).collect(), has_more)
    }

    fn follow(&mut self, view: &View, size: usize) -> (Vec<Value>, bool) {
        let mut changes = self.changes(view.account);
        let describe = |(_, change): (usize, &Change)| match &change.item {
            Some(item) => view.describe(item),
            None => view.describe_deleted(&change.path),
        };
        let entries = changes.by_ref().take(size).map(describe).collect();
        let next = changes.next().map(|(place, _)| place);
        drop(changes);
        self.position = next.unwrap_or(view.account.journal.len());
        (entries, next.is_some())
    }

    fn page(mut self, view: &View) -> Value {
        if std::mem::take(&mut self.owes_empty_page) {
            return json!({"entries": [], "cursor": self.encode(), "has_more": true});
        }
        let size = view.account.switches().page_size(self.limit.min(2000));
        let (entries, has_more) = match self.walked_to.take() {
            Some(after) => self.walk(view, &after, size),
            None => self.follow(view, size),
        };
        self.owes_empty_page = !entries.is_empty() && view.account.is("empty_pages", "yes");
        json!({"entries": entries, "cursor": self.encode(), "has_more": has_more || self.owes_empty_page})
    }
}

pub fn list_folder(view: &View, arguments: Arguments) -> Answer {
    let cursor = Cursor { walked_to: Some(String::new()), ..Cursor::new(view, arguments)? };
    let most = view.account.switches().number("recursive_listing_max").filter(|_| cursor.recursive);
    if most.is_some_and(|most| view.account.inside(&cursor.folder).count() as u64 > most) {
        return Err(Failure::Internal);
    }
    Ok(cursor.page(view))
}

pub fn latest_cursor(view: &View, arguments: Arguments) -> Answer {
    Ok(json!({"cursor": Cursor::new(view, arguments)?.encode()}))
}

pub fn continue_listing(view: &mut View, arguments: Arguments) -> Answer {
    let cursor = Cursor::decode(view.account, arguments)?;
    if cursor.root != view.root || view.account.strikes("reset_cursor_every") {
        return Err(refused("reset"));
    }
    if cursor.has_lost_its_folder(view.account) {
        return Err(refused("path/not_found"));
    }
    Ok(cursor.page(view))
}
