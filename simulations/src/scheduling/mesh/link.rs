//! One direction of one link, shared equally by the transfers on it.

use std::time::Duration;

use futures::channel::oneshot::Sender;
use protocol::flow::Usage;

use super::agenda::Agenda;

/// A transfer stands still while one of an earlier kind is on the link.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Precedence {
    Short,
    Usual,
    GivesWay,
}

/// All its transfers advance alike, so one count of bytes serves for all, and each is due at some count.
#[derive(Default)]
struct Class {
    sent_each: f64,
    transfers: Agenda<Sender<()>>,
}

#[derive(Default)]
pub struct Link {
    pub rate: f64,
    /// By precedence.
    classes: [Class; 3],
    updated_at: f64,
    unreported_bytes: f64,
    unreported_seconds: f64,
    /// Rises with every change, which makes earlier forecasts void.
    pub revision: u64,
    pub total_bytes: f64,
}

impl Link {
    pub fn new(rate: f64) -> Self {
        Self { rate, ..Self::default() }
    }

    fn moving(&mut self) -> Option<&mut Class> {
        self.classes.iter_mut().find(|class| class.transfers.len() > 0)
    }

    pub fn carries_large_file(&self) -> bool {
        self.classes[Precedence::GivesWay as usize].transfers.len() > 0
    }

    /// To be called before any change.
    pub fn catch_up(&mut self, now: f64) {
        let seconds = now - std::mem::replace(&mut self.updated_at, now);
        let bytes = self.rate * seconds;
        if let Some(class) = self.moving() {
            class.sent_each += bytes / class.transfers.len() as f64;
            self.unreported_bytes += bytes;
            self.unreported_seconds += seconds;
        }
    }

    pub fn add(&mut self, bytes: f64, precedence: Precedence, done: Sender<()>) {
        let class = &mut self.classes[precedence as usize];
        if class.transfers.len() == 0 {
            class.sent_each = 0.0;
        }
        class.transfers.add(class.sent_each + bytes, done);
    }

    /// When the next transfer ends, if nothing changes.
    pub fn forecast(&mut self) -> Option<f64> {
        self.revision += 1;
        let (rate, now) = (self.rate, self.updated_at);
        let class = self.moving().filter(|_| rate > 0.0)?;
        let left = (class.transfers.next_due()? - class.sent_each).max(0.0);
        Some(now + left * class.transfers.len() as f64 / rate)
    }

    /// Ends the transfer that was forecast, even if rounding has left it short, and any that end with it.
    pub fn end_first(&mut self) {
        let Some(class) = self.moving() else { return };
        class.sent_each = class.sent_each.max(class.transfers.next_due().unwrap_or(0.0));
        while let Some(done) = class.transfers.take_due(class.sent_each) {
            let _ = done.send(());
        }
    }

    /// What a proxy would have measured since it was last asked.
    pub fn take_usage(&mut self) -> Usage {
        let bytes = std::mem::take(&mut self.unreported_bytes).round() as u64;
        let timed = Duration::from_secs_f64(std::mem::take(&mut self.unreported_seconds));
        Usage { bytes, timed_bytes: bytes, timed }
    }
}
