//! Bodies of any size, in both directions. Each counts against its caller until its last byte.

use std::time::Duration;

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use control_server::{CommandError, Pieces};
use futures::{StreamExt, TryStreamExt};

use super::files::picture_type;
use crate::http::{Visit, Work};
use crate::refusal::Answer;

const SILENCE_MAX: Duration = Duration::from_secs(60);
/// A page may show many small pictures at once.
const SMALL_BYTES_MAX: u64 = 1 << 20;

pub fn incoming(visit: &Visit, who: &str, body: Body) -> Answer<Pieces> {
    let state = (body.into_data_stream(), visit.portal.limits.take_turn(Work::Transfer, who)?);
    let next = async |(mut body, turn): (axum::body::BodyDataStream, _)| {
        let piece = tokio::time::timeout(SILENCE_MAX, body.try_next()).await.ok().and_then(Result::ok);
        let piece =
            piece.ok_or_else(|| CommandError::Refused("it was cut off on its way, so nothing was changed".into()))?;
        Ok(piece.map(|piece| (piece.into(), (body, turn))))
    };
    Ok(futures::stream::try_unfold(state, next).boxed())
}

/// Always an attachment. The first piece is read before the answer begins, so that most failures are still told.
pub async fn outgoing(visit: &Visit, who: &str, name: &str, size: Option<u64>, mut pieces: Pieces) -> Answer<Response> {
    let is_large = size.is_none_or(|size| size > SMALL_BYTES_MAX);
    let turn = is_large.then(|| visit.portal.limits.take_turn(Work::Transfer, who)).transpose()?;
    let first = pieces.try_next().await?.unwrap_or_default();
    let name = form_urlencoded::byte_serialize(name.rsplit('/').next().unwrap_or_default().as_bytes());
    let name = name.collect::<String>().replace('+', "%20").replace('*', "%2A");
    let headers = [
        (header::CONTENT_TYPE, picture_type(&first).unwrap_or("application/octet-stream").to_owned()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename*=UTF-8''{name}")),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; sandbox".into()),
    ];
    let rest = pieces.inspect(move |_| {
        let _held = &turn;
    });
    let mut response = (headers, Body::from_stream(futures::stream::iter([Ok(first)]).chain(rest))).into_response();
    response.headers_mut().extend(size.map(|size| (header::CONTENT_LENGTH, size.into())));
    Ok(response)
}
