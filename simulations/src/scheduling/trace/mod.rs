//! File updates in the order of time, and the places that they can come from.

mod generated;
mod git;
mod history;
mod numbers;
mod reading;
mod records;
mod writing;

use std::collections::HashMap;
use std::fmt::Write;

pub use generated::Shape;

const COLUMNS: [&str; 6] = ["time_s", "user", "op", "path", "size_bytes", "share"];
const UPDATES_MAX: usize = 10_000_000;
const FILE_BYTES_MAX: u64 = 1_000_000_000_000;
/// A run takes time for each block that it moves.
const TOTAL_BYTES_MAX: u64 = 100 * FILE_BYTES_MAX;
/// Admits seconds since 1970, but not milliseconds.
const TIME_MAX: f64 = 5e9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Create,
    Modify,
    Delete,
    Move,
}

impl Op {
    const ALL: [Op; 4] = [Op::Create, Op::Modify, Op::Delete, Op::Move];

    fn name(self) -> &'static str {
        ["create", "modify", "delete", "move"][self as usize]
    }

    pub(super) fn has_content(self) -> bool {
        matches!(self, Op::Create | Op::Modify)
    }
}

/// One update as it is written down.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Row<'a> {
    pub time: f64,
    pub user: &'a str,
    pub op: Op,
    pub path: &'a str,
    pub bytes: u64,
    /// Empty in a trace of one share.
    pub share: &'a str,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Update {
    pub time: f64,
    pub bytes: u64,
    pub user: u32,
    pub share: u32,
    /// The same for one path in one share.
    pub file: u32,
    pub op: Op,
}

/// It has at least one update, and the first is at time 0.
#[derive(Debug, PartialEq)]
pub struct Trace {
    pub(super) updates: Vec<Update>,
    pub(super) users: Vec<Box<str>>,
    pub(super) shares: Vec<Box<str>>,
    /// Each is its share's number, a slash and its path.
    pub(super) files: Vec<Box<str>>,
}

impl Trace {
    pub fn rows(&self) -> impl ExactSizeIterator<Item = Row<'_>> {
        self.updates.iter().map(|update| Row {
            time: update.time,
            user: &self.users[update.user as usize],
            op: update.op,
            path: self.files[update.file as usize].split_once('/').map_or("", |(_, path)| path),
            bytes: update.bytes,
            share: &self.shares[update.share as usize],
        })
    }

    pub fn bytes(&self) -> u64 {
        self.updates.iter().map(|update| update.bytes).sum()
    }
}

/// Numbers names in the order in which they first appear.
#[derive(Default)]
struct Names(HashMap<Box<str>, u32>);

impl Names {
    fn number(&mut self, name: &str) -> u32 {
        let next = self.0.len() as u32;
        self.0.get(name).copied().unwrap_or_else(|| *self.0.entry(name.into()).or_insert(next))
    }

    fn into_list(self) -> Vec<Box<str>> {
        let mut list = vec![Box::default(); self.0.len()];
        self.0.into_iter().for_each(|(name, number)| list[number as usize] = name);
        list
    }
}

/// Holds every source of traces to the same limits.
#[derive(Default)]
pub struct TraceBuilder {
    updates: Vec<Update>,
    users: Names,
    shares: Names,
    files: Names,
    total_bytes: u64,
    key: String,
}

impl TraceBuilder {
    pub fn add(&mut self, row: Row<'_>) -> Result<(), String> {
        let bytes = if row.op.has_content() { row.bytes } else { 0 };
        if !(0.0..=TIME_MAX).contains(&row.time) {
            return Err(format!("time_s is {}, and has to be seconds from 0 to {TIME_MAX}", row.time));
        }
        if bytes > FILE_BYTES_MAX {
            return Err("size_bytes is more than the limit of 1 TB".into());
        }
        if self.total_bytes + bytes > TOTAL_BYTES_MAX {
            return Err("the sizes add up to more than the limit of 100 TB".into());
        }
        if self.updates.len() == UPDATES_MAX {
            return Err(format!("a trace has {UPDATES_MAX} updates at most"));
        }
        self.total_bytes += bytes;
        let (user, share) = (self.users.number(row.user), self.shares.number(row.share));
        self.key.clear();
        let _ = write!(self.key, "{share}/{}", row.path);
        let file = self.files.number(&self.key);
        self.updates.push(Update { time: row.time.abs(), bytes, user, share, file, op: row.op });
        Ok(())
    }

    /// Updates of the same time keep their order.
    pub fn finish(self) -> Result<Trace, String> {
        let mut updates = self.updates;
        updates.sort_by(|a, b| a.time.total_cmp(&b.time));
        let start = updates.first().ok_or("there are no updates")?.time;
        updates.iter_mut().for_each(|update| update.time -= start);
        let [users, shares, files] = [self.users, self.shares, self.files].map(Names::into_list);
        Ok(Trace { updates, users, shares, files })
    }
}
