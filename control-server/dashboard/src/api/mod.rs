//! `/api/v1/`. A route is served only by being described, so the description is always complete.

pub mod agents;
mod arranging;
pub mod entry;
pub mod exchange;
pub mod files;
mod input;
mod leases;
pub mod operations;
pub mod people;
pub mod replicas;
pub mod setup;
pub mod shares;
pub mod snapshots;
mod streams;
pub mod teams;
pub mod versions;

use std::sync::Arc;

use axum::http::{StatusCode, header};
use axum::routing::get;
use axum::{Json, Router};
pub use input::{Asked, Page, Paging, Sent, parse_path};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;

use crate::portal::Portal;
use crate::refusal::{Answer, ErrorBody, Refusal};

pub const PREFIX: &str = "/api/v1";
/// The routes whose bodies may be of any size, and are read by their handlers.
pub const STREAMED: [(&str, &str); 3] =
    [("POST", "/shares/{share}/import"), ("PUT", "/shares/{share}/content"), ("POST", "/exchange/push")];

const ABOUT: &str = "Each operation names the least that a caller has to be: `person` (anyone who is signed in), \
    `viewer`, `editor` or `owner` (in the team), or `administrator`; `share token` is a token for exchanging snapshots. Another team's things answer 404. A list gives \
    `next`, to be sent as `cursor` for the following page. Later releases may add fields and routes.";

type Routes = OpenApiRouter<Arc<Portal>>;
pub type Reply<T> = Answer<Json<T>>;

#[derive(Default, Serialize, ToSchema)]
pub struct Done {
    /// A line for each thing that was done.
    done: Vec<String>,
}

fn done(line: impl Into<String>) -> Reply<Done> {
    Ok(Json(Done { done: vec![line.into()] }))
}

#[derive(utoipa::OpenApi)]
#[openapi(components(schemas(ErrorBody)))]
struct Common;

/// Adds what all operations have in common.
fn complete(mut description: Value) -> Value {
    description["info"] = json!({ "title": "Cloudweave", "version": "1", "description": ABOUT });
    description["components"]["securitySchemes"] = json!({ "bearer": { "type": "http", "scheme": "bearer" } });
    let body = json!({ "application/json": { "schema": { "$ref": "#/components/schemas/ErrorBody" } } });
    let mut paths = serde_json::Map::new();
    for (path, mut item) in description["paths"].as_object().cloned().unwrap_or_default() {
        for operation in item.as_object_mut().into_iter().flat_map(|item| item.values_mut()) {
            operation["responses"]["200"]["description"] = json!("Done");
            operation["responses"]["default"] = json!({ "description": "Refused", "content": body });
        }
        let names = path.split('/').filter_map(|step| step.strip_prefix('{')?.strip_suffix('}'));
        let parameter = |name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } });
        if path.contains('{') {
            item["parameters"] = names.map(parameter).collect();
        }
        paths.insert(format!("{PREFIX}{path}"), item);
    }
    description["paths"] = paths.into();
    description
}

pub fn router() -> Router<Arc<Portal>> {
    let all = [
        entry::routes(),
        people::routes(),
        teams::routes(),
        shares::routes(),
        replicas::routes(),
        agents::routes(),
        files::routes(),
        arranging::routes(),
        snapshots::routes(),
        exchange::routes(),
        leases::routes(),
        versions::routes(),
        setup::routes(),
        operations::routes(),
    ];
    let common = Routes::with_openapi(<Common as utoipa::OpenApi>::openapi());
    let (router, description) = all.into_iter().fold(common, Routes::merge).split_for_parts();
    let description = axum::body::Bytes::from(complete(json!(description)).to_string());
    router
        .route("/openapi.json", get(async move || ([(header::CONTENT_TYPE, "application/json")], description)))
        .fallback(async || Refusal::new(StatusCode::NOT_FOUND, "there is no such route; see /api/v1/openapi.json"))
        .method_not_allowed_fallback(async || {
            Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "the route has no such method")
        })
}
