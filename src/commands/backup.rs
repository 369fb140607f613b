//! `cloudweave backup` and `migrate`. A backup is itself a state folder, always on SQLite.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{fs, io};

use clap::Args;
use cloud_adapters::platform::flush_folder;
use control_server::{Database, LEAD_LEASE, SERVER_ROWS, StoreError, Table, mark_as_backup};
use protocol::ShareId;

use super::finding::find_state;
use crate::Failure;
use crate::location::resolve;
use crate::output::reports;
use crate::state::{DatabaseChoice, Manifest, SMALL_FILES, StateFolder, database_title, open_postgres};
use crate::units::show_size;

/// Where a sync's proxies, and a server's own, have a folder of packs each.
const CONTENT_FOLDERS: [&str; 2] = ["content", "proxy/content"];
/// Stands in the leader's place, so that no server starts meanwhile.
const RESTORER: &str = "restore";

#[derive(Args)]
pub struct Target {
    /// The state folder [default: the only one under the user's data folder]
    #[arg(long, value_name = "DIR", env = "CLOUDWEAVE_STATE")]
    state: Option<PathBuf>,
    #[command(flatten)]
    database: DatabaseChoice,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub struct BackupArgs {
    /// The backup. To make one, it has to be new or empty
    folder: PathBuf,
    /// Make a new --state from the backup, in --database if that is given. No replica loses a file by it
    #[arg(long, requires = "state")]
    restore: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub struct MigrateArgs {
    #[command(flatten)]
    target: Target,
}

async fn shares_of(folder: &StateFolder, database: &Database) -> Result<Vec<ShareId>, Failure> {
    match Manifest::read(folder)? {
        Some(manifest) => Ok(vec![manifest.share()]),
        None => database.shares().await.map_err(|error| folder.failure(error)),
    }
}

/// Each share is copied as of one moment.
async fn copy_rows(folder: &StateFolder, [from, to]: [&Database; 2], as_backup: bool) -> Result<(), Failure> {
    let (shares, failed) =
        (shares_of(folder, from).await?, |error: StoreError| format!("cannot copy the state: {error}"));
    let council = to.council().filter(|_| shares.contains(&SERVER_ROWS));
    if council.is_some() {
        let (own, other) =
            futures::try_join!(from.peek(SERVER_ROWS, Table::Authority), to.peek(SERVER_ROWS, Table::Authority))
                .map_err(failed)?;
        if !other.is_empty() && other != own {
            return Err("that database belongs to another Cloudweave server; give an empty one".into());
        }
    }
    let lead = async || match council {
        Some(council) if council.contend(RESTORER).await.map_err(failed)? != RESTORER => {
            Err("a server is running on that database; stop all of them first".to_owned())
        }
        _ => Ok(()),
    };
    lead().await?;
    let keep_lead = async {
        loop {
            tokio::time::sleep(LEAD_LEASE / 4).await;
            lead().await?;
        }
    };
    let copy = async {
        for share in shares {
            let mut rows = from.dump(share).await?;
            if as_backup {
                mark_as_backup(&mut rows)?;
            }
            to.replace(share, &rows).await?;
        }
        Ok(())
    };
    tokio::select! {
        copied = copy => copied.map_err(failed)?,
        lost = keep_lead => return lost,
    }
    futures::future::try_join_all(council.map(|council| council.resign(RESTORER))).await.map(drop).map_err(failed)
}

fn history_packs(folder: &Path) -> io::Result<BTreeSet<PathBuf>> {
    let mut packs = BTreeSet::new();
    for top in CONTENT_FOLDERS.map(Path::new).into_iter().filter(|top| folder.join(top).exists()) {
        for holder in fs::read_dir(folder.join(top))? {
            let holder = top.join(holder?.file_name());
            for file in fs::read_dir(folder.join(&holder))? {
                packs.extend(
                    Some(holder.join(file?.file_name())).filter(|path| path.extension() == Some("history".as_ref())),
                );
            }
        }
    }
    Ok(packs)
}

/// Comes after the rows, since content is durable before a row points at it. Packs only grow, until clean-up moves
/// what is left of one into a new one and removes it. So it ends with a round in which no pack has gone.
fn copy_files(from: &Path, to: &Path) -> io::Result<u64> {
    let (mut copied, mut bytes) = (BTreeSet::new(), 0);
    loop {
        let mut files = history_packs(from)?;
        files.extend(SMALL_FILES.map(PathBuf::from).into_iter().filter(|name| from.join(name).exists()));
        let is_whole = copied.is_subset(&files) && !copied.is_empty();
        if is_whole {
            return Ok(bytes);
        }
        bytes = 0;
        for file in &files {
            let copy = to.join(file);
            copy.parent().map_or(Ok(()), fs::create_dir_all)?;
            match fs::copy(from.join(file), &copy) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                outcome => bytes += outcome?,
            }
            fs::File::options().write(true).open(&copy)?.sync_all()?;
            copy.ancestors().skip(1).take(file.iter().count()).try_for_each(flush_folder)?;
        }
        copied = files;
    }
}

/// `to` appears only when it is whole.
async fn copy_state(from: &StateFolder, to: &Path, url: Option<&str>) -> Result<u64, Failure> {
    let cannot = |error: io::Error| format!("cannot write {}: {error}", to.display());
    if to.starts_with(&from.0) || (to.exists() && fs::read_dir(to).map_err(cannot)?.next().is_some()) {
        return Err(format!("{} has to be a new or empty folder, outside {}", to.display(), from.0.display()));
    }
    let above = to.parent().unwrap_or(to);
    fs::create_dir_all(above).map_err(cannot)?;
    let scratch = tempfile::Builder::new().prefix(".unfinished-").tempdir_in(above).map_err(cannot)?;
    let new = StateFolder(scratch.path().join("state"));
    new.create()?;
    url.map_or(Ok(()), |url| new.remember_database(url))?;
    let (source, target) = (from.database().await?, new.database().await?);
    copy_rows(from, [&source, &target], true).await?;
    futures::join!(source.close(), target.close());
    let bytes =
        copy_files(&from.0, &new.0).map_err(cannot)? + fs::metadata(new.sqlite_file()).map_or(0, |file| file.len());
    fs::rename(&new.0, to).and_then(|()| flush_folder(above)).map(|()| bytes).map_err(cannot)
}

pub async fn run(BackupArgs { folder, restore, target }: BackupArgs) -> Result<ExitCode, Failure> {
    let line = match target.state.as_deref().filter(|_| restore) {
        Some(state) => {
            copy_state(&find_state(Some(&folder))?, &resolve(state)?, target.database.url()?).await?;
            format!(
                "Restored to {}. Start it with that --state; files that only some replicas still have go to all.",
                state.display()
            )
        }
        None => {
            let bytes = copy_state(&find_state(target.state.as_deref())?, &resolve(&folder)?, None).await?;
            format!("Backed up to {} ({}).", folder.display(), show_size(bytes))
        }
    };
    reports::done(&[line], target.json);
    Ok(ExitCode::SUCCESS)
}

pub async fn migrate(MigrateArgs { target }: MigrateArgs) -> Result<ExitCode, Failure> {
    let (folder, url) = (find_state(target.state.as_deref())?, target.database.url()?.ok_or("give --database URL")?);
    let _lock = folder.try_lock()?.ok_or_else(|| folder.failure("it is running; stop it first"))?;
    if let Some(url) = folder.database_url()? {
        return Err(
            folder.failure(format!("it is in {} already; to move it again, restore a backup", database_title(&url)))
        );
    }
    let (source, new) = (folder.database().await?, open_postgres(url).await?);
    copy_rows(&folder, [&source, &new], false).await?;
    futures::join!(source.close(), new.close());
    folder.remember_database(url)?;
    let old = folder.sqlite_file().with_extension("db.moved");
    fs::rename(folder.sqlite_file(), &old).map_err(|error| folder.failure(error))?;
    reports::done(
        &[format!("Moved to {}. Start it as before. {} is no longer used.", database_title(url), old.display())],
        target.json,
    );
    Ok(ExitCode::SUCCESS)
}
