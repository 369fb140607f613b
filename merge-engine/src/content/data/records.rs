//! Follows the records of a list (rows, columns, members or elements) through two sides, and merges their order.

use std::collections::{HashMap, HashSet, VecDeque};

use crate::content::diff::{Budget, Hunk, diff, slide, unchanged};

/// Members that name the objects of a list, best first.
pub const NAMING_KEYS: [&str; 6] = ["id", "_id", "uuid", "key", "name", "path"];
/// How far a changed record may have drifted within its hunk and still be recognised by likeness.
const DRIFT_MAX: usize = 40;

/// One record of one version.
#[derive(Clone, Default)]
pub struct Record {
    /// A hash of all of it, formatting aside.
    pub content: u64,
    /// A hash of what names it, if that is unique in its list.
    pub key: Option<u64>,
    /// The sorted hashes of its named parts. Empty for a record that is a single value.
    pub fields: Vec<u64>,
}

/// Where one record is in the base and in each side.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slot {
    pub base: Option<usize>,
    pub sides: [Option<usize>; 2],
}

/// For each record of a side, the base record that it is a version of.
pub type Origins = Vec<Option<usize>>;

/// Finds each record's origin by key, then by equal content, then by likeness to a record that it displaced.
pub fn trace(base: &[Record], side: &[Record], budget: &Budget) -> Origins {
    let mut links = Links { origins: vec![None; side.len()], used: vec![false; base.len()] };
    links.link_equal(base, side, |record| record.key);
    let [old, new] = [base, side].map(|records| records.iter().map(|record| record.content).collect::<Vec<_>>());
    let mut hunks = slide(diff(&old, &new, budget), &old, &new, |_, _| 0);
    if old.len() == new.len() {
        // In a list of repeating values, changes in place can pass for a deletion here and an insertion there.
        let changed = (0..old.len()).filter(|&at| old[at] != new[at]);
        if changed.clone().count() <= hunks.iter().map(|hunk| hunk.old.len()).sum() {
            hunks = changed.map(|at| Hunk { old: at..at + 1, new: at..at + 1 }).collect();
        }
    }
    unchanged(&hunks, old.len()).for_each(|(old, new)| links.link(old, new));
    let repeated = repeated(&old);
    links.link_equal(base, side, |record| Some(record.content).filter(|content| !repeated.contains(content)));
    for hunk in hunks {
        let old: Vec<usize> = hunk.old.filter(|&at| !links.used[at]).collect();
        let new: Vec<usize> = hunk.new.filter(|&at| links.origins[at].is_none()).collect();
        links.link_alike((base, &old), (side, &new), budget);
    }
    links.origins
}

fn repeated(values: &[u64]) -> HashSet<u64> {
    let mut sorted = values.to_vec();
    sorted.sort_unstable();
    sorted.windows(2).filter(|pair| pair[0] == pair[1]).map(|pair| pair[0]).collect()
}

/// Whether no two of these keys are equal.
pub fn all_distinct(keys: impl Iterator<Item = u64>) -> bool {
    repeated(&keys.collect::<Vec<_>>()).is_empty()
}

struct Links {
    origins: Origins,
    used: Vec<bool>,
}

impl Links {
    fn link(&mut self, old: usize, new: usize) {
        if !self.used[old] && self.origins[new].is_none() {
            (self.used[old], self.origins[new]) = (true, Some(old));
        }
    }

    fn link_equal(&mut self, base: &[Record], side: &[Record], name: impl Fn(&Record) -> Option<u64>) {
        let free = (0..base.len()).filter(|&old| !self.used[old]);
        let by_name: HashMap<u64, usize> = free.filter_map(|old| Some((name(&base[old])?, old))).collect();
        for (new, record) in side.iter().enumerate() {
            if let Some(&old) = name(record).and_then(|name| by_name.get(&name)) {
                self.link(old, new);
            }
        }
    }

    fn link_alike(&mut self, (base, old): (&[Record], &[usize]), (side, new): (&[Record], &[usize]), budget: &Budget) {
        let mut candidates = Vec::new();
        for (place, &y) in new.iter().enumerate() {
            let expected = place * old.len() / new.len();
            for (old_place, &x) in old.iter().enumerate().skip(expected.saturating_sub(DRIFT_MAX)).take(2 * DRIFT_MAX) {
                let (a, b) = (&base[x].fields, &side[y].fields);
                if a.is_empty() || !budget.spend(8 + 2 * a.len()) {
                    break;
                }
                let shared = a.iter().filter(|field| b.binary_search(field).is_ok()).count();
                if 2 * shared >= a.len().max(b.len()) {
                    candidates.push((std::cmp::Reverse(shared), old_place.abs_diff(expected), x, y));
                }
            }
        }
        candidates.sort_unstable();
        candidates.into_iter().for_each(|(_, _, x, y)| self.link(x, y));
        // What is left was changed beyond recognition. With no key to say otherwise, its place tells what it was.
        let old: Vec<usize> = old.iter().copied().filter(|&x| !self.used[x] && base[x].key.is_none()).collect();
        let new: Vec<usize> = new.iter().copied().filter(|&y| self.origins[y].is_none()).collect();
        old.into_iter().zip(new).for_each(|(x, y)| self.link(x, y));
    }
}

/// Every record that either side holds, in merged order, and whether the sides reordered them in different ways.
///
/// `text` orders the runs of records that both sides add at one place.
pub fn line_up<'t>(
    base: &[Record],
    sides: [&[Record]; 2],
    origins: [&Origins; 2],
    winner: usize,
    text: impl Fn(usize, usize) -> &'t str,
) -> (Vec<Slot>, bool) {
    let (slots, orders) = assign_slots(base, sides, origins);
    let in_all = |id: &usize| slots[*id].base.is_some() && slots[*id].sides.iter().all(Option::is_some);
    let kept = |side: usize| orders[side].iter().copied().filter(in_all);
    let reordered = [0, 1].map(|side| !kept(side).is_sorted());
    let disputed = reordered == [true, true] && !kept(0).eq(kept(1));
    let lead = if disputed { winner } else { usize::from(reordered == [false, true]) };
    let other = 1 - lead;
    let is_shared = |id: usize| slots[id].sides.iter().all(Option::is_some);
    // Each side's records that the other lacks, in runs under the shared record that they follow.
    let [lead_runs, mut other_runs] = [lead, other].map(|side| {
        let (mut runs, mut anchor) = (HashMap::<Option<usize>, Vec<usize>>::new(), None);
        for &id in &orders[side] {
            if is_shared(id) {
                anchor = Some(id);
            } else {
                runs.entry(anchor).or_default().push(id);
            }
        }
        runs
    });
    // What was appended stays at the end when the other side sorted the list.
    let last_shared = |side: usize| orders[side].iter().copied().rfind(|&id| is_shared(id));
    let appended = if last_shared(lead) == last_shared(other) { None } else { other_runs.remove(&last_shared(other)) };
    let mut order = Vec::with_capacity(slots.len());
    for anchor in [None].into_iter().chain(orders[lead].iter().copied().filter(|&id| is_shared(id)).map(Some)) {
        order.extend(anchor);
        let runs = [(lead, &lead_runs), (other, &other_runs)].map(|(side, runs)| (side, runs.get(&anchor)));
        if runs.iter().all(|(_, run)| run.is_none()) {
            continue;
        }
        // A record that follows an old one, which only this side kept, goes after those that came before that one.
        let mut placed = Vec::new();
        for (side, run) in runs {
            let mut after_base = None;
            for group in run.into_iter().flat_map(|run| run.chunk_by(|_, &next| slots[next].base.is_none())) {
                after_base = after_base.max(slots[group[0]].base);
                placed.push((after_base, slots[group[0]].sides[side].map(|at| text(side, at)), group));
            }
        }
        placed.sort_by_key(|&(after_base, text, _)| (after_base, text));
        order.extend(placed.into_iter().flat_map(|(_, _, group)| group));
    }
    order.extend(appended.into_iter().flatten());
    (order.into_iter().map(|id| slots[id]).collect(), disputed)
}

/// Whether one side gave a record the key that the other gave to another.
pub fn repeats_a_key(slots: &[Slot], base: &[Record], sides: [&[Record]; 2]) -> bool {
    let new_key = |slot: &Slot| {
        let mut keys = (0..2).filter_map(|side| sides[side][slot.sides[side]?].key);
        keys.find(|key| slot.base.is_none_or(|at| base[at].key != Some(*key)))
    };
    !all_distinct(slots.iter().filter_map(new_key))
}

/// One slot for each record, and each side's records as slot numbers. What both sides added alike shares a slot.
fn assign_slots(base: &[Record], sides: [&[Record]; 2], origins: [&Origins; 2]) -> (Vec<Slot>, [Vec<usize>; 2]) {
    let mut slots: Vec<Slot> = (0..base.len()).map(|at| Slot { base: Some(at), sides: [None; 2] }).collect();
    let in_base: HashSet<u64> = base.iter().map(|record| record.content).collect();
    let mut added: HashMap<(u64, Option<usize>), VecDeque<usize>> = HashMap::new();
    let orders = [0, 1].map(|side| {
        let mut previous = None;
        let slot_of = |(at, (record, &origin)): (usize, (&Record, &Option<usize>))| {
            previous = origin.or(previous);
            let id = origin.unwrap_or_else(|| {
                // A value that the list already held, such as a blank row, is the same addition only at the same place.
                let name =
                    (record.key.unwrap_or(record.content), previous.filter(|_| in_base.contains(&record.content)));
                let twins = added.entry(name).or_default();
                twins.pop_front_if(|_| side == 1).unwrap_or_else(|| {
                    twins.extend((side == 0).then_some(slots.len()));
                    slots.push(Slot::default());
                    slots.len() - 1
                })
            });
            slots[id].sides[side] = Some(at);
            id
        };
        sides[side].iter().zip(origins[side]).enumerate().map(slot_of).collect()
    });
    (slots, orders)
}
