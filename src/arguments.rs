//! What users type.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use control_server::Deletes;
use protocol::Timestamp;

use crate::Failure;
use crate::api_client::ApiOptions;
use crate::commands::administer::{AdminArgs, ProxiesArgs, SharesArgs};
use crate::commands::agent::AgentArgs;
use crate::commands::agents::AgentsArgs;
use crate::commands::backup::{BackupArgs, MigrateArgs};
use crate::commands::check::CheckArgs;
use crate::commands::doctor::DoctorArgs;
use crate::commands::emulate::EmulateArgs;
use crate::commands::faults::FaultsArgs;
use crate::commands::leasing::{LockArgs, OpenArgs, UnlockArgs};
use crate::commands::login::LoginArgs;
use crate::commands::merge::MergeArgs;
use crate::commands::proxy::ProxyArgs;
use crate::commands::server::ServerArgs;
use crate::commands::simulate::SimulateArgs;
use crate::commands::snapshot::SnapshotArgs;
use crate::commands::trace::TraceArgs;
use crate::demo::DemoArgs;
use crate::location::resolve;
use crate::output::LogFormat;
use crate::state::{self, DatabaseChoice, StateFolder};
use crate::units::{parse_listen_address, parse_rate, parse_time};

/// Keeps one shared folder in step across clouds and disks, and merges what people change at the same time.
#[derive(Parser)]
#[command(name = "cloudweave", version)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// How logs are written to standard error
    #[arg(long, value_name = "FORMAT", env = "CLOUDWEAVE_LOG_FORMAT", default_value = "text", global = true)]
    pub log_format: LogFormat,
}

#[derive(Subcommand)]
pub enum Command {
    /// Keep folders, buckets and clouds in step
    #[command(after_help = "Exit status: 0 in step; 1 something needs a person, and is listed; 2 could not run.")]
    Sync(SyncArgs),
    #[command(flatten)]
    Share(ShareCommand),
    /// Take the sole right to change a file, for one that cannot be merged
    #[command(after_help = "Exit status: 0 it is yours; 1 another holds it, and is named; 2 could not run.")]
    Lock(LockArgs),
    /// End a lock, once its holder's saves have been synced
    Unlock(UnlockArgs),
    /// Lock a file, edit its newest version, sync it and unlock it
    Open(OpenArgs),
    /// Name states of a share, look into them, and exchange them with other servers
    Snapshot(SnapshotArgs),
    /// Keep a folder on this machine in step with a server's share
    Agent(AgentArgs),
    /// List a share's agents; let one join, or revoke it
    Agents(AgentsArgs),
    /// Run shares for teams, with a dashboard, through proxies near each cloud
    Server(ServerArgs),
    /// Show the dashboard with emulated clouds and a sample team
    Demo(DemoArgs),
    /// Get the running server's administrator a sign-in link or an API token
    Admin(AdminArgs),
    /// Move and merge bytes for a server, on a machine near a cloud
    Proxy(ProxyArgs),
    /// List the running server's proxies and links; let one join, drain it or revoke it
    Proxies(ProxiesArgs),
    /// List the running server's shares; add or remove one
    Shares(SharesArgs),
    /// Copy a share's or a server's state and history to a folder, even while it runs; or restore that
    Backup(BackupArgs),
    /// Move a share's or a server's state from SQLite to PostgreSQL
    Migrate(MigrateArgs),
    /// Check the settings, credentials, connections, watcher limits and disk space, and say what to mend
    #[command(after_help = "Exit status: 0 all is well; 1 something needs mending, and is listed; 2 could not run.")]
    Doctor(DoctorArgs),
    /// Merge versions of one file, without any share
    Merge(MergeArgs),
    /// Sign in to a cloud, or take a remote from rclone's settings
    Login(LoginArgs),
    /// Find out which guarantees hold on a replica, in a scratch folder that is removed again
    #[command(after_help = "Exit status: 0 safe; 1 unsafe, or a guarantee is broken; 2 could not run.")]
    Check(CheckArgs),
    /// Try the whole system under crashes, cuts and lying clouds, in memory and from seeds
    #[command(after_help = "Exit status: 0 every seed passes; 1 some fail, and are listed; 2 could not run.")]
    SimulateFaults(FaultsArgs),
    /// Play a trace of updates on a virtual clock, to compare policies and plan a deployment
    Simulate(SimulateArgs),
    /// Make a trace for `simulate` from a git repository, a share's history or a seed
    Trace(TraceArgs),
    /// Serve a stand-in for a cloud, for tests
    Emulate(EmulateArgs),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    Manual { folder: PathBuf },
}

#[derive(Args)]
pub struct SyncArgs {
    /// A folder, s3://BUCKET/PREFIX, or REMOTE:/path
    #[arg(value_name = "REPLICA", num_args = 2.., required = true)]
    pub replicas: Vec<PathBuf>,
    /// Return when nothing more can be done, instead of watching
    #[arg(long)]
    pub once: bool,
    /// Print the plan and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Give each replica its own proxy, linked to the others by QUIC
    #[arg(long)]
    pub mesh: bool,
    /// The most that may be read from replicas, and written to them, such as 2MB or 20Mbit a second
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    pub bwlimit: Option<u64>,
    /// Serve a dashboard of this sync, and print the link that opens it
    #[arg(long, conflicts_with_all = ["once", "dry_run"])]
    pub ui: bool,
    /// The dashboard's address, on loopback. Port 0 takes any that is free
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:0", requires = "ui", value_parser = parse_listen_address)]
    pub ui_listen: SocketAddr,
    /// Print each change as it is made
    #[arg(short, long)]
    pub verbose: bool,
    /// Write to this replica although a save that races ours could be lost there
    #[arg(long, value_name = "NAME")]
    pub allow_unsafe: Vec<String>,
    #[command(flatten)]
    pub database: DatabaseChoice,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Args)]
pub struct Common {
    /// The folder for the share's state and history [default: one under the user's data folder]
    #[arg(long, value_name = "DIR", env = "CLOUDWEAVE_STATE", global = true)]
    pub state: Option<PathBuf>,
    /// The settings file [default: cloudweave/config.toml under the user's config folder]
    #[arg(long, value_name = "FILE", env = "CLOUDWEAVE_CONFIG", global = true)]
    pub config: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Args)]
pub struct ShareOptions {
    #[command(flatten)]
    pub common: Common,
    /// A share of a server, as NAME or TEAM/NAME. --state is then the server's
    #[arg(long, value_name = "NAME", global = true)]
    pub share: Option<String>,
    #[command(flatten)]
    pub api: ApiOptions,
}

#[derive(Args)]
pub struct ServerState {
    /// The folder for the server's state [default: one under the user's data folder]
    #[arg(long, value_name = "DIR", env = "CLOUDWEAVE_STATE", global = true)]
    state: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true)]
    pub json: bool,
}

impl ServerState {
    pub fn folder(&self) -> Result<StateFolder, Failure> {
        self.state.as_deref().map_or_else(|| state::usual("server"), |given| resolve(given).map(StateFolder))
    }
}

#[derive(Args)]
pub struct DeletesChoice {
    /// Let the deletes that were stopped reach the other replicas
    #[arg(long, conflicts_with = "undo_deletes")]
    confirm_deletes: bool,
    /// Put back the files whose deletes were stopped
    #[arg(long)]
    undo_deletes: bool,
}

impl DeletesChoice {
    pub fn chosen(&self) -> Option<Deletes> {
        self.confirm_deletes.then_some(Deletes::Confirm).or(self.undo_deletes.then_some(Deletes::Undo))
    }
}

/// These work whether or not `sync` is running, and on the shares of a running server.
#[derive(Subcommand)]
pub enum ShareCommand {
    /// Show how each replica stands, and what needs a person
    Status {
        #[command(flatten)]
        options: ShareOptions,
    },
    /// Stop syncing one replica, or all, until `resume`
    Pause {
        /// Its name as `status` shows it, or its folder or address
        replica: Option<String>,
        #[command(flatten)]
        options: ShareOptions,
    },
    /// Go on after `pause`, a missing or replaced root, or a mass delete
    Resume {
        /// Its name as `status` shows it, or its folder or address
        replica: Option<String>,
        #[command(flatten)]
        deletes: DeletesChoice,
        #[command(flatten)]
        options: ShareOptions,
    },
    /// Tell the running sync or server that a replica has changed, so that no poll is waited for
    Notify {
        /// Its name as `status` shows it, or its folder or address [default: all]
        replica: Option<String>,
        /// Paths from the share's top [default: everything]
        #[arg(value_name = "PATH")]
        paths: Vec<PathBuf>,
        #[command(flatten)]
        options: ShareOptions,
    },
    /// List the changes to a file, a folder or the whole share, newest first
    History {
        /// A path within a local replica, or from the share's top
        path: Option<PathBuf>,
        /// How many changes to list
        #[arg(short = 'n', long, default_value_t = 100)]
        limit: usize,
        #[command(flatten)]
        options: ShareOptions,
    },
    /// Show how two versions of a text file differ
    Diff {
        /// A path within a local replica, or from the share's top
        file: PathBuf,
        /// A version from `history` [default: the one before NEW]
        old: Option<String>,
        /// A version from `history` [default: the present one]
        new: Option<String>,
        #[command(flatten)]
        options: ShareOptions,
    },
    /// Bring back an earlier version, something deleted, or a folder or the whole share as it was
    Restore {
        /// A file or folder. Alone, it goes back by one version, or comes back from being deleted
        #[arg(required_unless_present = "at")]
        path: Option<PathBuf>,
        /// A version from `history`
        #[arg(long, conflicts_with = "at")]
        version: Option<String>,
        /// A time, such as "2026-03-04 15:30" (local), 2026-03-04T15:30:00Z or "2h ago"
        #[arg(long, value_name = "TIME", value_parser = parse_time)]
        at: Option<Timestamp>,
        #[command(flatten)]
        options: ShareOptions,
    },
    /// Read back all stored content, and mend what is damaged from another holder or a replica
    #[command(
        after_help = "Exit status: 0 all is sound, or mended; 1 something is lost or out of reach; 2 could not run."
    )]
    Verify {
        #[command(flatten)]
        options: ShareOptions,
    },
    /// List the conflicts that wait for a person
    Conflicts {
        #[command(flatten)]
        options: ShareOptions,
    },
    /// Settle a file's conflict. What is not kept stays in history
    Resolve {
        /// The file, or its conflict copy
        file: PathBuf,
        /// An author's name; `current` for the file as it is; `other` for the copy or branch; or `both`
        #[arg(long, value_name = "SIDE")]
        keep: String,
        #[command(flatten)]
        options: ShareOptions,
    },
}
