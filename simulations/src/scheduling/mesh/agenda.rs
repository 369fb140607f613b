//! Things that are due at a time, and counts that tasks wait for.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::future::poll_fn;
use std::task::{Poll, Waker};

struct Item<T> {
    due: f64,
    serial: u64,
    value: T,
}

impl<T> Ord for Item<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.due.total_cmp(&self.due).then(other.serial.cmp(&self.serial))
    }
}

impl<T> PartialOrd for Item<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Item<T> {
    fn eq(&self, other: &Self) -> bool {
        self.serial == other.serial
    }
}

impl<T> Eq for Item<T> {}

/// The earliest first, and equals in the order in which they were added.
pub struct Agenda<T> {
    items: BinaryHeap<Item<T>>,
    added: u64,
}

impl<T> Default for Agenda<T> {
    fn default() -> Self {
        Self { items: BinaryHeap::new(), added: 0 }
    }
}

impl<T> Agenda<T> {
    pub fn add(&mut self, due: f64, value: T) {
        self.added += 1;
        self.items.push(Item { due, serial: self.added, value });
    }

    pub fn next_due(&self) -> Option<f64> {
        self.items.peek().map(|item| item.due)
    }

    pub fn take_due(&mut self, now: f64) -> Option<T> {
        self.next_due().filter(|due| *due <= now)?;
        self.items.pop().map(|item| item.value)
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }
}

/// A count that only rises.
#[derive(Default)]
pub struct Progress {
    count: Cell<u64>,
    waiting: RefCell<Vec<Waker>>,
}

impl Progress {
    pub fn get(&self) -> u64 {
        self.count.get()
    }

    pub fn raise_to(&self, count: u64) {
        if count > self.get() {
            self.count.set(count);
            self.waiting.take().into_iter().for_each(Waker::wake);
        }
    }

    pub fn reach(&self, count: u64) -> impl Future<Output = ()> {
        poll_fn(move |context| {
            if self.get() >= count {
                return Poll::Ready(());
            }
            self.waiting.borrow_mut().push(context.waker().clone());
            Poll::Pending
        })
    }
}
