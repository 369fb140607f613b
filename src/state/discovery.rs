//! Finding a share's state when `--state` is not given.

use std::path::{Path, PathBuf};

use client_agent::Profile;
use etcetera::BaseStrategy;

use super::{Manifest, StateFolder};
use crate::Failure;
use crate::location::Location;

/// The usual place for one kind of state.
pub fn usual(kind: &str) -> Result<StateFolder, Failure> {
    let homes = etcetera::choose_base_strategy().map_err(|_| "there is no home folder; give --state DIR".to_owned())?;
    Ok(StateFolder(homes.data_dir().join("cloudweave").join(kind)))
}

fn shares_folder() -> Result<PathBuf, Failure> {
    usual("shares").map(|folder| folder.0)
}

/// A state that cannot be read is passed over here. It is reported when it is itself the one to use.
fn all_of<T>(
    kind: &str,
    read: fn(&StateFolder) -> Result<Option<T>, Failure>,
) -> Result<Vec<(StateFolder, T)>, Failure> {
    let mut folders: Vec<PathBuf> =
        usual(kind)?.0.read_dir().into_iter().flatten().flatten().map(|e| e.path()).collect();
    folders.sort();
    let with_record = |folder: StateFolder| read(&folder).ok().flatten().map(|record| (folder, record));
    Ok(folders.into_iter().map(StateFolder).filter_map(with_record).collect())
}

fn all_shares() -> Result<Vec<(StateFolder, Manifest)>, Failure> {
    all_of("shares", Manifest::read)
}

pub fn agents() -> Result<Vec<(StateFolder, Profile)>, Failure> {
    all_of("agents", StateFolder::agent)
}

pub fn usual_for_agent(folder: &Path) -> Result<StateFolder, Failure> {
    let digest = protocol::Digest::of(folder.as_os_str().as_encoded_bytes()).to_string();
    Ok(StateFolder(usual("agents")?.0.join(&digest[..16])))
}

/// The state that already knows most of these replicas, and at least two, so that one can be added or left out.
pub fn usual_for(locations: &[Location]) -> Result<StateFolder, Failure> {
    let known = |manifest: &Manifest| locations.iter().filter(|location| manifest.knows(location)).count();
    let best = all_shares()?.into_iter().filter(|(_, manifest)| known(manifest) >= 2).max_by_key(|(_, m)| known(m));
    if let Some((folder, _)) = best {
        return Ok(folder);
    }
    let mut spelled: Vec<String> = locations.iter().map(Location::to_string).collect();
    spelled.sort();
    let digest = protocol::Digest::of(spelled.join("\0").as_bytes()).to_string();
    Ok(StateFolder(shares_folder()?.join(&digest[..16])))
}

/// The shares with a local replica that holds `path`, or failing that all of them.
pub fn existing_for(path: &Path) -> Result<Vec<(StateFolder, Manifest)>, Failure> {
    let holds =
        |manifest: &Manifest| manifest.active().filter_map(|r| r.location.folder()).any(|root| path.starts_with(root));
    let (near, others): (Vec<_>, Vec<_>) = all_shares()?.into_iter().partition(|(_, manifest)| holds(manifest));
    Ok(if near.is_empty() { others } else { near })
}
