//! The users of one emulator. Each has a cloud of their own, so nothing of one can show to another.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::webhooks::Webhooks;
use super::wire::{Request, Response};
use super::{Call, Cloud, Kind, Outsider, Setting, Switches};
use crate::Snapshot;

const USERS_MAX: usize = 200;
const NAME_CHARS_MAX: usize = 64;
/// The fields in which a call to sign in carries what it was given before.
const PROOFS: [&str; 4] = ["code", "device_code", "refresh_token", "token"];

pub(super) struct Identity {
    pub name: String,
    pub email: String,
    /// Goes into every id. It comes from the name, so it is the same in the next run. The first user's is zero.
    pub mark: u32,
}

impl Identity {
    fn first() -> Self {
        Self { name: "Emulated User".into(), email: "user@example.com".into(), mark: 0 }
    }

    fn named(name: &str) -> Self {
        let hash = Sha256::digest(name.to_lowercase());
        let mark = u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]).max(1);
        Self { name: name.into(), email: format!("{}@example.test", name.to_lowercase()), mark }
    }
}

pub(super) struct User {
    pub setting: Arc<Setting>,
    pub cloud: Arc<dyn Cloud>,
    /// The cloud's clock when webhooks were last called.
    announced: AtomicU64,
}

impl User {
    fn new(kind: &Kind, origin: String, switches: Arc<Switches>, webhooks: Arc<Webhooks>, user: Identity) -> Arc<Self> {
        let setting = Arc::new(Setting { origin, switches, grants: Arc::default(), user, webhooks });
        let cloud = (kind.build)(setting.clone());
        Arc::new(Self { announced: cloud.clock().into(), setting, cloud })
    }

    /// Calls the webhooks if anything has changed, and passes `outcome` on.
    fn announcing<T>(&self, outcome: T) -> T {
        let clock = self.cloud.clock();
        if self.announced.fetch_max(clock, Ordering::Relaxed) < clock && self.setting.grants.is_linked() {
            self.cloud.announce();
        }
        outcome
    }

    pub async fn handle(&self, request: Request) -> Response {
        self.announcing(self.cloud.handle(request).await)
    }
}

impl Outsider for User {
    fn put(&self, path: &str, bytes: &[u8]) -> bool {
        self.announcing(self.cloud.put(path, bytes))
    }

    fn make_folder(&self, path: &str) -> bool {
        self.announcing(self.cloud.make_folder(path))
    }

    fn rename(&self, from: &str, to: &str) -> bool {
        self.announcing(self.cloud.rename(from, to))
    }

    fn remove(&self, path: &str) -> bool {
        self.announcing(self.cloud.remove(path))
    }

    fn snapshot(&self, folder: &str) -> Snapshot {
        self.cloud.snapshot(folder)
    }
}

pub(super) struct Users {
    kind: &'static Kind,
    /// Serves whatever names no other.
    pub first: Arc<User>,
    others: Mutex<Vec<Arc<User>>>,
}

impl Users {
    pub fn new(kind: &'static Kind, origin: String, switches: Switches, webhooks: Arc<Webhooks>) -> Self {
        let first = User::new(kind, origin, Arc::new(switches), webhooks, Identity::first());
        Self { kind, first, others: Mutex::default() }
    }

    fn make(&self, identity: Identity) -> Arc<User> {
        let Setting { origin, switches, webhooks, .. } = &*self.first.setting;
        User::new(self.kind, origin.clone(), switches.clone(), webhooks.clone(), identity)
    }

    /// One whom no request can reach, on whom a request can be tried without leaving a trace.
    pub fn nobody(&self) -> Arc<User> {
        self.make(Identity::first())
    }

    pub fn all(&self) -> Vec<Arc<User>> {
        [&self.first].into_iter().chain(self.others.lock().iter()).cloned().collect()
    }

    /// The user is made if need be. Case does not count.
    pub fn named(&self, name: &str) -> Result<Arc<User>, String> {
        let name = name.trim();
        if !(1..=NAME_CHARS_MAX).contains(&name.chars().count()) || name.contains(char::is_control) {
            return Err(format!("a user's name is one line of 1 to {NAME_CHARS_MAX} characters"));
        }
        let (mut others, folded) = (self.others.lock(), name.to_lowercase());
        let is_named = |user: &&Arc<User>| user.setting.user.name.to_lowercase() == folded;
        if let Some(user) = [&self.first].into_iter().chain(others.iter()).find(is_named) {
            return Ok(user.clone());
        }
        if others.len() >= USERS_MAX {
            return Err(format!("an emulator has room for {USERS_MAX} users"));
        }
        let user = self.make(Identity::named(name));
        others.push(user.clone());
        Ok(user)
    }

    /// The user whose token, code or link a request carries.
    pub fn behind(&self, request: &Request, call: Call) -> Arc<User> {
        if self.others.lock().is_empty() {
            return self.first.clone();
        }
        let form = if call == Call::SignIn { request.form() } else { Default::default() };
        let proofs = PROOFS.iter().filter(|_| call == Call::SignIn);
        let proofs = proofs.filter_map(|name| form.get(*name).map(String::as_str).or(request.param(name)));
        let secrets: Vec<&str> =
            request.bearer_token().into_iter().chain(request.param("access_token")).chain(proofs).collect();
        let users = self.all();
        let holder = users.iter().find(|user| secrets.iter().any(|secret| user.setting.grants.knows(secret)));
        holder.or_else(|| users.iter().find(|user| user.cloud.handed_out(request))).unwrap_or(&self.first).clone()
    }
}
