//! What all of a share's pages have, and its overview.

use control_server::{ReplicaState, ReplicaStatus, Status};
use maud::{Markup, html};

use super::forms::Form;
use super::history::changes;
use super::home::standing;
use super::layout::{Frame, Tab};
use super::problems::stoppages;
use super::team::invitation_form;
use super::words::{address, cloud, count, empty, lag, name, state};
use super::{Shown, agents, leases};
use crate::api::replicas::{ReplicaInfo, info};
use crate::api::shares::{get_status, summary};
use crate::api::{Asked, Paging, files};
use crate::http::{InShare, VIEWER};
use crate::refusal::Answer;
use crate::teams::Role;

const RECENT_CHANGES: usize = 8;

pub struct SharePage {
    pub access: InShare<VIEWER>,
    pub status: Status,
    /// The address of the overview, which is also the share's route in the API.
    pub base: String,
}

impl SharePage {
    pub async fn open(access: InShare<VIEWER>, tab: &str) -> Answer<(Self, Frame)> {
        let (status, base) = (get_status(access.clone()).await?.0, format!("/shares/{}", access.id));
        let share = summary(&access, &status);
        let tabs = [
            ("Overview", "", 0),
            ("Files", "/files", 0),
            ("Activity", "/activity", 0),
            ("Snapshots", "/snapshots", 0),
            ("Conflicts", "/conflicts", share.conflicts),
            ("Problems", "/problems", share.problems),
        ];
        let heading = html! {
            @if let Some((id, team)) = share.team.as_ref().zip(share.team_name.as_ref()) {
                p.above { a href={ "/teams/" (id) } { (name(team)) } }
            }
            div.heading { h1 { (name(&share.name)) } p { (standing(&share)) } }
        };
        let tabs = tabs.map(|(title, rest, count)| Tab { title, address: format!("{base}{rest}"), count });
        let frame = Frame::new(&access, &format!("{tab} · {}", share.name)).under(heading, &tabs, tab);
        Ok((Self { access, status, base }, frame))
    }

    /// Changes whenever the head does, or what this person may do.
    pub async fn stamp(&self) -> String {
        format!("{} {:?}", self.access.hosted.engine.change_count().await, self.access.role)
    }

    pub fn link(&self, page: &str, query: &[(&str, &str)]) -> String {
        address(&format!("{}/{page}", self.base), query)
    }

    pub fn download(&self, path: &str, version: &str) -> String {
        format!("{}{}", crate::api::PREFIX, self.link("content", &[("path", path), ("version", version)]))
    }

    pub fn form(&self, action: &str) -> Form {
        Form::post(format!("{}/{action}", self.base))
    }

    pub fn may_edit(&self) -> bool {
        self.access.role >= Role::Editor
    }

    pub fn steers(&self, replica: &str) -> bool {
        self.access.check_steers(Some(replica)).is_ok()
    }

    pub fn replicas(&self) -> impl Iterator<Item = (&ReplicaStatus, ReplicaInfo)> {
        let hosted = |status: &ReplicaStatus| self.access.hosted.replicas.iter().find(|one| one.name == status.name);
        self.status.replicas.iter().filter_map(move |status| Some((status, info(&self.access, hosted(status)?))))
    }

    fn replica_row(&self, status: &ReplicaStatus, replica: &ReplicaInfo) -> Markup {
        let steer = |action| self.form(action).with("replica", &replica.name);
        let agent =
            self.access.hosted.replicas.iter().find(|one| one.name == replica.name).and_then(|one| one.agent.as_ref());
        html! {
            tr id={ "replica-" (replica.id) } {
                td.main {
                    b { (name(&replica.name)) }
                    @if self.access.owns(&replica.name) { " (you)" }
                    @if replica.receives_only { span.muted { " · viewer" } }
                    p.muted {
                        (cloud(&replica.cloud))
                        @if let Some(folder) = &replica.folder { " " (name(folder)) }
                        @if let Some(other) = &status.same_folder_as { ", the same folder as " (name(other)) }
                    }
                }
                td { (state(status.state)) }
                td data-label="Lag" { (lag(status)) }
                td { div.actions.end { @if self.steers(&replica.name) {
                    @if status.state == ReplicaState::Paused { (steer("resume").button("", "Resume")) }
                    @else { (steer("pause").button("quiet", "Pause")) }
                    @if let Some(agent) = agent { (agents::revoking(self, agent)) }
                    @else if replica.person.is_some() {
                        (Form::new("DELETE", format!("{}/replicas/{}", self.base, replica.id))
                            .asking(format!("Stop syncing {}’s folder? Its files stay where they are.", replica.name))
                            .button("quiet", "Disconnect"))
                    }
                } } }
            }
        }
    }
}

pub async fn overview(access: InShare<VIEWER>) -> Shown {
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
                    tbody { @for (status, replica) in page.replicas() { (page.replica_row(status, &replica)) } }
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
