//! A share's snapshots. Each is named in an address by its name or its id.

use axum::Json;
use axum::extract::Path;
use axum::response::Response;
use control_server::{Restored, SnapshotChange, SnapshotFile, SnapshotInfo};
use merge_engine::content::unified_diff;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::people::Named;
use super::versions::{Differences, differences};
use super::{Asked, Done, Page, Paging, Reply, Routes, Sent, done, parse_path, streams};
use crate::http::{EDITOR, InShare, OWNER, VIEWER};
use crate::refusal::{Answer, Refusal};

/// The share, and the snapshot.
pub type Which = Path<(String, String)>;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_snapshots, create_snapshot))
        .routes(routes!(get_snapshot, delete_snapshot))
        .routes(routes!(list_snapshot_files))
        .routes(routes!(get_snapshot_content))
        .routes(routes!(get_zip))
        .routes(routes!(list_changes))
        .routes(routes!(compare_snapshot_file))
        .routes(routes!(restore_snapshot))
}

/// The snapshots, newest first.
#[utoipa::path(get, path = "/shares/{share}/snapshots", tag = "snapshots", params(Paging),
    responses((status = 200, body = Page<SnapshotInfo>)), security(("bearer" = ["viewer"])))]
pub async fn list_snapshots(access: InShare<VIEWER>, Asked(paging): Asked<Paging>) -> Reply<Page<SnapshotInfo>> {
    paging.cut(access.hosted.engine.snapshots().await)
}

/// Name the present state, and keep it from clean-up.
#[utoipa::path(post, path = "/shares/{share}/snapshots", tag = "snapshots", request_body = Named,
    responses((status = 200, body = SnapshotInfo)), security(("bearer" = ["editor"])))]
async fn create_snapshot(access: InShare<EDITOR>, Sent(named): Sent<Named>) -> Reply<SnapshotInfo> {
    let made = access.hosted.engine.create_snapshot(&named.name, Some(&access.caller.name)).await?;
    access.note("made a snapshot", &made.name).await.map(|()| Json(made))
}

/// One snapshot.
#[utoipa::path(get, path = "/shares/{share}/snapshots/{snapshot}", tag = "snapshots",
    responses((status = 200, body = SnapshotInfo)), security(("bearer" = ["viewer"])))]
async fn get_snapshot(access: InShare<VIEWER>, Path((_, name)): Which) -> Reply<SnapshotInfo> {
    Ok(Json(access.hosted.engine.snapshot(&name).await?))
}

/// Delete a snapshot. No file of the share changes.
#[utoipa::path(delete, path = "/shares/{share}/snapshots/{snapshot}", tag = "snapshots",
    responses((status = 200, body = Done)), security(("bearer" = ["owner"])))]
async fn delete_snapshot(access: InShare<OWNER>, Path((_, id)): Which) -> Reply<Done> {
    let name = access.hosted.engine.snapshot(&id).await?.name;
    access.hosted.engine.delete_snapshot(&id).await?;
    access.note("deleted a snapshot", &name).await?;
    done(format!("{name}: deleted"))
}

#[derive(Clone, Deserialize, IntoParams, ToSchema)]
#[into_params(parameter_in = Query)]
pub struct Within {
    /// By default the share's top.
    #[serde(default)]
    pub path: String,
    /// For a list, all that is below the folder, by path.
    #[serde(default)]
    pub deep: bool,
}

/// What a folder of a snapshot holds.
#[utoipa::path(get, path = "/shares/{share}/snapshots/{snapshot}/files", tag = "snapshots", params(Within, Paging),
    responses((status = 200, body = Page<SnapshotFile>)), security(("bearer" = ["viewer"])))]
pub async fn list_snapshot_files(
    access: InShare<VIEWER>,
    Path((_, name)): Which,
    Asked(within): Asked<Within>,
    Asked(paging): Asked<Paging>,
) -> Reply<Page<SnapshotFile>> {
    let _turn = access.portal.readings.acquire().await;
    paging.cut(access.hosted.engine.snapshot_files(&name, &parse_path(&within.path)?, within.deep).await?)
}

/// The bytes of a snapshot's file, always as an attachment.
#[utoipa::path(get, path = "/shares/{share}/snapshots/{snapshot}/content", tag = "snapshots", params(Within),
    responses((status = 200, content_type = "application/octet-stream")), security(("bearer" = ["viewer"])))]
async fn get_snapshot_content(
    access: InShare<VIEWER>,
    Path((_, name)): Which,
    Asked(within): Asked<Within>,
) -> Answer<Response> {
    let (size, pieces) = access.hosted.engine.download_from(&name, &parse_path(&within.path)?).await?;
    streams::outgoing(&access, &access.person, &within.path, Some(size), pieces).await
}

/// The whole snapshot as a zip file.
#[utoipa::path(get, path = "/shares/{share}/snapshots/{snapshot}/zip", tag = "snapshots",
    responses((status = 200, content_type = "application/octet-stream")), security(("bearer" = ["viewer"])))]
async fn get_zip(access: InShare<VIEWER>, Path((_, id)): Which) -> Answer<Response> {
    let engine = &access.hosted.engine;
    let (name, pieces) = (format!("{}.zip", engine.snapshot(&id).await?.name), engine.snapshot_zip(&id).await?);
    streams::outgoing(&access, &access.person, &name, None, pieces).await
}

#[derive(Clone, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Against {
    /// The later snapshot. By default the share as it is now.
    pub to: Option<String>,
    /// For one file, its path in the later one.
    #[serde(default)]
    pub path: String,
    /// Its path in the earlier one, if it has moved.
    pub from: Option<String>,
}

/// What has changed since a snapshot.
#[utoipa::path(get, path = "/shares/{share}/snapshots/{snapshot}/changes", tag = "snapshots", params(Against, Paging),
    responses((status = 200, body = Page<SnapshotChange>)), security(("bearer" = ["viewer"])))]
pub async fn list_changes(
    access: InShare<VIEWER>,
    Path((_, name)): Which,
    Asked(against): Asked<Against>,
    Asked(paging): Asked<Paging>,
) -> Reply<Page<SnapshotChange>> {
    let _turn = access.portal.readings.acquire().await;
    paging.cut(access.hosted.engine.snapshot_changes(&name, against.to.as_deref()).await?)
}

#[derive(Serialize, ToSchema)]
pub struct FileChange {
    /// Both are `null` if a side is not text, or is larger than 32 MiB.
    pub differences: Option<Differences>,
    hunks: Option<String>,
}

/// How one file has changed since a snapshot, word by word and as unified hunks.
#[utoipa::path(get, path = "/shares/{share}/snapshots/{snapshot}/comparison", tag = "snapshots", params(Against),
    responses((status = 200, body = FileChange)), security(("bearer" = ["viewer"])))]
pub async fn compare_snapshot_file(
    access: InShare<VIEWER>,
    Path((_, name)): Which,
    Asked(against): Asked<Against>,
) -> Reply<FileChange> {
    let (path, _turn) = (parse_path(&against.path)?, access.portal.readings.acquire().await);
    let from = against.from.as_deref().map_or(Ok(path.clone()), parse_path)?;
    let [old, new] =
        access.hosted.engine.snapshot_sides([(Some(&name), &from), (against.to.as_deref(), &path)]).await?;
    let both = old.clone().zip(new.clone());
    let hunks = tokio::task::spawn_blocking(move || both.and_then(|(old, new)| unified_diff(&old, &new))).await;
    let hunks = hunks.map_err(|_| Refusal::unavailable("the versions could not be compared"))?;
    Ok(Json(FileChange { differences: differences(old, new).await, hunks }))
}

/// Make the share, or one file or folder, as the snapshot has it. What that replaces stays in history.
#[utoipa::path(post, path = "/shares/{share}/snapshots/{snapshot}/restore", tag = "snapshots", request_body = Within,
    responses((status = 200, body = Restored)), security(("bearer" = ["editor"])))]
async fn restore_snapshot(
    access: InShare<EDITOR>,
    Path((_, id)): Which,
    Sent(within): Sent<Within>,
) -> Reply<Restored> {
    let (engine, path) = (&access.hosted.engine, parse_path(&within.path)?);
    let (name, restored) =
        (engine.snapshot(&id).await?.name, engine.restore_snapshot(&id, &path, &access.actor()).await?);
    access.note("restored", &format!("/{path} from the snapshot {name}")).await.map(|()| Json(restored))
}
