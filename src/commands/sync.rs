//! `cloudweave sync`.

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use control_server::Mode;
use protocol::MARKER_FOLDER;

use crate::arguments::SyncArgs;
use crate::config::Config;
use crate::control_channel::{self, Access};
use crate::interrupts::Interrupts;
use crate::location::{Location, refuse_overlaps, resolve};
use crate::output::activity::{Activity, Style};
use crate::output::{self, progress};
use crate::service::Service;
use crate::state::{self, Lock, Manifest, StateFolder};
use crate::{Failure, NEEDS_A_PERSON};

/// How long a stop waits for the work under way. What takes longer is abandoned, which loses nothing.
const STOP_GRACE: Duration = Duration::from_secs(3);

fn state_folder(arguments: &SyncArgs, locations: &[Location]) -> Result<StateFolder, Failure> {
    let folder = match &arguments.common.state {
        Some(given) => resolve(given)?,
        None => resolve(&state::usual_for(locations)?.0)?,
    };
    for root in locations.iter().filter_map(Location::folder) {
        if folder.starts_with(root) && !folder.starts_with(root.join(MARKER_FOLDER)) {
            return Err(format!(
                "the state folder {} is inside the replica {}; give --state with a folder outside it",
                folder.display(),
                root.display()
            ));
        }
        if root.starts_with(folder.join("content")) {
            return Err(format!("the replica {} is among the stored content; choose another --state", root.display()));
        }
    }
    Ok(StateFolder(folder))
}

async fn lock(folder: &StateFolder) -> Result<Lock, Failure> {
    match control_channel::gain_access(folder).await? {
        Access::Locked(lock) => Ok(lock),
        Access::Running(other) => {
            let process = other.process_id().map(|id| format!(" (process {id})")).unwrap_or_default();
            Err(folder.failure(format!("another cloudweave sync{process} is already running on it; stop that first")))
        }
    }
}

/// A replica that is new to the share and cannot be one is more likely a slip of the hand than something to wait for.
fn check_newcomers(locations: &[Location], known: Option<&Manifest>) -> Result<(), Failure> {
    let newcomers = || locations.iter().filter(|location| known.is_none_or(|manifest| !manifest.knows(location)));
    for path in newcomers().filter_map(Location::folder) {
        if path.exists() && !path.is_dir() {
            return Err(format!("{} is not a folder", path.display()));
        }
        if let Some(above) = path.parent().filter(|above| !above.is_dir()) {
            return Err(format!(
                "{}: there is no folder {}; check the path, or make it first",
                path.display(),
                above.display()
            ));
        }
    }
    if known.is_none() && locations.iter().all(|location| location.folder().is_some_and(|path| !path.exists())) {
        return Err(format!("none of the folders exists, not even {}; check the paths", locations[0]));
    }
    Ok(())
}

fn updated_manifest(
    known: Option<Manifest>,
    arguments: &SyncArgs,
    locations: &[Location],
) -> Result<Manifest, Failure> {
    let mut manifest = known.map_or_else(Manifest::new, Ok)?;
    manifest.enlist(locations)?;
    manifest.mesh = arguments.mesh;
    manifest.config = arguments.common.config.as_deref().map(resolve).transpose()?;
    if let Some(unknown) = arguments.allow_unsafe.iter().find(|typed| !manifest.active().any(|r| r.is_called(typed))) {
        let names: Vec<&str> = manifest.active().map(|replica| replica.name.as_str()).collect();
        return Err(format!("--allow-unsafe {unknown}: the replicas are called {}", names.join(", ")));
    }
    for replica in &mut manifest.replicas {
        replica.allow_unsafe = arguments.allow_unsafe.iter().any(|typed| replica.is_called(typed));
    }
    Ok(manifest)
}

pub async fn run(arguments: SyncArgs) -> Result<ExitCode, Failure> {
    let mut interrupts = Interrupts::catch()?;
    let locations = arguments.replicas.iter().map(|typed| Location::parse(typed)).collect::<Result<Vec<_>, _>>()?;
    refuse_overlaps(&locations)?;
    let config = Config::load(arguments.common.config.as_deref())?;
    let folder = state_folder(&arguments, &locations)?;
    let known = Manifest::read(&folder)?;
    check_newcomers(&locations, known.as_ref())?;
    locations.iter().filter_map(Location::remote).try_for_each(|name| config.remotes.table(name).map(drop))?;
    let mode = match (arguments.dry_run, arguments.once) {
        (true, _) => Mode::Rehearse,
        (false, true) => Mode::Once,
        (false, false) => Mode::Watch,
    };
    if mode != Mode::Rehearse {
        folder.create()?;
    }
    let _lock = if mode == Mode::Rehearse && known.is_none() { None } else { Some(lock(&folder).await?) };
    let known = Manifest::read(&folder)?;
    let manifest = updated_manifest(known.clone(), &arguments, &locations)?;
    if mode != Mode::Rehearse && known.as_ref() != Some(&manifest) {
        manifest.write(&folder)?;
    }

    let activity = Arc::new(Activity::new(Style { mode, json: arguments.common.json, verbose: arguments.verbose }));
    let told = activity.clone();
    let mut service = Service::start(&folder, &manifest, config, mode, move |event| told.record(event)).await?;
    let engine = service.engine.clone();
    let _listening = (mode != Mode::Rehearse).then(|| {
        let listening = control_channel::listen(&folder, engine.clone());
        listening.inspect_err(|error| tracing::warn!("other commands will not reach this sync: {error}"))
    });
    if mode == Mode::Watch {
        output::warn(&format!("Watching {} replicas. Ctrl-C stops.", locations.len()));
    }
    let progress = tokio::spawn(progress::show(engine.clone(), activity.clone()));

    let interrupted = service
        .supervise(async {
            tokio::select! {
                () = engine.settled(), if mode != Mode::Watch => false,
                () = interrupts.next() => true,
            }
        })
        .await;
    progress.abort();
    activity.clear_progress();
    let interrupted = interrupted?;
    if interrupted {
        output::warn("Stopping.");
        engine.stop().await.map_err(|error| folder.failure(error))?;
        tokio::select! {
            settled = service.settle() => settled?,
            () = interrupts.next() => {}
            () = tokio::time::sleep(STOP_GRACE) => {}
        }
    }

    let status = engine.status().await.map_err(|error| folder.failure(error))?;
    activity.summarise(&status, &manifest, service.link_bytes());
    service.close().await;
    let has_problems = status.replicas.iter().any(|replica| !replica.problems.is_empty());
    let needs_person = if mode == Mode::Watch { has_problems } else { !status.in_step || activity.made_conflicts() };
    Ok(if needs_person { ExitCode::from(NEEDS_A_PERSON) } else { ExitCode::SUCCESS })
}
