//! One user's codes and tokens of OAuth. Each emulator words the requests and answers in its own vendor's way.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, MutexGuard, PoisonError};

use base64::Engine;
use sha2::{Digest, Sha256};

/// The one app that an emulator knows.
pub const CLIENT_ID: &str = "emulated-app";
pub const CLIENT_SECRET: &str = "emulated-secret";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenState {
    Valid,
    Expired,
    /// Revoked, or never issued.
    Unknown,
}

/// What becomes of a refresh token that is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rotation {
    /// It stays, and no new one is given.
    None,
    /// It stays, and a new one is given too.
    KeepOld,
    SpendOld,
}

pub struct Tokens {
    pub access: String,
    pub refresh: Option<String>,
}

/// Shared by all the tokens that descend from one consent.
type SignIn = u64;

#[derive(Default)]
struct State {
    /// Each code's redirect address and S256 challenge.
    codes: BTreeMap<String, (Option<String>, Option<String>)>,
    /// Whether each device code has been approved.
    devices: BTreeMap<String, bool>,
    access: BTreeMap<String, (TokenState, SignIn)>,
    refresh: BTreeMap<String, SignIn>,
}

#[derive(Default)]
pub struct Grants(Mutex<State>);

fn fresh(prefix: &str) -> String {
    format!("{prefix}-{:032x}", fastrand::u128(..))
}

impl State {
    fn sign_in(&mut self) -> Tokens {
        self.issue(fastrand::u64(..), true)
    }

    fn issue(&mut self, sign_in: SignIn, with_refresh: bool) -> Tokens {
        let tokens = Tokens { access: fresh("access"), refresh: with_refresh.then(|| fresh("refresh")) };
        self.access.insert(tokens.access.clone(), (TokenState::Valid, sign_in));
        self.refresh.extend(tokens.refresh.clone().map(|token| (token, sign_in)));
        tokens
    }
}

impl Grants {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn issue(&self) -> Tokens {
        self.state().sign_in()
    }

    /// The emulated user consents at once.
    pub fn consent(&self, redirect: Option<&str>, challenge: Option<&str>) -> String {
        let code = fresh("code");
        self.state().codes.insert(code.clone(), (redirect.map(Into::into), challenge.map(Into::into)));
        code
    }

    /// A code works once, with the redirect address and the verifier that belong to it.
    pub fn redeem(&self, code: &str, redirect: Option<&str>, verifier: Option<&str>) -> Option<Tokens> {
        let mut state = self.state();
        let (asked_redirect, challenge) = state.codes.remove(code)?;
        let answer = verifier.map(|verifier| base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(verifier)));
        (asked_redirect.as_deref() == redirect && (challenge.is_none() || challenge == answer)).then(|| state.sign_in())
    }

    /// Gives the device code, and the code for the user to type.
    pub(crate) fn start_device(&self) -> (String, String) {
        let code = fresh("device");
        self.state().devices.insert(code.clone(), false);
        let typed = code[code.len() - 8..].to_uppercase();
        (code, typed)
    }

    pub fn approve_device(&self, typed: &str) -> bool {
        let mut state = self.state();
        let found =
            state.devices.iter_mut().find(|(code, _)| typed.len() == 8 && code.ends_with(&typed.to_lowercase()));
        found.map(|(_, approved)| *approved = true).is_some()
    }

    /// `None` for an unknown code, and `Some(None)` while the user has yet to approve.
    pub(crate) fn poll_device(&self, code: &str) -> Option<Option<Tokens>> {
        let mut state = self.state();
        Some(state.devices.get(code).copied()?.then(|| {
            state.devices.remove(code);
            state.sign_in()
        }))
    }

    pub fn refresh(&self, token: &str, rotation: Rotation) -> Option<Tokens> {
        let mut state = self.state();
        let sign_in = if rotation == Rotation::SpendOld {
            state.refresh.remove(token)
        } else {
            state.refresh.get(token).copied()
        };
        sign_in.map(|sign_in| state.issue(sign_in, rotation != Rotation::None))
    }

    pub fn check(&self, access_token: Option<&str>) -> TokenState {
        access_token
            .and_then(|token| self.state().access.get(token).map(|(state, _)| *state))
            .unwrap_or(TokenState::Unknown)
    }

    pub fn expire_access_tokens(&self) {
        self.state().access.values_mut().for_each(|(state, _)| *state = TokenState::Expired);
    }

    /// Whether this is a code or a token of this user's, expired or not.
    pub(super) fn knows(&self, secret: &str) -> bool {
        let State { codes, devices, access, refresh } = &*self.state();
        access.contains_key(secret)
            || refresh.contains_key(secret)
            || codes.contains_key(secret)
            || devices.contains_key(secret)
    }

    pub(super) fn is_linked(&self) -> bool {
        !self.state().access.is_empty()
    }

    /// How many of the user's sign-ins have not been revoked.
    pub fn sign_ins(&self) -> usize {
        self.state().access.values().map(|(_, sign_in)| sign_in).collect::<BTreeSet<_>>().len()
    }

    /// Ends the sign-in that this token descends from, and no other.
    pub(super) fn revoke_sign_in(&self, access_token: &str) {
        let mut state = self.state();
        let Some((_, ended)) = state.access.get(access_token).copied() else { return };
        state.access.retain(|_, (_, sign_in)| *sign_in != ended);
        state.refresh.retain(|_, sign_in| *sign_in != ended);
    }

    /// As when the user unlinks the app.
    pub fn revoke_all(&self) {
        *self.state() = State::default();
    }
}
