//! Shares, how they stand, and pausing them.

use axum::Json;
use control_server::{Deletes, ProblemKind, ReplicaStatus, Status};
use protocol::RelPath;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::people::Named;
use super::{Asked, Done, Page, Paging, Reply, Routes, Sent, done, parse_path};
use crate::http::{Caller, InShare, InTeam, OWNER, VIEWER};
use crate::refusal::{Answer, Refusal};
use crate::teams::Role;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_shares))
        .routes(routes!(create_share))
        .routes(routes!(get_share, end_share))
        .routes(routes!(get_status))
        .routes(routes!(pause))
        .routes(routes!(resume))
        .routes(routes!(retry))
        .routes(routes!(notify))
}

#[derive(Serialize, ToSchema)]
pub struct ShareSummary {
    pub id: String,
    pub name: String,
    /// `null` for a share that is run from the command line.
    pub team: Option<String>,
    pub team_name: Option<String>,
    /// The caller's.
    pub role: Role,
    pub replicas: usize,
    pub files: usize,
    pub in_step: bool,
    pub conflicts: usize,
    /// Stuck files, and replicas that have stopped.
    pub problems: usize,
}

pub fn summary(access: &InShare<VIEWER>, status: &Status) -> ShareSummary {
    let team_name = |id: &String| Some(access.portal.registry.read().teams.get(id)?.name.clone());
    let distinct = status.replicas.iter().filter(|replica| replica.same_folder_as.is_none());
    ShareSummary {
        id: access.id.clone(),
        name: access.name(),
        team: access.team.clone(),
        team_name: access.team.as_ref().and_then(team_name),
        role: access.role,
        replicas: status.replicas.len(),
        files: status.files,
        in_step: status.in_step,
        conflicts: status.conflicts.iter().filter(|conflict| conflict.needs_person()).count(),
        problems: distinct.map(|replica| replica.problems.len()).sum(),
    }
}

/// The shares of all the caller's teams.
#[utoipa::path(get, path = "/shares", tag = "shares", params(Paging), responses((status = 200, body = Page<ShareSummary>)),
    security(("bearer" = ["person"])))]
pub async fn list_shares(caller: Caller, Asked(paging): Asked<Paging>) -> Reply<Page<ShareSummary>> {
    let mut shares = caller.shares().await;
    shares.sort_by_cached_key(|share| share.hosted.name.to_lowercase());
    let (Page { items: shares, next }, mut items) = (paging.cut(shares)?.0, Vec::new());
    for share in shares {
        items.push(get_share(share).await?.0);
    }
    Ok(Json(Page { items, next }))
}

/// Create an empty share.
#[utoipa::path(post, path = "/teams/{team}/shares", tag = "shares", request_body = Named,
    responses((status = 200, body = ShareSummary)), security(("bearer" = ["owner"])))]
async fn create_share(access: InTeam<OWNER>, Sent(named): Sent<Named>) -> Reply<ShareSummary> {
    let portal = &access.portal;
    portal.limits.count_restart(&access.person)?;
    let id =
        portal.registry.change(|directory| directory.create_share(&access.person, &access.team, &named.name)).await?;
    portal.arrange(vec![id.clone()]).await?;
    get_share(access.in_share(portal.hosted(&id).await.ok_or_else(|| Refusal::no_such("share"))?)?).await
}

/// One share.
#[utoipa::path(get, path = "/shares/{share}", tag = "shares", responses((status = 200, body = ShareSummary)),
    security(("bearer" = ["viewer"])))]
async fn get_share(access: InShare<VIEWER>) -> Reply<ShareSummary> {
    let status = get_status(access.clone()).await?;
    Ok(Json(summary(&access, &status)))
}

/// End a share. Every member's sync stops, and their files stay where they are.
#[utoipa::path(delete, path = "/shares/{share}", tag = "shares", responses((status = 200, body = Done)),
    security(("bearer" = ["owner"])))]
async fn end_share(access: InShare<OWNER>) -> Reply<Done> {
    let (portal, id) = (&access.portal, &access.id);
    let ended = portal.registry.change(|directory| {
        let share = directory.shares.remove(id);
        let share =
            share.ok_or_else(|| Refusal::clash("this share is run from the command line, and is ended there"))?;
        directory.note(&access.person, Some(&share.team), "ended a share", &share.name);
        Ok(share.seats)
    });
    let seats = ended.await?;
    portal.arrange(vec![id.clone()]).await?;
    portal.follow_up(seats.into_iter().map(|seat| (id.clone(), seat)).collect()).await?;
    done("The share has ended, and the files stay where they are")
}

/// Each replica's state and lag, what is stuck, and the open conflicts.
#[utoipa::path(get, path = "/shares/{share}/status", tag = "shares", responses((status = 200, body = Status)),
    security(("bearer" = ["viewer"])))]
pub async fn get_status(access: InShare<VIEWER>) -> Reply<Status> {
    let mut status = match access.hosted.engine.status().await {
        Ok(status) => status,
        // Someone has just joined or left, so it is starting again.
        Err(_) => {
            access.portal.hosted(&access.id).await.ok_or_else(|| Refusal::no_such("share"))?.engine.status().await?
        }
    };
    // A viewer's own files are no part of the share, and nor are their names.
    let is_anothers = |one: &&mut ReplicaStatus| access.person_of(&one.name).is_some() && !access.owns(&one.name);
    for replica in status.replicas.iter_mut().filter(is_anothers).filter(|replica| replica.receives_only) {
        (replica.own_changes, replica.skipped) = Default::default();
        for problem in replica.problems.iter_mut().filter(|problem| problem.path.is_some()) {
            let path = parse_path(problem.path.as_deref().unwrap_or_default()).unwrap_or_default();
            if path.is_root() || access.hosted.engine.file(&path).await.is_none() {
                (problem.path, problem.cause) = (Some("a file of their own".into()), "only its member sees why".into());
            }
        }
    }
    Ok(Json(status))
}

#[derive(Deserialize, ToSchema)]
struct Steering {
    /// A replica's name: one's own, or for an owner any. Without it all are meant, which needs an owner.
    replica: Option<String>,
    /// For `resume`, what to do about a paused mass delete.
    deletes: Option<Deletes>,
    /// For `notify`, the paths that have changed. By default everything.
    #[serde(default)]
    paths: Vec<String>,
}

impl Steering {
    fn checked(&self, access: &InShare<VIEWER>) -> Answer<Option<&str>> {
        access.check_steers(self.replica.as_deref()).map(|()| self.replica.as_deref())
    }
}

fn each(names: Vec<String>, what: &str) -> Reply<Done> {
    Ok(Json(Done { done: names.iter().map(|name| format!("{name}: {what}")).collect() }))
}

/// Stop syncing a replica until it is resumed.
#[utoipa::path(post, path = "/shares/{share}/pause", tag = "shares", request_body = Steering,
    responses((status = 200, body = Done)), security(("bearer" = ["viewer"])))]
async fn pause(access: InShare<VIEWER>, Sent(request): Sent<Steering>) -> Reply<Done> {
    let paused = access.hosted.engine.pause(request.checked(&access)?).await?;
    for replica in &paused {
        access.portal.observer.alert_pause(
            access.hosted.id,
            replica,
            ProblemKind::Paused,
            &format!("{} paused it", access.caller.name),
        );
    }
    access.note("paused", &paused.join(", ")).await.and(each(paused, "paused"))
}

/// Go on after a pause, a missing folder or a mass delete.
#[utoipa::path(post, path = "/shares/{share}/resume", tag = "shares", request_body = Steering,
    responses((status = 200, body = Done)), security(("bearer" = ["viewer"])))]
async fn resume(access: InShare<VIEWER>, Sent(request): Sent<Steering>) -> Reply<Done> {
    let replica = request.checked(&access)?;
    if request.deletes == Some(Deletes::Confirm) && access.role == Role::Viewer {
        return Err(Refusal::forbidden("a viewer cannot change the share"));
    }
    let done = access.hosted.engine.resume(replica, request.deletes).await?;
    access.note("resumed", &done.join("; ").replace(": resumed", "")).await.map(|()| Json(Done { done }))
}

/// Try at once all that has failed.
#[utoipa::path(post, path = "/shares/{share}/retry", tag = "shares", request_body = Steering,
    responses((status = 200, body = Done)), security(("bearer" = ["viewer"])))]
async fn retry(access: InShare<VIEWER>, Sent(request): Sent<Steering>) -> Reply<Done> {
    each(access.hosted.engine.retry(request.checked(&access)?).await?, "trying again")
}

/// Say that a replica has changed, so that no poll is waited for.
#[utoipa::path(post, path = "/shares/{share}/notify", tag = "shares", request_body = Steering,
    responses((status = 200, body = Done)), security(("bearer" = ["viewer"])))]
async fn notify(access: InShare<VIEWER>, Sent(request): Sent<Steering>) -> Reply<Done> {
    let mut paths = request.paths.iter().map(|typed| parse_path(typed)).collect::<Answer<Vec<_>>>()?;
    paths.extend(paths.is_empty().then_some(RelPath::ROOT));
    each(access.hosted.engine.notify(request.checked(&access)?, &paths).await?, "being looked at")
}
