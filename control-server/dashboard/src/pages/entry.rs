//! Coming in: by a printed link, by an invitation, or with one's cloud account.

use axum::extract::Path;
use axum::response::{IntoResponse, Redirect};
use maud::{Markup, html};
use serde::Deserialize;

use super::Shown;
use super::forms::{Form, field, name_field};
use super::layout::Frame;
use super::words::{name, time};
use crate::api::Asked;
use crate::api::entry::{BROWSER_COOKIE, list_clouds};
use crate::http::Visit;
use crate::secrets::digest;
use crate::teams::Role;

/// A button for each cloud, and the form for S3. `purpose` is sent along with each.
pub async fn cloud_choices(visit: &Visit, verb: &str, purpose: (&'static str, &str)) -> Markup {
    let form = |route| Form::post(route).with(purpose.0, purpose.1).then("{url}");
    let is_newcomer = purpose.0 == "invitation" && visit.caller().is_none();
    html! {
        div.choices {
            @for cloud in list_clouds(visit.clone()).await.0 {
                (form("/sign-in/consent").with("cloud", &cloud.cloud).around("single", html! {
                    button class={ "cloud " (cloud.cloud) } { (verb) " " (cloud.title) }
                }))
            }
            details.keys {
                summary.button.cloud.s3 { (verb) " an S3 bucket" }
                (form("/sign-in/keys").around("fields", html! {
                    @if is_newcomer { (name_field("Your name", "", "")) }
                    (bucket_fields())
                    button.primary { "Check the keys and go on" }
                }))
            }
        }
    }
}

pub fn bucket_fields() -> Markup {
    let plain = |name: &str, is_required: bool, example: &str| {
        html! { input name=(name) required[is_required] placeholder=(example) autocomplete="off" autocapitalize="off" spellcheck="false"; }
    };
    html! {
        (field("Bucket", plain("bucket", true, "")))
        (field("Endpoint, unless it is AWS", plain("endpoint", false, "https://")))
        (field("Region, if you know it", plain("region", false, "us-east-1")))
        (field("Access key id", plain("access_key_id", true, "")))
        (field("Secret access key", html! { input type="password" name="secret_access_key" required autocomplete="off"; }))
    }
}

#[derive(Deserialize)]
pub struct Onward {
    #[serde(default)]
    next: String,
}

pub async fn sign_in(visit: Visit, Asked(onward): Asked<Onward>) -> Shown {
    if visit.caller().is_some() {
        return Ok(Redirect::to("/").into_response());
    }
    let body = html! {
        section.card.narrow {
            h1 { "Sign in" }
            @if visit.portal.is_single_user() {
                p { "Open the link that " code { "cloudweave sync --ui" } " printed when it started." }
            } @else if !visit.portal.has_administrator() {
                p { "This server is new. Open the link that it printed when it started, to become its administrator." }
            } @else {
                p { "Use the cloud account that you joined with. There is no password." }
                (cloud_choices(&visit, "Sign in with", ("next", &onward.next)).await)
                p.muted { "New here? Open the invitation link that your team sent you." }
            }
        }
    };
    Ok(Frame::new(&visit, "Sign in").still().show(body))
}

/// Merely fetching a link, as a chat program does for its preview, does not use it up.
pub async fn enter(visit: Visit, Path(secret): Path<String>) -> Shown {
    let is_first = visit.portal.registry.read().link(&secret, crate::now())?.person.is_none();
    let form = Form::post("/sign-in/link").with("secret", &secret).then("{url}");
    let body = html! {
        section.card.narrow {
            @if is_first {
                h1 { "Welcome to Cloudweave" }
                p { "This link makes you the administrator of this server. It works once." }
                (form.around("fields", html! {
                    (name_field("Your name", "", ""))
                    button.primary { "Become the administrator" }
                }))
            } @else {
                h1 { "Signing in" }
                (form.around("single", html! { button.primary data-press { "Sign in" } }))
            }
        }
    };
    Ok(Frame::new(&visit, "Welcome").still().show(body))
}

pub async fn join(visit: Visit, Path(secret): Path<String>) -> Shown {
    let caller = visit.caller();
    let (invitation, inviter, team, share) = {
        let (directory, person) = (visit.portal.registry.read(), caller.as_ref().map(|caller| caller.person.as_str()));
        let invitation = directory.open_invitation(&digest(&secret), person, crate::now())?.clone();
        let share = invitation.share.as_ref().and_then(|id| directory.shares.get(id)).map(|share| share.name.clone());
        let (inviter, team) = (directory.name_of(&invitation.inviter), directory.teams[&invitation.team].name.clone());
        (invitation, inviter, team, share)
    };
    let body = html! {
        section.card.narrow {
            h1 { "Join " (name(&team)) }
            p {
                (name(&inviter)) " has invited you"
                @if let Some(share) = &share { " to the shared folder " b { (name(share)) } }
                ". "
                (match invitation.role {
                    Role::Viewer => "As a viewer you get every change, and your own stay with you.",
                    Role::Editor => "As an editor you get every change, and the others get yours.",
                    Role::Owner => "As an owner you can edit, and also invite and remove members.",
                })
            }
            @if let Some(caller) = &caller {
                p { "You are signed in as " b { (name(&caller.name)) } "." }
                div.actions {
                    (Form::post("/me/invitations").with("invitation", &secret).then("{url}").button("primary", "Accept"))
                    (Form::post("/me/sign-out").then(format!("/join/{secret}")).button("", "Join as someone else"))
                }
            } @else {
                p { "The files will be in your own cloud, and there is nothing to install. Where do you keep your files?" }
                (cloud_choices(&visit, "Continue with", ("invitation", &secret)).await)
                p.muted { "Nothing is synced until you have chosen a folder and confirmed." }
            }
            p.muted { "The invitation ends " (time(&invitation.expires.to_string())) "." }
        }
    };
    Ok(Frame::new(&visit, "Invitation").still().show(body))
}

#[derive(Deserialize)]
pub struct Consent {
    #[serde(default)]
    state: String,
    code: Option<String>,
}

/// Where a cloud sends the browser back to.
pub async fn consented(visit: Visit, Path(cloud): Path<String>, Asked(consent): Asked<Consent>) -> Shown {
    visit.portal.limits.count_sign_in(visit.client)?;
    let (answer, person) =
        ((&*cloud, &*consent.state, consent.code.as_deref()), visit.caller().map(|caller| caller.person));
    let arrival = visit.portal.take_consent(answer, visit.cookie(BROWSER_COOKIE), person.as_ref()).await?;
    Ok((arrival.session.map(|secret| visit.set_session(Some(&secret))), Redirect::to(&arrival.next)).into_response())
}
