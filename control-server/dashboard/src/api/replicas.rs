//! Connecting a member's folder to a share, and ending that.

use axum::Json;
use axum::extract::Path;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{Asked, Done, Page, Paging, Reply, Routes, Sent, done, parse_path};
use crate::host::HostedReplica;
use crate::http::{InShare, VIEWER, Work};
use crate::preview::{Preview, preview};
use crate::refusal::{Answer, Refusal};
use crate::secrets::Id;
use crate::teams::{Role, Seat};

const PREVIEW_PATIENCE: std::time::Duration = std::time::Duration::from_mins(1);

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_replicas, add_replica))
        .routes(routes!(preview_replica))
        .routes(routes!(accept_risk, remove_replica))
}

#[derive(Serialize, ToSchema)]
pub struct ReplicaInfo {
    pub id: String,
    /// As the status and the history name it.
    pub name: String,
    pub cloud: String,
    /// Only for its member and the team's owners.
    pub folder: Option<String>,
    /// `null` in a share that is run from the command line.
    pub person: Option<String>,
    /// Only for its member.
    pub account: Option<String>,
    pub receives_only: bool,
}

pub fn info(access: &InShare<VIEWER>, replica: &HostedReplica) -> ReplicaInfo {
    let (seat, is_own) = (access.seat(&replica.name), access.owns(&replica.name));
    let person = access.person_of(&replica.name);
    let role_of =
        |person: &Id| access.portal.registry.read().teams.get(access.team.as_ref()?)?.members.get(person).copied();
    let folder = seat.as_ref().map_or(replica.location.clone(), |seat| format!("/{}", seat.folder));
    ReplicaInfo {
        id: replica.id.to_string(),
        name: replica.name.clone(),
        cloud: replica.cloud.clone(),
        folder: (replica.agent.is_none() && (is_own || access.role == Role::Owner)).then_some(folder),
        receives_only: person.as_ref().and_then(role_of) == Some(Role::Viewer),
        person,
        account: seat.filter(|_| is_own).map(|seat| seat.account),
    }
}

/// Whose each replica is, and where.
#[utoipa::path(get, path = "/shares/{share}/replicas", tag = "replicas", params(Paging),
    responses((status = 200, body = Page<ReplicaInfo>)), security(("bearer" = ["viewer"])))]
async fn list_replicas(access: InShare<VIEWER>, Asked(paging): Asked<Paging>) -> Reply<Page<ReplicaInfo>> {
    paging.cut(access.hosted.replicas.iter().map(|replica| info(&access, replica)))
}

#[derive(Deserialize, IntoParams, ToSchema)]
#[into_params(parameter_in = Query)]
pub struct ChosenFolder {
    /// One of the caller's own.
    pub account: String,
    /// It is made if it does not exist.
    pub folder: String,
}

/// What the first sync of a folder would do. Nothing is changed.
#[utoipa::path(get, path = "/shares/{share}/preview", tag = "replicas", params(ChosenFolder),
    responses((status = 200, body = Preview)), security(("bearer" = ["viewer"])))]
pub async fn preview_replica(access: InShare<VIEWER>, Asked(chosen): Asked<ChosenFolder>) -> Reply<Preview> {
    let (portal, folder) = (&access.portal, parse_path(&chosen.folder)?);
    portal.registry.read().check_seat(&access.id, &access.person, &chosen.account, &folder)?;
    portal.check_is_below_top(&chosen.account, &folder).await?;
    let (storage, _turn) = (portal.storage(&chosen.account)?, portal.limits.take_turn(Work::Preview, &access.person)?);
    let listing =
        tokio::time::timeout(PREVIEW_PATIENCE, preview(&storage, &folder, access.hosted.engine.sizes().await));
    let too_slow =
        |_| Refusal::clash("the folder could not be listed within a minute. Try again, or choose a smaller one");
    listing.await.map_err(too_slow)?.map(Json)
}

#[derive(Serialize, ToSchema)]
struct NewReplica {
    id: String,
}

/// Start syncing one's own folder with the share.
#[utoipa::path(post, path = "/shares/{share}/replicas", tag = "replicas", request_body = ChosenFolder,
    responses((status = 200, body = NewReplica)), security(("bearer" = ["viewer"])))]
async fn add_replica(access: InShare<VIEWER>, Sent(chosen): Sent<ChosenFolder>) -> Reply<NewReplica> {
    let id = access.portal.subscribe(&access.id, &access.person, chosen.account, parse_path(&chosen.folder)?).await?;
    Ok(Json(NewReplica { id }))
}

/// Changes a seat, or ends it if `change` gives none back.
async fn change_seat(
    access: &InShare<VIEWER>,
    (replica, action): (&str, &str),
    change: impl FnOnce(Seat) -> Answer<Option<Seat>>,
) -> Answer<()> {
    let changed = access.portal.registry.change(|directory| {
        let mut share =
            directory.shares.get(&access.id).cloned().ok_or_else(|| Refusal::no_such("member's replica"))?;
        let index =
            share.seats.iter().position(|seat| seat.replica == replica).ok_or_else(|| Refusal::no_such("replica"))?;
        let seat = share.seats[index].clone();
        share.seats.splice(index..=index, change(seat.clone())?);
        directory.note(&access.person, Some(&share.team), action, &format!("{}: {}", share.name, seat.name));
        directory.shares.insert(access.id.clone(), share);
        Ok(seat)
    });
    access.portal.follow_up(vec![(access.id.clone(), changed.await?)]).await
}

#[derive(Deserialize, ToSchema)]
struct Risk {
    /// Write to it although a save that races ours could be lost there.
    allow_unsafe: bool,
}

/// Accept, or stop accepting, the risk of one's own unsafe replica.
#[utoipa::path(patch, path = "/shares/{share}/replicas/{replica}", tag = "replicas", request_body = Risk,
    responses((status = 200, body = Done)), security(("bearer" = ["viewer"])))]
async fn accept_risk(access: InShare<VIEWER>, Path((_, id)): Path<(Id, Id)>, Sent(risk): Sent<Risk>) -> Reply<Done> {
    access.portal.limits.count_restart(&access.person)?;
    let action = if risk.allow_unsafe { "accepted unsafe writes" } else { "refused unsafe writes" };
    let change = |seat: Seat| match seat.person == access.person {
        true => Ok(Some(Seat { allow_unsafe: risk.allow_unsafe, ..seat })),
        false => Err(Refusal::forbidden("only the folder's own member can decide that")),
    };
    change_seat(&access, (&id, action), change).await.and(done("Your choice has been saved"))
}

/// Stop syncing one's own replica or, as an owner, any. Its files stay where they are.
#[utoipa::path(delete, path = "/shares/{share}/replicas/{replica}", tag = "replicas",
    responses((status = 200, body = Done)), security(("bearer" = ["viewer"])))]
async fn remove_replica(access: InShare<VIEWER>, Path((_, id)): Path<(Id, Id)>) -> Reply<Done> {
    let change = |seat: Seat| match seat.person == access.person || access.role == Role::Owner {
        true => Ok(None),
        false => Err(Refusal::forbidden("only an owner can do that to other members' folders")),
    };
    change_seat(&access, (&id, "disconnected a folder"), change).await?;
    done("The sync has stopped, and the files stay where they are")
}
