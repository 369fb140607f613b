//! `cloudweave lock`, `unlock` and `open`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::Args;
use control_server::{Actor, LeaseInfo, Lock, Unlocking};
use protocol::RelPath;
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::finding::{Answered, Found, find_one, path_in_share};
use crate::arguments::ShareOptions;
use crate::interrupts::Interrupts;
use crate::location::resolve;
use crate::requests::{Reply, Request};
use crate::server::requests::unexpected;
use crate::{Failure, NEEDS_A_PERSON, editor, output};

const LOOK_FIRST: Duration = Duration::from_millis(20);
const LOOK_LONGEST: Duration = Duration::from_millis(500);
/// How long a file that has only just been made may take to reach the share.
const ARRIVAL_PATIENCE: Duration = Duration::from_secs(5);
const SYNC_PATIENCE: Duration = Duration::from_mins(10);

#[derive(Args)]
pub struct LockArgs {
    /// A path within a local replica or an agent's folder, or from the share's top
    file: PathBuf,
    /// The replica that holds the lock [default: the one that FILE is in]
    #[arg(long = "as", value_name = "REPLICA")]
    holder: Option<String>,
    #[command(flatten)]
    options: ShareOptions,
}

#[derive(Args)]
pub struct UnlockArgs {
    #[command(flatten)]
    target: LockArgs,
    /// Break another's lock. On a server, only an owner can
    #[arg(long)]
    force: bool,
}

#[derive(Args)]
pub struct OpenArgs {
    #[command(flatten)]
    target: LockArgs,
    /// The command that edits it [default: $VISUAL, $EDITOR, or the system's program for that kind of file]
    #[arg(long, value_name = "COMMAND")]
    with: Option<String>,
}

struct Target<'a> {
    found: Found,
    options: &'a ShareOptions,
    path: RelPath,
    by: Actor,
    /// The root of the holder's replica, if that is a folder of this machine.
    root: Option<PathBuf>,
}

fn digest_of(file: &Path, size: u64) -> Option<String> {
    let opened =
        std::fs::File::open(file).ok().filter(|opened| opened.metadata().is_ok_and(|found| found.len() == size))?;
    Some(blake3::Hasher::new().update_reader(opened).ok()?.finalize().to_string())
}

impl<'a> Target<'a> {
    async fn of(LockArgs { file, holder, options }: &'a LockArgs) -> Result<Self, Failure> {
        let (found, resolved) = (find_one(options, Some(file)).await?, resolve(file)?);
        let replica = found.manifest.active().find(|replica| match holder {
            Some(typed) => replica.is_called(typed),
            None => replica.location.folder().is_some_and(|root| resolved.starts_with(root)),
        });
        let by = replica.map(|replica| replica.name.clone()).or(holder.clone()).map_or(Actor::Operator, Actor::Replica);
        let root = replica.and_then(|replica| Some(replica.location.folder()?.to_owned())).or(found.agents_folder());
        Ok(Self { path: path_in_share(file, &found.manifest)?, found, options, by, root })
    }

    async fn put(&self, request: Request) -> Result<Answered, Failure> {
        self.found.put(request, &self.options.common).await
    }

    async fn ask(&self, request: Request) -> Result<Option<Lock>, Failure> {
        if let Reply::Lock(lock) = self.put(request).await?.reply { Ok(lock) } else { Err(unexpected()) }
    }

    async fn lock(&self, is_attended: bool) -> Result<Lock, Failure> {
        let (start, is_here) =
            (Instant::now(), self.root.as_ref().is_some_and(|root| root.join(self.path.as_str()).is_file()));
        loop {
            match self.ask(Request::Lock { path: self.path.clone(), by: self.by.clone(), is_attended }).await? {
                Some(lock) => return Ok(lock),
                None if is_here && start.elapsed() < ARRIVAL_PATIENCE => sleep(LOOK_LONGEST / 2).await,
                None if is_here => {
                    return Err(format!("{} has not reached the share; `cloudweave status` may say why", self.path));
                }
                None => return Err(format!("the share has no file {}", self.path)),
            }
        }
    }

    fn tell(&self, lock: Option<&Lock>, line: String) -> ExitCode {
        let is_refused = lock.is_some_and(|lock| !lock.is_granted);
        match lock.map(|lock| &lock.lease) {
            lease if self.options.common.json => output::say_json(&json!({ "done": !is_refused, "lease": lease })),
            Some(lease) if is_refused => output::say(&format!("{}.", lease.refusal())),
            _ => output::say(&line),
        }
        if is_refused { ExitCode::from(NEEDS_A_PERSON) } else { ExitCode::SUCCESS }
    }

    /// Waits until the folder and the share hold the same bytes, and gives the file's place. `None` if the lease ends.
    async fn await_in_step(&self, root: &Path, id: &str) -> Result<Option<PathBuf>, Failure> {
        let (start, mut pause) = (Instant::now(), LOOK_FIRST);
        loop {
            let Answered { reply: Reply::Leases(leases), running, .. } = self.put(Request::Leases).await? else {
                return Err(unexpected());
            };
            let Some(LeaseInfo { path, digest, size, .. }) = leases.into_iter().find(|lease| lease.id == id) else {
                return Ok(None);
            };
            let (file, hashed) = (root.join(&path), root.join(&path));
            if tokio::task::spawn_blocking(move || digest_of(&hashed, size)).await.ok().flatten() == Some(digest) {
                return Ok(Some(file));
            }
            if !running || start.elapsed() > SYNC_PATIENCE {
                return Err(format!("{path} is not in step here; `cloudweave status` may say why"));
            }
            if pause < LOOK_LONGEST && 2 * pause >= LOOK_LONGEST {
                output::warn(&format!("Waiting for {path} to be synced."));
            }
            sleep(pause).await;
            pause = LOOK_LONGEST.min(2 * pause);
        }
    }

    /// Returns when the lease has been lost. A renewal that does not get through is only tried again.
    async fn keep_renewing(&self, lock: &Lock) {
        loop {
            sleep(lock.renew_every).await;
            match self.ask(Request::Renew { lease: lock.lease.id.clone(), by: self.by.clone() }).await {
                Ok(Some(_)) => {}
                Ok(None) => return,
                Err(failure) => output::warn(&format!("The lock could not be renewed, and may soon end: {failure}")),
            }
        }
    }

    async fn edit(&self, root: &Path, lock: &Lock, command: Option<&str>) -> Result<bool, Failure> {
        let file =
            self.await_in_step(root, &lock.lease.id).await?.ok_or("the lock ended before the file was opened")?;
        let succeeded = editor::edit(&file, command).await?;
        // A cloud's own client may still be uploading, which the server cannot know. A sync's own folders it can.
        if self.found.only_notifies() {
            self.await_in_step(root, &lock.lease.id).await?;
        }
        Ok(succeeded)
    }
}

pub async fn lock(arguments: LockArgs) -> Result<ExitCode, Failure> {
    let target = Target::of(&arguments).await?;
    let lock = target.lock(false).await?;
    let LeaseInfo { path, holder, until, .. } = &lock.lease;
    Ok(target
        .tell(Some(&lock), format!("{path}: locked by {holder}, until `unlock` or, if it is left alone, {until}.")))
}

fn unlocked(path: &RelPath, lock: Option<&Lock>) -> String {
    match lock.map(|lock| &lock.lease) {
        None => format!("{path} is not locked."),
        Some(lease) if lease.is_ending => {
            format!("{}: it is unlocked as soon as the last save has been synced.", lease.path)
        }
        Some(lease) => format!("{}: unlocked.", lease.path),
    }
}

pub async fn unlock(UnlockArgs { target, force }: UnlockArgs) -> Result<ExitCode, Failure> {
    let target = Target::of(&target).await?;
    let which = if force { Unlocking::Break(target.path.clone()) } else { Unlocking::At(target.path.clone()) };
    let lock = target.ask(Request::Unlock { which, by: target.by.clone() }).await?;
    Ok(target.tell(lock.as_ref(), unlocked(&target.path, lock.as_ref())))
}

pub async fn open(OpenArgs { target, with }: OpenArgs) -> Result<ExitCode, Failure> {
    let target = Target::of(&target).await?;
    let root = target.root.as_deref().ok_or("name the file within a local replica or an agent's folder")?;
    let lock = target.lock(true).await?;
    if !lock.is_granted {
        return Ok(target.tell(Some(&lock), String::new()));
    }
    let (mut interrupts, lost) =
        (Interrupts::catch()?, "is no longer yours. Your saves are kept, and merged or copied");
    let renew = async {
        target.keep_renewing(&lock).await;
        output::warn(&format!("The lock on {} {lost}.", target.path));
        std::future::pending().await
    };
    // Ctrl-C is the editor's business while that runs.
    let interrupted = async {
        interrupts.next().await;
        while editor::is_running() {
            interrupts.next().await;
        }
    };
    let edited = tokio::select! {
        edited = target.edit(root, &lock, with.as_deref()) => edited,
        () = interrupted => Ok(false),
        never = renew => never,
    };
    let (lease, by) = (lock.lease.id.clone(), target.by.clone());
    // A lock that was taken beforehand is the user's to end.
    let last = if lock.is_new {
        Request::Unlock { which: Unlocking::Own(lease), by }
    } else {
        Request::Lock { path: target.path.clone(), by, is_attended: false }
    };
    let (ended, succeeded) = (target.ask(last).await?, edited?);
    let line = match &ended {
        None => format!("The lock on {} {lost}.", target.path),
        Some(_) if lock.is_new => unlocked(&target.path, ended.as_ref()),
        Some(_) => format!("{}: still locked, until `unlock`.", target.path),
    };
    let exit = target.tell(ended.as_ref(), line);
    Ok(if succeeded && ended.is_some() { exit } else { ExitCode::from(NEEDS_A_PERSON) })
}
