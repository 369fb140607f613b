//! Finds out by trial what a file system can do, and remembers the answer beside the marker.

use std::io;

use protocol::{Capabilities, NAME_BYTES_MAX, NameRules};
use rustix::fs::{self, RenameFlags};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::folder::{Folder, mode};
use super::marker::write_whole;
use super::platform::FileSystem;

const ABILITIES_FILE: &str = "abilities";
const TRIAL_FOLDER: &str = "trial";
const WINDOWS_PUNCTUATION: &str = "\"*:<>?\\|";

#[derive(Clone, Serialize, Deserialize)]
pub struct Abilities {
    /// A disk that is later mounted by another driver is tried again.
    type_code: u64,
    pub names: NameRules,
    pub run_bit: bool,
    pub hard_links: bool,
    /// Two names can trade places in one step.
    pub exchanges: bool,
    /// A rename can be told to fail if its target exists.
    pub renames_exclusively: bool,
}

fn control_characters() -> impl Iterator<Item = char> {
    '\u{1}'..='\u{1f}'
}

impl Abilities {
    /// For a dry run, which may write nothing.
    pub fn guess(file_system: Option<FileSystem>) -> Abilities {
        let fat = file_system.is_some_and(|found| found.fat);
        let names = NameRules {
            ignores_case: fat,
            ignores_unicode_form: false,
            forbidden: WINDOWS_PUNCTUATION.chars().chain(control_characters()).filter(|_| fat).collect(),
            windows_names: fat,
            name_bytes_max: 255,
            ..NameRules::ANYTHING
        };
        Abilities { type_code: 0, names, run_bit: !fat, hard_links: !fat, exchanges: true, renames_exclusively: true }
    }

    pub fn recall(home: &Folder) -> Option<Abilities> {
        let (bytes, _) = home.at(ABILITIES_FILE).read(1024).ok()?;
        let found: Abilities = serde_json::from_slice(&bytes).ok()?;
        (found.type_code == home.volume.file_system.type_code).then_some(found)
    }

    pub fn probe(home: &Folder) -> io::Result<Abilities> {
        let trial = home.ensure_child(TRIAL_FOLDER, 0o700)?;
        empty(&trial)?;
        let abilities = try_out(&trial)?;
        empty(&trial)?;
        home.at(TRIAL_FOLDER).remove_folder().ok();
        write_whole(home, ABILITIES_FILE, &serde_json::to_vec(&abilities)?)?;
        Ok(abilities)
    }

    pub fn capabilities(&self) -> Capabilities {
        let hazard = "this file system can neither link a file nor rename one only to a free name, so a file that is \
                      created at the very moment when one of the same name arrives could be overwritten";
        Capabilities {
            moves_folders: true,
            hard_links: self.hard_links,
            retouches: true,
            revision_follows_content: false,
            announces_changes: true,
            names: self.names.clone(),
            file_bytes_max: None,
            hazard: (!self.renames_exclusively && !self.hard_links).then(|| hazard.to_owned()),
        }
    }
}

fn empty(folder: &Folder) -> Result<(), Errno> {
    folder.names()?.iter().try_for_each(|name| folder.at(name).unlink())
}

fn try_out(trial: &Folder) -> Result<Abilities, Errno> {
    let (plain, accented) = (trial.at("plain"), trial.at("caf\u{e9}"));
    let file = plain.create(0o600)?;
    let keeps = |bits| {
        fs::fchmod(&file, mode(bits)).is_ok() && plain.stat().is_ok_and(|stat| stat.mode & 0o100 == bits & 0o100)
    };
    let run_bit = keeps(0o700) && keeps(0o600);
    drop(file);

    let mut forbidden = String::new();
    for candidate in WINDOWS_PUNCTUATION.chars().chain(control_characters()).chain(['\u{7f}']) {
        if !takes(trial, &format!("a{candidate}b"))? {
            forbidden.push(candidate);
        }
    }
    let names = NameRules {
        ignores_case: trial.at("PLAIN").stat().is_ok(),
        ignores_unicode_form: accented.create(0o600).is_ok() && trial.at("cafe\u{301}").stat().is_ok(),
        forbidden,
        windows_names: !(takes(trial, "dot.")? && takes(trial, "space ")? && takes(trial, "nul")?),
        name_bytes_max: longest_name(trial)?,
        ..NameRules::ANYTHING
    };
    let other = trial.at("other");
    other.create(0o600)?;
    Ok(Abilities {
        type_code: trial.volume.file_system.type_code,
        names,
        run_bit,
        hard_links: plain.link_as(&trial.at("linked")).is_ok(),
        exchanges: plain.rename_with(&other, RenameFlags::EXCHANGE).is_ok(),
        renames_exclusively: other.rename_with(&trial.at("free"), RenameFlags::NOREPLACE).is_ok(),
    })
}

/// Whether a file can have this name, and is then listed with exactly that spelling.
fn takes(trial: &Folder, name: &str) -> Result<bool, Errno> {
    let place = trial.at(name);
    match place.create(0o600).map(drop) {
        Ok(()) => {
            let listed = trial.names()?.iter().any(|found| found == name);
            place.unlink().map(|()| listed)
        }
        // These say nothing about the name, and must not be remembered as if they did.
        Err(errno @ (Errno::NOSPC | Errno::DQUOT | Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => Err(errno),
        Err(_) => Ok(false),
    }
}

fn longest_name(trial: &Folder) -> Result<usize, Errno> {
    let (mut taken, mut refused) = (12, NAME_BYTES_MAX + 1);
    while refused - taken > 1 {
        let length = taken.midpoint(refused);
        if takes(trial, &"n".repeat(length))? { taken = length } else { refused = length }
    }
    Ok(taken)
}
