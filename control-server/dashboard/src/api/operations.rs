//! For operators: proxies, the queue, figures, quotas and the audit log.

use std::time::Duration;

use axum::Json;
use axum::extract::Path;
use control_server::{FleetStatus, QueueRow, ReplicaState};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{Asked, Done, Page, Paging, Reply, Routes, Sent, done};
use crate::http::Administrator;
use crate::portal::Portal;
use crate::refusal::Refusal;
use crate::statistics::{SPAN_MAX, Statistics};

const JOIN_TOKEN_SECONDS: u64 = 3600;
const JOIN_TOKEN_SECONDS_MAX: u64 = 365 * 86_400;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(get_fleet))
        .routes(routes!(create_join_token))
        .routes(routes!(drain_proxy))
        .routes(routes!(undrain_proxy))
        .routes(routes!(revoke_proxy))
        .routes(routes!(list_queue))
        .routes(routes!(get_statistics))
        .routes(routes!(list_loads))
        .routes(routes!(list_audit))
}

/// The proxies, the links between them, and their ways to each cloud.
#[utoipa::path(get, path = "/proxies", tag = "operations", responses((status = 200, body = FleetStatus)),
    security(("bearer" = ["administrator"])))]
pub async fn get_fleet(administrator: Administrator) -> Json<FleetStatus> {
    Json(administrator.portal.host.fleet())
}

#[derive(Deserialize, ToSchema)]
struct JoinTokenRequest {
    /// The proxy's name. By default `proxy-N`.
    name: Option<String>,
    #[serde(default)]
    standby: bool,
    /// An hour by default.
    valid_seconds: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct JoinToken {
    name: String,
    /// It is shown only now.
    token: String,
    /// To be run on the proxy's machine.
    command: String,
}

/// Make a token with which one proxy can join.
#[utoipa::path(post, path = "/join-tokens", tag = "operations", request_body = JoinTokenRequest,
    responses((status = 200, body = JoinToken)), security(("bearer" = ["administrator"])))]
async fn create_join_token(administrator: Administrator, Sent(request): Sent<JoinTokenRequest>) -> Reply<JoinToken> {
    let (portal, seconds) = (&administrator.portal, request.valid_seconds.unwrap_or(JOIN_TOKEN_SECONDS));
    if !(1..=JOIN_TOKEN_SECONDS_MAX).contains(&seconds) {
        return Err(Refusal::invalid("a join token lasts from a second to a year"));
    }
    let hub = portal.hub()?;
    let (token, name) = hub.invite(request.name, request.standby, Duration::from_secs(seconds)).await?;
    portal.note(&administrator.person, None, "made a join token", &name).await?;
    let origin = reqwest::Url::parse(&administrator.origin).ok();
    let host = origin.as_ref().and_then(reqwest::Url::host_str).unwrap_or("HOST");
    let command = format!("cloudweave proxy --join {host}:{} --token {token}", hub.address()?.port());
    Ok(Json(JoinToken { name, token: token.to_string(), command }))
}

/// Move a proxy's work and history to the others, so that it can be switched off.
#[utoipa::path(post, path = "/proxies/{proxy}/drain", tag = "operations", responses((status = 200, body = Done)),
    security(("bearer" = ["administrator"])))]
async fn drain_proxy(administrator: Administrator, Path(name): Path<String>) -> Reply<Done> {
    administrator.portal.hub()?.drain(&name).await?;
    administrator
        .portal
        .note(&administrator.person, None, "drained a proxy", &name)
        .await
        .and(done(format!("{name}: draining")))
}

/// Take a drained proxy back into service.
#[utoipa::path(post, path = "/proxies/{proxy}/undrain", tag = "operations", responses((status = 200, body = Done)),
    security(("bearer" = ["administrator"])))]
async fn undrain_proxy(administrator: Administrator, Path(name): Path<String>) -> Reply<Done> {
    administrator.portal.hub()?.undrain(&name).await?;
    administrator.portal.note(&administrator.person, None, "put a proxy back in service", &name).await?;
    done(format!("{name}: back in service"))
}

/// Shut a proxy out for good, or withdraw its unused join token.
#[utoipa::path(delete, path = "/proxies/{proxy}", tag = "operations", responses((status = 200, body = Done)),
    security(("bearer" = ["administrator"])))]
async fn revoke_proxy(administrator: Administrator, Path(name): Path<String>) -> Reply<Done> {
    administrator.portal.hub()?.revoke(&name).await?;
    administrator
        .portal
        .note(&administrator.person, None, "revoked a proxy", &name)
        .await
        .and(done(format!("{name}: revoked")))
}

#[derive(Serialize, ToSchema)]
pub struct Queued {
    pub share: String,
    pub share_name: String,
    #[serde(flatten)]
    pub update: QueueRow,
}

/// The updates of all shares, in File Update Priority order.
#[utoipa::path(get, path = "/queue", tag = "operations", params(Paging), responses((status = 200, body = Page<Queued>)),
    security(("bearer" = ["administrator"])))]
pub async fn list_queue(administrator: Administrator, Asked(paging): Asked<Paging>) -> Reply<Page<Queued>> {
    let (wanted, mut all) = (paging.range()?.end + 1, Vec::new());
    for share in administrator.shares().await {
        let queued =
            |(priority, update)| (priority, Queued { share: share.id.clone(), share_name: share.name(), update });
        all.extend(share.hosted.engine.queue(wanted).await.into_iter().map(queued));
        all.sort_by_key(|(priority, _)| *priority);
        all.truncate(wanted);
    }
    paging.cut(all.into_iter().map(|(_, queued)| queued))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Span {
    /// From 300, the default, to 86,400.
    pub seconds: Option<u64>,
}

/// Delay, throughput, bytes saved and merges over the last while.
#[utoipa::path(get, path = "/statistics", tag = "operations", params(Span), responses((status = 200, body = Statistics)),
    security(("bearer" = ["administrator"])))]
pub async fn get_statistics(administrator: Administrator, Asked(span): Asked<Span>) -> Json<Statistics> {
    let span = Duration::from_secs(span.seconds.unwrap_or(0)).min(SPAN_MAX);
    Json(administrator.portal.observer.statistics(span, crate::now()))
}

/// How one replica stands with its cloud.
#[derive(Serialize, ToSchema)]
pub struct Load {
    pub share: String,
    pub share_name: String,
    pub replica: String,
    pub cloud: String,
    pub site: String,
    pub proxy: Option<String>,
    pub state: ReplicaState,
    /// Waits of over ten seconds since the server started. Shorter ones pass unremarked.
    pub throttlings: u64,
    /// For the whole account, where the cloud tells.
    pub used_bytes: Option<u64>,
    pub total_bytes: Option<u64>,
    /// The cloud's webhook has taken the place of polling.
    pub is_notified: bool,
}

pub async fn all_loads(administrator: &Administrator) -> Vec<Load> {
    let (portal, mut loads) = (&administrator.portal, Vec::new());
    for share in administrator.shares().await {
        let Ok(status) = share.hosted.engine.status().await else { continue };
        for (replica, status) in share.hosted.replicas.iter().zip(status.replicas) {
            let account = share.seat(&replica.name).map(|seat| seat.account).unwrap_or_default();
            let quota = portal.connections.quota(&account);
            loads.push(Load {
                share: share.id.clone(),
                share_name: share.name(),
                replica: status.name,
                cloud: replica.cloud.clone(),
                site: replica.site.clone(),
                proxy: status.proxy,
                state: status.state,
                throttlings: portal.observer.throttlings(share.hosted.id, &replica.name),
                used_bytes: quota.map(|quota| quota.used),
                total_bytes: quota.and_then(|quota| quota.total),
                is_notified: portal.heard.has(&account),
            });
        }
    }
    loads
}

/// Every replica's throttling and quota.
#[utoipa::path(get, path = "/replicas", tag = "operations", params(Paging), responses((status = 200, body = Page<Load>)),
    security(("bearer" = ["administrator"])))]
pub async fn list_loads(administrator: Administrator, Asked(paging): Asked<Paging>) -> Reply<Page<Load>> {
    paging.cut(all_loads(&administrator).await)
}

#[derive(Serialize, ToSchema)]
pub struct AuditRow {
    pub time: String,
    pub actor: String,
    pub actor_name: String,
    pub team: Option<String>,
    pub action: String,
    pub subject: String,
}

pub fn audit_page(portal: &Portal, team: Option<&str>, paging: &Paging) -> Reply<Page<AuditRow>> {
    let directory = portal.registry.read();
    let earlier = directory.audit.range(..=paging.position()?.unwrap_or(u64::MAX)).rev();
    let mut entries = earlier.filter(|(_, entry)| team.is_none_or(|team| entry.team.as_deref() == Some(team)));
    let items = entries.by_ref().take(paging.limit()?).map(|(_, entry)| AuditRow {
        time: entry.at.to_string(),
        actor: entry.actor.clone(),
        actor_name: entry.actor_name.clone(),
        team: entry.team.clone(),
        action: entry.action.clone(),
        subject: entry.subject.clone(),
    });
    Ok(Json(Page { items: items.collect(), next: entries.next().map(|(number, _)| number.to_string()) }))
}

/// Who did what, newest first.
#[utoipa::path(get, path = "/audit", tag = "operations", params(Paging), responses((status = 200, body = Page<AuditRow>)),
    security(("bearer" = ["administrator"])))]
pub async fn list_audit(administrator: Administrator, Asked(paging): Asked<Paging>) -> Reply<Page<AuditRow>> {
    audit_page(&administrator.portal, None, &paging)
}
