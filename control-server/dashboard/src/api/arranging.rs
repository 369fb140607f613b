//! Uploading, and making, moving and deleting files and folders.

use axum::Json;
use axum::body::Body;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{Asked, Done, Reply, Routes, Sent, done, parse_path, streams};
use crate::http::{EDITOR, InShare};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(upload))
        .routes(routes!(make_folder))
        .routes(routes!(move_entry))
        .routes(routes!(delete))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Upload {
    /// The folders on the way are made.
    path: String,
    /// Without it, a name that is taken is refused.
    #[serde(default)]
    replace: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
struct AtPath {
    path: String,
}

/// Make the body, of up to 16 GiB, a file or its next version. Nothing changes unless all of it comes.
#[utoipa::path(put, path = "/shares/{share}/content", tag = "files", params(Upload),
    request_body(content_type = "application/octet-stream"),
    responses((status = 200, body = AtPath)), security(("bearer" = ["editor"])))]
async fn upload(access: InShare<EDITOR>, Asked(upload): Asked<Upload>, body: Body) -> Reply<AtPath> {
    let (path, bytes) = (parse_path(&upload.path)?, streams::incoming(&access, &access.person, body)?);
    access.hosted.engine.upload(&path, bytes, upload.replace, &access.actor()).await?;
    Ok(Json(AtPath { path: path.to_string() }))
}

/// Make a folder, with those on the way to it.
#[utoipa::path(post, path = "/shares/{share}/folders", tag = "files", request_body = AtPath,
    responses((status = 200, body = Done)), security(("bearer" = ["editor"])))]
async fn make_folder(access: InShare<EDITOR>, Sent(AtPath { path }): Sent<AtPath>) -> Reply<Done> {
    access.hosted.engine.make_folder(&parse_path(&path)?, &access.actor()).await?;
    done(format!("{path}: made"))
}

#[derive(Deserialize, ToSchema)]
struct Moving {
    path: String,
    /// The whole new path. It has to be free.
    to: String,
}

/// Rename or move a file or a folder.
#[utoipa::path(post, path = "/shares/{share}/move", tag = "files", request_body = Moving,
    responses((status = 200, body = Done)), security(("bearer" = ["editor"])))]
async fn move_entry(access: InShare<EDITOR>, Sent(Moving { path, to }): Sent<Moving>) -> Reply<Done> {
    access.hosted.engine.move_entry(&parse_path(&path)?, &parse_path(&to)?, &access.actor()).await?;
    done(format!("{path} is now {to}"))
}

/// Delete a file, or a folder with all that it holds. It stays in history.
#[utoipa::path(post, path = "/shares/{share}/delete", tag = "files", request_body = AtPath,
    responses((status = 200, body = Done)), security(("bearer" = ["editor"])))]
async fn delete(access: InShare<EDITOR>, Sent(AtPath { path }): Sent<AtPath>) -> Reply<Done> {
    access.hosted.engine.remove(&parse_path(&path)?, &access.actor()).await?;
    access.note("deleted", &format!("/{path}")).await?;
    done(format!("{path}: deleted. It stays in history"))
}
