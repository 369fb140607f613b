//! Who is calling, and what they may do. A handler states what it needs by the extractor that it takes.

use std::net::IpAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequestParts, RawPathParams};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, StatusCode, header};

use control_server::Actor;

use crate::host::HostedShare;
use crate::portal::Portal;
use crate::refusal::{Answer, Refusal};
use crate::secrets::{Id, digest};
use crate::teams::{PassKind, Role, SESSION_LIFE, Seat};

pub const VIEWER: u8 = Role::Viewer as u8;
pub const EDITOR: u8 = Role::Editor as u8;
pub const OWNER: u8 = Role::Owner as u8;

const SESSION_COOKIE: &str = "session";
/// Another site cannot make a browser send it.
const PAGE_HEADER: &str = "x-cloudweave-page";

type SetCookie = [(HeaderName, String); 1];

/// Any request at all.
#[derive(Clone)]
pub struct Visit {
    pub portal: Arc<Portal>,
    /// Ours, as this browser knows it.
    pub origin: String,
    pub client: IpAddr,
    pub headers: Arc<HeaderMap>,
}

#[derive(Clone)]
pub struct Caller {
    pub visit: Visit,
    pub person: Id,
    pub name: String,
    pub is_administrator: bool,
    /// The session or token.
    pub pass: Id,
}

#[derive(Clone)]
pub struct Administrator(pub Caller);

/// Someone with at least this role in the team that the address names.
#[derive(Clone)]
pub struct InTeam<const LEAST: u8> {
    pub caller: Caller,
    pub team: Id,
    pub role: Role,
}

/// Someone with at least this role in the share that the address names.
#[derive(Clone)]
pub struct InShare<const LEAST: u8> {
    pub caller: Caller,
    pub id: Id,
    /// `None` for a share that is run from the command line.
    pub team: Option<Id>,
    pub role: Role,
    pub hosted: HostedShare,
}

impl Visit {
    pub(super) fn new(portal: Arc<Portal>, origin: String, client: IpAddr, headers: &HeaderMap) -> Self {
        Self { portal, origin, client, headers: headers.clone().into() }
    }

    fn is_secure(&self) -> bool {
        self.origin.starts_with("https:")
    }

    /// Browsers do not keep the cookies of one host's ports apart.
    fn cookie_name(&self, name: &str) -> String {
        let port = self.origin.rsplit(':').next().filter(|port| port.parse::<u16>().is_ok()).unwrap_or_default();
        format!("{}cloudweave{port}-{name}", if self.is_secure() { "__Host-" } else { "" })
    }

    pub fn cookie(&self, name: &str) -> Option<&str> {
        let (name, lines) = (self.cookie_name(name), self.headers.get_all(header::COOKIE));
        let mut pairs = lines.iter().filter_map(|line| line.to_str().ok()).flat_map(|line| line.split(';'));
        pairs.find_map(|pair| pair.trim().strip_prefix(&name)?.strip_prefix('='))
    }

    pub fn set_cookie(&self, name: &str, value: &str, life: Duration) -> SetCookie {
        let (name, secure) = (self.cookie_name(name), if self.is_secure() { "; Secure" } else { "" });
        [(
            header::SET_COOKIE,
            format!("{name}={value}; Path=/; Max-Age={}; HttpOnly; SameSite=Lax{secure}", life.as_secs()),
        )]
    }

    /// With no secret, the browser forgets its session.
    pub fn set_session(&self, secret: Option<&str>) -> SetCookie {
        self.set_cookie(SESSION_COOKIE, secret.unwrap_or_default(), secret.map_or(Duration::ZERO, |_| SESSION_LIFE))
    }

    pub fn bearer(&self) -> Option<&str> {
        let (scheme, token) = self.headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
    }

    pub fn caller(&self) -> Option<Caller> {
        let bearer = self.bearer();
        let (secret, directory) = (bearer.or_else(|| self.cookie(SESSION_COOKIE))?, self.portal.registry.read());
        let pass = directory.pass(secret, crate::now()).filter(|pass| match pass.kind {
            PassKind::Session => bearer.is_none(),
            PassKind::Token { .. } => bearer.is_some(),
            PassKind::Link { .. } | PassKind::ShareToken(_) => false,
        })?;
        let (person, record) = directory.people.get_key_value(pass.person.as_ref()?)?;
        let (person, name, is_administrator) = (person.clone(), record.name.clone(), record.is_administrator);
        Some(Caller { visit: self.clone(), person, name, is_administrator, pass: digest(secret) })
    }

    pub fn signed_in(&self) -> Answer<Caller> {
        let unknown = || Refusal::new(StatusCode::UNAUTHORIZED, "sign in, or send a valid API token as a bearer token");
        self.caller().ok_or_else(unknown)
    }
}

impl Caller {
    pub fn as_administrator(&self) -> Answer<Administrator> {
        let only = || Refusal::forbidden("only the server's administrator can do that");
        self.is_administrator.then(|| Administrator(self.clone())).ok_or_else(only)
    }

    pub fn in_team<const LEAST: u8>(&self, team: &str) -> Answer<InTeam<LEAST>> {
        let role = self.portal.registry.read().role(&self.person, team).ok_or_else(|| Refusal::no_such("team"))?;
        check_role(role, LEAST).map(|()| InTeam { caller: self.clone(), team: team.into(), role })
    }

    pub fn in_share<const LEAST: u8>(&self, hosted: HostedShare) -> Answer<InShare<LEAST>> {
        let (id, directory) = (hosted.id.to_string(), self.portal.registry.read());
        let team = directory.shares.get(&id).map(|share| share.team.clone());
        let role = match &team {
            Some(team) => directory.role(&self.person, team),
            None => self.is_administrator.then_some(Role::Owner),
        };
        let role = role.ok_or_else(|| Refusal::no_such("share"))?;
        check_role(role, LEAST).map(|()| InShare { caller: self.clone(), id, team, role, hosted })
    }

    /// All that this person may see.
    pub async fn shares(&self) -> Vec<InShare<VIEWER>> {
        self.portal.host.shares().await.into_iter().filter_map(|hosted| self.in_share(hosted).ok()).collect()
    }
}

impl<const LEAST: u8> InShare<LEAST> {
    pub fn name(&self) -> String {
        self.portal.registry.read().shares.get(&self.id).map_or(&self.hosted.name, |share| &share.name).clone()
    }

    pub fn seat(&self, replica: &str) -> Option<Seat> {
        self.portal.registry.read().shares.get(&self.id)?.seats.iter().find(|seat| seat.name == replica).cloned()
    }

    /// Whose folder or computer a replica is.
    pub fn person_of(&self, replica: &str) -> Option<Id> {
        let agent = || self.hosted.replicas.iter().find(|one| one.name == replica)?.agent.as_ref()?.person.clone();
        self.seat(replica).map(|seat| seat.person).or_else(agent)
    }

    pub fn owns(&self, replica: &str) -> bool {
        self.person_of(replica).as_ref() == Some(&self.person)
    }

    pub fn actor(&self) -> Actor {
        Actor::Person { id: self.person.clone(), name: self.caller.name.clone() }
    }

    /// A member steers their own replicas, and an owner any, or with no name all.
    pub fn check_steers(&self, replica: Option<&str>) -> Answer<()> {
        match self.role == Role::Owner || replica.is_some_and(|name| self.owns(name)) {
            true => Ok(()),
            false => Err(Refusal::forbidden("only an owner can do that to other members' folders")),
        }
    }

    pub async fn note(&self, action: &str, subject: &str) -> Answer<()> {
        self.portal.note(&self.person, self.team.as_deref(), action, &format!("{}: {subject}", self.name())).await
    }
}

fn check_role(role: Role, least: u8) -> Answer<()> {
    match least {
        _ if role as u8 >= least => Ok(()),
        OWNER => Err(Refusal::forbidden("only an owner of the team can do that")),
        _ => Err(Refusal::forbidden("a viewer cannot change the share")),
    }
}

async fn parameter(parts: &mut Parts, name: &str) -> String {
    let all = RawPathParams::from_request_parts(parts, &()).await.ok();
    all.iter().flatten().find(|(key, _)| *key == name).map(|(_, value)| value.to_owned()).unwrap_or_default()
}

impl<S: Sync> FromRequestParts<S> for Visit {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Answer<Self> {
        parts.extensions.get::<Visit>().cloned().ok_or_else(|| Refusal::forbidden("the request has not been checked"))
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Answer<Self> {
        let caller = Visit::from_request_parts(parts, state).await?.signed_in()?;
        let is_session = caller.cookie(SESSION_COOKIE).is_some_and(|secret| digest(secret) == caller.pass);
        if is_session && !parts.method.is_safe() && !parts.headers.contains_key(PAGE_HEADER) {
            return Err(Refusal::forbidden(
                "a session makes changes only from the dashboard's pages; use an API token",
            ));
        }
        caller.portal.limits.count_call(&caller.person).map(|()| caller)
    }
}

impl<S: Sync> FromRequestParts<S> for Administrator {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Answer<Self> {
        Caller::from_request_parts(parts, state).await?.as_administrator()
    }
}

impl<S: Sync, const LEAST: u8> FromRequestParts<S> for InTeam<LEAST> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Answer<Self> {
        let caller = Caller::from_request_parts(parts, state).await?;
        caller.in_team(&parameter(parts, "team").await)
    }
}

impl<S: Sync, const LEAST: u8> FromRequestParts<S> for InShare<LEAST> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Answer<Self> {
        let (caller, id) = (Caller::from_request_parts(parts, state).await?, parameter(parts, "share").await);
        caller.in_share(caller.portal.hosted(&id).await.ok_or_else(|| Refusal::no_such("share"))?)
    }
}

impl Deref for Caller {
    type Target = Visit;

    fn deref(&self) -> &Visit {
        &self.visit
    }
}

impl Deref for Administrator {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.0
    }
}

impl<const LEAST: u8> Deref for InTeam<LEAST> {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.caller
    }
}

impl<const LEAST: u8> Deref for InShare<LEAST> {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.caller
    }
}
