//! Entering the clouds' apps, and the administrator's other settings.

use maud::{Markup, html};

use super::Shown;
use super::forms::{Form, copyable, field, webhook};
use super::operations::frame;
use super::words::{badge, cloud};
use crate::api::setup::{CloudApp, get_private_hosts, get_webhook, list_apps};
use crate::http::Administrator;

/// Where an app is registered, what it needs, and the one option that is worth asking for.
fn guide(cloud: &str) -> (&'static str, &'static str, Option<(&'static str, &'static str)>) {
    match cloud {
        "dropbox" => (
            "https://www.dropbox.com/developers/apps/create",
            "Create an app with full access. Allow account_info.read, files.metadata.read, files.content.read and \
             files.content.write, and enable additional users.",
            None,
        ),
        "onedrive" => (
            "https://entra.microsoft.com/",
            "Register an app with the Web platform, and the delegated permissions Files.ReadWrite.All, offline_access and User.Read.",
            Some(("tenant", "Tenant id, for a single-tenant app")),
        ),
        "gdrive" => (
            "https://console.cloud.google.com/",
            "In a project of its own, enable the Drive API and create an OAuth client of the type Web application, \
             with the scopes drive, openid, email and profile.",
            None,
        ),
        _ => (
            "https://pan.baidu.com/union/",
            "Create an app with the scopes basic and netdisk. Members choose folders within the app's own.",
            Some(("app_name", "The app's name, as in /apps/NAME")),
        ),
    }
}

fn app_card(app: &CloudApp) -> Markup {
    let ((console, steps, option), route, is_set) =
        (guide(&app.cloud), format!("/apps/{}", app.cloud), app.client_id.is_some());
    html! {
        section.card id={ "app-" (app.cloud) } {
            div.heading { h2 { (cloud(&app.cloud)) } @if is_set { (badge("good", "Ready")) } @else { (badge("plain", "Not set up")) } }
            p.muted { (steps) " " a href=(console) rel="noreferrer" target="_blank" { "Open " (app.title) "’s console" } }
            div.field { span { "Redirect address to register" } (copyable("Redirect address", &app.redirect_address)) }
            @if let Some(address) = app.webhook_address.as_ref().filter(|_| app.cloud == "dropbox") {
                div.field { span { "Webhook to register, after saving" } (copyable("Webhook address", address)) }
            }
            (Form::new("PUT", &route).around("fields", html! {
                (field("App id", html! { input name="client_id" required value=[&app.client_id] autocomplete="off" spellcheck="false"; }))
                (field("App secret", html! { input type="password" name="client_secret" required[!is_set] autocomplete="new-password" placeholder=[is_set.then_some("Saved. Type another to replace it")]; }))
                @if let Some((name, label)) = option {
                    (field(label, html! { input name={ "options." (name) } value=[app.options.get(name)] required[name == "app_name"]; }))
                }
                @for (name, value) in app.options.iter().filter(|(name, _)| option.is_none_or(|(asked, _)| asked != *name)) {
                    input type="hidden" name={ "options." (name) } value=(value);
                }
                details.more {
                    summary { "Use an emulator instead" }
                    (field("Its address", html! { input type="url" name="endpoint" value=[&app.endpoint] placeholder="https://127.0.0.1:9000"; }))
                    (field("The text of its ca.pem", html! { textarea name="authority" rows="3" spellcheck="false" { (app.authority.as_deref().unwrap_or_default()) } }))
                }
                button.primary { "Save" }
            }))
            @if is_set { (Form::new("DELETE", &route).asking(format!("Remove the app? Nobody can then sign in with {}.", app.title)).button("quiet danger", "Remove the app")) }
        }
    }
}

pub async fn page(administrator: Administrator) -> Shown {
    let has_teams = !administrator.portal.is_single_user();
    let body = html! {
        @if has_teams {
            p { "Register an app with each cloud that your members use, and enter its id and secret here. S3 needs no app." }
            div.pairs { @for app in &list_apps(administrator.clone()).await.0 { (app_card(app)) } }
            section #private-hosts .card {
                h2 { "Private hosts" }
                p.muted { "Members' S3 endpoints and teams' webhooks may reach only public addresses, and these hosts." }
                (Form::new("PUT", "/private-hosts").around("fields", html! {
                    (field("One on each line, as HOST or HOST:PORT", html! { textarea name="hosts" rows="3" data-type="lines" spellcheck="false" {
                        (get_private_hosts(administrator.clone()).await.0.hosts.join("\n"))
                    } }))
                    button { "Save the list" }
                }))
            }
        }
        section #webhook .card {
            h2 { "Webhook" }
            p.muted { "We call it on each conflict in any share, and whenever a folder stops syncing." @if !has_teams { " It is forgotten when this sync ends." } }
            (webhook("/webhook", &get_webhook(administrator.clone()).await.0))
        }
    };
    Ok(frame(&administrator, "Set-up").show(body))
}
