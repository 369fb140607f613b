//! Turns the kernel's file events into hints.

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::Duration;

use notify::event::{CreateKind, ModifyKind, RenameMode};
use notify::{Config, ErrorKind, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;
use protocol::{Fault, MARKER_FOLDER, Name, RelPath};

use crate::platform::files::is_out_of_watchers;
use crate::{HintSink, Watch};

/// While some folder cannot be watched, everything is hinted this often.
const BLIND_INTERVAL: Duration = Duration::from_secs(30);
const NEW_FOLDERS_MAX: usize = 4096;

/// What the thread that receives events cannot do itself, since it is the one that adds watches.
#[derive(Default)]
struct Chores {
    /// To be hinted again once they are watched, for what was written in between.
    new_folders: BTreeSet<RelPath>,
    /// Events were lost or watches ran out, so some folder may have no watch.
    rewatch: bool,
}

struct Shared {
    root: PathBuf,
    /// Taken when the watch is dropped.
    sink: Mutex<Option<HintSink>>,
    chores: Mutex<Chores>,
    wake: SyncSender<()>,
    /// Folders that refused a watch. A change of their permissions is worth another try.
    unwatched: Mutex<BTreeSet<PathBuf>>,
}

struct Guard(Arc<Shared>);

impl Drop for Guard {
    fn drop(&mut self) {
        self.0.sink.lock().take();
        self.0.wake.try_send(()).ok();
    }
}

pub fn start(root: &Path, sink: HintSink) -> Result<Watch, Fault> {
    let (wake, woken) = mpsc::sync_channel(1);
    let shared = Arc::new(Shared {
        root: root.canonicalize()?,
        sink: Mutex::new(Some(sink)),
        chores: Mutex::default(),
        wake,
        unwatched: Mutex::default(),
    });
    // Closing a written file is the only sign of a change through a memory map, and ends the wait for a busy file.
    let config = Config::default()
        .with_follow_symlinks(false)
        .with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
    let receiver = shared.clone();
    let mut watcher = RecommendedWatcher::new(move |event| receiver.receive(event), config).map_err(explain)?;
    shared.watch_all(&mut watcher)?;
    let keeper = shared.clone();
    std::thread::Builder::new().name("watch keeper".into()).spawn(move || keeper.keep(watcher, &woken))?;
    Ok(Box::new(Guard(shared)))
}

fn explain(error: notify::Error) -> Fault {
    let raise = |limit: &str, value: u32| {
        Fault::other(format!("the system has run out of file watches; run `sudo sysctl fs.inotify.{limit}={value}`"))
    };
    match &error.kind {
        ErrorKind::MaxFilesWatch => raise("max_user_watches", 1_048_576),
        ErrorKind::Io(cause) if is_out_of_watchers(cause) => raise("max_user_instances", 1024),
        _ => Fault::other(format!("cannot watch the folder: {error}")),
    }
}

impl Shared {
    fn watch_all(&self, watcher: &mut RecommendedWatcher) -> Result<(), Fault> {
        watcher.watch(&self.root, RecursiveMode::Recursive).map_err(explain)
    }

    fn hint(&self, paths: Vec<RelPath>) {
        if let Some(sink) = self.sink.lock().as_ref().filter(|_| !paths.is_empty()) {
            sink(paths);
        }
    }

    fn add_chore(&self, add: impl FnOnce(&mut Chores)) {
        add(&mut self.chores.lock());
        self.wake.try_send(()).ok();
    }

    fn receive(&self, event: notify::Result<Event>) {
        let event = match event {
            Ok(event) if !event.need_rescan() => event,
            Err(error) if !matches!(error.kind, ErrorKind::MaxFilesWatch) && !error.paths.is_empty() => {
                return self.unwatched.lock().extend(error.paths);
            }
            _ => {
                self.hint(vec![RelPath::ROOT]);
                return self.add_chore(|chores| chores.rewatch = true);
            }
        };
        let mut hints = Vec::new();
        for (absolute, path) in event.paths.iter().filter_map(|path| Some((path, self.relative(path)?))) {
            let is_folder = || absolute.symlink_metadata().is_ok_and(|found| found.is_dir());
            match event.kind {
                EventKind::Create(CreateKind::Folder) | EventKind::Modify(ModifyKind::Name(RenameMode::To))
                    if is_folder() =>
                {
                    self.add_chore(|chores| match chores.new_folders.len() < NEW_FOLDERS_MAX {
                        true => drop(chores.new_folders.insert(path.clone())),
                        false => chores.rewatch = true,
                    });
                }
                EventKind::Modify(ModifyKind::Metadata(_)) if self.unwatched.lock().remove(absolute) => {
                    self.add_chore(|chores| chores.rewatch = true);
                }
                _ => {}
            }
            hints.push(path);
        }
        self.hint(hints);
    }

    /// The nearest valid path, or `None` for what lies in a marker folder.
    fn relative(&self, absolute: &Path) -> Option<RelPath> {
        let Ok(below) = absolute.strip_prefix(&self.root) else { return Some(RelPath::ROOT) };
        if below.components().any(|step| step == Component::Normal(MARKER_FOLDER.as_ref())) {
            return None;
        }
        let mut path = RelPath::ROOT;
        for name in below.iter().map_while(|step| Name::new(step.to_str()?).ok()) {
            let longer = path.join(&name);
            if longer.check_limits().is_err() {
                break;
            }
            path = longer;
        }
        Some(path)
    }

    fn keep(&self, mut watcher: RecommendedWatcher, woken: &Receiver<()>) {
        let mut is_blind = false;
        loop {
            let is_due = woken.recv_timeout(BLIND_INTERVAL) == Err(RecvTimeoutError::Timeout);
            if self.sink.lock().is_none() {
                return;
            }
            let chores = std::mem::take(&mut *self.chores.lock());
            if if is_blind { is_due } else { chores.rewatch } {
                let outcome = self.watch_all(&mut watcher);
                if let (Err(fault), false) = (&outcome, is_blind) {
                    tracing::warn!(root = ?self.root, "changes will be noticed late: {fault}");
                }
                is_blind = outcome.is_err();
                self.hint(vec![RelPath::ROOT]);
            } else if !chores.new_folders.is_empty() {
                // The answer comes from the thread that adds watches, and so only after it has added these.
                watcher.watched_paths().ok();
                self.hint(chores.new_folders.into_iter().collect());
            }
        }
    }
}
