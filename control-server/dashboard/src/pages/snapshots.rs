//! A share's snapshots: the list, browsing one, and what has changed since it.

use axum::extract::Path;
use control_server::{SnapshotChange, SnapshotInfo};
use maud::{Markup, html};

use super::Shown;
use super::forms::{Form, field, name_field, revealed};
use super::history::passages;
use super::share::SharePage;
use super::words::{address, badge, count, crumbs, empty, exact_time, name, pager, sentence, size, time};
use crate::api::snapshots::{
    Against, Which, Within, compare_snapshot_file, list_changes, list_snapshot_files, list_snapshots,
};
use crate::api::{Asked, PREFIX, Paging};
use crate::http::{InShare, VIEWER};
use crate::teams::Role;

const TAB: &str = "Snapshots";

fn route(page: &SharePage, snapshot: &SnapshotInfo) -> String {
    format!("{}/snapshots/{}", page.base, snapshot.id)
}

fn restoring(route: &str, path: &str, question: &str) -> Form {
    Form::post(format!("{route}/restore")).with("path", path).asking(question).telling("It has been restored")
}

fn tokens(page: &SharePage) -> Markup {
    html! {
        section #exchange .card {
            h2 { "Exchange with another server" }
            p.muted {
                "A token lets another Cloudweave pull this share’s snapshots, and push its own into it. It shows nothing else. There, they run "
                code { "cloudweave snapshot pull " (page.access.origin) " --share-token TOKEN" } "."
            }
            ul.rows { @for token in page.access.portal.share_tokens(&page.access.id) { li {
                span { (name(&token.name)) span.muted { @if token.pull_only { " · pull only" } " · " (time(&token.created)) } }
                (Form::new("DELETE", format!("{}/tokens/{}", page.base, token.id)).button("quiet danger", "Revoke"))
            } } }
            (page.form("tokens").telling("The token has been made").around("row", html! {
                (name_field("Who it is for", "", "The journal"))
                (field("They may", html! {
                    select name="pull_only" data-type="json" { option value="false" { "Pull and push" } option value="true" { "Only pull" } }
                }))
                button { "Make a token" }
                (revealed("token", "Send them this token. It is shown only now."))
            }))
        }
    }
}

pub async fn list(access: InShare<VIEWER>, Asked(paging): Asked<Paging>) -> Shown {
    let (page, frame) = SharePage::open(access.clone(), TAB).await?;
    let snapshots = list_snapshots(access.clone(), Asked(paging.clone())).await?.0;
    let body = html! {
        section #snapshots .card {
            @if page.may_edit() {
                (page.form("snapshots").telling("The snapshot has been made").around("row", html! {
                    (name_field("Name the present state", "", "First draft"))
                    button.primary { "Make a snapshot" }
                }))
            }
            @if snapshots.items.is_empty() {
                (empty("No snapshots yet", html! { "A snapshot keeps all the files as they are, for good, and can be sent to another server." }))
            } @else {
                table.stacks { tbody { @for snapshot in &snapshots.items { tr id={ "snapshot-" (snapshot.id) } {
                    td.main {
                        a href=(route(&page, snapshot)) { (name(&snapshot.name)) }
                        @if snapshot.is_received { " " (badge("busy", "Received")) }
                    }
                    td.muted { @if let Some(author) = &snapshot.author { (name(author)) } }
                    td.muted.tight { (time(&snapshot.created)) }
                    td.muted.figure { (count(snapshot.files as usize, "file")) ", " (size(snapshot.bytes)) }
                    td { div.actions.end {
                        a.button.quiet href={ (route(&page, snapshot)) "/changes" } { "Compare" }
                        a.button.quiet href={ (PREFIX) (route(&page, snapshot)) "/zip" } download { "Zip" }
                    } }
                } } } }
            }
            (pager(&page.link("snapshots", &[]), &[], &paging, snapshots.next.as_deref()))
        }
        @if access.role == Role::Owner { (tokens(&page)) }
    };
    Ok(frame.show(body))
}

fn heading(page: &SharePage, snapshot: &SnapshotInfo, other_page: Markup) -> Markup {
    let route = route(page, snapshot);
    html! {
        div.heading {
            div {
                h2 { (name(&snapshot.name)) }
                p.muted { (exact_time(&snapshot.created)) ", " (count(snapshot.files as usize, "file")) ", " (size(snapshot.bytes)) }
            }
            div.actions {
                (other_page)
                a.button href={ (PREFIX) (route) "/zip" } download { "Download as zip" }
                @if page.may_edit() {
                    (restoring(&route, "", "Make the whole share as it was then, for everyone? What that replaces stays in history.").button("", "Restore"))
                }
                @if page.access.role == Role::Owner {
                    (Form::new("DELETE", &route).then(page.link("snapshots", &[])).asking("Delete this snapshot? No file of the share changes.").button("quiet danger", "Delete"))
                }
            }
        }
    }
}

pub async fn files(
    access: InShare<VIEWER>,
    Path(which): Which,
    Asked(within): Asked<Within>,
    Asked(paging): Asked<Paging>,
) -> Shown {
    let ((page, frame), snapshot) =
        (SharePage::open(access.clone(), TAB).await?, access.hosted.engine.snapshot(&which.1).await?);
    let files = list_snapshot_files(access, Path(which), Asked(within.clone()), Asked(paging.clone())).await?.0;
    let (route, folder) = (route(&page, &snapshot), within.path.trim_matches('/'));
    let body = html! {
        (heading(&page, &snapshot, html! { a.button href={ (route) "/changes" } { "Compare" } }))
        section.card {
            (crumbs(&snapshot.name, folder, |path| address(&route, &[("path", path)])))
            @if files.items.is_empty() { (empty("No files here", html! { "The folder was empty." })) }
            table.stacks { tbody { @for file in &files.items { tr {
                @let (shown, query) = (name(file.path.rsplit('/').next().unwrap_or_default()), [("path", file.path.as_str())]);
                td.main { @match file.size {
                    Some(_) => a.entry.file href={ (PREFIX) (address(&format!("{route}/content"), &query)) } download { (shown) },
                    None => a.entry.folder href=(address(&route, &query)) { (shown) },
                } }
                td.muted.tight { @if let Some(modified) = &file.modified { (time(modified)) } }
                td.muted.figure { @if let Some(bytes) = file.size { (size(bytes)) } }
                td { div.actions.end { @if page.may_edit() {
                    (restoring(&route, &file.path, "Make this as it was then, for everyone? What that replaces stays in history.").button("quiet", "Restore"))
                } } }
            } } } }
            (pager(&route, &[("path", folder)], &paging, files.next.as_deref()))
        }
    };
    Ok(frame.still().show(body))
}

fn change_row(here: &str, to: &str, change: &SnapshotChange) -> Markup {
    let query = [("to", to), ("path", &change.path), ("from", change.moved_from.as_deref().unwrap_or_default())];
    let tone = match change.change.as_str() {
        "added" => "busy",
        "removed" => "bad",
        _ => "plain",
    };
    html! {
        tr {
            td.main {
                @if change.is_folder { span.entry.folder { (name(&change.path)) } }
                @else { a.entry.file href=(address(here, &query)) { (name(&change.path)) } }
                @if let Some(from) = &change.moved_from { span.muted { " from " (name(from)) } }
            }
            td.figure { (badge(tone, &change.change)) }
        }
    }
}

pub async fn changes(
    access: InShare<VIEWER>,
    Path(which): Which,
    Asked(mut against): Asked<Against>,
    Asked(paging): Asked<Paging>,
) -> Shown {
    against.to.take_if(|to| to.is_empty());
    let ((page, frame), engine) = (SharePage::open(access.clone(), TAB).await?, &access.hosted.engine);
    let (snapshot, others) = (engine.snapshot(&which.1).await?, engine.snapshots().await);
    let changes =
        list_changes(access.clone(), Path(which.clone()), Asked(against.clone()), Asked(paging.clone())).await?.0;
    let compared = match against.path.is_empty() {
        true => None,
        false => Some(compare_snapshot_file(access.clone(), Path(which), Asked(against.clone())).await),
    };
    let (here, to) = (format!("{}/changes", route(&page, &snapshot)), against.to.unwrap_or_default());
    let body = html! {
        (heading(&page, &snapshot, html! { a.button href=(route(&page, &snapshot)) { "Browse" } }))
        @if let Some(compared) = compared {
            section #comparison .card {
                h2 { (name(&against.path)) }
                @match compared.map(|compared| compared.0.differences) {
                    Ok(Some(differences)) if differences.passages.is_empty() => p.muted { "The text has not changed." },
                    Ok(Some(differences)) => (passages(&differences, None)),
                    Ok(None) => p.muted { "This kind or size of file cannot be compared here." },
                    Err(refusal) => p.muted { (sentence(&refusal.message)) },
                }
            }
        }
        section.card {
            form.row action=(here) {
                (field("Changes from then up to", html! { select name="to" {
                    option value="" { "Now" }
                    @for other in others.iter().filter(|other| other.id != snapshot.id) { option value=(other.id) selected[other.id == to] { (other.name) } }
                } }))
                button { "Compare" }
            }
            @if changes.items.is_empty() { (empty("Nothing has changed", html! { "Every file is the same in both." })) }
            table.stacks { tbody { @for change in &changes.items { (change_row(&here, &to, change)) } } }
            (pager(&here, &[("to", &to)], &paging, changes.next.as_deref()))
        }
    };
    Ok(frame.still().show(body))
}
