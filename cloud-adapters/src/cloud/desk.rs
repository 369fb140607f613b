//! What a server asks of a member's account as a whole: whose it is, how full, which folders it has, and its webhooks.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use protocol::{Fault, FaultKind, MARKER_FOLDER, Name, RelPath, Timestamp};
use serde::{Deserialize, Serialize};

use super::account::Account;
use super::notes::Notes;
use super::notice::{Notice, NoticeCall};
use super::profile::Profile;
use super::vendor::Workplace;

/// Leaving must not hang on a cloud that is down.
const REVOKE_PATIENCE: Duration = Duration::from_secs(20);
const TEXT_BYTES_MAX: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    /// The vendor's lasting id of the user. It is never empty.
    pub id: String,
    pub name: String,
    /// For showing only: not every vendor checks it.
    pub email: Option<String>,
}

/// In bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    pub used: u64,
    pub total: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Subscription {
    pub id: String,
    pub resource: String,
    pub expires: Timestamp,
}

/// One vendor's calls about an account as a whole.
#[async_trait]
pub(crate) trait Desk: Sync {
    /// As the vendor gives it. It is checked and tidied here.
    async fn holder(&self, account: &Account) -> Result<Holder, Fault>;

    async fn quota(&self, account: &Account) -> Result<Option<Quota>, Fault>;

    /// Whether the vendor ended the sign-in.
    async fn revoke(&self, _account: &Account) -> Result<bool, Fault> {
        Ok(false)
    }

    fn revokes_one_sign_in(&self) -> bool {
        false
    }

    fn top_folder(&self, _account: &Account) -> Result<String, Fault> {
        Ok("/".into())
    }

    async fn subscribe(
        &self,
        _account: &Account,
        _address: &str,
        _secret: &str,
    ) -> Result<Option<Subscription>, Fault> {
        Ok(None)
    }

    async fn unsubscribe(&self, _account: &Account, _subscription: &Subscription) -> Result<(), Fault> {
        Ok(())
    }

    /// The call's size has been checked. `None` refuses it.
    fn read_notice(&self, _app_secret: &str, _call: &NoticeCall<'_>) -> Option<Notice> {
        None
    }
}

/// `None` if nothing is left to show.
fn tidied(text: &str) -> Option<String> {
    let text = protocol::printable(text.trim());
    Some(text[..text.floor_char_boundary(TEXT_BYTES_MAX)].to_owned()).filter(|text| !text.is_empty())
}

impl Profile {
    /// Whether revoking leaves the same user's other sign-ins to the app alive.
    pub fn revokes_one_sign_in(&self) -> bool {
        self.desk.revokes_one_sign_in()
    }
}

impl Account {
    pub async fn holder(&self) -> Result<Holder, Fault> {
        let Holder { id, name, email } = self.profile.desk.holder(self).await?;
        // People sign in by the id, so one that would need tidying could pass for another's.
        if tidied(&id).as_ref() != Some(&id) {
            return Err(Fault::other(format!("{} does not say whose account this is", self.profile.title)));
        }
        let email = email.as_deref().and_then(tidied);
        let name = tidied(&name).or(email.clone()).unwrap_or_else(|| format!("{} user", self.profile.title));
        Ok(Holder { id, name, email })
    }

    /// `None` if the cloud keeps no count for this drive.
    pub async fn quota(&self) -> Result<Option<Quota>, Fault> {
        self.profile.desk.quota(self).await
    }

    /// Says whether the vendor ended the sign-in. The tokens are forgotten either way, and only the keeper can fail.
    pub async fn revoke(&self) -> Result<bool, Fault> {
        let answer = tokio::time::timeout(REVOKE_PATIENCE, self.profile.desk.revoke(self)).await;
        let answer = answer.unwrap_or_else(|_| Err(Fault::other("it does not answer")));
        let title = self.profile.title;
        let revoked = answer.inspect_err(|fault| tracing::warn!("{title} did not revoke a sign-in: {fault}"));
        self.forget_tokens().await?;
        Ok(revoked.unwrap_or(false))
    }

    /// Where the app may work.
    pub async fn top_folder(self: &Arc<Self>) -> Result<String, Fault> {
        self.profile.desk.top_folder(self)
    }

    /// The sorted names of the folders directly in `path`, which starts with `/`. A missing folder has none.
    pub async fn folders(self: &Arc<Self>, path: &str) -> Result<Vec<String>, Fault> {
        let root_path = path.trim_end_matches('/').to_owned();
        if !path.starts_with('/') || RelPath::new(root_path.get(1..).unwrap_or_default()).is_err() {
            return Err(Fault::new(FaultKind::Refused, "a folder's path looks like /Projects/Paper"));
        }
        let vendor = (self.profile.vendor)(Workplace { account: self.clone(), root_path, notes: Notes::default() });
        let Some(root) = vendor.find_root(false, false).await? else { return Ok(Vec::new()) };
        let names =
            vendor.children(&root.spot).await?.into_iter().filter(|node| node.is_folder()).map(|node| node.name);
        let can_be_chosen =
            |name: &String| Name::new(name).is_ok() && name != MARKER_FOLDER && name != vendor.holding_name();
        Ok(names.filter(can_be_chosen).collect::<BTreeSet<_>>().into_iter().collect())
    }

    /// Has the cloud call `address` with `secret` when anything in the account changes, for as long as it allows. The
    /// address is called before this returns. `None` if the cloud has no such thing for one account.
    ///
    /// Where the cloud allows only one, an earlier subscription of the same server is ended to make room.
    pub async fn subscribe(&self, address: &str, secret: &str) -> Result<Option<Subscription>, Fault> {
        self.profile.desk.subscribe(self, address, secret).await
    }

    /// One that has already ended is no error.
    pub async fn unsubscribe(&self, subscription: &Subscription) -> Result<(), Fault> {
        self.profile.desk.unsubscribe(self, subscription).await
    }
}

pub(crate) fn text(value: &serde_json::Value) -> Option<String> {
    value.as_str().map(Into::into)
}

/// Large numbers may come as strings.
pub(crate) fn number(value: &serde_json::Value) -> Option<u64> {
    value.as_u64().or_else(|| value.as_str()?.parse().ok())
}
