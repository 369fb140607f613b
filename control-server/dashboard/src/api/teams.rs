//! Teams, members and invitations.

use std::time::Duration;

use axum::Json;
use axum::extract::Path;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::operations::{AuditRow, audit_page};
use super::people::Named;
use super::setup::{NewWebhook, WebhookRequest, WebhookState, webhook_state};
use super::{Asked, Done, Page, Paging, Reply, Routes, Sent, done};
use crate::http::{Caller, InTeam, OWNER, VIEWER};
use crate::refusal::Refusal;
use crate::secrets::{Id, digest};
use crate::teams::Role;

const INVITATION_SECONDS: u64 = 7 * 86_400;
const INVITATION_SECONDS_MAX: u64 = 90 * 86_400;
const INVITATION_USES_MAX: u32 = 1000;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_teams, create_team))
        .routes(routes!(get_team, rename_team, delete_team))
        .routes(routes!(list_members))
        .routes(routes!(set_role, remove_member))
        .routes(routes!(list_invitations, invite))
        .routes(routes!(withdraw_invitation))
        .routes(routes!(get_team_webhook, set_team_webhook, remove_team_webhook))
        .routes(routes!(list_team_audit))
}

#[derive(Serialize, ToSchema)]
pub struct TeamSummary {
    pub id: String,
    pub name: String,
    /// The caller's.
    pub role: Role,
    pub members: usize,
}

fn summary(caller: &Caller, id: &str) -> Option<TeamSummary> {
    let directory = caller.portal.registry.read();
    let (team, role) = (directory.teams.get(id)?, directory.role(&caller.person, id)?);
    Some(TeamSummary { id: id.into(), name: team.name.clone(), role, members: team.members.len() })
}

/// The caller's teams.
#[utoipa::path(get, path = "/teams", tag = "teams", params(Paging), responses((status = 200, body = Page<TeamSummary>)),
    security(("bearer" = ["person"])))]
pub async fn list_teams(caller: Caller, Asked(paging): Asked<Paging>) -> Reply<Page<TeamSummary>> {
    let all: Vec<Id> = caller.portal.registry.read().teams.keys().cloned().collect();
    let mut teams: Vec<TeamSummary> = all.iter().filter_map(|id| summary(&caller, id)).collect();
    teams.sort_by_cached_key(|team| team.name.to_lowercase());
    paging.cut(teams)
}

/// Create a team. The administrator can, and whoever owns a team.
#[utoipa::path(post, path = "/teams", tag = "teams", request_body = Named, responses((status = 200, body = TeamSummary)),
    security(("bearer" = ["owner"])))]
async fn create_team(caller: Caller, named: Result<Sent<Named>, Refusal>) -> Reply<TeamSummary> {
    caller.portal.hub()?;
    if !caller.portal.registry.read().may_create_teams(&caller.person) {
        return Err(Refusal::forbidden("only the administrator, or an owner of a team, can create a team"));
    }
    let id = caller.portal.registry.change(|directory| directory.create_team(&caller.person, &named?.0.name)).await?;
    get_team(caller.in_team(&id)?).await
}

/// One team.
#[utoipa::path(get, path = "/teams/{team}", tag = "teams", responses((status = 200, body = TeamSummary)),
    security(("bearer" = ["viewer"])))]
pub async fn get_team(access: InTeam<VIEWER>) -> Reply<TeamSummary> {
    summary(&access, &access.team).map(Json).ok_or_else(|| Refusal::no_such("team"))
}

/// Rename a team.
#[utoipa::path(patch, path = "/teams/{team}", tag = "teams", request_body = Named, responses((status = 200, body = Done)),
    security(("bearer" = ["owner"])))]
async fn rename_team(access: InTeam<OWNER>, Sent(named): Sent<Named>) -> Reply<Done> {
    let portal = &access.portal;
    portal.limits.count_restart(&access.person)?;
    portal.registry.change(|directory| directory.rename_team(&access.person, &access.team, &named.name)).await?;
    let shares = portal.registry.read().shares_of(&access.team).map(|(id, _)| id.clone()).collect();
    portal.arrange(shares).await.and(done("The team has been renamed"))
}

/// Delete a team that has no shares.
#[utoipa::path(delete, path = "/teams/{team}", tag = "teams", responses((status = 200, body = Done)),
    security(("bearer" = ["owner"])))]
async fn delete_team(access: InTeam<OWNER>) -> Reply<Done> {
    access.portal.registry.change(|directory| directory.delete_team(&access.person, &access.team)).await?;
    done("The team has been deleted")
}

#[derive(Serialize, ToSchema)]
pub struct TeamMember {
    pub id: String,
    pub name: String,
    pub role: Role,
    /// Where their replicas of the team's shares are.
    pub clouds: Vec<String>,
}

/// A team's members.
#[utoipa::path(get, path = "/teams/{team}/members", tag = "teams", params(Paging),
    responses((status = 200, body = Page<TeamMember>)), security(("bearer" = ["viewer"])))]
pub async fn list_members(access: InTeam<VIEWER>, Asked(paging): Asked<Paging>) -> Reply<Page<TeamMember>> {
    let directory = access.portal.registry.read();
    let member = |(id, role): (&Id, &Role)| {
        let seats =
            directory.shares_of(&access.team).flat_map(|(_, share)| &share.seats).filter(|seat| seat.person == *id);
        let clouds = seats.filter_map(|seat| Some(directory.accounts.get(&seat.account)?.cloud.clone()));
        let clouds = std::collections::BTreeSet::from_iter(clouds).into_iter().collect();
        TeamMember { id: id.clone(), name: directory.name_of(id), role: *role, clouds }
    };
    let mut members: Vec<_> =
        directory.teams.get(&access.team).into_iter().flat_map(|team| &team.members).map(member).collect();
    members.sort_by_cached_key(|member| member.name.to_lowercase());
    paging.cut(members)
}

#[derive(Deserialize, ToSchema)]
struct RoleRequest {
    role: Role,
}

async fn change_role(caller: &Caller, (team, person): (Id, Id), role: Option<Role>) -> Result<(), Refusal> {
    let portal = &caller.portal;
    // Taking a role away is never refused.
    if role > Some(Role::Viewer) {
        portal.limits.count_restart(&caller.person)?;
    }
    let seats = portal.registry.change(|directory| directory.set_role(&caller.person, &team, &person, role));
    let seats = seats.await?;
    portal.revise_agents_of(&team).await?;
    portal.follow_up(seats).await?;
    let theirs: Vec<Id> = portal
        .registry
        .read()
        .accounts
        .iter()
        .filter(|(_, one)| one.person == person)
        .map(|(id, _)| id.clone())
        .collect();
    for account in theirs.iter().filter(|_| role.is_none()) {
        portal.release(account).await?;
    }
    Ok(())
}

/// Change a member's role. A viewer's own changes join the share when they become an editor.
#[utoipa::path(patch, path = "/teams/{team}/members/{person}", tag = "teams", request_body = RoleRequest,
    responses((status = 200, body = Done)), security(("bearer" = ["owner"])))]
async fn set_role(access: InTeam<OWNER>, Path(ids): Path<(Id, Id)>, Sent(request): Sent<RoleRequest>) -> Reply<Done> {
    change_role(&access, ids, Some(request.role)).await.and(done("The role has been changed"))
}

/// Leave a team or, as an owner, remove a member. Their sync stops, and their files stay where they are.
#[utoipa::path(delete, path = "/teams/{team}/members/{person}", tag = "teams", responses((status = 200, body = Done)),
    security(("bearer" = ["viewer"])))]
async fn remove_member(access: InTeam<VIEWER>, Path(ids): Path<(Id, Id)>) -> Reply<Done> {
    if ids.1 != access.person {
        access.in_team::<OWNER>(&access.team)?;
    }
    change_role(&access, ids, None).await.and(done("The sync has stopped, and the files stay where they are"))
}

#[derive(Serialize, ToSchema)]
pub struct OpenInvitation {
    pub id: String,
    pub role: Role,
    pub inviter: String,
    pub expires: String,
    pub uses_left: u32,
}

/// The invitations that can still be accepted.
#[utoipa::path(get, path = "/teams/{team}/invitations", tag = "teams", params(Paging),
    responses((status = 200, body = Page<OpenInvitation>)), security(("bearer" = ["owner"])))]
pub async fn list_invitations(access: InTeam<OWNER>, Asked(paging): Asked<Paging>) -> Reply<Page<OpenInvitation>> {
    let (directory, now) = (access.portal.registry.read(), crate::now());
    let mut open: Vec<_> =
        directory.invitations.iter().filter(|(_, one)| one.team == access.team && one.expires > now).collect();
    open.sort_by_key(|(_, invitation)| invitation.created);
    paging.cut(open.into_iter().map(|(id, invitation)| OpenInvitation {
        id: id.clone(),
        role: invitation.role,
        inviter: directory.name_of(&invitation.inviter),
        expires: invitation.expires.to_string(),
        uses_left: invitation.uses_left,
    }))
}

#[derive(Deserialize, ToSchema)]
struct InvitationRequest {
    role: Role,
    /// The share whose folder the newcomer is asked to connect first.
    share: Option<String>,
    /// Seven days by default, and 90 at most.
    valid_seconds: Option<u64>,
    /// How many people can join with it. One by default.
    uses: Option<u32>,
}

#[derive(Serialize, ToSchema)]
struct NewInvitation {
    id: String,
    /// It is shown only now.
    link: String,
}

/// Make an invitation link.
#[utoipa::path(post, path = "/teams/{team}/invitations", tag = "teams", request_body = InvitationRequest,
    responses((status = 200, body = NewInvitation)), security(("bearer" = ["owner"])))]
async fn invite(access: InTeam<OWNER>, Sent(request): Sent<InvitationRequest>) -> Reply<NewInvitation> {
    let (seconds, uses) = (request.valid_seconds.unwrap_or(INVITATION_SECONDS), request.uses.unwrap_or(1));
    if !(1..=INVITATION_SECONDS_MAX).contains(&seconds) || !(1..=INVITATION_USES_MAX).contains(&uses) {
        return Err(Refusal::invalid(format!(
            "an invitation lasts up to 90 days, for 1 to {INVITATION_USES_MAX} people"
        )));
    }
    let (to, life) = ((&access.team, request.share), Duration::from_secs(seconds));
    let secret = access
        .portal
        .registry
        .change(|directory| directory.invite(&access.person, to, request.role, life, uses))
        .await?;
    Ok(Json(NewInvitation { id: digest(&secret), link: format!("{}/join/{secret}", access.origin) }))
}

/// Withdraw an invitation.
#[utoipa::path(delete, path = "/teams/{team}/invitations/{invitation}", tag = "teams",
    responses((status = 200, body = Done)), security(("bearer" = ["owner"])))]
async fn withdraw_invitation(access: InTeam<OWNER>, Path((team, id)): Path<(Id, Id)>) -> Reply<Done> {
    access.portal.registry.change(|directory| directory.withdraw(&access.person, &team, &id)).await?;
    done("The invitation has been withdrawn")
}

/// Where the team's conflicts and pauses are announced.
#[utoipa::path(get, path = "/teams/{team}/webhook", tag = "teams", responses((status = 200, body = WebhookState)),
    security(("bearer" = ["owner"])))]
pub async fn get_team_webhook(access: InTeam<OWNER>) -> Json<WebhookState> {
    webhook_state(&access.portal, Some(access.team.clone()))
}

/// Set the team's webhook, with a new secret.
#[utoipa::path(put, path = "/teams/{team}/webhook", tag = "teams", request_body = WebhookRequest,
    responses((status = 200, body = NewWebhook)), security(("bearer" = ["owner"])))]
async fn set_team_webhook(access: InTeam<OWNER>, Sent(request): Sent<WebhookRequest>) -> Reply<NewWebhook> {
    let secret = access.portal.set_webhook(&access.person, &Some(access.team.clone()), Some(&request.url)).await?;
    Ok(Json(NewWebhook { secret }))
}

/// Remove the team's webhook.
#[utoipa::path(delete, path = "/teams/{team}/webhook", tag = "teams", responses((status = 200, body = Done)),
    security(("bearer" = ["owner"])))]
async fn remove_team_webhook(access: InTeam<OWNER>) -> Reply<Done> {
    access
        .portal
        .set_webhook(&access.person, &Some(access.team.clone()), None)
        .await
        .and(done("The webhook has been removed"))
}

/// Who did what in the team, newest first.
#[utoipa::path(get, path = "/teams/{team}/audit", tag = "teams", params(Paging),
    responses((status = 200, body = Page<AuditRow>)), security(("bearer" = ["owner"])))]
pub async fn list_team_audit(access: InTeam<OWNER>, Asked(paging): Asked<Paging>) -> Reply<Page<AuditRow>> {
    audit_page(&access.portal, Some(&access.team), &paging)
}
