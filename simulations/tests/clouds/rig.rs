//! An emulator in a scratch folder, and outside programs that can reach nothing else.

use std::path::{Path, PathBuf};

use cloud_adapters::rig::tool;
use simulations::emulators::{Emulator, kind_named};
use tokio::process::Command;

pub struct Rig {
    pub emulator: Emulator,
    pub folder: tempfile::TempDir,
}

impl Rig {
    pub async fn start(kind: &str, switches: &[(&str, &str)]) -> Rig {
        let folder = tempfile::tempdir().unwrap();
        let emulator =
            kind_named(kind).unwrap().start(([127, 0, 0, 1], 0).into(), folder.path(), switches).await.unwrap();
        Rig { emulator, folder }
    }

    pub fn ca_file(&self) -> PathBuf {
        self.folder.path().join("ca.pem")
    }

    /// A program with an empty home and environment. Whatever it sends to another host goes to the emulator as its
    /// proxy, which forwards nothing.
    pub fn command(&self, program: &Path) -> Command {
        let (mut command, proxy) = (Command::new(program), format!("http://{}", self.emulator.address));
        command.env_clear().env("HOME", self.folder.path()).current_dir(self.folder.path()).kill_on_drop(true);
        command.envs(["HTTPS_PROXY", "HTTP_PROXY", "https_proxy", "http_proxy"].map(|name| (name, &proxy)));
        command.env("NO_PROXY", "127.0.0.1").env("no_proxy", "127.0.0.1");
        command
    }

    /// Runs a script of `tests/clouds/clients` with the address, the authority's file and both tokens as arguments.
    pub async fn run_python(&self, script: &str) -> String {
        let mut command = self.command(&tool("python"));
        command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clouds/clients").join(script));
        command.arg(self.emulator.address.to_string()).arg(self.ca_file());
        succeed(command.args([&self.emulator.token, &self.emulator.refresh_token])).await
    }

    /// `remote` is the body of the remote's section, which is called `cloud`.
    pub async fn run_rclone(&self, remote: &str, arguments: &[&str]) -> String {
        let config = self.folder.path().join("rclone.conf");
        std::fs::write(&config, format!("[cloud]\n{remote}\n")).unwrap();
        let mut command = self.command(&tool("rclone"));
        succeed(command.arg("--config").arg(config).arg("--ca-cert").arg(self.ca_file()).args(arguments)).await
    }
}

async fn succeed(command: &mut Command) -> String {
    let output = command.output().await.unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}
