//! Sets the demo's team up through the API, as an administrator and four browsers would.

use std::time::Duration;

use reqwest::header::{CONTENT_TYPE, COOKIE, LOCATION, SET_COOKIE};
use reqwest::{Client, Method, RequestBuilder, Response};
use serde_json::{Value, json};
use simulations::emulators::{CLIENT_ID, CLIENT_SECRET};

use super::Member;
use crate::Failure;
use crate::api_client::{ApiClient, cause_of};

const FIRST_SYNC_PATIENCE: Duration = Duration::from_secs(20);

fn text<'a>(value: &'a Value, field: &str) -> &'a str {
    value[field].as_str().unwrap_or_default()
}

fn header(response: &Response, name: reqwest::header::HeaderName) -> String {
    let value = response.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    value.split(';').next().unwrap_or_default().into()
}

async fn sent(request: RequestBuilder) -> Result<Response, Failure> {
    request.send().await.and_then(Response::error_for_status).map_err(cause_of)
}

async fn read(response: Response) -> Result<Value, Failure> {
    serde_json::from_slice(&response.bytes().await.map_err(cause_of)?).map_err(|error| error.to_string())
}

async fn join(api: &ApiClient, http: &Client, member: &Member, invitation: &str, share: &str) -> Result<(), Failure> {
    let post = |route: &[&str], body: Value| {
        let request =
            http.post(api.url(route)?).header(CONTENT_TYPE, "application/json").header("x-cloudweave-page", "1");
        Ok::<_, Failure>(request.body(body.to_string()))
    };
    let begun =
        sent(post(&["sign-in", "consent"], json!({ "cloud": member.emulator.kind.name, "invitation": invitation }))?)
            .await?;
    let browser = header(&begun, SET_COOKIE);
    let consented = sent(http.get(format!("{}&user={}", text(&read(begun).await?, "url"), member.name))).await?;
    let arrived = sent(http.get(header(&consented, LOCATION)).header(COOKIE, browser)).await?;
    let (session, next) = (header(&arrived, SET_COOKIE), header(&arrived, LOCATION));
    let choice = json!({ "account": next.rsplit('=').next(), "folder": member.folder() });
    sent(post(&["shares", share, "replicas"], choice)?.header(COOKIE, session)).await.map(drop)
}

/// Returns once every member has the files.
pub async fn form_team(origin: String, token: String, members: &[Member]) -> Result<(), Failure> {
    let http = ApiClient::builder().no_proxy().build().map_err(cause_of)?;
    let api = ApiClient::with(origin, token, http.clone());
    for Member { emulator, authority, .. } in members {
        let options =
            emulator.kind.app_folder.strip_prefix("/apps/").map_or(json!({}), |name| json!({ "app_name": name }));
        let app = json!({
            "client_id": CLIENT_ID, "client_secret": CLIENT_SECRET, "options": options,
            "endpoint": emulator.setting().origin, "authority": authority,
        });
        api.send::<Value>(Method::PUT, &["apps", emulator.kind.name], app).await?;
    }
    let team: Value = api.send(Method::POST, &["teams"], json!({ "name": "Ocean lab" })).await?;
    let share: Value = api
        .send(Method::POST, &["teams", text(&team, "id"), "shares"], json!({ "name": super::writers::SHARE }))
        .await?;
    let terms = json!({ "role": "editor", "share": share["id"], "uses": members.len() });
    let invitation: Value = api.send(Method::POST, &["teams", text(&team, "id"), "invitations"], terms).await?;
    for member in members {
        let secret = text(&invitation, "link").rsplit('/').next().unwrap_or_default();
        let joined = join(&api, &http, member, secret, text(&share, "id")).await;
        joined.map_err(|cause| format!("the demo's member {} could not join: {cause}", member.name))?;
    }
    let start = tokio::time::Instant::now();
    while start.elapsed() < FIRST_SYNC_PATIENCE
        && api.get::<Value>(&["shares", text(&share, "id")], &[]).await?["in_step"] != true
    {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}
