//! Which key lies under which. A merge of lines can repeat a key, or put it where neither side put it.

use std::collections::HashSet;

use saphyr_parser::Event;
use toml::de::{DeTable, DeValue};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::records::NAMING_KEYS;
use super::soundness::DEPTH_MAX;
use crate::content::format::Format;

/// Each key is known by a hash of it and those above it. Places in lists are left out, since they shift.
#[derive(Default)]
pub struct Keys {
    /// How many repeat an earlier one of their mapping.
    pub duplicates: usize,
    paths: HashSet<u64>,
    /// The mappings in lists, each known by the list and the value that names it.
    records: HashSet<u64>,
    /// Each key within a record, with that record.
    members: HashSet<(u64, u64)>,
}

impl Keys {
    /// `None` if the text does not parse, or is not YAML, TOML or settings.
    pub fn of(format: Format, text: &str) -> Option<Self> {
        let mut walk = Walk::default();
        match format {
            Format::Yaml => walk.yaml(text)?,
            Format::Toml => walk.toml_table(DeTable::parse(text).ok()?.get_ref())?,
            Format::Settings => return Some(Self::of_settings(text)),
            _ => return None,
        }
        Some(walk.keys)
    }

    /// How many keys of this merge are under a heading, or in a record, where neither side has them.
    pub fn strays(&self, sides: [&Self; 2]) -> usize {
        let under_headings = self.paths.iter().filter(|path| sides.iter().all(|side| !side.paths.contains(path)));
        // A side's key rightly follows its record to a name which that side does not know.
        let renamed = sides.map(|side| {
            let orphans = side.members.iter().filter(|(_, record)| !self.records.contains(record));
            orphans.map(|(path, _)| *path).collect::<HashSet<_>>()
        });
        let in_records = self.members.iter().filter(|&&(path, record)| {
            let explains = |(side, renamed): (&&Self, &HashSet<u64>)| {
                side.members.contains(&(path, record)) || (renamed.contains(&path) && !side.records.contains(&record))
            };
            !sides.iter().zip(&renamed).any(explains)
        });
        under_headings.count() + in_records.count()
    }

    fn of_settings(text: &str) -> Self {
        let (mut keys, mut sections, mut section) = (Self::default(), HashSet::new(), 0);
        for line in text.lines().filter(|line| !line.trim_start().starts_with(['#', ';', '!'])) {
            if line.trim_start().starts_with('[') {
                section = below(0, line.trim());
                keys.duplicates += usize::from(!sections.insert(section));
            } else if let Some(key) = setting_key(line) {
                keys.duplicates += usize::from(!keys.paths.insert(below(section, key)));
            }
        }
        keys
    }
}

fn setting_key(line: &str) -> Option<&str> {
    let is_colon = |&at: &usize| line[at..].starts_with(": ") && !line.starts_with(char::is_whitespace);
    // A colon in an indented line or before other text is part of a value that runs on, or of a name.
    let end = [line.find('='), line.find(':').filter(is_colon)].into_iter().flatten().min()?;
    let key = line[..end].trim();
    Some(key.strip_prefix("export ").map_or(key, str::trim_start))
}

fn below(parent: u64, key: &str) -> u64 {
    xxh3_64_with_seed(key.as_bytes(), parent)
}

/// A list or mapping that has not ended yet.
#[derive(Default)]
struct Open {
    is_mapping: bool,
    path: u64,
    /// The path of the value that comes next, once its key has been read.
    awaited: Option<u64>,
    own_keys: HashSet<u64>,
    /// Its keys and those below, as far as they are in no record yet.
    members: Vec<u64>,
    /// The best of its values to name it by so far, after that value's rank.
    name: Option<(usize, u64)>,
}

#[derive(Default)]
struct Walk {
    keys: Keys,
    open: Vec<Open>,
}

impl Walk {
    /// A key or a value, whichever is due. Gives its path.
    fn node(&mut self, scalar: Option<&str>) -> u64 {
        let Some(parent) = self.open.last_mut() else { return 0 };
        if !parent.is_mapping {
            return parent.path;
        }
        if let Some(path) = parent.awaited.take() {
            if let Some(value) = scalar {
                let rank = NAMING_KEYS.iter().take_while(|key| below(parent.path, key) != path).count();
                parent.name = parent.name.filter(|(best, _)| *best <= rank).or(Some((rank, below(path, value))));
            }
            return path;
        }
        let path = scalar.map_or(parent.path, |key| below(parent.path, key));
        if scalar.is_some_and(|key| key != "<<") {
            self.keys.duplicates += usize::from(!parent.own_keys.insert(path));
            self.keys.paths.insert(path);
            parent.members.push(path);
        }
        *parent.awaited.insert(path)
    }

    fn start(&mut self, is_mapping: bool) -> Option<()> {
        let path = self.node(None);
        self.open.push(Open { is_mapping, path, ..Open::default() });
        (self.open.len() <= DEPTH_MAX).then_some(())
    }

    fn end(&mut self) {
        let (Some(ended), Some(parent)) = (self.open.pop(), self.open.last_mut()) else { return };
        match ended.name.filter(|_| !parent.is_mapping) {
            Some((_, record)) => {
                self.keys.records.insert(record);
                self.keys.members.extend(ended.members.into_iter().map(|path| (path, record)));
            }
            None => parent.members.extend(ended.members),
        }
    }

    fn yaml(&mut self, text: &str) -> Option<()> {
        for event in saphyr_parser::Parser::new_from_str(text) {
            match event.ok()?.0 {
                Event::Scalar(value, ..) => _ = self.node(Some(&value)),
                Event::Alias(_) => _ = self.node(None),
                Event::MappingStart(..) => self.start(true)?,
                Event::SequenceStart(..) => self.start(false)?,
                Event::MappingEnd | Event::SequenceEnd => self.end(),
                _ => {}
            }
        }
        Some(())
    }

    fn toml_table(&mut self, table: &DeTable<'_>) -> Option<()> {
        self.start(true)?;
        let mut as_written = Vec::from_iter(table);
        as_written.sort_by_key(|(key, _)| key.span().start);
        for (key, value) in as_written {
            self.node(Some(key.get_ref()));
            self.toml_value(value.get_ref())?;
        }
        self.end();
        Some(())
    }

    fn toml_value(&mut self, value: &DeValue<'_>) -> Option<()> {
        match value {
            DeValue::Table(table) => self.toml_table(table)?,
            DeValue::Array(items) => {
                self.start(false)?;
                items.iter().try_for_each(|item| self.toml_value(item.get_ref()))?;
                self.end();
            }
            DeValue::Integer(number) => _ = self.node(Some(number.as_str())),
            other => _ = self.node(other.as_str()),
        }
        Some(())
    }
}
