//! `cloudweave sync`.

use std::process::ExitCode;
use std::sync::Arc;

use control_server::Mode;

use crate::arguments::SyncArgs;
use crate::config::Config;
use crate::control_channel::{self, Access};
use crate::interrupts::Interrupts;
use crate::location::{Location, check_apart_from_state, check_newcomers, refuse_overlaps, resolve};
use crate::output::activity::{Activity, Style};
use crate::output::{self, progress};
use crate::requests::Request;
use crate::service::{STOP_GRACE, Service};
use crate::state::{self, Lock, Manifest, StateFolder};
use crate::sync_ui::SyncUi;
use crate::{Failure, NEEDS_A_PERSON};

fn state_folder(arguments: &SyncArgs, locations: &[Location]) -> Result<StateFolder, Failure> {
    let folder = match &arguments.common.state {
        Some(given) => resolve(given)?,
        None => resolve(&state::usual_for(locations)?.0)?,
    };
    check_apart_from_state(&folder, locations)?;
    let folder = StateFolder(folder);
    if folder.is_servers()? {
        return Err(
            folder.failure("it is a server's; add a share with `cloudweave shares add`, or give another --state")
        );
    }
    Ok(folder)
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

fn updated_manifest(
    known: Option<Manifest>,
    arguments: &SyncArgs,
    locations: &[Location],
) -> Result<Manifest, Failure> {
    let mut manifest = known.map_or_else(Manifest::new, Ok)?;
    manifest.enlist(locations, &[])?;
    manifest.mesh = arguments.mesh;
    manifest.config = arguments.common.config.as_deref().map(resolve).transpose()?;
    manifest.replicas.iter_mut().for_each(|replica| replica.allow_unsafe = false);
    manifest.allow_unsafe(&arguments.allow_unsafe)?;
    Ok(manifest)
}

pub async fn run(arguments: SyncArgs) -> Result<ExitCode, Failure> {
    let mut interrupts = Interrupts::catch()?;
    let locations = arguments.replicas.iter().map(|typed| Location::parse(typed)).collect::<Result<Vec<_>, _>>()?;
    refuse_overlaps(&locations)?;
    locations.iter().try_for_each(Location::check_is_not_at_proxy)?;
    let config = Config::load(arguments.common.config.as_deref())?.limited_to(arguments.bwlimit);
    config.check_apart_from_history(&locations)?;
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
    let url = folder.chosen_url(&arguments.database)?;
    let database = match mode == Mode::Rehearse && (known.is_none() || url.is_none() && !folder.sqlite_file().exists())
    {
        true => None,
        false => Some(
            folder
                .try_database(url.as_deref())
                .await
                .map_err(|error| folder.database_failure(url.as_deref(), error))?,
        ),
    };
    url.iter().filter(|_| mode != Mode::Rehearse).try_for_each(|url| folder.remember_database(url))?;
    let manifest = updated_manifest(known.clone(), &arguments, &locations)?;
    if mode != Mode::Rehearse && known.as_ref() != Some(&manifest) {
        manifest.write(&folder)?;
    }

    let activity = Arc::new(Activity::new(Style { mode, json: arguments.common.json, verbose: arguments.verbose }));
    let ui =
        if arguments.ui { Some(SyncUi::bind(arguments.ui_listen, &manifest, &config.remotes).await?) } else { None };
    let (told, observer, share) = (activity.clone(), ui.as_ref().map(|ui| ui.observer.clone()), manifest.share());
    let on_event = move |event| {
        observer.iter().for_each(|observer| observer.record(share, &event));
        told.record(event);
    };
    let mut service = Service::start(&folder, database, &manifest, config, mode, on_event).await?;
    if let Some(ui) = ui {
        output::link("Dashboard", &ui.start(&service, share).await?, arguments.common.json);
    }
    let engine = service.engine.clone();
    let _listening = (mode != Mode::Rehearse).then(|| {
        let engine = engine.clone();
        let listening = control_channel::listen(&folder, move |request: Request| {
            let engine = engine.clone();
            async move { request.put_to(&engine, None).await.map_err(|error| error.to_string()) }
        });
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
