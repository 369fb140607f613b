//! Comparing versions, checking their content, and settling conflicts.

use axum::Json;
use control_server::{ConflictInfo, Keep, Loaded, Sides, Verified, VersionInfo};
use merge_engine::content::{Span, word_diff};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::files::{PathQuery, picture_type};
use super::{Asked, Done, Page, Paging, Reply, Routes, Sent, done, parse_path};
use crate::http::{EDITOR, InShare, OWNER, VIEWER};
use crate::refusal::{Answer, Refusal};

const SHOWN_BYTES_MAX: usize = 200_000;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(get_diff))
        .routes(routes!(compare_words))
        .routes(routes!(list_conflicts))
        .routes(routes!(get_conflict))
        .routes(routes!(resolve))
        .routes(routes!(verify))
}

#[derive(Clone, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Pair {
    pub path: String,
    /// By default the version before `new`.
    pub old: Option<String>,
    /// By default the present version.
    pub new: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum WordChange {
    Same,
    Removed,
    Added,
}

#[derive(Serialize, ToSchema)]
pub struct Words {
    pub change: WordChange,
    pub text: String,
}

#[derive(Serialize, ToSchema)]
pub struct Passage {
    /// Where it starts in the new version.
    pub line: usize,
    pub spans: Vec<Words>,
}

#[derive(Default, Serialize, ToSchema)]
pub struct Differences {
    pub passages: Vec<Passage>,
    /// There is more than 200 kB to show, and the rest is left out.
    pub is_cut: bool,
}

#[derive(Serialize, ToSchema)]
pub struct Shown {
    #[serde(flatten)]
    pub info: VersionInfo,
    pub is_picture: bool,
}

fn shown(loaded: &Loaded) -> Shown {
    Shown { info: loaded.info.clone(), is_picture: loaded.bytes.as_deref().and_then(picture_type).is_some() }
}

pub async fn differences(old: Option<Vec<u8>>, new: Option<Vec<u8>>) -> Option<Differences> {
    let (old, new) = old.zip(new)?;
    let passages = tokio::task::spawn_blocking(move || word_diff(&old, &new)).await.ok()??;
    let (mut all, mut room) = (Differences::default(), SHOWN_BYTES_MAX);
    for passage in passages {
        let mut spans = Vec::new();
        for span in passage.spans {
            let (change, mut text) = match span {
                Span::Same(text) => (WordChange::Same, text),
                Span::Removed(text) => (WordChange::Removed, text),
                Span::Added(text) => (WordChange::Added, text),
            };
            all.is_cut |= text.len() > room;
            text.truncate(text.floor_char_boundary(room));
            room = if all.is_cut { 0 } else { room - text.len() };
            spans.extend((!text.is_empty()).then_some(Words { change, text }));
        }
        all.passages.extend((!spans.is_empty()).then_some(Passage { line: passage.line, spans }));
    }
    Some(all)
}

/// Two versions of a text file, as unified hunks.
#[utoipa::path(get, path = "/shares/{share}/diff", tag = "files", params(Pair), responses((status = 200, body = Sides)),
    security(("bearer" = ["viewer"])))]
async fn get_diff(access: InShare<VIEWER>, Asked(pair): Asked<Pair>) -> Reply<Sides> {
    let (path, _turn) = (parse_path(&pair.path)?, access.portal.readings.acquire().await);
    Ok(Json(access.hosted.engine.diff(&path, pair.old.as_deref(), pair.new.as_deref()).await?))
}

#[derive(Serialize, ToSchema)]
pub struct Comparison {
    /// `null` if `new` is the first version.
    pub old: Option<Shown>,
    pub new: Shown,
    /// `null` if a version is not text, or is larger than 32 MiB.
    pub differences: Option<Differences>,
}

/// Two versions of a file, word by word.
#[utoipa::path(get, path = "/shares/{share}/comparison", tag = "files", params(Pair),
    responses((status = 200, body = Comparison)), security(("bearer" = ["viewer"])))]
pub async fn compare_words(access: InShare<VIEWER>, Asked(pair): Asked<Pair>) -> Reply<Comparison> {
    let (path, _turn) = (parse_path(&pair.path)?, access.portal.readings.acquire().await);
    let (before, after) = access.hosted.engine.compare(&path, pair.old.as_deref(), pair.new.as_deref()).await?;
    let (old, new) = (before.as_ref().map(shown), shown(&after));
    let differences = differences(before.map_or(Some(Vec::new()), |before| before.bytes), after.bytes).await;
    Ok(Json(Comparison { old, new, differences }))
}

/// Read back all stored content, and mend what is damaged from another holder or a replica.
#[utoipa::path(post, path = "/shares/{share}/verify", tag = "files",
    responses((status = 200, body = Verified)), security(("bearer" = ["owner"])))]
async fn verify(access: InShare<OWNER>) -> Reply<Verified> {
    let _turn = access.portal.limits.take_turn(crate::http::Work::Preview, &access.person)?;
    Ok(Json(access.hosted.engine.verify().await?))
}

/// The conflicts that wait for a person.
#[utoipa::path(get, path = "/shares/{share}/conflicts", tag = "conflicts", params(Paging),
    responses((status = 200, body = Page<ConflictInfo>)), security(("bearer" = ["viewer"])))]
async fn list_conflicts(access: InShare<VIEWER>, Asked(paging): Asked<Paging>) -> Reply<Page<ConflictInfo>> {
    paging.cut(super::shares::get_status(access).await?.0.conflicts.into_iter().filter(ConflictInfo::needs_person))
}

#[derive(Serialize, ToSchema)]
pub struct ConflictSide {
    /// What to send as `keep` to choose this side.
    pub keep: String,
    pub version: Shown,
    /// From the first side to this one. The first side has those to the second.
    pub differences: Option<Differences>,
}

/// The sides of one conflict, named by the `path` and `version` that the list gives.
#[utoipa::path(get, path = "/shares/{share}/conflict", tag = "conflicts", params(PathQuery),
    responses((status = 200, body = Vec<ConflictSide>)), security(("bearer" = ["viewer"])))]
pub async fn get_conflict(access: InShare<VIEWER>, Asked(query): Asked<PathQuery>) -> Reply<Vec<ConflictSide>> {
    let version = query.version.ok_or_else(|| Refusal::invalid("the conflict's version is needed"))?;
    let (path, _turn) = (parse_path(&query.path)?, access.portal.readings.acquire().await);
    let (choices, mut sides) = (access.hosted.engine.choices(&path, &version).await?, Vec::new());
    let bytes = |index: usize| choices.get(index).and_then(|choice| choice.version.bytes.clone());
    for (index, choice) in choices.iter().enumerate() {
        let differences = differences(bytes(0), bytes(index.max(1))).await;
        sides.push(ConflictSide { keep: choice.keep.to_string(), version: shown(&choice.version), differences });
    }
    Ok(Json(sides))
}

#[derive(Deserialize, ToSchema)]
struct Settling {
    /// The file, or its conflict copy.
    path: String,
    /// `current`, `other`, `both`, or an author's name.
    keep: String,
    /// A conflict's `version`, to settle that one and no other of the file.
    version: Option<String>,
}

/// Settle a file's conflict. What is not kept stays in history.
#[utoipa::path(post, path = "/shares/{share}/resolve", tag = "conflicts", request_body = Settling,
    responses((status = 200, body = Done)), security(("bearer" = ["editor"])))]
async fn resolve(access: InShare<EDITOR>, Sent(request): Sent<Settling>) -> Answer<Json<Done>> {
    let path = parse_path(&request.path)?;
    access
        .hosted
        .engine
        .resolve(&path, request.version.as_deref(), &Keep::from(request.keep.as_str()), &access.actor())
        .await?;
    access.note("settled a conflict", &format!("/{path}, keeping {}", request.keep)).await?;
    done(format!("{path}: settled"))
}
