//! An account in use by another process, which is given access tokens and nothing that could make more.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use protocol::{Fault, FaultKind};
use serde::{Deserialize, Serialize};

use super::tokens::TokenSource;
use super::{Account, Notes, RemoteSettings, profile_named};
use crate::lent::Access;
use crate::{Adapter, Lent, Network, TokenLender};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LentFolder {
    /// The remote's, for messages.
    name: String,
    kind: String,
    endpoint: Option<String>,
    authorities: Option<Vec<u8>>,
    options: BTreeMap<String, String>,
    relist: Option<Duration>,
    path: String,
    is_members: bool,
}

fn checked(path: &str) -> Result<&str, String> {
    if path.starts_with('/') { Ok(path) } else { Err(format!("the path {path:?} does not start with /")) }
}

impl Account {
    /// `path` is as for [`Account::folder`].
    pub fn lend(&self, path: &str) -> Result<Lent, Fault> {
        Ok(Lent(Access::Folder(LentFolder {
            name: self.name.clone(),
            kind: self.profile.kind.into(),
            endpoint: self.settings.endpoint.clone(),
            authorities: self.authorities.clone(),
            options: self.settings.options.clone(),
            relist: self.settings.relist,
            path: checked(path).map_err(|cause| Fault::new(FaultKind::Misconfigured, cause))?.into(),
            is_members: self.is_members,
        })))
    }

    /// An access token other than `refused`. Borrowers that report the same one cause a single refresh.
    ///
    /// Let it finish even if the borrower has gone: some clouds spend the refresh token as soon as it is sent.
    pub async fn lend_token(&self, refused: Option<&str>) -> Result<String, Fault> {
        self.access_token(refused).await
    }
}

impl LentFolder {
    pub(crate) fn adapter(
        &self,
        lender: Arc<dyn TokenLender>,
        notes: Notes,
        network: Network,
    ) -> Result<Arc<dyn Adapter>, String> {
        let Self { name, kind, endpoint, authorities, options, relist, path, is_members } = self.clone();
        let profile = profile_named(&kind).ok_or_else(|| format!("this version knows no cloud called {kind:?}"))?;
        let settings = RemoteSettings { endpoint, options, relist, network, ..RemoteSettings::default() };
        let account =
            Account::trusting(&name, profile, settings, TokenSource::Lender(lender), authorities, is_members)?;
        Ok(account.folder(checked(&path)?, notes))
    }
}
