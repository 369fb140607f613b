//! Checks with several writers at once. A save survives if it is at its path, or was rescued under another name.

use std::time::{Duration, Instant};

use futures::future::try_join_all;
use protocol::{Action, FaultKind, Open};

use super::bench::{Bench, Stop, ensure, needs};

const WRITERS: usize = 4;
const COUNTS_EACH: usize = 4;
const ATTEMPTS_MAX: usize = 2000;

fn needs_safety(bench: &Bench<'_>) -> Result<(), Stop> {
    let hazard = bench.root.capabilities.hazard.as_deref();
    needs(hazard.is_none(), hazard.unwrap_or_default())
}

fn is_a_lost_race(kind: FaultKind) -> bool {
    matches!(kind, FaultKind::LostRace | FaultKind::Busy | FaultKind::NotEmpty)
}

/// Each writer counts by adding a line of its own, so a count that was overwritten can be named.
pub async fn counter(bench: &Bench<'_>) -> Result<(), Stop> {
    needs_safety(bench)?;
    bench.write("counter", None, b"").await?;
    let writers = try_join_all((0..WRITERS).map(|_| bench.rival(Open::Join))).await?;
    let counts = try_join_all(writers.iter().enumerate().map(|(number, writer)| count(writer, number))).await?;
    for writer in &writers {
        writer.settle().await?;
    }
    none_is_lost(bench, &counts.concat()).await
}

async fn count(bench: &Bench<'_>, writer: usize) -> Result<Vec<String>, Stop> {
    let mut lines = Vec::new();
    for attempt in 0..ATTEMPTS_MAX {
        let line = format!("writer {writer}, attempt {attempt}\n");
        let add = async {
            let (held, bytes) = bench.current("counter").await?;
            bench.apply(bench.writing("counter", Some(&held), &[&bytes, line.as_bytes()].concat())).await
        };
        match add.await {
            Ok(_) => lines.push(line),
            Err(fault) if is_a_lost_race(fault.kind) => {}
            Err(fault) => return Err(fault.into()),
        }
        if lines.len() == COUNTS_EACH {
            return Ok(lines);
        }
    }
    Err(Stop::Broken("a writer never got its turn".into()))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Race {
    Create,
    Replace,
    Delete,
    Move,
    FolderRemoval,
}

pub async fn create(bench: &Bench<'_>) -> Result<(), Stop> {
    run(bench, Race::Create).await
}

pub async fn replace(bench: &Bench<'_>) -> Result<(), Stop> {
    run(bench, Race::Replace).await
}

pub async fn delete(bench: &Bench<'_>) -> Result<(), Stop> {
    run(bench, Race::Delete).await
}

pub async fn moving(bench: &Bench<'_>) -> Result<(), Stop> {
    run(bench, Race::Move).await
}

pub async fn folder_removal(bench: &Bench<'_>) -> Result<(), Stop> {
    run(bench, Race::FolderRemoval).await
}

/// The careless save comes later after each round that it wins, and earlier after each that it loses, so it homes in
/// on the moment when our change takes effect.
async fn run(bench: &Bench<'_>, race: Race) -> Result<(), Stop> {
    needs_safety(bench)?;
    let mut saves = Vec::new();
    let mut share = 0.5;
    for round in 0..bench.race_rounds {
        let name = round.to_string();
        let path = bench.path(&name);
        let setting_up = Instant::now();
        let needs_file = !matches!(race, Race::Create | Race::FolderRemoval);
        let seen = if needs_file { name.clone() } else { format!("{name} bystander") };
        let held = bench.write(&seen, None, b"seen 00000;").await?;
        let one_change = setting_up.elapsed();
        let (change, target) = match race {
            Race::Create => (bench.writing(&name, None, b"ours"), path),
            Race::Replace => (bench.writing(&name, Some(&held), b"ours"), path),
            Race::Delete => (bench.bodiless(Action::RemoveFile { path: path.clone(), held }), path),
            Race::Move => {
                let to = bench.path(&format!("{name} moved"));
                let target = if round % 2 == 0 { path.clone() } else { to.clone() };
                (bench.bodiless(Action::MoveFile { from: path, path: to, held }), target)
            }
            Race::FolderRemoval => {
                bench.make_folder(&name).await?;
                (bench.bodiless(Action::RemoveFolder { path }), bench.path(&format!("{name}/new")))
            }
        };
        // It has the length of what it overwrites, so that the size gives nothing away.
        let save = format!("save {round:05};");
        let careless = async {
            pause(one_change.mul_f64(share)).await;
            bench.subject.save_carelessly(&target, save.as_bytes()).await
        };
        let (ours, theirs) = tokio::join!(bench.apply(change), careless);
        let step = 0.5 / (round + 2) as f64;
        match ours {
            Ok(_) => share = f64::max(share - step, 0.0),
            Err(fault) if is_a_lost_race(fault.kind) => share += step,
            Err(fault) => return Err(fault.into()),
        }
        // A program that finds the folder gone knows that it has not saved.
        if race != Race::FolderRemoval || theirs.is_ok() {
            saves.push(theirs.map(|()| save)?);
        }
    }
    bench.settle().await?;
    none_is_lost(bench, &saves).await
}

async fn none_is_lost(bench: &Bench<'_>, saves: &[String]) -> Result<(), Stop> {
    let is_kept = |contents: &[String], save: &String| contents.iter().any(|file| file.contains(save));
    let kept = bench.contents_once(|contents| saves.iter().all(|save| is_kept(contents, save))).await?;
    saves.iter().try_for_each(|save| ensure(is_kept(&kept, save), &format!("{save:?} was saved, then lost")))
}

/// Timers count in milliseconds, and a local change takes less.
async fn pause(length: Duration) {
    let start = Instant::now();
    while start.elapsed() < length {
        tokio::task::yield_now().await;
    }
}
