//! An account's tokens: where they are kept, and the one place where they are refreshed.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use protocol::{Digest, Fault, FaultKind, Timestamp};
use serde::{Deserialize, Serialize};

use super::account::Account;
use crate::TokenLender;
use crate::platform;
use crate::platform::write_private;

/// A token is refreshed this long before it expires.
const EXPIRY_MARGIN: Duration = Duration::from_mins(2);

/// Ends the message of every fault that a member mends by signing in again.
pub const RECONNECT: &str = "; reconnect the account";

/// Holds one account's tokens, as opaque bytes, where they outlive the process. It serves one [`Account`] at a time.
#[async_trait]
pub trait TokenKeeper: Send + Sync {
    /// What was kept last. It is asked once, when a token is first needed.
    fn load(&self) -> Option<Vec<u8>>;

    /// Durable on return. `None` forgets them. It must not call the account, which waits for it.
    async fn keep(&self, tokens: Option<Vec<u8>>) -> Result<(), Fault>;
}

pub(super) enum TokenSource {
    /// Refreshed tokens last only as long as the process.
    Memory,
    File(PathBuf),
    Keeper(Arc<dyn TokenKeeper>),
    /// Another process does the refreshing.
    Lender(Arc<dyn TokenLender>),
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Tokens {
    pub access: Option<String>,
    pub expires: Option<Timestamp>,
    pub refresh: Option<String>,
    /// Names the settings that these belong to, so that tokens of another app or endpoint are never sent.
    pub issued_for: String,
    #[serde(skip)]
    pub is_unstored: bool,
}

impl Tokens {
    fn is_empty(&self) -> bool {
        self.access.is_none() && self.refresh.is_none()
    }

    fn usable(&self, refused: Option<&str>) -> Option<String> {
        let soon = Timestamp::from(SystemTime::now()) + EXPIRY_MARGIN;
        let is_due = self.refresh.is_some() && self.expires.is_some_and(|expires| expires < soon);
        self.access.clone().filter(|access| !is_due && Some(access.as_str()) != refused)
    }
}

impl Account {
    fn token_file(&self) -> Option<&Path> {
        if let TokenSource::File(file) = &self.token_source { Some(file) } else { None }
    }

    fn settings_tag(&self) -> String {
        let settings = &self.settings;
        let parts = (
            self.profile.kind,
            &settings.client_id,
            &settings.endpoint,
            &settings.access_token,
            &settings.refresh_token,
        );
        Digest::of(&serde_json::to_vec(&parts).unwrap_or_default()).to_string()
    }

    pub(super) fn must_sign_in(&self, why: &str) -> Fault {
        let advice = if self.is_members { RECONNECT.into() } else { format!("; run `cloudweave login {}`", self.name) };
        Fault::new(FaultKind::Misconfigured, format!("{why}{advice}"))
    }

    fn token_file_failed(&self, error: std::io::Error) -> Fault {
        let file = self.token_file().unwrap_or("".as_ref()).display();
        Fault::new(FaultKind::Misconfigured, format!("cannot keep the account's tokens in {file}: {error}"))
    }

    /// Those that were stored last, or else those in the settings.
    fn stored_tokens(&self) -> Tokens {
        let bytes = match &self.token_source {
            TokenSource::File(file) => std::fs::read(file).ok(),
            TokenSource::Keeper(keeper) => keeper.load(),
            TokenSource::Memory | TokenSource::Lender(_) => None,
        };
        let stored = bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok());
        stored.filter(|tokens: &Tokens| tokens.issued_for == self.settings_tag()).unwrap_or_else(|| Tokens {
            access: self.settings.access_token.clone(),
            refresh: self.settings.refresh_token.clone(),
            ..Tokens::default()
        })
    }

    async fn store_tokens(&self, tokens: &Tokens) -> Result<(), Fault> {
        let bytes =
            serde_json::to_vec(&Tokens { issued_for: self.settings_tag(), ..tokens.clone() }).unwrap_or_default();
        match &self.token_source {
            TokenSource::File(file) => write_private(file, &bytes).map_err(|error| self.token_file_failed(error)),
            TokenSource::Keeper(keeper) => {
                // The call that needed a token was never sent, and the next would fare no better.
                let failed =
                    |fault| Fault::new(FaultKind::Unreachable, format!("cannot keep the account's tokens: {fault}"));
                keeper.keep((!tokens.is_empty()).then_some(bytes)).await.map_err(failed)
            }
            TokenSource::Memory | TokenSource::Lender(_) => Ok(()),
        }
    }

    /// They are held first, since they may be the only ones that work. If storing fails or is cut short, their next use
    /// tries again.
    async fn hold_and_store(&self, held: &mut Option<Tokens>, tokens: Tokens) -> Result<(), Fault> {
        let tokens = held.insert(Tokens { is_unstored: true, ..tokens });
        self.store_tokens(tokens).await?;
        tokens.is_unstored = false;
        Ok(())
    }

    pub(super) async fn adopt_tokens(&self, tokens: Tokens) -> Result<(), Fault> {
        let mut held = self.tokens.lock().await;
        self.store_tokens(&tokens).await?;
        *held = Some(Tokens { is_unstored: false, ..tokens });
        Ok(())
    }

    pub(super) async fn forget_tokens(&self) -> Result<(), Fault> {
        self.hold_and_store(&mut *self.tokens.lock().await, Tokens::default()).await
    }

    async fn present_tokens(&self) -> Tokens {
        self.tokens.lock().await.get_or_insert_with(|| self.stored_tokens()).clone()
    }

    pub(crate) async fn longest_lived_token(&self) -> Option<String> {
        let tokens = self.present_tokens().await;
        tokens.refresh.or(tokens.access)
    }

    /// Stores the tokens of another account of the same app, and uses them from now on. The other should then be
    /// dropped: where a refresh token works only once, two accounts cannot share it.
    pub async fn take_tokens_of(&self, other: &Account) -> Result<(), Fault> {
        let app = |account: &Account| (account.site(), account.settings.client_id.clone());
        if app(self) != app(other) {
            return Err(Fault::new(FaultKind::Refused, "the sign-in belongs to another cloud or app"));
        }
        match other.present_tokens().await {
            tokens if tokens.is_empty() => Err(other.must_sign_in("nobody has signed in")),
            tokens => self.adopt_tokens(tokens).await,
        }
    }

    /// Keeps other processes from refreshing at the same time, which would spend one token twice.
    async fn lock_token_file(&self) -> Result<Option<File>, Fault> {
        let Some(path) = self.token_file().map(|file| file.with_extension("lock")) else { return Ok(None) };
        let lock = move || {
            path.parent().map_or(Ok(()), platform::create_private_folder)?;
            let file = platform::open_lock_file(&path)?;
            file.lock().map(|()| Some(file))
        };
        let locked = tokio::task::spawn_blocking(lock).await.unwrap_or_else(|error| Err(std::io::Error::other(error)));
        locked.map_err(|error| self.token_file_failed(error))
    }

    /// A token to use, other than the one that has just been `refused`.
    pub(super) async fn access_token(&self, refused: Option<&str>) -> Result<String, Fault> {
        let mut held = self.tokens.lock().await;
        let tokens = held.get_or_insert_with(|| self.stored_tokens());
        if tokens.is_unstored {
            self.store_tokens(tokens).await?;
            tokens.is_unstored = false;
        }
        if let Some(access) = tokens.usable(refused) {
            return Ok(access);
        }
        if let TokenSource::Lender(lender) = &self.token_source {
            let access = lender.token(refused.map(String::from)).await?;
            *held = Some(Tokens { access: Some(access.clone()), ..Tokens::default() });
            return Ok(access);
        }
        let _only_refresher = self.lock_token_file().await?;
        if self.token_file().is_some() {
            // Another process may have refreshed, or the user signed in again.
            *tokens = self.stored_tokens();
        }
        if let Some(access) = tokens.usable(refused) {
            return Ok(access);
        }
        let why = if tokens.access.is_some() { "the sign-in has ended" } else { "nobody has signed in" };
        let refresh = tokens.refresh.clone().ok_or_else(|| self.must_sign_in(why))?;
        // A fault in the settings would otherwise be taken for a refresh that failed, and spent the token.
        self.oauth_client()?;
        // Storing first shows that the answer can be kept, before a token is spent on it.
        self.store_tokens(tokens).await?;
        match self.refresh_tokens(&refresh).await {
            Ok(fresh) => {
                let access = fresh.access.clone();
                self.hold_and_store(&mut held, Tokens { refresh: fresh.refresh.or(Some(refresh)), ..fresh }).await?;
                access.ok_or_else(|| self.must_sign_in("the cloud gave no token"))
            }
            Err(fault) if self.may_have_spent_token(&fault) => {
                let rest = Tokens { refresh: None, ..tokens.clone() };
                self.hold_and_store(&mut held, rest).await?;
                Err(self.must_sign_in("the sign-in could not be renewed"))
            }
            Err(fault) if fault.kind == FaultKind::Other => Err(Fault::new(FaultKind::Unreachable, fault.message)),
            Err(fault) => Err(fault),
        }
    }

    fn may_have_spent_token(&self, fault: &Fault) -> bool {
        // One mistake in a server's settings must not sign out all of its members.
        let blames_app =
            self.is_members && fault.kind == FaultKind::Misconfigured && !fault.message.ends_with(RECONNECT);
        self.profile.sign_in.refresh_spends_token && fault.kind != FaultKind::Unreachable && !blames_app
    }
}
