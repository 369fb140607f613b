//! A scratch folder with replicas in it, and the binary run there with nothing of the real user's in reach.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

/// The settings file's usual place.
pub const CONFIG: &str = "home/.config/cloudweave/config.toml";

pub type Tree = BTreeMap<String, Option<Vec<u8>>>;

pub struct Workbench {
    folder: tempfile::TempDir,
    pub environment: Vec<(String, String)>,
    /// The replicas, and any other arguments of `sync`.
    pub sync_arguments: Vec<String>,
    /// Files' permissions bind the binary even if the tests run as root.
    pub unprivileged: bool,
}

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{self:#?}");
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.out.contains(text) || self.err.contains(text), "no {text:?} in {self:#?}");
        self
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}

/// Killed when dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Workbench {
    /// With empty replicas `a` and `b`.
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        ["a", "b", "home"].iter().for_each(|name| fs::create_dir(folder.path().join(name)).unwrap());
        Self { folder, environment: Vec::new(), sync_arguments: vec!["a".into(), "b".into()], unprivileged: false }
    }

    /// With these files in step on both.
    pub fn synced(files: &[(&str, &str)]) -> Self {
        let bench = Self::new();
        files.iter().for_each(|(path, text)| bench.put(&format!("a/{path}"), text));
        bench.sync().exits(0);
        bench
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.folder.path().join(path)
    }

    pub fn program(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command.current_dir(self.folder.path()).env_clear().env("HOME", self.path("home")).stdin(Stdio::null());
        command.env("PATH", std::env::var_os("PATH").unwrap_or_default()).envs(self.environment.iter().cloned());
        command
    }

    fn binary(&self) -> Command {
        const BINARY: &str = env!("CARGO_BIN_EXE_cloudweave");
        let mut command = self.program(if self.unprivileged { "unshare" } else { BINARY });
        if self.unprivileged {
            command.args(["--map-user=1", "--map-group=1", BINARY]);
        }
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Ran {
        let output = self.binary().args(arguments).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ran { code: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
    }

    fn sync_command<'a>(&'a self, flags: &[&'a str]) -> Vec<&'a str> {
        ["sync"]
            .into_iter()
            .chain(flags.iter().copied())
            .chain(self.sync_arguments.iter().map(String::as_str))
            .collect()
    }

    pub fn sync_with(&self, flags: &[&str]) -> Ran {
        self.run(&self.sync_command(&[&["--once"], flags].concat()))
    }

    pub fn sync(&self) -> Ran {
        self.sync_with(&[])
    }

    pub fn start_sync(&self, flags: &[&str]) -> Running {
        self.start(&self.sync_command(flags))
    }

    /// What it prints goes to `sync.log`.
    pub fn start(&self, arguments: &[&str]) -> Running {
        let mut command = self.binary();
        let log = || fs::File::options().append(true).create(true).open(self.path("sync.log")).unwrap();
        Running(command.args(arguments).stdout(log()).stderr(log()).spawn().unwrap())
    }

    #[track_caller]
    pub fn shell(&self, script: &str) {
        assert!(self.program("bash").args(["-euc", script]).status().unwrap().success(), "{script}");
    }

    pub fn put(&self, path: &str, bytes: impl AsRef<[u8]>) {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    /// Empty if there is no such file.
    pub fn text(&self, path: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(path)).unwrap_or_default()).into_owned()
    }

    /// Files and folders, without a replica's marker folder.
    pub fn tree(&self, top: &str) -> Tree {
        let mut tree = self.whole_tree(top);
        tree.retain(|path, _| !Path::new(path).starts_with(".cloudweave"));
        tree
    }

    pub fn whole_tree(&self, top: &str) -> Tree {
        let (root, mut tree) = (self.path(top), Tree::new());
        let mut folders = vec![root.clone()];
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                let name = entry.path().strip_prefix(&root).unwrap().to_string_lossy().into_owned();
                match entry.file_type() {
                    Ok(kind) if kind.is_dir() => {
                        tree.insert(name, None);
                        folders.push(entry.path());
                    }
                    Ok(kind) if kind.is_file() => tree.extend(fs::read(entry.path()).map(|bytes| (name, Some(bytes)))),
                    _ => {}
                }
            }
        }
        tree
    }

    pub fn names(&self, top: &str) -> Vec<String> {
        self.tree(top).into_keys().collect()
    }

    /// The limit only keeps a failing test from hanging.
    #[track_caller]
    pub fn eventually(&self, what: &str, holds: impl Fn() -> bool) {
        let start = Instant::now();
        while !holds() {
            assert!(start.elapsed() < Duration::from_secs(60), "never: {what}\n{}", self.text("sync.log"));
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
