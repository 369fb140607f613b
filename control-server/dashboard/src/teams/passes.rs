//! Sessions, API tokens and sign-in links.

use std::time::Duration;

use axum::http::StatusCode;
use protocol::Timestamp;

use super::{Directory, Pass, PassKind, Person, ShareToken, checked_name};
use crate::refusal::{Answer, Refusal};
use crate::secrets::{Id, digest, new_id, new_secret};

pub const SESSION_LIFE: Duration = Duration::from_hours(30 * 24);
const LINK_LIFE: Duration = Duration::from_hours(24);
const SESSIONS_MAX: usize = 50;
const TOKENS_MAX: usize = 100;
const TOKEN_PREFIX: &str = "cw_";

impl Directory {
    pub fn pass(&self, secret: &str, now: Timestamp) -> Option<&Pass> {
        self.passes.get(&digest(secret)).filter(|pass| pass.expires.is_none_or(|expires| expires > now))
    }

    pub fn passes_of(&self, person: &str) -> impl Iterator<Item = (&Id, &Pass)> {
        self.passes.iter().filter(move |(_, pass)| pass.person.as_deref() == Some(person))
    }

    fn issue(&mut self, person: Option<&str>, kind: PassKind, life: Option<Duration>) -> String {
        let prefix = if matches!(kind, PassKind::Token { .. } | PassKind::ShareToken(_)) { TOKEN_PREFIX } else { "" };
        let (secret, expires) = (format!("{prefix}{}", new_secret()), life.map(|life| self.now + life));
        self.passes
            .insert(digest(&secret), Pass { person: person.map(String::from), kind, created: self.now, expires });
        secret
    }

    pub fn start_session(&mut self, person: &str, means: &str) -> String {
        let sessions = self.passes_of(person).filter(|(_, pass)| pass.kind == PassKind::Session);
        let sessions: Vec<(Timestamp, Id)> = sessions.map(|(id, pass)| (pass.created, id.clone())).collect();
        if let Some((_, oldest)) = sessions.iter().min().filter(|_| sessions.len() >= SESSIONS_MAX) {
            self.passes.remove(oldest);
        }
        self.note(person, None, "signed in", means);
        self.issue(Some(person), PassKind::Session, Some(SESSION_LIFE))
    }

    pub fn issue_token(&mut self, person: &str, name: &str, life: Option<Duration>) -> Answer<String> {
        let name = checked_name(name)?;
        let tokens = self.passes_of(person).filter(|(_, pass)| matches!(pass.kind, PassKind::Token { .. }));
        Refusal::check_room(tokens.count(), TOKENS_MAX, "tokens for one person")?;
        self.note(person, None, "made an API token", &name);
        Ok(self.issue(Some(person), PassKind::Token { name }, life))
    }

    pub fn share_tokens(&self, share: &str) -> impl Iterator<Item = (&Id, Timestamp, &ShareToken)> {
        self.passes.iter().filter_map(move |(id, pass)| match &pass.kind {
            PassKind::ShareToken(terms) if terms.share == share => Some((id, pass.created, terms)),
            _ => None,
        })
    }

    pub fn issue_share_token(&mut self, maker: Option<&str>, mut terms: ShareToken) -> Answer<String> {
        terms.name = checked_name(&terms.name)?;
        Refusal::check_room(self.share_tokens(&terms.share).count(), TOKENS_MAX, "tokens for one share")?;
        if self.share_tokens(&terms.share).any(|(.., other)| other.name == terms.name) {
            return Err(Refusal::clash(format!(
                "{} has a token already; revoke that, or choose another name",
                terms.name
            )));
        }
        Ok(self.issue(maker, PassKind::ShareToken(terms), None))
    }

    /// By its id or its name. Gives the name.
    pub fn revoke_share_token(&mut self, share: &str, which: &str) -> Answer<String> {
        let found = self.share_tokens(share).find(|(id, _, terms)| *id == which || terms.name == which);
        let (id, name) =
            found.map(|(id, _, terms)| (id.clone(), terms.name.clone())).ok_or_else(|| Refusal::no_such("token"))?;
        self.passes.remove(&id);
        Ok(name)
    }

    /// A link that signs the administrator in, or makes one. It ends all earlier links.
    pub fn issue_link(&mut self, is_reusable: bool) -> String {
        self.passes.retain(|_, pass| !matches!(pass.kind, PassKind::Link { .. }));
        let administrator = self.administrator().cloned();
        self.issue(administrator.as_deref(), PassKind::Link { is_reusable }, (!is_reusable).then_some(LINK_LIFE))
    }

    pub fn make_administrator(&mut self, name: &str) -> Answer<Id> {
        let (id, name) = (new_id(), checked_name(name)?);
        self.people.insert(id.clone(), Person { name, is_administrator: true });
        self.passes.retain(|_, pass| pass.person.is_some() || !matches!(pass.kind, PassKind::Link { .. }));
        self.note(&id, None, "became the administrator", "");
        Ok(id)
    }

    pub fn link(&self, secret: &str, now: Timestamp) -> Answer<&Pass> {
        self.pass(secret, now).filter(|pass| matches!(pass.kind, PassKind::Link { .. })).ok_or_else(|| {
            let message =
                "this link has been used, or has expired. On the server, `cloudweave admin link` prints another";
            Refusal::new(StatusCode::NOT_FOUND, message)
        })
    }

    /// Returns the session's secret.
    pub fn follow_link(&mut self, secret: &str, name: Option<&str>) -> Answer<String> {
        let link = self.link(secret, self.now)?.clone();
        let person = link.person.map_or_else(|| self.make_administrator(name.unwrap_or("Administrator")), Ok)?;
        if link.kind == (PassKind::Link { is_reusable: false }) {
            self.passes.remove(&digest(secret));
        }
        Ok(self.start_session(&person, "with a link"))
    }
}
