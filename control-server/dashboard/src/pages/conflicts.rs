//! The conflict inbox: the sides of each, and one button to choose.

use control_server::ConflictInfo;
use maud::{Markup, html};

use super::Shown;
use super::history::{passages, picture_or_note};
use super::share::SharePage;
use super::words::{author, empty, name, pager, sentence, size, time};
use crate::api::files::PathQuery;
use crate::api::versions::{ConflictSide, WordChange, get_conflict};
use crate::api::{Asked, Paging};
use crate::http::{InShare, VIEWER};
use crate::secrets::digest;

const CONFLICTS_A_PAGE: usize = 10;

fn side(page: &SharePage, conflict: &ConflictInfo, side: &ConflictSide, is_first: bool, settle: Markup) -> Markup {
    let version = &side.version.info;
    let path = conflict.copy.as_ref().filter(|_| side.keep == "other").unwrap_or(&conflict.path);
    html! {
        div.side {
            h3 { (author(&version.author)) }
            @if conflict.kind != "marks" {
                p.muted {
                    @if side.keep == "current" { "In the file now" } @else { "Set aside" }
                    " · " (time(&version.time)) " · " (size(version.size)) " · "
                    a href=(page.download(path, &version.id)) download { "Download" }
                }
            }
            @match &side.differences {
                Some(differences) => (passages(differences, Some(if is_first { WordChange::Removed } else { WordChange::Added }))),
                None => (picture_or_note(page, path, &side.version)),
            }
            (settle)
        }
    }
}

async fn card(page: &SharePage, conflict: &ConflictInfo) -> Markup {
    let query = PathQuery { path: conflict.path.clone(), version: Some(conflict.version.clone()) };
    let sides = get_conflict(page.access.clone(), Asked(query)).await;
    // A file may have several copies, and each is settled by its own name.
    let subject = conflict.copy.as_ref().unwrap_or(&conflict.path);
    let settle = |keep: &str, style: &str, label: &str| {
        let form = page.form("resolve").with("path", subject).with("version", &conflict.version);
        let form = form.with("keep", keep).telling("The conflict is settled");
        html! { @if page.may_edit() { (form.button(style, label)) } }
    };
    let is_marked = conflict.kind == "marks";
    html! {
        section.card.conflict id={ "conflict-" (digest(&format!("{subject}{}", conflict.version))) } {
            div.heading {
                h2 { (name(&conflict.path)) }
                a href=(page.link("history", &[("path", &conflict.path)])) { "History" }
            }
            p.muted {
                @if is_marked { "The same words were changed at the same time. All other edits have been merged." }
                @else { "These two could not be merged, so both were kept." }
                " What you do not choose stays in history."
            }
            @match &sides {
                Ok(sides) => div.sides { @for (index, one) in sides.iter().enumerate() {
                    @let label = format!("Keep {}’s {}", one.version.info.author.replace('+', " + "), if is_marked { "words" } else { "version" });
                    (side(page, conflict, one, index == 0, if sides.len() > 1 || is_marked { settle(&one.keep, "primary", &label) } else { html! {} }))
                } },
                Err(refusal) => p { (sentence(&refusal.message)) },
            }
            div.actions {
                @if is_marked { (settle("current", "quiet", "Leave both marked in the text")) }
                @else { (settle("both", "quiet", "Keep both, as two files")) }
            }
        }
    }
}

pub async fn page(access: InShare<VIEWER>, Asked(paging): Asked<Paging>) -> Shown {
    let (page, mut frame) = SharePage::open(access, "Conflicts").await?;
    if let Some(unchanged) = frame.unchanged(&page.stamp().await) {
        return Ok(unchanged);
    }
    let (open, stale): (Vec<&ConflictInfo>, Vec<_>) = page.status.conflicts.iter().partition(|one| one.needs_person());
    let shown = Paging { limit: Some(CONFLICTS_A_PAGE), ..paging.clone() }.cut(open)?.0;
    let body = html! {
        @if shown.items.is_empty() {
            div #none .card { (empty("No conflicts", html! { "Simultaneous edits are merged by themselves. Only those that clash wait here for a person." })) }
        }
        @for conflict in &shown.items { (card(&page, conflict).await) }
        (pager(&page.link("conflicts", &[]), &[], &paging, shown.next.as_deref()))
        @if !stale.is_empty() {
            section #stale .card {
                h2 { "Saved from an older copy" }
                p.muted { "These were saved from an editor that had not loaded the latest edits. Those edits were kept too, so nothing needs doing." }
                ul { @for save in stale.iter().take(100) {
                    li { a href=(page.link("history", &[("path", &save.path), ("version", &save.version)])) { (name(&save.path)) } ", by " (author(&save.author)) }
                } }
            }
        }
    };
    Ok(frame.show(body))
}
