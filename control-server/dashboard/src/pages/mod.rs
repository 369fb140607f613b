//! The pages. Each is whole HTML; the script keeps it current, and sends its forms to the API.

mod account;
mod agents;
mod conflicts;
mod connect;
mod editor;
mod entry;
mod files;
mod forms;
mod history;
mod home;
mod layout;
mod leases;
mod map;
mod operations;
mod overview;
mod plots;
mod problems;
mod setup;
mod share;
mod snapshots;
mod team;
mod words;

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{MethodRouter, get};
use maud::html;

use crate::http::Visit;
use crate::portal::Portal;
use crate::refusal::{Answer, Refusal};
use layout::Frame;

type Shown = Answer<Response>;

fn asset(kind: &'static str, text: &'static str) -> MethodRouter<Arc<Portal>> {
    get(async move || ([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "max-age=86400")], text))
}

/// A refusal becomes a page, and someone who is not signed in is asked to.
async fn explain_refusals(visit: Visit, request: Request, next: Next) -> Response {
    let here = request.uri().path_and_query().map(ToString::to_string).unwrap_or_default();
    let response = next.run(request).await;
    let Some(Refusal { status, message }) = response.extensions().get().cloned() else { return response };
    let title = match status {
        StatusCode::UNAUTHORIZED => {
            return Redirect::to(&words::address("/sign-in", &[("next", &here)])).into_response();
        }
        StatusCode::NOT_FOUND => "Not found",
        _ => "That did not work",
    };
    let body = html! {
        section.card.narrow {
            h1 { (title) }
            p { (words::sentence(&message)) }
            p { a.button href="/" { "Go to the start page" } }
        }
    };
    (status, Frame::new(&visit, title).still().show(body)).into_response()
}

pub fn router() -> Router<Arc<Portal>> {
    Router::new()
        .route("/", get(home::page))
        .route("/sign-in", get(entry::sign_in))
        .route("/enter/{secret}", get(entry::enter))
        .route("/join/{secret}", get(entry::join))
        .route("/oauth/{cloud}", get(entry::consented))
        .route("/agent/{port}/{token}", get(agents::link))
        .route("/account", get(account::page))
        .route("/teams/{team}", get(team::page))
        .route("/teams/{team}/audit", get(team::audit))
        .route("/shares/{share}", get(overview::page))
        .route("/shares/{share}/files", get(files::page))
        .route("/shares/{share}/edit", get(editor::page))
        .route("/shares/{share}/snapshots", get(snapshots::list))
        .route("/shares/{share}/snapshots/{snapshot}", get(snapshots::files))
        .route("/shares/{share}/snapshots/{snapshot}/changes", get(snapshots::changes))
        .route("/shares/{share}/activity", get(history::activity))
        .route("/shares/{share}/history", get(history::page))
        .route("/shares/{share}/conflicts", get(conflicts::page))
        .route("/shares/{share}/problems", get(problems::page))
        .route("/shares/{share}/connect", get(connect::page))
        .route("/operations", get(operations::network))
        .route("/operations/queue", get(operations::queue))
        .route("/operations/plots", get(plots::page))
        .route("/operations/clouds", get(operations::loads))
        .route("/operations/audit", get(operations::audit))
        .route("/operations/setup", get(setup::page))
        .route("/assets/dashboard.css", asset("text/css; charset=utf-8", layout::STYLE))
        .route("/assets/dashboard.js", asset("text/javascript; charset=utf-8", layout::SCRIPT))
        .route("/assets/editor/{edition}/{name}", get(editor::script))
        .route("/assets/icon.svg", asset("image/svg+xml", include_str!("../../assets/icon.svg")))
        .fallback(async || Refusal::no_such("page"))
        .layer(axum::middleware::from_fn(explain_refusals))
}
