//! Locking a file.

use axum::Json;
use control_server::{LeaseInfo, Lock, Unlocking};
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{Asked, Done, Page, Paging, Reply, Routes, Sent, done, parse_path};
use crate::http::{EDITOR, InShare, VIEWER};
use crate::refusal::{Answer, Refusal};
use crate::teams::Role;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(list_leases)).routes(routes!(lock)).routes(routes!(unlock))
}

/// The files that are locked, by whom, and whose saves wait.
#[utoipa::path(get, path = "/shares/{share}/leases", tag = "leases", params(Paging),
    responses((status = 200, body = Page<LeaseInfo>)), security(("bearer" = ["viewer"])))]
async fn list_leases(access: InShare<VIEWER>, Asked(paging): Asked<Paging>) -> Reply<Page<LeaseInfo>> {
    paging.cut(access.hosted.engine.leases().await)
}

#[derive(Deserialize, ToSchema)]
struct Locking {
    path: String,
    /// In a share that is run from the command line, the replica that holds it. Otherwise the caller does.
    replica: Option<String>,
    /// For `unlock`, break another's lock. That needs an owner.
    #[serde(default)]
    force: bool,
}

impl Locking {
    fn actor(&self, access: &InShare<EDITOR>) -> control_server::Actor {
        let replica = self.replica.clone().filter(|_| access.team.is_none());
        replica.map_or_else(|| access.actor(), control_server::Actor::Replica)
    }
}

fn granted(lock: Lock) -> Answer<LeaseInfo> {
    if lock.is_granted { Ok(lock.lease) } else { Err(Refusal::clash(lock.lease.refusal())) }
}

/// Lock a file for the caller and all the caller's folders, or renew that. A refusal names the holder.
#[utoipa::path(post, path = "/shares/{share}/lock", tag = "leases", request_body = Locking,
    responses((status = 200, body = LeaseInfo)), security(("bearer" = ["editor"])))]
async fn lock(access: InShare<EDITOR>, Sent(request): Sent<Locking>) -> Reply<LeaseInfo> {
    granted(access.hosted.engine.lock(&parse_path(&request.path)?, &request.actor(&access), false).await?).map(Json)
}

/// End one's own lock, once one's saves have been synced, or as an owner break any.
#[utoipa::path(post, path = "/shares/{share}/unlock", tag = "leases", request_body = Locking,
    responses((status = 200, body = Done)), security(("bearer" = ["editor"])))]
async fn unlock(access: InShare<EDITOR>, Sent(request): Sent<Locking>) -> Reply<Done> {
    let path = parse_path(&request.path)?;
    let which = match request.force {
        true if access.role == Role::Owner => Unlocking::Break(path.clone()),
        true => return Err(Refusal::forbidden("only an owner of the team can break a lock")),
        false => Unlocking::At(path.clone()),
    };
    match access.hosted.engine.unlock(&which, &request.actor(&access)).await?.map(granted).transpose()? {
        None => done(format!("{path} is not locked")),
        Some(lease) if request.force => access
            .note("broke a lock", &format!("/{path}, held by {}", lease.holder))
            .await
            .and(done(format!("{path}: unlocked"))),
        Some(lease) if lease.is_ending => {
            done(format!("{path}: it is unlocked as soon as the last save has been synced"))
        }
        Some(_) => done(format!("{path}: unlocked")),
    }
}
