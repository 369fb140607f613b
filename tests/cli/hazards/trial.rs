//! A share of three members, a record of what people saved in it, and the rules that hold whatever befalls it.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use serde_json::Value;

use super::cloud::{Cloud, is_change};
use crate::workbench::{Tree, Workbench};

/// The third member, a folder to which nothing is done.
pub const ONLOOKER: &str = "onlooker";
const UNRELATED: &str = "unrelated.txt";

/// The members are the folder `a`, then the folder `b` or a cloud under its own name, and the onlooker.
pub struct Trial {
    pub bench: Workbench,
    cloud: Option<Cloud>,
    /// What was saved, less what someone who could see it replaced or removed.
    saved: RefCell<BTreeSet<Vec<u8>>>,
}

/// Each problem of a status, as `MEMBER: PATH`, or as `MEMBER is STATE` if it is about the whole replica.
pub fn undone(status: &Value) -> Vec<String> {
    let mut undone = Vec::new();
    for replica in status["replicas"].as_array().unwrap() {
        let [name, state] = ["name", "state"].map(|field| replica[field].as_str().unwrap());
        let problems = replica["problems"].as_array().unwrap();
        assert_eq!(problems.is_empty(), matches!(state, "in_step" | "syncing"), "{replica}");
        for problem in problems {
            assert_ne!(problem["cause"].as_str().unwrap(), "");
            undone.push(problem["path"].as_str().map_or(format!("{name} is {state}"), |at| format!("{name}: {at}")));
        }
    }
    undone
}

/// The changes that a pass made to one member, as `ACTION PATH`.
pub fn changes_to(member: &str, pass: &Value) -> Vec<String> {
    let steps = pass["steps"].as_array().unwrap().iter().filter(|step| step["replica"] == member);
    steps.map(|step| format!("{} {}", step["action"].as_str().unwrap(), step["path"].as_str().unwrap())).collect()
}

impl Trial {
    /// With nothing synced yet.
    pub fn on(mut bench: Workbench, cloud: Option<Cloud>) -> Self {
        bench.sync_arguments.push(ONLOOKER.into());
        Self { bench, cloud, saved: RefCell::default() }
    }

    pub fn of_folders(files: &[(&str, &str)]) -> Self {
        Self::on(Workbench::new(), None).with_synced(files)
    }

    pub fn with_cloud(kind: &str, switches: &[(&str, &str)], files: &[(&str, &str)]) -> Self {
        let mut bench = Workbench::new();
        let cloud = Cloud::start(&mut bench, kind, switches);
        Self::on(bench, Some(cloud)).with_synced(files)
    }

    fn with_synced(self, files: &[(&str, &str)]) -> Self {
        files.iter().for_each(|(path, text)| self.save("a", path, text));
        self.sync();
        self
    }

    pub fn cloud(&self) -> &Cloud {
        self.cloud.as_ref().unwrap()
    }

    fn cloud_called(&self, member: &str) -> Option<&Cloud> {
        self.cloud.as_ref().filter(|cloud| cloud.name() == member)
    }

    fn members(&self) -> Vec<&str> {
        let folders = ["a", "b", ONLOOKER].into_iter();
        let members = folders.filter(|name| self.bench.sync_arguments.iter().any(|argument| argument == name));
        members.chain(self.cloud.as_ref().map(Cloud::name)).collect()
    }

    pub fn tree(&self, member: &str) -> Tree {
        self.cloud_called(member).map_or_else(|| self.bench.tree(member), Cloud::tree)
    }

    /// For a save that is made in some other way than by [`Trial::save`].
    pub fn note_saved(&self, bytes: impl AsRef<[u8]>) {
        self.saved.borrow_mut().insert(bytes.as_ref().to_vec());
    }

    /// Whoever is about to replace or remove this has seen it.
    pub fn note_given_up(&self, member: &str, top: &str) {
        let within = self.tree(member).into_iter().filter(|(path, _)| Path::new(path).starts_with(top));
        within.filter_map(|(_, bytes)| bytes).for_each(|bytes| _ = self.saved.borrow_mut().remove(&bytes));
    }

    pub fn save(&self, member: &str, path: &str, bytes: impl AsRef<[u8]>) {
        self.note_given_up(member, path);
        self.note_saved(&bytes);
        match self.cloud_called(member) {
            Some(cloud) => cloud.put(path, bytes.as_ref()),
            None => self.bench.put(&format!("{member}/{path}"), bytes),
        }
    }

    pub fn remove(&self, member: &str, path: &str) {
        self.note_given_up(member, path);
        match (self.cloud_called(member), self.bench.path(&format!("{member}/{path}"))) {
            (Some(cloud), _) => cloud.remove(path),
            (None, path) if path.is_dir() => fs::remove_dir_all(path).unwrap(),
            (None, path) => fs::remove_file(path).unwrap(),
        }
    }

    #[track_caller]
    fn pass_that_exits(&self, code: i32) -> Value {
        self.bench.sync_with(&["--json", "-v"]).exits(code).json()
    }

    /// A pass that ends in step, with no new conflict.
    #[track_caller]
    pub fn sync(&self) -> Value {
        self.pass_that_exits(0)
    }

    /// A pass that makes a conflict, or leaves something undone.
    #[track_caller]
    pub fn sync_needing_a_person(&self) -> Value {
        self.pass_that_exits(1)
    }

    pub fn status(&self) -> Value {
        self.bench.run(&["status", "--json"]).exits(0).json()
    }

    pub fn history(&self, path: &str) -> Vec<Value> {
        self.bench.run(&["history", "--json", path]).exits(0).json()["history"].as_array().unwrap().clone()
    }

    #[track_caller]
    pub fn restore(&self, path: &str, row_of_history: &Value) {
        self.bench.run(&["restore", path, "--version", row_of_history["version"].as_str().unwrap()]).exits(0);
    }

    /// Files as `PATH=TEXT` and empty folders as `PATH/`, in order. The unrelated file is left out.
    pub fn listing(&self, member: &str) -> Vec<String> {
        let tree = self.tree(member);
        let describe = |(path, bytes): (&String, &Option<Vec<u8>>)| match bytes {
            _ if path == UNRELATED => None,
            Some(bytes) if bytes.len() > 100 => Some(format!("{path}={} bytes", bytes.len())),
            Some(bytes) => Some(format!("{path}={}", String::from_utf8_lossy(bytes))),
            None => (!tree.keys().any(|other| other.starts_with(&format!("{path}/")))).then(|| format!("{path}/")),
        };
        tree.iter().filter_map(describe).collect()
    }

    /// The listing that all members have, byte for byte.
    #[track_caller]
    pub fn agreed(&self) -> Vec<String> {
        for member in self.members() {
            assert_eq!(self.listing(member), self.listing(ONLOOKER), "{member}");
            assert!(self.tree(member) == self.tree(ONLOOKER), "{member} has other bytes");
        }
        self.listing(ONLOOKER)
    }

    /// An unrelated edit reaches every member that is not stopped, and the status names exactly what is left undone.
    #[track_caller]
    pub fn goes_on_despite(&self, left_undone: &[&str]) {
        let text = self.bench.text(&format!("{ONLOOKER}/{UNRELATED}")) + "more\n";
        self.save(ONLOOKER, UNRELATED, &text);
        assert_eq!(undone(&self.pass_that_exits(i32::from(!left_undone.is_empty()))), left_undone);
        assert_eq!(undone(&self.status()), left_undone);
        for member in self.members() {
            let found = match self.cloud_called(member) {
                Some(cloud) => cloud.text(UNRELATED),
                None => self.bench.text(&format!("{member}/{UNRELATED}")),
            };
            assert!(is_stopped(member, left_undone) || found == text, "an unrelated edit did not reach {member}");
        }
    }

    /// As [`Trial::goes_on_despite`]. Besides, no save is lost, and further passes change nothing.
    #[track_caller]
    pub fn rests_despite(&self, left_undone: &[&str]) {
        // A full disk may have room for the unrelated file, in whichever pass that goes before the large one fails.
        let may_catch_up = |member: &str, path: &str| path == UNRELATED && is_stopped(member, left_undone);
        let tree =
            |member| Tree::from_iter(self.tree(member).into_iter().filter(|(path, _)| !may_catch_up(member, path)));
        let trees = || self.members().into_iter().map(tree).collect::<Vec<_>>();
        let listings = || self.members().into_iter().map(|member| self.listing(member)).collect::<Vec<_>>();
        let before = listings();
        self.goes_on_despite(left_undone);
        assert_eq!(listings(), before, "an unrelated edit changed other files");

        let before = trees();
        self.cloud.iter().for_each(|cloud| drop(cloud.take_calls()));
        let further = self.pass_that_exits(i32::from(!left_undone.is_empty()));
        let steps = further["steps"].as_array().unwrap().iter();
        let late = steps.filter(|step| may_catch_up(step["replica"].as_str().unwrap(), step["path"].as_str().unwrap()));
        assert!(
            further["totals"]["changes"] == late.count() && trees() == before,
            "a further pass changed something: {further}"
        );
        let calls = self.cloud.iter().flat_map(Cloud::take_calls).filter(|record| is_change(record.call));
        assert_eq!(calls.map(|record| record.route).collect::<Vec<_>>(), [""; 0], "a further pass wrote to the cloud");

        // A local file that could not be sent is not lost, but with nothing undone every save must have spread.
        let holders = if left_undone.is_empty() { vec![self.tree(ONLOOKER)] } else { before };
        for bytes in self.saved.borrow().iter() {
            let is_held = holders.iter().flat_map(|tree| tree.values().flatten()).any(|held| held == bytes);
            assert!(is_held, "a save is lost: {}", bytes[..bytes.len().min(100)].escape_ascii());
        }
    }

    #[track_caller]
    pub fn ends_soundly(&self) {
        self.rests_despite(&[]);
    }
}

fn is_stopped(member: &str, left_undone: &[&str]) -> bool {
    left_undone.iter().any(|problem| problem.starts_with(&format!("{member} is ")))
}
