//! Members' own machines.

use axum::Json;
use axum::extract::Path;
use control_server::AgentStatus;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::people::Named;
use super::{Asked, Done, Page, Paging, Reply, Routes, Sent, done};
use crate::http::{InShare, VIEWER};
use crate::refusal::Refusal;
use crate::secrets::Id;
use crate::teams::Role;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(list_agents, invite_agent)).routes(routes!(revoke_agent))
}

pub fn agents(access: &InShare<VIEWER>) -> Vec<AgentStatus> {
    access.portal.host.hub().map(|hub| hub.agents(access.hosted.id)).unwrap_or_default()
}

pub fn may_revoke(access: &InShare<VIEWER>, agent: &AgentStatus) -> bool {
    access.role == Role::Owner || agent.person.as_ref() == Some(&access.person)
}

/// The share's agents, and the links that have yet to be used.
#[utoipa::path(get, path = "/shares/{share}/agents", tag = "agents", params(Paging),
    responses((status = 200, body = Page<AgentStatus>)), security(("bearer" = ["viewer"])))]
async fn list_agents(access: InShare<VIEWER>, Asked(paging): Asked<Paging>) -> Reply<Page<AgentStatus>> {
    paging.cut(agents(&access))
}

#[derive(Serialize, ToSchema)]
struct NewAgent {
    /// It works once, within a day.
    link: String,
    /// What to run on the machine.
    command: String,
}

pub fn join_command(link: &str) -> String {
    format!("cloudweave agent --join {link} FOLDER")
}

/// Make a link with which one's own machine, which has this name, can join the share.
#[utoipa::path(post, path = "/shares/{share}/agents", tag = "agents", request_body = Named,
    responses((status = 200, body = NewAgent)), security(("bearer" = ["viewer"])))]
async fn invite_agent(access: InShare<VIEWER>, Sent(named): Sent<Named>) -> Reply<NewAgent> {
    let link = access.portal.invite_agent(&access.hosted, Some(&access.person), &named.name).await?;
    access.note("made a link for an agent", &named.name).await?;
    Ok(Json(NewAgent { command: join_command(&link), link }))
}

/// Shut out one's own agent or, as an owner, any. Its files stay where they are.
#[utoipa::path(delete, path = "/shares/{share}/agents/{agent}", tag = "agents", responses((status = 200, body = Done)),
    security(("bearer" = ["viewer"])))]
async fn revoke_agent(access: InShare<VIEWER>, Path((_, id)): Path<(Id, Id)>) -> Reply<Done> {
    let agent = agents(&access).into_iter().find(|agent| agent.id == id).ok_or_else(|| Refusal::no_such("agent"))?;
    if !may_revoke(&access, &agent) {
        return Err(Refusal::forbidden("only an owner can do that to other members' computers"));
    }
    access.portal.hub()?.revoke_agent(access.hosted.id, &id).await?;
    access.note("revoked an agent", &agent.name).await?;
    done(format!("{} is shut out, and its files stay where they are", agent.name))
}
