//! `cloudweave merge`: one content merge on files, alone or as a git merge driver.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Component, Path, PathBuf};
use std::process::ExitCode;

use merge_engine::content::{self, MERGE_BYTES_MAX, Merged, Side};

use crate::output::file::{folder_of, save};

/// Merge versions of one file. Exit 0: clean. 1: conflict. 2: error.
#[derive(Debug, clap::Args)]
pub struct MergeArgs {
    /// The author of each side, for conflict marks [default: ours,theirs,side3,...]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    names: Vec<String>,
    /// The file's real name, which chooses the format [default: the name of an input]
    #[arg(long, value_name = "NAME")]
    path: Option<PathBuf>,
    /// Write the result to FILE, and any side that it overrules to a conflict copy beside it
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The version that every side started from
    base: PathBuf,
    /// The first side, which wins disputes in files that programs read
    ours: PathBuf,
    /// The second side
    theirs: PathBuf,
    /// Further sides
    more: Vec<PathBuf>,
}

pub fn run(args: &MergeArgs) -> Result<ExitCode, String> {
    let paths: Vec<&Path> = [&args.ours, &args.theirs].into_iter().chain(&args.more).map(PathBuf::as_path).collect();
    let authors = authors(&args.names, paths.len())?;
    let base = Input::open(&args.base)?;
    let mut inputs = paths.iter().map(|path| Input::open(path)).collect::<Result<Vec<_>, _>>()?;
    let sides: Vec<Side<'_>> =
        authors.iter().zip(&inputs).map(|(author, input)| Side { author, bytes: &input.start }).collect();
    let name = args.name();
    let (merged, overruled, conflict) = match content::merge(&name.to_string_lossy(), &base.start, &sides) {
        Merged::Marked(bytes) if content::has_new_marks(&base.start, &bytes) => {
            (Some(bytes), Vec::new(), Some("conflicting edits are marked in the text".to_owned()))
        }
        Merged::Clean(bytes) | Merged::Marked(bytes) => (Some(bytes), Vec::new(), None),
        Merged::Disputed { bytes, overruled } => {
            (Some(bytes), overruled, Some("conflicting edits; the earliest side's were taken".to_owned()))
        }
        Merged::Unmergeable(reason) => {
            let conflict = format!("not merged, because {reason}; the result is the version from {}", authors[0]);
            (None, (1..sides.len()).collect(), Some(conflict))
        }
    };
    // The copies come first, since the output may be one of the inputs.
    let mut notes = Vec::new();
    for side in overruled {
        let kept = match &args.output {
            Some(output) => keep_copy(&args.copy_target(output), &authors[side], &mut inputs[side])?,
            None => paths[side].to_owned(),
        };
        notes.push(format!("the version from {} is in {}", authors[side], kept.display()));
    }
    match merged {
        Some(bytes) => write_result(args.output.as_deref(), &mut bytes.as_slice())?,
        None => write_result(args.output.as_deref(), &mut inputs[0].whole())?,
    }
    for message in conflict.iter().chain(&notes) {
        eprintln!("{}: {message}", name.display());
    }
    Ok(if conflict.is_some() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

impl MergeArgs {
    /// The name that chooses the format. An input may be called `notes.md.orig`, so a shared extension counts most.
    fn name(&self) -> &Path {
        let candidates = [Some(&self.ours), Some(&self.theirs), Some(&self.base), self.output.as_ref()];
        let named = || candidates.into_iter().flatten().filter(|path| path.extension().is_some());
        let shared = named().find(|path| named().filter(|other| other.extension() == path.extension()).count() > 1);
        self.path.as_ref().or(shared).or_else(|| named().next()).unwrap_or(&self.ours)
    }

    /// The file that conflict copies are named after. git's output is a temporary file at the top of the work tree,
    /// and its `--path` leads from there to the real one.
    fn copy_target(&self, output: &Path) -> PathBuf {
        let Some(path) = &self.path else { return output.to_owned() };
        let folder = folder_of(output);
        let stays_inside = path.components().all(|part| matches!(part, Component::Normal(_)));
        match folder.join(path) {
            real if stays_inside && folder_of(&real).is_dir() => real,
            _ => path.file_name().map_or_else(|| output.to_owned(), |name| folder.join(name)),
        }
    }
}

fn authors(names: &[String], sides: usize) -> Result<Vec<String>, String> {
    if names.is_empty() {
        let defaults = ["ours", "theirs"].map(str::to_owned).into_iter();
        return Ok(defaults.chain((3..=sides).map(|number| format!("side{number}"))).collect());
    }
    let names: Vec<String> = names.iter().map(|name| name.trim().to_owned()).collect();
    if names.len() != sides {
        return Err(format!("--names needs one name for each of the {sides} sides, but has {}", names.len()));
    }
    if names.iter().enumerate().any(|(index, name)| name.is_empty() || names[..index].contains(name)) {
        return Err("--names needs a different, non-empty name for each side".to_owned());
    }
    Ok(names)
}

/// A file, read only as far as shows whether it is small enough to merge.
struct Input {
    start: Vec<u8>,
    rest: File,
}

impl Input {
    fn open(path: &Path) -> Result<Self, String> {
        let read = || {
            let mut rest = File::open(path)?;
            let mut start = Vec::with_capacity(rest.metadata()?.len().min(MERGE_BYTES_MAX) as usize + 1);
            (&mut rest).take(MERGE_BYTES_MAX + 1).read_to_end(&mut start)?;
            io::Result::Ok(Self { start, rest })
        };
        read().map_err(|error| format!("cannot read {}: {error}", path.display()))
    }

    fn whole(&mut self) -> impl Read {
        self.start.as_slice().chain(&mut self.rest)
    }
}

/// Saves a side as `NAME (conflict from AUTHOR).EXT` beside `target`, never over another file.
fn keep_copy(target: &Path, author: &str, input: &mut Input) -> Result<PathBuf, String> {
    let author = author.replace(|character: char| character.is_control() || "/\\:*?\"<>|".contains(character), "-");
    let mut number = 1;
    loop {
        let mut name = target.file_stem().unwrap_or_default().to_owned();
        name.push(if number == 1 {
            format!(" (conflict from {author})")
        } else {
            format!(" (conflict from {author} {number})")
        });
        if let Some(extension) = target.extension() {
            name.push(".");
            name.push(extension);
        }
        let copy = target.with_file_name(name);
        match File::create_new(&copy)
            .and_then(|mut file| io::copy(&mut input.whole(), &mut file).and_then(|_| file.sync_all()))
        {
            Ok(()) => return Ok(copy),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => number += 1,
            Err(error) => return Err(format!("cannot write {}: {error}", copy.display())),
        }
    }
}

fn write_result(output: Option<&Path>, result: &mut dyn Read) -> Result<(), String> {
    let Some(output) = output else {
        let mut stdout = io::stdout().lock();
        return match io::copy(result, &mut stdout).and_then(|_| stdout.flush()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(format!("cannot write the result: {error}")),
            _ => Ok(()),
        };
    };
    save(output, |file| io::copy(result, file).map(drop))
}
