//! The administrator's settings: the clouds' apps, private hosts and the server's webhook.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::Path;
use cloud_adapters::cloud::profile_named;
use reqwest::Url;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{Done, Reply, Routes, Sent, done};
use crate::accounts::{S3, clouds};
use crate::http::Administrator;
use crate::portal::Portal;
use crate::refusal::{Answer, Refusal};
use crate::secrets::Id;
use crate::teams::App;

const PRIVATE_HOSTS_MAX: usize = 200;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_apps))
        .routes(routes!(set_app, remove_app))
        .routes(routes!(get_private_hosts, set_private_hosts))
        .routes(routes!(get_webhook, set_webhook, remove_webhook))
}

#[derive(Serialize, ToSchema)]
pub struct CloudApp {
    pub cloud: String,
    pub title: String,
    /// To be registered with the cloud.
    pub redirect_address: String,
    /// `null` with no public address.
    pub webhook_address: Option<String>,
    /// `null` until the app has been entered. Its secret is never shown.
    pub client_id: Option<String>,
    pub endpoint: Option<String>,
    pub authority: Option<String>,
    pub options: BTreeMap<String, String>,
}

/// Each cloud, and its app if one has been entered.
#[utoipa::path(get, path = "/apps", tag = "set-up", responses((status = 200, body = Vec<CloudApp>)),
    security(("bearer" = ["administrator"])))]
pub async fn list_apps(administrator: Administrator) -> Json<Vec<CloudApp>> {
    let (origin, apps) = (&administrator.origin, administrator.portal.registry.read().setup().apps);
    let described = clouds().map(|profile| {
        let (cloud, app) = (profile.kind, apps.get(profile.kind));
        CloudApp {
            cloud: cloud.into(),
            title: profile.title.into(),
            redirect_address: format!("{origin}/oauth/{cloud}"),
            webhook_address: administrator.portal.address.is_public.then(|| format!("{origin}/hooks/{cloud}")),
            client_id: app.map(|app| app.client_id.clone()),
            endpoint: app.and_then(|app| app.endpoint.clone()),
            authority: app.and_then(|app| app.authority.clone()),
            options: app.map(|app| app.options.clone()).unwrap_or_default(),
        }
    });
    Json(described.collect())
}

#[derive(Deserialize, ToSchema)]
struct AppRequest {
    client_id: String,
    /// Leave it out to keep the present one.
    client_secret: Option<String>,
    /// An emulator's address, which takes the place of all the cloud's hosts.
    endpoint: Option<String>,
    /// The PEM certificate of the emulator's authority.
    authority: Option<String>,
    /// Settings as for a remote of that cloud, such as OneDrive's `tenant`.
    #[serde(default)]
    options: BTreeMap<String, String>,
}

fn accounts_at(portal: &Portal, cloud: &str) -> Vec<Id> {
    portal.registry.read().accounts.iter().filter(|(_, one)| one.cloud == cloud).map(|(id, _)| id.clone()).collect()
}

/// Enter or change a cloud's app. With another id, its members have to reconnect.
#[utoipa::path(put, path = "/apps/{cloud}", tag = "set-up", request_body = AppRequest,
    responses((status = 200, body = Done)), security(("bearer" = ["administrator"])))]
async fn set_app(
    administrator: Administrator,
    Path(cloud): Path<String>,
    Sent(request): Sent<AppRequest>,
) -> Reply<Done> {
    let (portal, profile) = (&administrator.portal, profile_named(&cloud).ok_or_else(|| Refusal::no_such("cloud"))?);
    let given = |text: Option<String>| text.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty());
    let secret = given(request.client_secret).map(|secret| portal.vault.seal(&cloud, secret.as_bytes()));
    let secret = secret.or_else(|| portal.app(&cloud).ok().map(|app| app.client_secret));
    let (client_id, client_secret) = given(Some(request.client_id))
        .zip(secret)
        .ok_or_else(|| Refusal::invalid("the app's id and secret are needed"))?;
    let options = request.options.into_iter().filter_map(|(name, value)| Some((name, given(Some(value))?))).collect();
    let app = App {
        client_id,
        client_secret,
        endpoint: given(request.endpoint),
        authority: given(request.authority),
        options,
    };
    portal.client(&cloud, &app, None)?;
    let stored = portal.registry.change(|directory| {
        directory.change_setup(|setup| drop(setup.apps.insert(cloud.clone(), app)));
        directory.note(&administrator.person, None, "set a cloud's app", profile.title);
        Ok(())
    });
    stored.await?;
    let accounts = accounts_at(portal, &cloud);
    portal.connections.forget(&accounts);
    accounts.iter().for_each(|account| portal.heard.forget(account));
    portal
        .arrange(portal.shares_using(&accounts))
        .await
        .and(done(format!("Members can now join with {}", profile.title)))
}

/// Remove a cloud's app, once no replica is in that cloud.
#[utoipa::path(delete, path = "/apps/{cloud}", tag = "set-up", responses((status = 200, body = Done)),
    security(("bearer" = ["administrator"])))]
async fn remove_app(administrator: Administrator, Path(cloud): Path<String>) -> Reply<Done> {
    let (portal, profile) = (&administrator.portal, profile_named(&cloud).ok_or_else(|| Refusal::no_such("cloud"))?);
    let accounts = accounts_at(portal, &cloud);
    let removed = portal.registry.change(|directory| {
        if accounts.iter().any(|account| directory.is_in_use(account)) {
            return Err(Refusal::clash(format!(
                "members still sync with {}; disconnect their folders first",
                profile.title
            )));
        }
        directory.change_setup(|setup| drop(setup.apps.remove(&cloud)));
        directory.note(&administrator.person, None, "removed a cloud's app", profile.title);
        done("The app has been removed")
    });
    removed.await.inspect(|_| portal.connections.forget(&accounts))
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PrivateHosts {
    /// Each is `HOST` or `HOST:PORT`.
    pub hosts: Vec<String>,
}

/// The hosts at private addresses that members' S3 endpoints and webhooks may name.
#[utoipa::path(get, path = "/private-hosts", tag = "set-up", responses((status = 200, body = PrivateHosts)),
    security(("bearer" = ["administrator"])))]
pub async fn get_private_hosts(administrator: Administrator) -> Json<PrivateHosts> {
    Json(PrivateHosts { hosts: administrator.portal.registry.read().setup().private_hosts })
}

/// Spelled as a parsed address spells it. A whole address is taken too.
fn private_host(typed: &str) -> Answer<String> {
    let bare = typed.split_once("://").map_or(typed, |(_, rest)| rest);
    // No port is this scheme's default, so one that is given is kept.
    let (port, named) = (Url::parse(&format!("any://{bare}")), Url::parse(&format!("https://{bare}")));
    let host = named.ok().and_then(|url| url.host_str().map(String::from));
    let host = host.ok_or_else(|| Refusal::invalid(format!("`{typed}` is not HOST or HOST:PORT")))?;
    Ok(port.ok().and_then(|url| url.port()).map_or(host.clone(), |port| format!("{host}:{port}")))
}

/// Replace the list of private hosts. It takes effect at once.
#[utoipa::path(put, path = "/private-hosts", tag = "set-up", request_body = PrivateHosts,
    responses((status = 200, body = Done)), security(("bearer" = ["administrator"])))]
async fn set_private_hosts(administrator: Administrator, Sent(request): Sent<PrivateHosts>) -> Reply<Done> {
    Refusal::check_room(request.hosts.len().saturating_sub(1), PRIVATE_HOSTS_MAX, "private hosts")?;
    let hosts = request.hosts.iter().map(|typed| private_host(typed.trim())).collect::<Answer<Vec<_>>>()?;
    let portal = &administrator.portal;
    let stored = portal.registry.change(|directory| {
        directory.note(&administrator.person, None, "set the private hosts", &hosts.join(", "));
        directory.change_setup(|setup| setup.private_hosts = hosts);
        Ok(())
    });
    stored.await?;
    portal.arrange(portal.shares_using(&accounts_at(portal, S3))).await.and(done("The list has been saved"))
}

#[derive(Serialize, ToSchema)]
pub struct WebhookState {
    pub url: Option<String>,
    /// Of the latest call since the server started.
    pub last_outcome: Option<String>,
}

#[derive(Deserialize, ToSchema)]
pub struct WebhookRequest {
    pub url: String,
}

#[derive(Serialize, ToSchema)]
pub struct NewWebhook {
    /// Calls are signed with it. It is shown only now.
    pub secret: String,
}

pub fn webhook_state(portal: &Portal, team: Option<Id>) -> Json<WebhookState> {
    Json(WebhookState {
        url: portal.webhook(&team).map(|hook| hook.url),
        last_outcome: portal.deliveries.last_outcome(&team),
    })
}

/// Where every share's conflicts and pauses are announced.
#[utoipa::path(get, path = "/webhook", tag = "set-up", responses((status = 200, body = WebhookState)),
    security(("bearer" = ["administrator"])))]
pub async fn get_webhook(administrator: Administrator) -> Json<WebhookState> {
    webhook_state(&administrator.portal, None)
}

/// Set the server's webhook, with a new secret.
#[utoipa::path(put, path = "/webhook", tag = "set-up", request_body = WebhookRequest,
    responses((status = 200, body = NewWebhook)), security(("bearer" = ["administrator"])))]
async fn set_webhook(administrator: Administrator, Sent(request): Sent<WebhookRequest>) -> Reply<NewWebhook> {
    let secret = administrator.portal.set_webhook(&administrator.person, &None, Some(&request.url)).await?;
    Ok(Json(NewWebhook { secret }))
}

/// Remove the server's webhook.
#[utoipa::path(delete, path = "/webhook", tag = "set-up", responses((status = 200, body = Done)),
    security(("bearer" = ["administrator"])))]
async fn remove_webhook(administrator: Administrator) -> Reply<Done> {
    administrator.portal.set_webhook(&administrator.person, &None, None).await.and(done("The webhook has been removed"))
}
