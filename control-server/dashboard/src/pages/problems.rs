//! What has stopped and what is stuck, each with its cause and its remedy.

use cloud_adapters::cloud::RECONNECT;
use control_server::{Problem, ProblemKind, ReplicaStatus};
use maud::{Markup, html};

use super::Shown;
use super::account::reconnect;
use super::forms::Form;
use super::share::SharePage;
use super::words::{cloud, count, empty, name, number, sentence};
use crate::accounts::{S3, cloud_title};
use crate::api::replicas::ReplicaInfo;
use crate::http::{InShare, VIEWER};
use crate::refusal::without_commands;

const FILES_SHOWN_MAX: usize = 200;

/// The engine's messages end with advice for the command line, from these words on.
fn cause_alone(problem: &Problem) -> String {
    let ends = [RECONNECT, ". Nothing was deleted", ". Nothing is written", ". Files wait until"];
    let end = ends.iter().filter_map(|end| problem.cause.find(end)).min().unwrap_or(problem.cause.len());
    sentence(without_commands(&problem.cause[..end]))
}

fn file_remedy(kind: ProblemKind) -> &'static str {
    match kind {
        ProblemKind::Refused => {
            "Rename it, make it smaller, or allow it to be changed. It is then tried again by itself."
        }
        ProblemKind::KeepsChanging => "Close the program that is writing to it, or move away what is in its place.",
        ProblemKind::Unreadable => "Rename it, or make it readable.",
        ProblemKind::Full => "Make room in that cloud.",
        _ => "It is tried again by itself. If it stays here, tell the server's administrator.",
    }
}

fn stoppage(page: &SharePage, status: &ReplicaStatus, replica: &ReplicaInfo, problem: &Problem) -> Markup {
    let (who, title) = (name(&replica.name), cloud_title(&replica.cloud));
    let steer = |action| page.form(action).with("replica", &replica.name);
    let needs_sign_in = problem.cause.contains(RECONNECT) || (replica.cloud == S3 && replica.person.is_some());
    let (headline, remedy, buttons) = match (problem.kind, &status.held_deletes) {
        (ProblemKind::DeletesHeld, Some(held)) => (
            html! { (number(held.deleted)) " of " (count(held.of, "file")) " were deleted in " (who) "’s folder" },
            "That folder is paused, so that a slip does not reach everyone. Was it meant?".into(),
            html! {
                (steer("resume").with("deletes", "undo").button("primary", "Put the files back"))
                (steer("resume").with("deletes", "confirm").asking(format!("Delete {} for everyone? They stay in history.", count(held.deleted, "file")))
                    .button("danger", "Delete them for everyone"))
            },
        ),
        (ProblemKind::Paused, _) => (
            html! { (who) "’s folder is paused" },
            "It catches up when it is resumed.".into(),
            steer("resume").button("primary", "Resume"),
        ),
        (ProblemKind::RootLost, _) => (
            html! { (who) "’s folder is gone" },
            "Nothing was deleted for anyone else. Put the folder back, or have it filled again.".into(),
            steer("resume").button("primary", "Fill it again from the others"),
        ),
        (ProblemKind::Misconfigured, _) if needs_sign_in => (
            html! { (title) " no longer lets us into " (who) "’s account" },
            "Nothing is lost. The folder catches up once its member has reconnected.".into(),
            html! { @if let Some(account) = &replica.account { (reconnect(&replica.cloud, account, &page.base, "primary")) } },
        ),
        (ProblemKind::Unsafe, _) => (
            html! { "Nothing is written to " (who) "’s folder" },
            match replica.person {
                Some(_) => "Its member can accept that risk, or connect a folder in another cloud.".into(),
                None => format!("To accept that risk, start it with --allow-unsafe {}.", replica.name),
            },
            html! { @if replica.account.is_some() {
                (Form::new("PATCH", format!("{}/replicas/{}", page.base, replica.id)).around("single", html! {
                    input type="hidden" name="allow_unsafe" value="true" data-type="json";
                    button.danger { "Accept the risk" }
                }))
            } },
        ),
        (ProblemKind::Full, _) => (
            html! { "There is no room for " (who) "’s folder" },
            "Files wait until there is room, and then go on by themselves.".into(),
            steer("retry").button("", "Try again now"),
        ),
        (ProblemKind::Throttled, _) => {
            (html! { (title) " is slowing " (who) "’s folder down" }, "It goes on by itself.".into(), html! {})
        }
        _ => (
            html! { (who) "’s folder cannot be reached" },
            "Nothing is lost, and it is tried again by itself.".to_owned(),
            steer("retry").button("", "Try again now"),
        ),
    };
    html! {
        div.notice.alarm id={ "stopped-" (replica.id) } {
            div {
                h3 { (headline) }
                p { @if !matches!(problem.kind, ProblemKind::Paused | ProblemKind::DeletesHeld) { (cause_alone(problem)) " " } (remedy) }
                @if let Some(held) = &status.held_deletes {
                    details { summary { "Some of the files" } ul { @for path in &held.examples { li { (name(path)) } } } }
                }
            }
            @if page.steers(&replica.name) { div.actions { (buttons) } }
        }
    }
}

/// A notice for each of the chosen replicas that has stopped as a whole.
pub fn stoppages(page: &SharePage, is_chosen: impl Fn(&ReplicaStatus) -> bool) -> Markup {
    html! {
        @for (status, replica) in page.replicas().filter(|(status, _)| status.same_folder_as.is_none() && is_chosen(status)) {
            @for problem in status.problems.iter().filter(|problem| problem.path.is_none()) {
                (stoppage(page, status, &replica, problem))
            }
        }
    }
}

fn stuck_files(page: &SharePage, status: &ReplicaStatus, replica: &ReplicaInfo) -> Markup {
    let stuck: Vec<(&String, &Problem)> =
        status.problems.iter().filter_map(|one| Some((one.path.as_ref()?, one))).collect();
    html! {
        @if !stuck.is_empty() {
            section.card id={ "stuck-" (replica.id) } {
                div.heading {
                    h2 { (count(stuck.len(), "stuck file")) " at " (name(&replica.name)) " " (cloud(&replica.cloud)) }
                    @if page.steers(&replica.name) { (page.form("retry").with("replica", &replica.name).button("", "Try again now")) }
                }
                table.stacks {
                    thead { tr { th { "File" } th { "Cause" } th { "Remedy" } } }
                    tbody { @for (path, problem) in stuck.iter().take(FILES_SHOWN_MAX) {
                        tr { td.main { b { (name(path)) } } td.main { (cause_alone(problem)) } td.main.muted { (file_remedy(problem.kind)) } }
                    } }
                }
                @if stuck.len() > FILES_SHOWN_MAX { p.muted { "These are the first " (FILES_SHOWN_MAX) "." } }
            }
        }
        @if !status.skipped.is_empty() {
            details.card.more id={ "skipped-" (replica.id) } {
                summary { "Never synced from " (name(&replica.name)) ": " (number(status.skipped.len())) }
                ul { @for skipped in status.skipped.iter().take(FILES_SHOWN_MAX) {
                    li { (name(skipped.path.as_deref().unwrap_or_default())) span.muted { ": " (skipped.cause) } }
                } }
            }
        }
    }
}

pub async fn page(access: InShare<VIEWER>) -> Shown {
    let (page, frame) = SharePage::open(access, "Problems").await?;
    let body = html! {
        @if page.status.replicas.iter().all(|replica| replica.problems.is_empty()) {
            div #fine .card { (empty("Nothing is stuck", html! { "A file that cannot be synced would be listed here, with the cause and what to do." })) }
        }
        (stoppages(&page, |_| true))
        @for (status, replica) in page.replicas().filter(|(status, _)| status.same_folder_as.is_none()) {
            (stuck_files(&page, status, &replica))
        }
    };
    Ok(frame.show(body))
}
