//! `cloudweave simulate-faults`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};

use clap::Args;
use serde_json::json;
use simulations::faults::{self, Breach, Plant, Story};

use crate::units::count;
use crate::{Failure, NEEDS_A_PERSON, output};

#[derive(Args)]
pub struct FaultsArgs {
    /// One seed, or FROM..TO without TO
    #[arg(default_value = "0..500", value_parser = parse_seeds)]
    seeds: Range<u64>,
    /// How many failures to cut down to a short story
    #[arg(long, value_name = "COUNT", default_value_t = 1)]
    shrink: usize,
    /// Tell all that happens in each run, and in a short story the product's own steps too
    #[arg(short, long)]
    verbose: bool,
    /// How many seeds to run at once [default: one for each core]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
    /// Put this bug into the product, to see the checker catch it
    #[arg(long, value_name = "BUG", value_parser = parse_plant)]
    plant: Option<Plant>,
    /// Print results as JSON
    #[arg(long)]
    json: bool,
}

fn parse_plant(text: &str) -> Result<Plant, String> {
    let named = Plant::ALL.into_iter().find(|(name, _)| *name == text);
    named.map(|(_, plant)| plant).ok_or_else(|| format!("the bugs are {}", Plant::ALL.map(|(name, _)| name).join(", ")))
}

fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let number = |text: &str| text.trim().parse::<u32>().ok().map(u64::from);
    let seeds = match text.split_once("..") {
        Some((from, to)) => number(from).zip(number(to)).map(|(from, to)| from..to),
        None => number(text).map(|seed| seed..seed + 1),
    };
    seeds
        .filter(|seeds| !seeds.is_empty())
        .ok_or_else(|| format!("`{text}` is not a seed such as 7, or seeds such as 0..1000"))
}

#[derive(Default)]
struct Tally {
    breaches: BTreeMap<u64, Breach>,
    counts: BTreeMap<String, u64>,
}

impl Tally {
    fn add(&mut self, other: Tally) {
        self.breaches.extend(other.breaches);
        other.counts.into_iter().for_each(|(what, times)| *self.counts.entry(what).or_default() += times);
    }
}

fn tell(story: &Story, log: Vec<String>, verbose: bool) -> Vec<String> {
    let is_shown = |line: &String| verbose || !line.trim_start().contains("     ");
    std::iter::once(story.to_string()).chain(log.into_iter().filter(is_shown)).collect()
}

pub fn run(FaultsArgs { seeds, shrink, verbose, jobs, plant, json }: FaultsArgs) -> Result<ExitCode, Failure> {
    let story_of = |seed| plant.into_iter().fold(Story::from_seed(seed), Story::with_plant);
    let (next, tells_all) = (AtomicU64::new(seeds.start), verbose && !json && seeds.end - seeds.start == 1);
    let work = || {
        let mut tally = Tally::default();
        for seed in std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|seed| *seed < seeds.end)
        {
            let story = story_of(seed);
            let outcome = faults::run(&story, tells_all);
            tell(&story, outcome.log, true).iter().filter(|_| tells_all).for_each(|line| output::say(line));
            outcome.breach.iter().filter(|_| !json).for_each(|breach| output::say(&format!("Seed {seed}: {breach}")));
            tally.add(Tally {
                breaches: outcome.breach.map(|breach| (seed, breach)).into_iter().collect(),
                counts: outcome.counts,
            });
        }
        tally
    };
    let jobs = jobs.map_or_else(|| std::thread::available_parallelism().map_or(1, usize::from), usize::from);
    let mut tally = Tally::default();
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
        workers.into_iter().try_for_each(|worker| worker.join().map(|part| tally.add(part)))
    })
    .map_err(|_| "internal error in the simulator")?;

    let mut failures = Vec::new();
    for (number, (seed, breach)) in tally.breaches.iter().enumerate() {
        let short = (number < shrink).then(|| faults::shrink(story_of(*seed), breach)).map(|story| {
            let outcome = faults::run(&story, true);
            [tell(&story, outcome.log, verbose), Vec::from_iter(outcome.breach.map(|breach| format!("So {breach}.")))]
                .concat()
        });
        for story in short.iter().filter(|_| !json) {
            output::say(&format!("Seed {seed}, cut down:"));
            story.iter().for_each(|line| output::say(&format!("  {line}")));
        }
        failures.push(json!({ "seed": seed, "breach": breach.to_string(), "story": short }));
    }
    let runs = (seeds.end - seeds.start) as usize;
    match json {
        true => output::say_json(&json!({ "seeds": runs, "failures": failures, "counts": tally.counts })),
        false => output::say(&format!("{}, {}.", count(runs, "seed"), count(failures.len(), "failure"))),
    }
    Ok(if failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::from(NEEDS_A_PERSON) })
}
