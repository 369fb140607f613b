//! The editor's page. Its scripts fill it in.

use std::sync::LazyLock;

use axum::extract::Path;
use axum::http::header;
use axum::response::IntoResponse;
use maud::html;

use super::Shown;
use super::share::SharePage;
use super::words::name;
use crate::api::files::HistoryQuery;
use crate::api::{Asked, parse_path};
use crate::http::{InShare, VIEWER};
use crate::refusal::Refusal;
use crate::secrets::digest;

const SCRIPTS: [(&str, &str); 4] = [
    ("editor.js", include_str!("../../assets/editor.js")),
    ("client.js", include_str!("../../assets/client.js")),
    ("cursors.js", include_str!("../../assets/cursors.js")),
    ("operations.js", include_str!("../../assets/operations.js")),
];

/// A step of the scripts' addresses, so that those which one imports are of its own edition.
static EDITION: LazyLock<String> = LazyLock::new(|| digest(&SCRIPTS.map(|script| script.1).concat())[..8].into());

pub async fn script(Path((_, name)): Path<(String, String)>) -> Shown {
    let (_, text) = SCRIPTS.into_iter().find(|script| script.0 == name).ok_or_else(|| Refusal::no_such("script"))?;
    let headers = [(header::CONTENT_TYPE, "text/javascript; charset=utf-8"), (header::CACHE_CONTROL, "max-age=86400")];
    Ok((headers, text).into_response())
}

pub async fn page(access: InShare<VIEWER>, Asked(HistoryQuery { path }): Asked<HistoryQuery>) -> Shown {
    let (file, path) = (access.hosted.engine.document_at(&parse_path(&path)?).await?, path.trim_matches('/'));
    let ((page, frame), folder) =
        (SharePage::open(access, "Files").await?, path.rsplit_once('/').unwrap_or_default().0);
    let body = html! {
        section #editor data-share=(page.base) data-file=(file) {
            div.heading.editing {
                div.actions {
                    h2 #path .name { (name(path)) }
                    span #saved .badge.plain role="status" { "Opening…" }
                    span #people .actions {}
                }
                div.actions {
                    button #lock .quiet type="button" hidden title="Make it read-only for everyone else" { "Lock" }
                    a #history .button.quiet href=(page.link("history", &[("path", path)])) { "History" }
                    a.button href=(page.link("files", &[("path", folder)])) { "Close" }
                }
            }
            p #advice .notice role="status" hidden {}
            div.sheet {
                div #mirror aria-hidden="true" {}
                textarea #text aria-label="The file's text" readonly spellcheck="false" autocomplete="off" autocapitalize="off" {}
            }
            script type="module" src={ "/assets/editor/" (*EDITION) "/editor.js" } {}
        }
    };
    Ok(frame.still().show(body))
}
