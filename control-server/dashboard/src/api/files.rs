//! A share's files, and what has happened to them.

use axum::Json;
use axum::response::Response;
use control_server::{FileRow, HistoryRow, RestorePoint, Restored};
use protocol::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{Asked, Page, Paging, Reply, Routes, Sent, parse_path, streams};
use crate::http::{EDITOR, InShare, VIEWER};
use crate::refusal::{Answer, Refusal};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_files))
        .routes(routes!(get_content))
        .routes(routes!(list_activity))
        .routes(routes!(list_history))
        .routes(routes!(restore))
}

#[derive(Clone, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct FileQuery {
    /// A folder. By default the share's top.
    #[serde(default)]
    pub path: String,
    /// List what has this in its name, at any depth.
    #[serde(default)]
    pub search: String,
}

#[derive(Serialize, ToSchema)]
pub struct Files {
    pub items: Vec<FileRow>,
    pub next: Option<String>,
    pub total: usize,
}

/// What a folder holds: folders first, and then by name.
#[utoipa::path(get, path = "/shares/{share}/files", tag = "files", params(FileQuery, Paging),
    responses((status = 200, body = Files)), security(("bearer" = ["viewer"])))]
pub async fn list_files(
    access: InShare<VIEWER>,
    Asked(query): Asked<FileQuery>,
    Asked(paging): Asked<Paging>,
) -> Reply<Files> {
    let range = paging.range()?;
    let (items, total) = access.hosted.engine.files(&parse_path(&query.path)?, &query.search, range.clone()).await?;
    Ok(Json(Files { items, next: (range.end < total).then(|| range.end.to_string()), total }))
}

#[derive(Clone, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PathQuery {
    #[serde(default)]
    pub path: String,
    /// By default the present one.
    pub version: Option<String>,
}

/// The kinds of picture that cannot hold a script, told by their first bytes and never by their names.
pub fn picture_type(bytes: &[u8]) -> Option<&'static str> {
    match bytes {
        [0x89, b'P', b'N', b'G', ..] => Some("image/png"),
        [0xFF, 0xD8, 0xFF, ..] => Some("image/jpeg"),
        [b'G', b'I', b'F', b'8', ..] => Some("image/gif"),
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => Some("image/webp"),
        _ => None,
    }
}

/// The bytes of a version, always as an attachment.
#[utoipa::path(get, path = "/shares/{share}/content", tag = "files", params(PathQuery),
    responses((status = 200, content_type = "application/octet-stream")), security(("bearer" = ["viewer"])))]
async fn get_content(access: InShare<VIEWER>, Asked(query): Asked<PathQuery>) -> Answer<Response> {
    let (path, turn) = (parse_path(&query.path)?, access.portal.readings.acquire().await);
    let (info, pieces) = access.hosted.engine.download(&path, query.version.as_deref()).await?;
    drop(turn);
    streams::outgoing(&access, &access.person, path.as_str(), Some(info.size), pieces).await
}

/// The share's changes, newest first.
#[utoipa::path(get, path = "/shares/{share}/activity", tag = "files", params(Paging),
    responses((status = 200, body = Page<HistoryRow>)), security(("bearer" = ["viewer"])))]
pub async fn list_activity(access: InShare<VIEWER>, Asked(paging): Asked<Paging>) -> Reply<Page<HistoryRow>> {
    let (items, next) = access.hosted.engine.activity(paging.position()?.unwrap_or(u64::MAX), paging.limit()?).await?;
    Ok(Json(Page { items, next: next.map(|number| number.to_string()) }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct HistoryQuery {
    /// A file or a folder, present or deleted. By default the whole share.
    #[serde(default)]
    pub path: String,
}

/// The changes at or below a path, newest first, with the saves that went into each merge.
#[utoipa::path(get, path = "/shares/{share}/history", tag = "files", params(HistoryQuery, Paging),
    responses((status = 200, body = Page<HistoryRow>)), security(("bearer" = ["viewer"])))]
pub async fn list_history(
    access: InShare<VIEWER>,
    Asked(query): Asked<HistoryQuery>,
    Asked(paging): Asked<Paging>,
) -> Reply<Page<HistoryRow>> {
    let _turn = access.portal.readings.acquire().await;
    paging.cut(access.hosted.engine.history(&parse_path(&query.path)?, paging.range()?.end + 1).await?)
}

#[derive(Deserialize, ToSchema)]
struct RestoreRequest {
    /// With neither `version` nor `at`, it goes back by one version, or comes back from being deleted.
    #[serde(default)]
    path: String,
    version: Option<String>,
    /// An RFC 3339 time.
    at: Option<String>,
}

/// Bring back a version, something deleted, or a folder as it was. What it replaces stays in history.
#[utoipa::path(post, path = "/shares/{share}/restore", tag = "files", request_body = RestoreRequest,
    responses((status = 200, body = Restored)), security(("bearer" = ["editor"])))]
async fn restore(access: InShare<EDITOR>, Sent(request): Sent<RestoreRequest>) -> Reply<Restored> {
    let (point, told) = match (request.version, request.at) {
        (None, None) => (RestorePoint::Previous, String::new()),
        (Some(version), None) => (RestorePoint::Version(version.clone()), format!(" to version {version}")),
        (None, Some(at)) => {
            let time: jiff::Timestamp =
                at.parse().map_err(|_| Refusal::invalid("write the time as 2026-03-04T15:30:00Z"))?;
            (
                RestorePoint::Time(Timestamp(time.as_nanosecond().clamp(i64::MIN.into(), i64::MAX.into()) as i64)),
                format!(" as of {time}"),
            )
        }
        (Some(_), Some(_)) => return Err(Refusal::invalid("give a version or a time, not both")),
    };
    let path = parse_path(&request.path)?;
    let restored = access.hosted.engine.restore(&path, &point, &access.actor()).await?;
    access.note("restored", &format!("/{path}{told}")).await.map(|()| Json(restored))
}
