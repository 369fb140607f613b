//! A real PostgreSQL of its own on loopback. The scheduling benchmark uses it too.

use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use cloud_adapters::rig::free_port;

pub const PASSWORD: &str = "open-sesame";

pub struct Postgres {
    /// A shell that stops the server at once when its input closes, which also happens if this process is killed.
    keeper: Option<Child>,
    folder: tempfile::TempDir,
    port: u16,
}

/// Debian keeps them out of the path.
fn program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    versions
        .map(|version| version.path().join("bin").join(name))
        .filter(|path| path.exists())
        .max()
        .unwrap_or(name.into())
}

/// PostgreSQL refuses to run as root.
fn as_nobody_special() -> Command {
    let mut command = Command::new("unshare");
    command
        .args(["--map-user=1", "--map-group=1"])
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap_or_default());
    command
}

impl Postgres {
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("password"), PASSWORD).unwrap();
        let mut init = as_nobody_special();
        init.arg(program("initdb")).args("-D data -U owner -A scram-sha-256 --pwfile password --no-sync".split(' '));
        let made = init.current_dir(folder.path()).output().unwrap();
        assert!(made.status.success(), "{}; scripts/test installs PostgreSQL", String::from_utf8_lossy(&made.stderr));
        let mut postgres = Self { keeper: None, folder, port: free_port() };
        postgres.restart();
        postgres
    }

    pub fn url(&self) -> String {
        format!("postgres://owner:{PASSWORD}@127.0.0.1:{}/postgres", self.port)
    }

    /// As in a crash: it has to recover from its log.
    pub fn kill(&mut self) {
        if let Some(mut keeper) = self.keeper.take() {
            drop(keeper.stdin.take());
            keeper.wait().unwrap();
        }
    }

    pub fn restart(&mut self) {
        self.kill();
        let script = "\"$0\" -D data -h 127.0.0.1 -p $1 -k '' 2>>log & read -r _; kill -QUIT $!; wait";
        let mut keeper = as_nobody_special();
        keeper.args(["sh", "-c", script]).arg(program("postgres")).arg(self.port.to_string());
        self.keeper = Some(keeper.current_dir(self.folder.path()).stdin(Stdio::piped()).spawn().unwrap());
        let start = Instant::now();
        while !self.run("SELECT 1") {
            assert!(
                start.elapsed() < Duration::from_secs(60),
                "{:?}",
                std::fs::read_to_string(self.folder.path().join("log"))
            );
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    pub fn run(&self, sql: &str) -> bool {
        Command::new(program("psql")).args(["-X", &self.url(), "-c", sql]).output().unwrap().status.success()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.kill();
    }
}
