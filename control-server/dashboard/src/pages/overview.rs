//! A share's first page: its replicas and what happened lately.

use control_server::{ReplicaState, ReplicaStatus};
use maud::{Markup, html};

use super::forms::Form;
use super::history::changes;
use super::problems::stoppages;
use super::share::SharePage;
use super::team::invitation_form;
use super::words::{cloud, count, empty, lag, name, state};
use super::{Shown, agents, leases};
use crate::api::replicas::ReplicaInfo;
use crate::api::{Asked, Paging, files};
use crate::http::{InShare, VIEWER};
use crate::teams::Role;

const RECENT_CHANGES: usize = 8;

fn replica_row(page: &SharePage, status: &ReplicaStatus, replica: &ReplicaInfo) -> Markup {
    let steer = |action| page.form(action).with("replica", &replica.name);
    let agent =
        page.access.hosted.replicas.iter().find(|one| one.name == replica.name).and_then(|one| one.agent.as_ref());
    html! {
        tr id={ "replica-" (replica.id) } {
            td.main {
                b { (name(&replica.name)) }
                @if page.access.owns(&replica.name) { " (you)" }
                @if replica.receives_only { span.muted { " · viewer" } }
                p.muted {
                    (cloud(&replica.cloud))
                    @if let Some(folder) = &replica.folder { " " (name(folder)) }
                    @if let Some(other) = &status.same_folder_as { ", the same folder as " (name(other)) }
                }
            }
            td { (state(status.state)) }
            td data-label="Lag" { (lag(status)) }
            td { div.actions.end { @if page.steers(&replica.name) {
                @if status.state == ReplicaState::Paused { (steer("resume").button("", "Resume")) }
                @else { (steer("pause").button("quiet", "Pause")) }
                @if let Some(agent) = agent { (agents::revoking(page, agent)) }
                @else if replica.person.is_some() {
                    (Form::new("DELETE", format!("{}/replicas/{}", page.base, replica.id))
                        .asking(format!("Stop syncing {}’s folder? Its files stay where they are.", replica.name))
                        .button("quiet", "Disconnect"))
                }
            } } }
        }
    }
}

pub async fn page(access: InShare<VIEWER>) -> Shown {
    let (page, frame) = SharePage::open(access.clone(), "Overview").await?;
    let recent = files::list_activity(access.clone(), Asked(Paging::first(RECENT_CHANGES))).await?.0;
    let has_own = page.replicas().any(|(_, replica)| access.owns(&replica.name));
    let own_changes: Vec<&String> = page.status.replicas.iter().flat_map(|replica| &replica.own_changes).collect();
    let body = html! {
        (stoppages(&page, |replica| replica.state != ReplicaState::Paused && page.steers(&replica.name)))
        @if access.team.is_some() && !has_own {
            div #unconnected .notice {
                p { b { "Get these files in your own cloud. " } "Connect a folder, and it is kept in step with everyone else's." }
                a.button.primary href=(page.link("connect", &[])) { "Connect a folder" }
            }
        }
        section #replicas .card {
            div.heading { h2 { "Folders" } span.muted { (count(page.status.files, "file")) } }
            @if page.status.replicas.is_empty() {
                (empty("No folder is connected", html! { "The share gets its files from the first folder that someone connects." }))
            } @else {
                table.stacks {
                    thead { tr { th { "Member" } th { "State" } th { "Lag" } th { span.unseen { "Actions" } } } }
                    tbody { @for (status, replica) in page.replicas() { (replica_row(&page, status, &replica)) } }
                }
            }
        }
        (leases::card(&page))
        @if !own_changes.is_empty() {
            details #own-changes .card.more {
                summary { "Changed only in your folder: " (own_changes.len()) }
                p.muted { "As a viewer, your changes stay with you. If the team changes one of these files, yours is kept beside it. Delete yours to get the team's version back." }
                ul { @for path in own_changes { li { (name(path)) } } }
            }
        }
        section #recent .card {
            div.heading { h2 { "Latest changes" } @if recent.next.is_some() { a href=(page.link("activity", &[])) { "All activity" } } }
            (changes(&page, &recent.items))
        }
        @if !access.portal.is_single_user() { (agents::card(&page)) }
        @if let Some(team) = access.team.as_ref().filter(|_| access.role == Role::Owner) {
            section #invite .card { h2 { "Invite someone" } (invitation_form(team, Some(&access.id))) }
        }
        @if access.team.is_some() && (has_own || access.role == Role::Owner) {
            div #more .actions {
                @if has_own { a.button.quiet href=(page.link("connect", &[])) { "Connect another folder" } }
                @if access.role == Role::Owner {
                    (Form::new("DELETE", &page.base).then("/")
                        .asking("End this share? Everyone's sync stops, their files stay where they are, and its history can no longer be opened.")
                        .button("quiet danger", "End this share"))
                }
            }
        }
    };
    Ok(frame.show(body))
}
