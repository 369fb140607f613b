//! A value that tasks can wait on. tokio's `watch` wakes its waiters in a random order, so a seed would not replay.

use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub(crate) struct Watched<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T> Watched<T> {
    pub fn read<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        look(&self.value.lock())
    }

    pub fn change<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let result = change(&mut self.value.lock());
        self.changed.notify_waiters();
        result
    }

    pub async fn wait_for<R>(&self, find: impl Fn(&T) -> Option<R>) -> R {
        loop {
            // It counts every change from the moment that it is made, so none slips in between.
            let changed = self.changed.notified();
            if let Some(found) = self.read(&find) {
                return found;
            }
            changed.await;
        }
    }
}
