//! An emulator in a scratch folder, and outside programs that can reach nothing else.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use cloud_adapters::Adapter;
use cloud_adapters::cloud::{Account, Notes, RemoteSettings, profile_named};
use cloud_adapters::rig::tool;
use simulations::Snapshot;
use simulations::emulators::{CLIENT_ID, CLIENT_SECRET, Emulator, kind_named};
use tokio::process::Command;

macro_rules! for_every_cloud {
    ($($test:ident),*) => {
        for_every_cloud!(@ baidu: $($test),*);
        for_every_cloud!(@ dropbox: $($test),*);
        for_every_cloud!(@ gdrive: $($test),*);
        for_every_cloud!(@ onedrive: $($test),*);
    };
    (@ $kind:ident: $($test:ident),*) => {
        mod $kind {
            $(#[tokio::test]
            async fn $test() {
                super::$test(stringify!($kind)).await;
            })*
        }
    };
}
pub(crate) use for_every_cloud;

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
        // rclone follows a OneDrive copy with a client that ignores `--ca-cert`.
        command.env("SSL_CERT_FILE", self.ca_file());
        succeed(command.arg("--config").arg(config).arg("--ca-cert").arg(self.ca_file()).args(arguments)).await
    }
}

async fn succeed(command: &mut Command) -> String {
    let output = command.output().await.unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// The emulator as the product meets it.
impl Rig {
    /// The replica's root in the cloud.
    pub fn root(&self) -> String {
        format!("{}/share", self.emulator.kind.app_folder.trim_end_matches('/'))
    }

    pub fn token_file(&self) -> PathBuf {
        self.folder.path().join("tokens.json")
    }

    pub fn settings(&self, options: &[(&str, &str)]) -> RemoteSettings {
        RemoteSettings {
            client_id: Some(CLIENT_ID.into()),
            client_secret: Some(CLIENT_SECRET.into()),
            access_token: Some(self.emulator.token.clone()),
            refresh_token: Some(self.emulator.refresh_token.clone()),
            endpoint: Some(self.emulator.setting().origin.clone()),
            ca_file: Some(self.ca_file()),
            options: options.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect(),
            ..RemoteSettings::default()
        }
    }

    /// Accounts made by this share their tokens, as processes of one user do.
    pub fn account(&self, options: &[(&str, &str)]) -> Arc<Account> {
        let kind = self.emulator.kind.name;
        Account::new(kind, profile_named(kind).unwrap(), self.settings(options), Some(self.token_file())).unwrap()
    }

    /// A new adapter. Giving it the notes of an earlier one plays a restart.
    pub fn replica(&self, notes: Notes) -> Arc<dyn Adapter> {
        self.account(&[]).folder(&self.root(), notes)
    }

    /// Saves a file below the root as an outsider.
    pub fn put(&self, path: &str, bytes: &[u8]) -> bool {
        self.emulator.outsider().put(&format!("{}/{path}", self.root()), bytes)
    }

    /// What the root holds, apart from our own holding folder.
    pub fn visible(&self) -> Snapshot {
        let mut tree = self.emulator.outsider().snapshot(&self.root());
        tree.retain(|path, _| !path.trim_start_matches(['.', '_']).starts_with("cloudweave"));
        tree
    }
}
