//! One's own name, cloud accounts and API tokens.

use maud::{Markup, html};

use super::Shown;
use super::entry::{bucket_fields, cloud_choices};
use super::forms::{Form, field, name_field, revealed};
use super::layout::Frame;
use super::words::{cloud, name, time};
use crate::accounts::S3;
use crate::api::people::{get_me, list_tokens};
use crate::api::{Asked, Paging};
use crate::http::Caller;

/// One click for a cloud. A bucket needs its new keys.
pub fn reconnect(kind: &str, account: &str, back: &str, style: &str) -> Markup {
    let form = |route| Form::post(route).with("account", account).with("next", back).then("{url}");
    if kind != S3 {
        return form("/sign-in/consent").with("cloud", kind).button(style, "Reconnect");
    }
    html! {
        details.keys {
            summary class={ "button " (style) } { "Enter new keys" }
            (form("/sign-in/keys").around("fields", html! { (bucket_fields()) button.primary { "Reconnect" } }))
        }
    }
}

pub async fn page(caller: Caller) -> Shown {
    let (me, tokens) = (get_me(caller.clone()).await.0, list_tokens(caller.clone(), Asked(Paging::default())).await?.0);
    let body = html! {
        div.heading {
            h1 { "Your account" }
            div.actions {
                (Form::post("/me/sign-out").then("/sign-in").button("", "Sign out"))
                (Form::post("/me/sign-out").then("/sign-in").around("single", html! {
                    input type="hidden" name="everywhere" value="true" data-type="json";
                    button.quiet { "Sign out everywhere" }
                }))
            }
        }
        section.card {
            (Form::new("PATCH", "/me").around("row", html! { (name_field("Your name", &me.name, "")) button { "Save" } }))
        }
        section.card {
            h2 { "Cloud accounts" }
            p.muted { "You can sign in with any of these." }
            ul.rows {
                @for account in &me.accounts {
                    li id={ "account-" (account.id) } {
                        div { (cloud(&account.cloud)) " " (name(&account.label))
                            p.muted { @if account.is_in_use { "Syncing" } @else if account.has_access { "No folder is synced" } @else { "For signing in only: we have no access to it" } }
                        }
                        div.actions {
                            (reconnect(&account.cloud, &account.id, "/account", ""))
                            @if !account.is_in_use { (Form::new("DELETE", format!("/me/accounts/{}", account.id)).button("quiet", "Remove")) }
                        }
                    }
                }
            }
            details.more open[me.accounts.is_empty()] {
                summary { "Connect an account" }
                (cloud_choices(&caller, "Connect", ("next", "/account")).await)
            }
        }
        section.card {
            h2 { "API tokens" }
            p.muted { "For programs. A token can do all that you can. The routes are in " a href="/api/v1/openapi.json" { "the API description" } "." }
            ul.rows {
                @for token in &tokens.items {
                    li id={ "token-" (token.id) } {
                        div { (name(&token.name))
                            p.muted { "Made " (time(&token.created)) @if let Some(expires) = &token.expires { ", ends " (time(expires)) } }
                        }
                        (Form::new("DELETE", format!("/me/tokens/{}", token.id)).button("quiet", "Revoke"))
                    }
                }
            }
            (Form::post("/me/tokens").around("row", html! {
                (name_field("What it is for", "", "Nightly report"))
                (field("Lasts", html! { select name="valid_days" data-type="json" {
                    option value="30" { "30 days" } option value="365" { "A year" } option value="" { "Until revoked" }
                } }))
                button { "Make a token" }
                (revealed("token", "Copy the token now. It is shown only once."))
            }))
        }
    };
    Ok(Frame::new(&caller, "Your account").show(body))
}
