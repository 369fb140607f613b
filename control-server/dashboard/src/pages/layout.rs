//! What is around every page.

use std::sync::LazyLock;

use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use crate::http::Visit;
use crate::secrets::digest;

pub const STYLE: &str = include_str!("../../assets/dashboard.css");
pub const SCRIPT: &str = include_str!("../../assets/dashboard.js");
/// In the assets' addresses, so that browsers may keep them until they change.
static EDITION: LazyLock<String> = LazyLock::new(|| digest(&[STYLE, SCRIPT].concat())[..8].into());

pub struct Tab {
    pub title: &'static str,
    pub address: String,
    pub count: usize,
}

pub struct Frame {
    visit: Visit,
    title: String,
    heading: Markup,
    is_live: bool,
    /// Known before the page is made, where that is costly.
    stamp: Option<String>,
}

impl Frame {
    pub fn new(visit: &Visit, title: &str) -> Self {
        Self { visit: visit.clone(), title: title.into(), heading: html! {}, is_live: true, stamp: None }
    }

    /// It is not fetched again and again.
    pub fn still(self) -> Self {
        Self { is_live: false, ..self }
    }

    pub fn under(self, heading: Markup, tabs: &[Tab], current: &str) -> Self {
        let heading = html! {
            (heading)
            nav.tabs aria-label="Sections" {
                @for tab in tabs {
                    a href=(tab.address) aria-current=[(tab.title == current).then_some("page")] {
                        (tab.title)
                        @if tab.count > 0 { " " span.count { (super::words::number(tab.count)) } }
                    }
                }
            }
        };
        Self { heading, ..self }
    }

    /// For a page that follows from its heading and `state` alone. Gives the answer if the browser has it already.
    pub fn unchanged(&mut self, state: &str) -> Option<Response> {
        self.stamp = Some(format!("\"{}\"", digest(&format!("{}{state}", self.heading.0))));
        self.stamp.as_ref().filter(|stamp| self.is_held(stamp)).map(|_| StatusCode::NOT_MODIFIED.into_response())
    }

    fn is_held(&self, stamp: &str) -> bool {
        self.visit.headers.get(header::IF_NONE_MATCH).is_some_and(|held| held == stamp)
    }

    fn bar(&self) -> Markup {
        let (portal, caller) = (&self.visit.portal, self.visit.caller());
        let is_emulated = portal.registry.read().setup().apps.values().any(|app| app.endpoint.is_some());
        html! {
            header.bar {
                a.brand href="/" aria-label="Cloudweave" { img src="/assets/icon.svg" alt="" width="26" height="26"; span { "Cloudweave" } }
                @if let Some(caller) = caller {
                    nav aria-label="Main" {
                        a href="/" { "Shares" }
                        @if caller.is_administrator { a href="/operations" { "Operations" } }
                        @if !portal.is_single_user() { a.who href="/account" { bdi { (caller.name) } } }
                    }
                }
            }
            @if is_emulated {
                p.emulated { "The clouds here are emulated. Everything else is the real system." }
            }
        }
    }

    pub fn show(self, body: Markup) -> Response {
        let main = html! { (self.bar()) main #main { (self.heading) (body) } };
        let stamp = self.stamp.clone().unwrap_or_else(|| format!("\"{}\"", digest(&main.0)));
        if self.is_held(&stamp) {
            return StatusCode::NOT_MODIFIED.into_response();
        }
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta name="color-scheme" content="light dark";
                    title { (self.title) " · Cloudweave" }
                    link rel="icon" href="/assets/icon.svg";
                    link rel="stylesheet" href={ "/assets/dashboard.css?" (*EDITION) };
                    script type="module" src={ "/assets/dashboard.js?" (*EDITION) } {}
                }
                body {
                    a.skip href="#main" { "Skip to the content" }
                    noscript { p.emulated { "The buttons on these pages need JavaScript." } }
                    p #offline .offline role="status" hidden { "The server does not answer, so this may be out of date." }
                    div #page data-stamp=(stamp) data-live[self.is_live] { (main) }
                    p #toast .toast role="status" {}
                }
            }
        };
        Html(page.0).into_response()
    }
}
