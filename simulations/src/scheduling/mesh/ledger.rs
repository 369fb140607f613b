//! Which replica holds which update, and how long each update took to reach them all.
//!
//! Updates go by their numbers in the trace. Of two to one file the later wins: merges are not simulated.

use crate::scheduling::trace::{Trace, Update};

/// Four bytes of memory each.
const HOLDINGS_MAX: usize = 200_000_000;

pub struct Ledger<'a> {
    trace: &'a Trace,
    replicas: usize,
    /// For each file and replica, one more than the update that it holds, or 0.
    holdings: Vec<u32>,
    /// For each update, one more than the update to the same file before it, or 0.
    earlier: Vec<u32>,
    was_written: Vec<bool>,
    /// Not a number while the update is undelivered.
    pub delays: Vec<f64>,
    pub undelivered: usize,
}

impl<'a> Ledger<'a> {
    pub fn new(trace: &'a Trace, replicas: usize) -> Result<Self, String> {
        let (files, updates) = (trace.files.len(), trace.updates.len());
        if files * replicas > HOLDINGS_MAX {
            return Err(format!("{files} files on {replicas} replicas are more than {HOLDINGS_MAX} copies, the limit"));
        }
        let mut latest = vec![0; files];
        let link = |(update, after): (&Update, u32)| std::mem::replace(&mut latest[update.file as usize], after);
        Ok(Self {
            trace,
            replicas,
            holdings: vec![0; files * replicas],
            earlier: trace.updates.iter().zip(1..).map(link).collect(),
            was_written: vec![false; updates],
            delays: vec![f64::NAN; updates],
            undelivered: 0,
        })
    }

    /// Replicas are counted over all shares.
    pub fn held(&self, file: usize, replica: usize) -> Option<usize> {
        (self.holdings[file * self.replicas + replica % self.replicas] as usize).checked_sub(1)
    }

    pub fn note_saved(&mut self, replica: usize, update: usize, now: f64) {
        self.undelivered += 1;
        self.note_held(replica, update, now);
    }

    pub fn note_written(&mut self, replica: usize, update: usize, now: f64) {
        self.was_written[update] = true;
        self.note_held(replica, update, now);
    }

    fn note_held(&mut self, replica: usize, update: usize, now: f64) {
        let file = self.trace.updates[update].file as usize;
        let holdings = &mut self.holdings[file * self.replicas..][..self.replicas];
        holdings[replica % self.replicas] = holdings[replica % self.replicas].max(update as u32 + 1);
        let mut everywhere = holdings.iter().copied().min().unwrap_or(0);
        while let Some(update) = (everywhere as usize).checked_sub(1).filter(|update| self.delays[*update].is_nan()) {
            self.delays[update] = now - self.trace.updates[update].time;
            self.undelivered -= 1;
            everywhere = self.earlier[update];
        }
    }

    pub fn superseded(&self) -> usize {
        self.was_written.iter().filter(|was| !**was).count()
    }
}
