//! The start page: each team's shares, and for a new administrator what to do first.

use axum::response::{IntoResponse, Redirect};
use maud::{Markup, html};

use super::Shown;
use super::forms::{Form, name_field};
use super::layout::Frame;
use super::words::{badge, count, empty, name, pager};
use crate::api::shares::{ShareSummary, list_shares};
use crate::api::{Asked, Paging, people, teams};
use crate::http::Caller;
use crate::teams::Role;

pub fn standing(share: &ShareSummary) -> Markup {
    html! {
        @if share.problems > 0 { (badge("bad", &count(share.problems, "problem"))) }
        @else if share.replicas == 0 { (badge("plain", "No folders yet")) }
        @else if share.in_step { (badge("good", "Up to date")) }
        @else { (badge("busy", "Syncing")) }
        @if share.conflicts > 0 { " " (badge("warn", &count(share.conflicts, "conflict"))) }
    }
}

fn tiles<'a>(shares: impl Iterator<Item = &'a ShareSummary>) -> Markup {
    html! {
        div.tiles {
            @for share in shares {
                a.card.tile id={ "share-" (share.id) } href={ "/shares/" (share.id) } {
                    h3 { (name(&share.name)) }
                    p.muted { (count(share.files, "file")) " in " (count(share.replicas, "folder")) }
                    p { (standing(share)) }
                }
            }
        }
    }
}

pub async fn page(caller: Caller, Asked(paging): Asked<Paging>) -> Shown {
    let shares = list_shares(caller.clone(), Asked(paging.clone().or_at_most(1000))).await?.0;
    if let ([only], true) = (&shares.items[..], caller.portal.is_single_user()) {
        return Ok(Redirect::to(&format!("/shares/{}", only.id)).into_response());
    }
    let (me, teams) = (
        people::get_me(caller.clone()).await.0,
        teams::list_teams(caller.clone(), Asked(Paging::first(1000))).await?.0,
    );
    let has_apps = !caller.portal.registry.read().setup().apps.is_empty();
    let of_team = |team: Option<&String>| {
        let team = team.cloned();
        shares.items.iter().filter(move |share| share.team == team)
    };
    let body = html! {
        h1 { "Shares" }
        @if me.is_administrator && !has_apps {
            div #needs-apps .notice {
                p { b { "Set up the clouds first. " } "Members can join with Dropbox, OneDrive, Google Drive or Baidu once you have entered an app for it. S3 needs none." }
                a.button.primary href="/operations/setup" { "Set up the clouds" }
            }
        } @else if me.accounts.is_empty() {
            div #needs-account .notice {
                p { b { "Keep a way to sign in. " } "Connect a cloud account, or you will need a new link from the server when this session ends." }
                a.button href="/account" { "Connect an account" }
            }
        }
        @for team in &teams.items {
            section id={ "team-" (team.id) } {
                div.heading {
                    h2 { (name(&team.name)) }
                    a href={ "/teams/" (team.id) } { (count(team.members, "member")) @if team.role == Role::Owner { " · Invite and manage" } }
                }
                (tiles(of_team(Some(&team.id))))
                @let has_none = of_team(Some(&team.id)).next().is_none();
                @if team.role == Role::Owner {
                    details.card.more open[has_none] {
                        summary { "New share" }
                        (Form::post(format!("/teams/{}/shares", team.id)).then("/shares/{id}").around("row", html! {
                            (name_field("Name of the shared folder", "", "Paper"))
                            button.primary { "Create the share" }
                        }))
                    }
                } @else if has_none {
                    div.card { (empty("No shares yet", html! { "An owner of the team can create one." })) }
                }
            }
        }
        @if of_team(None).next().is_some() {
            section #unowned { h2 { "Run from the command line" } (tiles(of_team(None))) }
        }
        (pager("/", &[], &paging, shares.next.as_deref()))
        @if me.may_create_teams {
            details #new-team .card.more open[teams.items.is_empty()] {
                summary { "New team" }
                (Form::post("/teams").telling("The team has been created").around("row", html! {
                    (name_field("Name of the team", "", "Ocean lab"))
                    button.primary { "Create the team" }
                }))
            }
        } @else if teams.items.is_empty() {
            div.card { (empty("You are in no team", html! { "Open an invitation link to join one." })) }
        }
    };
    Ok(Frame::new(&caller, "Shares").show(body))
}
