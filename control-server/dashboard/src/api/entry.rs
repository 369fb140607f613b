//! Signing in and out. These are for browsers: a session is a cookie.

use axum::Json;
use axum::response::{IntoResponse, Response};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{Done, Reply, Routes, Sent};
use crate::accounts::{BucketKeys, clouds};
use crate::http::{Caller, Visit};
use crate::refusal::{Answer, Refusal};
use crate::secrets::{digest, new_secret};
use crate::sign_in::{CONSENT_LIFE, Errand, first_page};
use crate::teams::PassKind;

pub const BROWSER_COOKIE: &str = "browser";

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_clouds))
        .routes(routes!(sign_in_by_consent))
        .routes(routes!(sign_in_by_keys))
        .routes(routes!(sign_in_by_link))
        .routes(routes!(accept_invitation))
        .routes(routes!(sign_out))
}

#[derive(Serialize, ToSchema)]
pub struct OfferedCloud {
    pub cloud: String,
    pub title: String,
    pub is_emulated: bool,
}

#[derive(Deserialize, ToSchema)]
struct Purpose {
    /// The last part of an invitation's link.
    invitation: Option<String>,
    /// One's own account that is to be reconnected.
    account: Option<String>,
    /// A page of this server to go on to.
    next: Option<String>,
}

#[derive(Deserialize, ToSchema)]
struct ConsentRequest {
    cloud: String,
    #[serde(flatten)]
    purpose: Purpose,
}

#[derive(Deserialize, ToSchema)]
struct KeysRequest {
    /// For a newcomer.
    name: Option<String>,
    #[serde(flatten)]
    keys: BucketKeys,
    #[serde(flatten)]
    purpose: Purpose,
}

#[derive(Deserialize, ToSchema)]
struct LinkRequest {
    /// The last part of the link.
    secret: String,
    /// For the link that makes the administrator.
    name: Option<String>,
}

/// Where the browser goes now.
#[derive(Serialize, ToSchema)]
struct Onward {
    url: String,
}

/// Browsers read `//host` and `/\host` as other sites, and drop tabs and line ends before they look.
fn is_our_page(address: &str) -> bool {
    let is_plain = address.len() < 4096 && address.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    is_plain && address.starts_with('/') && !address.starts_with("//")
}

fn errand(visit: &Visit, purpose: Purpose) -> Answer<Errand> {
    visit.portal.limits.count_sign_in(visit.client)?;
    visit.portal.hub()?;
    let person = visit.caller().map(|caller| caller.person);
    let is_own = |id: &String| {
        visit.portal.registry.read().accounts.get(id).is_some_and(|one| Some(&one.person) == person.as_ref())
    };
    if purpose.account.as_ref().is_some_and(|id| !is_own(id)) {
        return Err(Refusal::no_such("account"));
    }
    let (invitation, next) = (purpose.invitation.as_deref().map(digest), purpose.next.filter(|next| is_our_page(next)));
    Ok(Errand { person, invitation, reconnects: purpose.account, next })
}

/// The clouds that members can sign in with. S3 needs no app, and is always possible.
#[utoipa::path(get, path = "/clouds", tag = "signing in", responses((status = 200, body = Vec<OfferedCloud>)))]
pub async fn list_clouds(visit: Visit) -> Json<Vec<OfferedCloud>> {
    let apps = visit.portal.registry.read().setup().apps;
    let offered = clouds().filter_map(|profile| {
        let is_emulated = apps.get(profile.kind)?.endpoint.is_some();
        Some(OfferedCloud { cloud: profile.kind.into(), title: profile.title.into(), is_emulated })
    });
    Json(offered.collect())
}

/// Begin to sign in with a cloud, or to connect an account there.
#[utoipa::path(post, path = "/sign-in/consent", tag = "signing in", request_body = ConsentRequest,
    responses((status = 200, body = Onward)))]
async fn sign_in_by_consent(visit: Visit, Sent(request): Sent<ConsentRequest>) -> Answer<Response> {
    let (errand, fresh) = (errand(&visit, request.purpose)?, new_secret());
    // Sign-ins in several tabs share it.
    let is_sound = |known: &&str| known.len() == fresh.len() && known.bytes().all(|byte| byte.is_ascii_hexdigit());
    let browser = visit.cookie(BROWSER_COOKIE).filter(is_sound).unwrap_or(&fresh);
    let url = visit.portal.ask_consent(&request.cloud, &visit.origin, browser, errand)?;
    Ok((visit.set_cookie(BROWSER_COOKIE, browser, CONSENT_LIFE), Json(Onward { url })).into_response())
}

/// Sign in with the keys of an S3 bucket, or connect the bucket.
#[utoipa::path(post, path = "/sign-in/keys", tag = "signing in", request_body = KeysRequest,
    responses((status = 200, body = Onward)))]
async fn sign_in_by_keys(visit: Visit, Sent(request): Sent<KeysRequest>) -> Answer<Response> {
    let (errand, name) = (errand(&visit, request.purpose)?, request.name.unwrap_or_default());
    let arrival = visit.portal.sign_in_with_keys(request.keys, &name, &errand).await?;
    let cookie = arrival.session.map(|secret| visit.set_session(Some(&secret)));
    Ok((cookie, Json(Onward { url: arrival.next })).into_response())
}

/// Sign in with a link that the server has printed.
#[utoipa::path(post, path = "/sign-in/link", tag = "signing in", request_body = LinkRequest,
    responses((status = 200, body = Onward)))]
async fn sign_in_by_link(visit: Visit, Sent(request): Sent<LinkRequest>) -> Answer<Response> {
    visit.portal.limits.count_sign_in(visit.client)?;
    let session =
        visit.portal.registry.change(|directory| directory.follow_link(&request.secret, request.name.as_deref()));
    Ok((visit.set_session(Some(&session.await?)), Json(Onward { url: "/".into() })).into_response())
}

/// Accept an invitation as the person who is signed in.
#[utoipa::path(post, path = "/me/invitations", tag = "signing in", request_body = Purpose,
    responses((status = 200, body = Onward)), security(("bearer" = ["person"])))]
async fn accept_invitation(caller: Caller, Sent(purpose): Sent<Purpose>) -> Reply<Onward> {
    let id = errand(&caller, purpose)?.invitation.ok_or_else(|| Refusal::invalid("an invitation is needed"))?;
    let accepted = caller
        .portal
        .registry
        .change(|directory| directory.accept(&id, &caller.person).map(|invitation| first_page(directory, &invitation)));
    Ok(Json(Onward { url: accepted.await? }))
}

#[derive(Deserialize, ToSchema)]
struct SignOut {
    /// End the sessions in all other browsers too.
    #[serde(default)]
    everywhere: bool,
}

/// End this browser's session. API tokens stay.
#[utoipa::path(post, path = "/me/sign-out", tag = "signing in", request_body = SignOut,
    responses((status = 200, body = Done)), security(("bearer" = ["person"])))]
async fn sign_out(caller: Caller, Sent(request): Sent<SignOut>) -> Answer<Response> {
    let ended = caller.portal.registry.change(|directory| {
        directory.passes.retain(|id, pass| {
            let is_meant = *id == caller.pass || (request.everywhere && pass.person.as_ref() == Some(&caller.person));
            !(is_meant && pass.kind == PassKind::Session)
        });
        Ok(())
    });
    ended.await?;
    Ok((caller.set_session(None), Json(Done::default())).into_response())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_sign_in_leads_only_to_our_own_pages() {
        assert!(super::is_our_page("/shares/1/history?path=a%20b"));
        for address in
            ["//other.example", "/\\other.example", "/\t/other.example", "https://other.example", "javascript:1"]
        {
            assert!(!super::is_our_page(address), "{address}");
        }
    }
}
