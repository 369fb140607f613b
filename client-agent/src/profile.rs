//! `agent.json`: which folder an agent has, which server, and how it was last told to run.

use std::path::{Path, PathBuf};

use protocol::link::AgentLink;
use protocol::{Fault, RelPath};
use serde::{Deserialize, Serialize};

const FILE: &str = "agent.json";
const FORMAT: u32 = 1;

/// It holds the link's secret, so it has no `Debug`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    format: u32,
    pub folder: PathBuf,
    link: String,
    pub notifies_only: bool,
    /// The only folders to sync, unless there are none.
    pub chosen: Vec<RelPath>,
    /// Bytes a second, each way.
    pub rate_max: Option<u64>,
    /// The only authority to trust for the server's HTTPS port, as PEM.
    pub authority: Option<String>,
    pub is_paused: bool,
}

impl Profile {
    pub fn new(folder: PathBuf, link: &AgentLink, notifies_only: bool) -> Self {
        let (link, chosen) = (link.to_string(), Vec::new());
        Self { format: FORMAT, folder, link, notifies_only, chosen, rate_max: None, authority: None, is_paused: false }
    }

    pub fn link(&self) -> Result<AgentLink, Fault> {
        self.link.parse().map_err(|_| Fault::other(format!("the link in {FILE} is damaged; join again")))
    }

    /// `None` if this is no agent's state.
    pub fn load(state: &Path) -> Result<Option<Self>, Fault> {
        proxy::load_record(&state.join(FILE), FORMAT)
    }

    pub fn store(&self, state: &Path) -> Result<(), Fault> {
        proxy::store_record(&state.join(FILE), self)
    }
}
