//! An account's tokens: where they are kept, and the one place where they are refreshed.

use std::fs::File;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use protocol::{Digest, Fault, FaultKind, Timestamp};
use serde::{Deserialize, Serialize};

use super::account::Account;
use super::notes::write_private;
use crate::TokenLender;

/// A token is refreshed this long before it expires.
const EXPIRY_MARGIN: Duration = Duration::from_mins(2);

pub(super) enum TokenSource {
    /// Refreshed tokens last only as long as the process.
    Memory,
    File(PathBuf),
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
}

impl Tokens {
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
        Fault::new(FaultKind::Misconfigured, format!("{why}; run `cloudweave login {}`", self.name))
    }

    fn token_file_failed(&self, error: std::io::Error) -> Fault {
        let file = self.token_file().unwrap_or("".as_ref()).display();
        Fault::new(FaultKind::Misconfigured, format!("cannot keep the account's tokens in {file}: {error}"))
    }

    /// Those that were stored last, or else those in the settings.
    fn stored_tokens(&self) -> Tokens {
        let stored = self.token_file().and_then(|file| serde_json::from_slice(&std::fs::read(file).ok()?).ok());
        stored.filter(|tokens: &Tokens| tokens.issued_for == self.settings_tag()).unwrap_or_else(|| Tokens {
            access: self.settings.access_token.clone(),
            refresh: self.settings.refresh_token.clone(),
            ..Tokens::default()
        })
    }

    pub(super) fn store_tokens(&self, tokens: Tokens) -> Result<Tokens, Fault> {
        let tokens = Tokens { issued_for: self.settings_tag(), ..tokens };
        let bytes = serde_json::to_vec(&tokens).unwrap_or_default();
        self.token_file()
            .iter()
            .try_for_each(|file| write_private(file, &bytes))
            .map_err(|e| self.token_file_failed(e))?;
        Ok(tokens)
    }

    /// Keeps other processes from refreshing at the same time, which would spend one token twice.
    async fn lock_token_file(&self) -> Result<Option<File>, Fault> {
        let Some(path) = self.token_file().map(|file| file.with_extension("lock")) else { return Ok(None) };
        let lock = move || {
            path.parent()
                .map_or(Ok(()), |folder| std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder))?;
            let file = File::options().append(true).create(true).mode(0o600).open(path)?;
            file.lock().map(|()| Some(file))
        };
        let locked = tokio::task::spawn_blocking(lock).await.unwrap_or_else(|error| Err(std::io::Error::other(error)));
        locked.map_err(|error| self.token_file_failed(error))
    }

    /// A token to use, other than the one that has just been `refused`.
    pub(super) async fn access_token(&self, refused: Option<&str>) -> Result<String, Fault> {
        let mut held = self.tokens.lock().await;
        if let Some(access) = held.get_or_insert_with(|| self.stored_tokens()).usable(refused) {
            return Ok(access);
        }
        if let TokenSource::Lender(lender) = &self.token_source {
            let access = lender.token(refused.map(String::from)).await?;
            *held = Some(Tokens { access: Some(access.clone()), ..Tokens::default() });
            return Ok(access);
        }
        let _only_refresher = self.lock_token_file().await?;
        // Another process may have refreshed, or the user signed in again.
        let mut tokens =
            if self.token_file().is_some() { self.stored_tokens() } else { held.clone().unwrap_or_default() };
        if tokens.usable(refused).is_none() {
            let why = if tokens.access.is_some() { "the sign-in has ended" } else { "nobody has signed in" };
            let refresh = tokens.refresh.clone().ok_or_else(|| self.must_sign_in(why))?;
            // Storing first shows that the answer can be kept, before a token is spent on it.
            self.store_tokens(tokens.clone())?;
            tokens = match self.refresh_tokens(&refresh).await {
                Ok(fresh) => self.store_tokens(Tokens { refresh: fresh.refresh.or(Some(refresh)), ..fresh })?,
                Err(fault) if self.profile.sign_in.refresh_spends_token && fault.kind != FaultKind::Unreachable => {
                    *held = Some(self.store_tokens(Tokens { refresh: None, ..tokens })?);
                    return Err(self.must_sign_in("the sign-in could not be renewed"));
                }
                Err(fault) if fault.kind == FaultKind::Other => {
                    return Err(Fault::new(FaultKind::Unreachable, fault.message));
                }
                Err(fault) => return Err(fault),
            };
        }
        held.insert(tokens).access.clone().ok_or_else(|| self.must_sign_in("the cloud gave no token"))
    }
}
