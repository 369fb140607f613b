//! `share.json`: the share's id, its replicas, and how it was last synced.

use std::path::PathBuf;

use control_server::{Member, Placement};
use dashboard::HostedReplica;
use protocol::{ReplicaId, ShareId, SiteId};
use serde::{Deserialize, Serialize};

use super::StateFolder;
use crate::Failure;
use crate::location::Location;
use crate::remotes::Remotes;

pub const FILE: &str = "share.json";
const FORMAT: u32 = 1;

/// Each replica's name, and where it is as that is shown.
pub type Locations = Vec<(String, String)>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    format: u32,
    #[serde(with = "hex")]
    share: [u8; 16],
    pub replicas: Vec<KnownReplica>,
    pub mesh: bool,
    pub config: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KnownReplica {
    #[serde(with = "hex")]
    id: [u8; 16],
    pub name: String,
    pub location: Location,
    /// It was named in the last `sync`. One that was not is remembered, and catches up when it is named again.
    pub active: bool,
    pub allow_unsafe: bool,
    #[serde(default)]
    pub receives_only: bool,
    /// In a team's share.
    #[serde(default)]
    pub person: Option<String>,
    /// For a folder, where there are several servers: the own proxy of the one that has it.
    #[serde(default)]
    pub at: Option<String>,
}

impl KnownReplica {
    pub fn new(id: ReplicaId, name: String, location: Location) -> Self {
        Self {
            id: id.0,
            name,
            location,
            active: true,
            allow_unsafe: false,
            receives_only: false,
            person: None,
            at: None,
        }
    }

    pub fn id(&self) -> ReplicaId {
        ReplicaId(self.id)
    }

    pub fn member(&self, site: SiteId, placement: Placement) -> Member {
        let is_remote = !matches!(self.location, Location::Folder(_) | Location::FolderAt { .. });
        let Self { name, person, allow_unsafe, receives_only, .. } = self.clone();
        Member { id: self.id(), site, placement, is_remote, name, person, allow_unsafe, receives_only }
    }

    pub fn described(&self, site: String, remotes: &Remotes) -> HostedReplica {
        let (name, location, cloud) = (self.name.clone(), self.location.to_string(), self.location.kind(remotes));
        HostedReplica { id: self.id(), name, location, cloud, site, agent: None }
    }

    /// Whether the user means this replica by a name, a folder or an address.
    pub fn is_called(&self, typed: &str) -> bool {
        self.name == typed || Location::parse(typed.as_ref()).is_ok_and(|location| location == self.location)
    }
}

pub fn random_bytes<const N: usize>() -> Result<[u8; N], Failure> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| format!("the system gives no random numbers: {error}"))?;
    Ok(bytes)
}

impl Manifest {
    pub fn new() -> Result<Self, Failure> {
        Ok(Self::of_share(ShareId(random_bytes()?)))
    }

    pub fn of_share(share: ShareId) -> Self {
        Self { format: FORMAT, share: share.0, replicas: Vec::new(), mesh: false, config: None }
    }

    pub fn share(&self) -> ShareId {
        ShareId(self.share)
    }

    pub fn active(&self) -> impl Iterator<Item = &KnownReplica> {
        self.replicas.iter().filter(|replica| replica.active)
    }

    pub fn locations(&self) -> Locations {
        self.active().map(|replica| (replica.name.clone(), replica.location.to_string())).collect()
    }

    pub fn knows(&self, location: &Location) -> bool {
        self.replicas.iter().any(|replica| replica.location == *location)
    }

    /// Makes these, and only these, the replicas that take part.
    pub fn enlist(&mut self, locations: &[Location], agents: &[String]) -> Result<(), Failure> {
        for location in locations {
            if !self.knows(location) {
                let reserved = |name: &String| control_server::is_reserved_name(name) || agents.contains(name);
                let taken = |name: &String| reserved(name) || self.replicas.iter().any(|known| known.name == *name);
                let name = location.names().find(|name| !taken(name)).unwrap_or_default();
                let (id, location) = (random_bytes()?, location.clone());
                self.replicas.push(KnownReplica::new(ReplicaId(id), name, location));
            }
        }
        self.replicas.iter_mut().for_each(|replica| replica.active = locations.contains(&replica.location));
        Ok(())
    }

    pub fn check_called(&self, typed: &[String]) -> Result<(), Failure> {
        let unknown = typed.iter().find(|typed| !self.active().any(|replica| replica.is_called(typed)));
        let names: Vec<&str> = self.active().map(|replica| replica.name.as_str()).collect();
        unknown.map_or(Ok(()), |unknown| Err(format!("{unknown}: the replicas are called {}", names.join(", "))))
    }

    pub fn allow_unsafe(&mut self, typed: &[String]) -> Result<(), Failure> {
        self.check_called(typed).map_err(|cause| format!("--allow-unsafe {cause}"))?;
        for replica in &mut self.replicas {
            replica.allow_unsafe |= typed.iter().any(|typed| replica.is_called(typed));
        }
        Ok(())
    }

    pub fn read(folder: &StateFolder) -> Result<Option<Manifest>, Failure> {
        #[derive(Deserialize)]
        struct Format {
            format: u32,
        }
        let bytes = match std::fs::read(folder.0.join(FILE)) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            read => read.map_err(|error| folder.failure(error))?,
        };
        let damaged = |error| folder.failure(format!("{FILE} is damaged: {error}"));
        if serde_json::from_slice::<Format>(&bytes).map_err(damaged)?.format > FORMAT {
            return Err(folder.failure(control_server::StoreError::TooNew));
        }
        serde_json::from_slice(&bytes).map(Some).map_err(damaged)
    }

    pub fn write(&self, folder: &StateFolder) -> Result<(), Failure> {
        folder.write(FILE, &serde_json::to_vec_pretty(self).map_err(|error| folder.failure(error))?)
    }
}
