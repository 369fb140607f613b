//! What has happened in a share, a folder or a file; differences; and going back.

use control_server::HistoryRow;
use maud::{Markup, html};
use serde::Deserialize;

use super::Shown;
use super::forms::field;
use super::share::SharePage;
use super::words::{author, badge, crumbs, empty, exact_time, name, pager, sentence, size, time};
use crate::api::files::{HistoryQuery, list_activity, list_history};
use crate::api::versions::{self, Comparison, Differences, Pair, WordChange, compare_words};
use crate::api::{Asked, Page, Paging, parse_path};
use crate::http::{InShare, VIEWER};

const ROWS: usize = 50;
/// Of unchanged text, on each side of a change.
const CONTEXT_BYTES_MAX: usize = 400;

fn verb(row: &HistoryRow) -> Markup {
    match row.change.as_str() {
        "edited" if row.author == "resolve" => badge("good", "settled"),
        "merged" => badge("good", "merged"),
        "merged with marks" => badge("warn", "clashed"),
        "waiting" => badge("warn", "waits for a lock"),
        "deleted" => badge("bad", "deleted"),
        "created" => badge("busy", "added"),
        "touched" => badge("plain", "saved unchanged"),
        other => badge("plain", other),
    }
}

pub fn changes(page: &SharePage, rows: &[HistoryRow]) -> Markup {
    html! {
        @if rows.is_empty() { (empty("Nothing has happened yet", html! { "Every change to the share will be listed here." })) }
        @else {
            table.stacks { tbody { @for row in rows {
                tr {
                    td.main {
                        a class={ "entry " (if row.version.is_some() { "file" } else { "folder" }) }
                            href=(page.link("history", &[("path", &row.path), ("version", row.version.as_deref().unwrap_or_default())])) { (name(&row.path)) }
                        @if let Some(from) = &row.moved_from { span.muted { " from " (name(from)) } }
                    }
                    td.tight { (verb(row)) }
                    td.muted { (author(row.by.as_ref().unwrap_or(&row.author))) }
                    td.muted.figure { (time(&row.time)) }
                }
            } } }
        }
    }
}

fn shortened(text: &str) -> Markup {
    if text.len() <= 3 * CONTEXT_BYTES_MAX {
        return html! { (text) };
    }
    let (start, end) =
        (text.floor_char_boundary(CONTEXT_BYTES_MAX), text.floor_char_boundary(text.len() - CONTEXT_BYTES_MAX));
    html! { (&text[..start]) span.muted { " […] " } (&text[end..]) }
}

/// With `side`, only the text of that side is shown, and what is its own stands out.
pub fn passages(differences: &Differences, side: Option<WordChange>) -> Markup {
    html! {
        @for passage in &differences.passages {
            div.passage {
                p.muted { "Near line " (passage.line) }
                div.text dir="auto" { @for (index, span) in passage.spans.iter().enumerate() {
                    @match (span.change, side) {
                        (WordChange::Same, _) => (shortened(if index == 0 { span.text.trim_start_matches('\n') } else { &span.text })),
                        (change, Some(side)) => { @if change == side { mark { (span.text) } } },
                        (WordChange::Removed, None) => del { (span.text) },
                        (WordChange::Added, None) => ins { (span.text) },
                    }
                } }
            }
        }
        @if differences.is_cut { p.muted { "There is more. Download the file to see all of it." } }
    }
}

pub fn picture_or_note(page: &SharePage, path: &str, version: &versions::Shown) -> Markup {
    html! {
        @if version.is_picture { img.picture src=(page.download(path, &version.info.id)) alt={ "The version by " (version.info.author) }; }
        @else { p.muted { "This kind or size of file cannot be shown here. Download it to look at it." } }
    }
}

fn comparison(page: &SharePage, path: &str, compared: &Comparison, is_present: bool) -> Markup {
    let new = &compared.new.info;
    html! {
        div.heading {
            div {
                h2 { @if is_present { "The present version" } @else { "An earlier version" } }
                p.muted {
                    (author(&new.author)) ", " (exact_time(&new.time)) ", " (size(new.size)) ". "
                    @if compared.old.is_some() { "Compared with the version before it." } @else { "It is the first." }
                }
            }
            div.actions {
                @if is_present && compared.differences.is_some() { a.button href=(page.link("edit", &[("path", path)])) { "Open" } }
                a.button href=(page.download(path, &new.id)) download { "Download" }
                @if page.may_edit() && !is_present {
                    (page.form("restore").with("path", path).with("version", &new.id).then(page.link("history", &[("path", path)]))
                        .telling("The version has been restored").button("primary", "Restore this version"))
                }
            }
        }
        @match &compared.differences {
            Some(differences) if differences.passages.is_empty() => p.muted { "The text has not changed." },
            Some(differences) => (passages(differences, None)),
            None => (picture_or_note(page, path, &compared.new)),
        }
    }
}

async fn of_file(
    page: &SharePage,
    path: &str,
    (chosen, present): (Option<String>, Option<String>),
    rows: &[HistoryRow],
    paging: Markup,
) -> Markup {
    let pair = Pair { path: path.into(), old: None, new: chosen };
    let compared = compare_words(page.access.clone(), Asked(pair)).await;
    let shown = compared.as_ref().ok().map(|compared| compared.new.info.id.as_str());
    html! {
        div.split {
            nav.card.versions aria-label="Versions" {
                @for row in rows {
                    @let version = row.version.as_deref().unwrap_or_default();
                    a href=(page.link("history", &[("path", path), ("version", version)])) aria-current=[(Some(version) == shown).then_some("true")] {
                        span { (author(row.by.as_ref().unwrap_or(&row.author))) " " (verb(row)) }
                        span.muted { (exact_time(&row.time)) @if let Some(from) = &row.moved_from { ", from " (name(from)) } }
                    }
                }
                (paging)
            }
            section.card { @match &compared {
                Ok(compared) => (comparison(page, path, compared, present.as_deref() == shown)),
                Err(refusal) => (empty("This version cannot be shown", html! { (sentence(&refusal.message)) })),
            } }
        }
    }
}

fn of_folder(page: &SharePage, path: &str, rows: &[HistoryRow], paging: Markup) -> Markup {
    html! {
        section.card { (changes(page, rows)) (paging) }
        @if page.may_edit() && !rows.is_empty() {
            section.card {
                h2 { "Go back in time" }
                p.muted { "Everything in this folder becomes as it was then, for everyone. What that replaces or removes stays in history." }
                (page.form("restore").with("path", path).asking("Take this whole folder back to that time, for everyone?")
                    .telling("The folder has been restored").around("row", html! {
                    (field("As it was at", html! { input type="datetime-local" name="at" step="1" required data-type="time"; }))
                    button { "Restore the folder" }
                }))
            }
        }
    }
}

#[derive(Deserialize)]
pub struct Chosen {
    #[serde(default)]
    path: String,
    version: Option<String>,
}

pub async fn page(access: InShare<VIEWER>, Asked(chosen): Asked<Chosen>, Asked(paging): Asked<Paging>) -> Shown {
    let (page, mut frame) = SharePage::open(access.clone(), "Files").await?;
    if let Some(unchanged) = frame.unchanged(&page.stamp().await) {
        return Ok(unchanged);
    }
    let (path, paging) = (chosen.path.trim_matches('/'), paging.or_at_most(ROWS));
    let Page { items: rows, next } =
        list_history(access.clone(), Asked(HistoryQuery { path: path.into() }), Asked(paging.clone())).await?.0;
    let is_within =
        |row: &HistoryRow| path.is_empty() || row.path.strip_prefix(path).is_some_and(|rest| rest.starts_with('/'));
    let is_file = rows.first().is_some_and(|row| row.version.is_some() && !is_within(row));
    let now = access.hosted.engine.file(&parse_path(path)?).await;
    let (is_deleted, present) = (now.is_none(), now.and_then(|file| file.version).map(|version| version.id));
    let (above, last) = path.rsplit_once('/').unwrap_or(("", path));
    let more = pager(&page.link("history", &[]), &[("path", path)], &paging, next.as_deref());
    let body = html! {
        div.heading {
            div {
                (crumbs(&access.name(), above, |path| page.link("files", &[("path", path)])))
                h2 { "History" @if !path.is_empty() { " of " (name(last)) } }
            }
        }
        @if is_deleted {
            div #deleted .notice {
                p { "It has been deleted, or moved elsewhere." }
                @if page.may_edit() { (page.form("restore").with("path", path).telling("It is back").button("primary", "Bring it back")) }
            }
        }
        div #versions { @if is_file { (of_file(&page, path, (chosen.version, present), &rows, more).await) } @else { (of_folder(&page, path, &rows, more)) } }
    };
    Ok(frame.show(body))
}

pub async fn activity(access: InShare<VIEWER>, Asked(paging): Asked<Paging>) -> Shown {
    let (page, frame) = SharePage::open(access.clone(), "Activity").await?;
    let rows = list_activity(access, Asked(paging.clone().or_at_most(ROWS))).await?.0;
    let more = pager(&page.link("activity", &[]), &[], &paging, rows.next.as_deref());
    Ok(frame.show(html! { section.card { (changes(&page, &rows.items)) (more) } }))
}
