//! Exchanging snapshots with another server, under a token that is good for one share and for nothing else.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::{FromRequestParts, Path};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::Response;
use control_server::{Actor, Engine, Received};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{Asked, Done, Page, Paging, Reply, Routes, Sent, done, streams};
use crate::http::{EDITOR, InShare, OWNER, Visit};
use crate::refusal::{Answer, Refusal};
use crate::secrets::{Id, digest};
use crate::teams::{PassKind, Role, ShareToken};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_share_tokens, create_share_token))
        .routes(routes!(revoke_share_token))
        .routes(routes!(export))
        .routes(routes!(import))
        .routes(routes!(get_exchange))
        .routes(routes!(pull))
        .routes(routes!(push))
}

/// Whoever holds a share token. It works while its maker is an owner.
struct Partner {
    visit: Visit,
    id: Id,
    terms: ShareToken,
    maker: Option<Id>,
    team: Option<Id>,
    engine: Arc<Engine>,
}

impl<S: Sync> FromRequestParts<S> for Partner {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Answer<Self> {
        let visit = Visit::from_request_parts(parts, state).await?;
        let unknown = || {
            let message = "the token is not a share token of that server, or has been revoked";
            Refusal::new(StatusCode::UNAUTHORIZED, message)
        };
        let (id, terms, maker, team) = {
            let (directory, secret) = (visit.portal.registry.read(), visit.bearer().ok_or_else(unknown)?);
            let pass = directory.pass(secret, crate::now()).ok_or_else(unknown)?;
            let PassKind::ShareToken(terms) = pass.kind.clone() else { return Err(unknown()) };
            let team = directory.shares.get(&terms.share).map(|share| share.team.clone());
            if pass
                .person
                .as_ref()
                .zip(team.as_ref())
                .is_some_and(|(maker, team)| directory.role(maker, team) != Some(Role::Owner))
            {
                return Err(unknown());
            }
            (digest(secret), terms, pass.person.clone(), team)
        };
        visit.portal.limits.count_call(&id)?;
        let engine = visit.portal.hosted(&terms.share).await.ok_or_else(|| Refusal::no_such("share"))?.engine;
        Ok(Self { visit, id, terms, maker, team, engine })
    }
}

#[derive(Serialize, ToSchema)]
pub struct ShareTokenInfo {
    pub id: String,
    pub name: String,
    pub pull_only: bool,
    pub created: String,
}

/// The share's tokens for other servers.
#[utoipa::path(get, path = "/shares/{share}/tokens", tag = "snapshots", params(Paging),
    responses((status = 200, body = Page<ShareTokenInfo>)), security(("bearer" = ["owner"])))]
async fn list_share_tokens(access: InShare<OWNER>, Asked(paging): Asked<Paging>) -> Reply<Page<ShareTokenInfo>> {
    paging.cut(access.portal.share_tokens(&access.id))
}

#[derive(Deserialize, ToSchema)]
struct ShareTokenRequest {
    /// Whom it is for.
    name: String,
    #[serde(default)]
    pull_only: bool,
}

#[derive(Serialize, ToSchema)]
struct NewShareToken {
    id: String,
    /// It is shown only now.
    token: String,
}

/// Make a token with which another server can pull this share's snapshots, and push its own.
#[utoipa::path(post, path = "/shares/{share}/tokens", tag = "snapshots", request_body = ShareTokenRequest,
    responses((status = 200, body = NewShareToken)), security(("bearer" = ["owner"])))]
async fn create_share_token(access: InShare<OWNER>, Sent(request): Sent<ShareTokenRequest>) -> Reply<NewShareToken> {
    let terms = ShareToken { share: access.id.clone(), name: request.name.clone(), is_pull_only: request.pull_only };
    let token =
        access.portal.registry.change(|directory| directory.issue_share_token(Some(&access.person), terms)).await?;
    access.note("made a share token", &request.name).await?;
    Ok(Json(NewShareToken { id: digest(&token), token }))
}

/// Revoke a share token, by its id or its name.
#[utoipa::path(delete, path = "/shares/{share}/tokens/{token}", tag = "snapshots",
    responses((status = 200, body = Done)), security(("bearer" = ["owner"])))]
async fn revoke_share_token(access: InShare<OWNER>, Path((_, token)): Path<(Id, Id)>) -> Reply<Done> {
    let name = access.portal.registry.change(|directory| directory.revoke_share_token(&access.id, &token)).await?;
    access.note("revoked a share token", &name).await?;
    done(format!("The token for {name} has been revoked"))
}

#[derive(Serialize, Deserialize, ToSchema)]
struct Holdings {
    /// The first 16 digits of each snapshot's id.
    #[serde(default)]
    has: Vec<String>,
    /// The one snapshot that is wanted. By default all.
    #[serde(default, skip_serializing)]
    name: Option<String>,
}

/// One snapshot or all, for a file or for another server.
#[utoipa::path(post, path = "/shares/{share}/export", tag = "snapshots", request_body = Holdings,
    responses((status = 200, content_type = "application/octet-stream")), security(("bearer" = ["editor"])))]
async fn export(access: InShare<EDITOR>, Sent(theirs): Sent<Holdings>) -> Answer<Response> {
    let pieces = access.hosted.engine.export_snapshots(theirs.name.as_deref(), &theirs.has).await?;
    access.note("exported snapshots", theirs.name.as_deref().unwrap_or("all")).await?;
    streams::outgoing(&access, &access.person, "snapshots", None, pieces).await
}

/// Merge exported snapshots into the share. What is damaged or cut short is refused whole.
#[utoipa::path(post, path = "/shares/{share}/import", tag = "snapshots", request_body(content_type = "application/octet-stream"),
    responses((status = 200, body = Received)), security(("bearer" = ["editor"])))]
async fn import(access: InShare<EDITOR>, body: Body) -> Reply<Received> {
    let bytes = streams::incoming(&access, &access.person, body)?;
    let received = access.hosted.engine.import_snapshots(bytes, &access.actor()).await?;
    for snapshot in &received.snapshots {
        access.note("received a snapshot", &snapshot.name).await?;
    }
    Ok(Json(received))
}

/// The snapshots that the token's share has.
#[utoipa::path(get, path = "/exchange", tag = "snapshots",
    responses((status = 200, body = Holdings)), security(("bearer" = ["share token"])))]
async fn get_exchange(partner: Partner) -> Json<Holdings> {
    Json(Holdings { has: partner.engine.snapshots_held().await, name: None })
}

/// The snapshots that the caller lacks, in the form of `snapshot export`.
#[utoipa::path(post, path = "/exchange/pull", tag = "snapshots", request_body = Holdings,
    responses((status = 200, content_type = "application/octet-stream")), security(("bearer" = ["share token"])))]
async fn pull(partner: Partner, Sent(theirs): Sent<Holdings>) -> Answer<Response> {
    let pieces = partner.engine.export_snapshots(theirs.name.as_deref(), &theirs.has).await?;
    streams::outgoing(&partner.visit, &partner.id, "snapshots", None, pieces).await
}

/// It says nothing of the receiver's own work, which is private.
#[derive(Serialize, ToSchema)]
struct Pushed {
    /// The names of those that were new.
    snapshots: Vec<String>,
}

/// Merge snapshots, in the form of `snapshot export`, into the token's share.
#[utoipa::path(post, path = "/exchange/push", tag = "snapshots", request_body(content_type = "application/octet-stream"),
    responses((status = 200, body = Pushed)), security(("bearer" = ["share token"])))]
async fn push(partner: Partner, body: Body) -> Reply<Pushed> {
    let Partner { visit, id, terms, maker, team, engine } = partner;
    if terms.is_pull_only {
        return Err(Refusal::forbidden("that token can only pull"));
    }
    let (bytes, by) = (streams::incoming(&visit, &id, body)?, Actor::Person { id, name: terms.name.clone() });
    let snapshots =
        Vec::from_iter(engine.import_snapshots(bytes, &by).await?.snapshots.into_iter().map(|new| new.name));
    if !snapshots.is_empty() {
        let subject = format!("{} from {}", snapshots.join(", "), terms.name);
        visit.portal.note(&maker.unwrap_or_default(), team.as_deref(), "received snapshots", &subject).await?;
    }
    Ok(Json(Pushed { snapshots }))
}

impl crate::portal::Portal {
    pub(crate) fn share_tokens(&self, share: &str) -> Vec<ShareTokenInfo> {
        let directory = self.registry.read();
        let info = |(id, created, terms): (&Id, protocol::Timestamp, &ShareToken)| ShareTokenInfo {
            id: id.clone(),
            name: terms.name.clone(),
            pull_only: terms.is_pull_only,
            created: created.to_string(),
        };
        directory.share_tokens(share).map(info).collect()
    }

    /// For the server's operator.
    pub async fn issue_share_token(
        &self,
        share: protocol::ShareId,
        name: String,
        is_pull_only: bool,
    ) -> Result<String, String> {
        let terms = ShareToken { share: share.to_string(), name, is_pull_only };
        let issued = self.registry.change(|directory| directory.issue_share_token(None, terms)).await;
        issued.map_err(|refusal| refusal.message)
    }

    pub async fn revoke_share_token(&self, share: protocol::ShareId, name: &str) -> Result<(), String> {
        let revoked = self.registry.change(|directory| directory.revoke_share_token(&share.to_string(), name)).await;
        revoked.map(drop).map_err(|refusal| refusal.message)
    }
}
