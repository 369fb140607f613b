//! Times the content merge and rechunking, beside `git merge-file` where git can do the same job.
//!
//!     cargo bench -p merge-engine --bench content -- [--binary CLOUDWEAVE] [CORPUS...]
//!
//! A corpus is a folder of cases, each a folder with `base`, `ours`, `theirs` and `resolved` files of one extension.
//! With `--binary`, each case also runs as a process, which is the like-for-like comparison with git.

use std::error::Error;
use std::hint::black_box;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs};

use fastrand::Rng;
use merge_engine::chunking::{first_chunk_len, rechunk};
use merge_engine::content::{Merged, Side, merge};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const MIB: usize = 1 << 20;

fn main() -> Result<()> {
    let mut arguments = env::args_os().skip(1).filter(|argument| argument != "--bench").map(PathBuf::from);
    let (mut binary, mut corpora) = (None, Vec::new());
    while let Some(argument) = arguments.next() {
        match argument.as_os_str() == "--binary" {
            true => binary = Some(arguments.next().ok_or("--binary needs a path")?),
            false => corpora.push(argument),
        }
    }
    for folder in corpora {
        corpus(&folder, binary.as_deref()).map_err(|error| format!("{}: {error}", folder.display()))?;
    }
    scattered_edits()?;
    rechunking();
    large_inputs();
    Ok(())
}

fn timed<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let start = Instant::now();
    (black_box(work()), start.elapsed())
}

fn median<T>(runs: usize, mut work: impl FnMut() -> T) -> Duration {
    let mut times: Vec<Duration> = (0..runs).map(|_| timed(&mut work).1).collect();
    times.sort_unstable();
    times[runs / 2]
}

fn merge_two(path: &str, [base, ours, theirs]: [&[u8]; 3]) -> Merged {
    merge(path, base, &[Side { author: "ours", bytes: ours }, Side { author: "theirs", bytes: theirs }])
}

fn outcome(merged: &Merged) -> String {
    match merged {
        Merged::Clean(_) => "clean".to_owned(),
        Merged::Marked(_) => "marked".to_owned(),
        Merged::Disputed { .. } => "disputed".to_owned(),
        Merged::Unmergeable(reason) => format!("both kept: {reason}"),
    }
}

/// Whether git merges the files cleanly.
fn git_merge([base, ours, theirs]: &[PathBuf; 3]) -> Result<bool> {
    Ok(Command::new("git").args(["merge-file", "-p"]).args([ours, base, theirs]).output()?.status.success())
}

#[derive(Default)]
struct Tally {
    exact: usize,
    /// Equal once whitespace is removed.
    respaced: usize,
    different: usize,
    conflict: usize,
}

fn corpus(folder: &Path, binary: Option<&Path>) -> Result<()> {
    let [mut library, mut process, mut git] = [Duration::ZERO; 3];
    let mut tallies = [Tally::default(), Tally::default()];
    for case in fs::read_dir(folder)? {
        let Ok(files) = fs::read_dir(case?.path()) else { continue };
        let mut paths = files.flatten().map(|file| file.path());
        let Some(resolved) = paths.find(|path| path.file_stem().is_some_and(|stem| stem == "resolved")) else {
            continue;
        };
        let extension = resolved.extension().unwrap_or_default();
        let inputs = ["base", "ours", "theirs"].map(|name| resolved.with_file_name(name).with_extension(extension));
        let [base, ours, theirs] = [fs::read(&inputs[0])?, fs::read(&inputs[1])?, fs::read(&inputs[2])?];
        let (merged, time) = timed(|| merge_two(&resolved.to_string_lossy(), [&base, &ours, &theirs]));
        library += time;
        let (git_is_clean, time) = timed(|| git_merge(&inputs));
        git += time;
        if let Some(binary) = binary {
            let (output, time) = timed(|| Command::new(binary).arg("merge").args(&inputs).output());
            output?.status.code().filter(|&code| code < 2).ok_or("the binary failed")?;
            process += time;
        }
        let (tally, resolved) = (&mut tallies[usize::from(!git_is_clean?)], fs::read(resolved)?);
        let squeezed =
            |bytes: &[u8]| bytes.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect::<Vec<_>>();
        match merged {
            Merged::Clean(bytes) if bytes == resolved => tally.exact += 1,
            Merged::Clean(bytes) if squeezed(&bytes) == squeezed(&resolved) => tally.respaced += 1,
            Merged::Clean(_) => tally.different += 1,
            _ => tally.conflict += 1,
        }
    }
    if git.is_zero() {
        return Err("no cases found".into());
    }
    println!("{}", folder.display());
    for (group, Tally { exact, respaced, different, conflict }) in ["git merges", "git cannot"].iter().zip(tallies) {
        println!("  {group}: {exact} exact, {respaced} respaced, {different} different, {conflict} conflicts");
    }
    println!("  git {git:.2?}; library {library:.2?} ({:.2} of git)", library.div_duration_f64(git));
    if binary.is_some() {
        println!("  as a process {process:.2?} ({:.2} of git)", process.div_duration_f64(git));
    }
    Ok(())
}

/// Random words, with a line end after every `words_per_line` of them.
fn prose(seed: u64, bytes: usize, words_per_line: usize) -> Vec<u8> {
    let mut rng = Rng::with_seed(0);
    let vocabulary: Vec<String> = (0..5000).map(|_| (0..rng.usize(2..9)).map(|_| rng.lowercase()).collect()).collect();
    let (mut rng, mut text) = (Rng::with_seed(seed), Vec::with_capacity(bytes + 16));
    for count in 1.. {
        let commonness = rng.usize(1..=vocabulary.len());
        text.extend(vocabulary[rng.usize(..commonness)].bytes());
        text.push(if count % words_per_line == 0 { b'\n' } else { b' ' });
        if text.len() >= bytes {
            break;
        }
    }
    text
}

/// Inserts `word` at `count` evenly spread places, each `words_on` words further on.
fn with_edits(text: &[u8], count: usize, words_on: usize, word: &str) -> Vec<u8> {
    let edit = |stretch: &[u8]| {
        let spaces = stretch.iter().enumerate().filter(|(_, byte)| **byte == b' ');
        let at = spaces.map(|(at, _)| at + 1).nth(words_on).unwrap_or(0);
        [&stretch[..at], word.as_bytes(), &stretch[at..]].concat()
    };
    text.chunks(text.len().div_ceil(count)).flat_map(edit).collect()
}

fn scattered_edits() -> Result<()> {
    let base = prose(1, 500_000, 12);
    for (place, words_on) in [("different lines", 40), ("mostly the same lines", 2)] {
        let (ours, theirs) = (with_edits(&base, 100, 0, "ours "), with_edits(&base, 100, words_on, "theirs "));
        let versions = [&base[..], &ours, &theirs];
        let time = median(101, || merge_two("text.md", versions));
        let folder = tempfile::tempdir()?;
        let files = ["base", "ours", "theirs"].map(|name| folder.path().join(name));
        files.iter().zip(versions).try_for_each(|(file, bytes)| fs::write(file, bytes))?;
        git_merge(&files)?;
        let git = median(21, || git_merge(&files));
        let (outcome, ratio) = (outcome(&merge_two("text.md", versions)), time.div_duration_f64(git));
        println!("500 KB, 100 edits a side in {place}: {time:.2?}, {outcome} ({ratio:.2} of a git process, {git:.2?})");
    }
    Ok(())
}

fn chunk_lengths(mut data: &[u8]) -> Vec<usize> {
    std::iter::from_fn(|| data.split_off(..first_chunk_len(data)).map(<[u8]>::len).filter(|&len| len > 0)).collect()
}

fn rechunking() {
    for (bytes, edits) in [(MIB / 2, 2), (MIB / 2, 20), (4 * MIB, 10), (16 * MIB, 20), (16 * MIB, 200)] {
        let old = prose(2, bytes, 12);
        let (lengths, new) = (chunk_lengths(&old), with_edits(&old, edits, 0, "edit "));
        let pieces = rechunk(&old, &lengths, &new);
        assert!(pieces.iter().map(|piece| piece.len).eq(chunk_lengths(&new)), "a recut must equal a full cut");
        let (full, around) = (median(31, || chunk_lengths(&new)), median(31, || rechunk(&old, &lengths, &new)));
        let reused = pieces.iter().filter(|piece| piece.same_as.is_some()).count();
        println!(
            "rechunk {} KiB, {edits} edits: {around:.2?}, {:.1} times faster than {full:.2?}; {reused} of {} reused",
            bytes >> 10,
            full.div_duration_f64(around),
            pieces.len()
        );
    }
}

fn large_inputs() {
    let report = |name: &str, path: &str, [base, ours, theirs]: [Vec<u8>; 3]| {
        let (merged, time) = timed(|| merge_two(path, [&base, &ours, &theirs]));
        println!("16 MiB, {name}: {time:.2?}, {}", outcome(&merged));
    };
    let unrelated = |words_per_line| [3, 4, 5].map(|seed| prose(seed, 16 * MIB, words_per_line));
    let edited = |base: Vec<u8>, edits| {
        [base.clone(), with_edits(&base, edits, 0, "ours "), with_edits(&base, edits, 3, "theirs ")]
    };
    report("unrelated texts", "text.md", unrelated(12));
    report("unrelated texts, as code", "text.c", unrelated(12));
    report("unrelated texts of one word a line", "text.md", unrelated(1));
    report("unrelated single lines", "text.md", unrelated(usize::MAX));
    report("one line, 100 edits a side", "text.md", edited(prose(6, 16 * MIB, usize::MAX), 100));
    report("10,000 edits a side", "text.md", edited(prose(7, 16 * MIB, 12), 10_000));
}
