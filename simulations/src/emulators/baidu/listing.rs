//! Listings and entries. A page is an offset into the tree as it is now, so a change between pages shifts them.

use serde_json::{Value, json};

use super::disk::Node;
use super::reply::Refusal;
use super::{Baidu, Fields};

const PAGE_ENTRIES_MAX: usize = 1000;
const IDS_PER_CALL_MAX: usize = 100;
const CATEGORY_OTHER: u8 = 6;

pub(super) fn obfuscate(md5: &str) -> String {
    let digits: Vec<u32> = md5.chars().filter_map(|digit| digit.to_digit(16)).collect();
    let disguise = |position: usize| {
        // Flipping this bit swaps neighbouring groups of eight.
        let digit = digits.get(position ^ 8)? ^ (position as u32 % 16);
        char::from_digit(if position == 9 { digit + 16 } else { digit }, 32)
    };
    (0..32).filter_map(disguise).collect()
}

fn describe(node: &Node, name_field: &str) -> Value {
    let mut entry = json!({
        "fs_id": node.id, "path": node.path, name_field: node.name(), "size": node.size(),
        "isdir": u8::from(node.content.is_none()), "category": CATEGORY_OTHER,
        "server_ctime": node.server_ctime, "server_mtime": node.server_mtime,
        "local_ctime": node.local_ctime, "local_mtime": node.local_mtime,
    });
    if let Some(content) = &node.content {
        entry["md5"] = json!(obfuscate(&content.listed_md5));
    }
    entry
}

fn sort(nodes: &mut [&Node], query: Fields) -> Result<(), Refusal> {
    match query.get("order").unwrap_or("name") {
        "name" => nodes.sort_by(|a, b| a.name().cmp(b.name())),
        "time" => nodes.sort_by_key(|node| node.server_mtime),
        "size" => nodes.sort_by_key(|node| node.size()),
        _ => return Err(Refusal::BadParameter),
    }
    if query.is_on("desc") {
        nodes.reverse();
    }
    Ok(())
}

fn page_limit(query: Fields) -> Result<usize, Refusal> {
    Ok(query.number("limit")?.unwrap_or(PAGE_ENTRIES_MAX).clamp(1, PAGE_ENTRIES_MAX))
}

impl Baidu {
    /// A short page is this call's only sign of the end, so the `page_size` switch must not shorten one.
    pub(super) fn list(&self, query: Fields) -> Result<Value, Refusal> {
        let (start, limit) = match query.number("start")? {
            Some(start) => (start, page_limit(query)?),
            None => (0, PAGE_ENTRIES_MAX),
        };
        let disk = self.disk.lock();
        let folder = disk.folder(self.reachable(query.get("dir").unwrap_or("/"))?).ok_or(Refusal::NotFound)?;
        let is_wanted = |node: &&Node| node.content.is_none() || !query.is_on("folder");
        let mut nodes: Vec<&Node> = disk.children(&folder).filter(is_wanted).collect();
        sort(&mut nodes, query)?;
        nodes.sort_by_key(|node| node.content.is_some());
        let entries = nodes.into_iter().skip(start).take(limit).map(|node| {
            let mut entry = describe(node, "server_filename");
            if node.content.is_none() && query.is_on("showempty") {
                entry["dir_empty"] = json!(u8::from(disk.below(&node.path).next().is_none()));
            }
            entry
        });
        Ok(json!({"list": entries.collect::<Value>(), "guid": 0}))
    }

    pub(super) fn list_all(&self, query: Fields) -> Result<Value, Refusal> {
        if self.is("listall", "refused") {
            return Err(Refusal::OutsideApp);
        }
        self.count_against("listall_calls_per_minute")?;
        let (start, limit) = (query.number("start")?.unwrap_or(0), self.setting.switches.page_size(page_limit(query)?));
        let disk = self.disk.lock();
        let folder = disk.folder(self.reachable(query.text("path")?)?).ok_or(Refusal::NoSuchTree)?;
        let mut nodes: Vec<&Node> =
            if query.is_on("recursion") { disk.below(&folder).collect() } else { disk.children(&folder).collect() };
        if self.is("time_filters", "applied") {
            let (created, modified) = (query.number("ctime")?.unwrap_or(0), query.number("mtime")?.unwrap_or(0));
            nodes.retain(|node| node.server_ctime > created && node.server_mtime > modified);
        }
        sort(&mut nodes, query)?;
        let page: Vec<Value> = nodes.iter().skip(start).take(limit).map(|n| describe(n, "server_filename")).collect();
        let cursor = start + page.len();
        Ok(json!({"list": page, "cursor": cursor, "has_more": u8::from(cursor < nodes.len())}))
    }

    /// An id that is unknown or out of the app's reach is left out.
    pub(super) fn file_metas(&self, query: Fields, origin: &str) -> Result<Value, Refusal> {
        let ids: Option<Vec<u64>> = query.list("fsids")?.iter().map(Value::as_u64).collect();
        let ids = ids.filter(|ids| (1..=IDS_PER_CALL_MAX).contains(&ids.len())).ok_or(Refusal::BadParameter)?;
        let disk = self.disk.lock();
        let found = disk.below("").filter(|node| ids.contains(&node.id) && self.reachable(&node.path).is_ok());
        let entries = found.map(|node| {
            let mut entry = describe(node, "filename");
            if let Some(content) = node.content.as_ref().filter(|_| query.is_on("dlink")) {
                entry["dlink"] = json!(self.issue_link(origin, &node.path, &content.bytes));
            }
            entry
        });
        Ok(json!({"list": entries.collect::<Value>(), "names": {}}))
    }
}
