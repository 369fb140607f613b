//! What happens to every request, before and after its handler.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{ConnectInfo, MatchedPath, Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::{Visit, Work, is_loopback_host};
use crate::api;
use crate::portal::Portal;
use crate::refusal::{Answer, Refusal};

const BODY_BYTES_MAX: usize = 256 << 10;
const BODY_PATIENCE: Duration = Duration::from_secs(30);
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
/// A handler may set a stricter one, or allow caching.
const HEADERS: [(&str, &str); 7] = [
    ("content-security-policy", POLICY),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
    // Invitations have their secrets in their addresses.
    ("referrer-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

fn text<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    request.headers().get_all(name).iter().next_back()?.to_str().ok()
}

/// With no public address, any name on loopback will do, so that a tunnel works. Another name is a page of some other
/// site whose name has been pointed at us.
fn origin(portal: &Portal, request: &Request) -> Answer<String> {
    let address = &portal.address;
    let host = request.uri().authority().cloned().or_else(|| text(request, "host")?.parse::<Authority>().ok());
    match host.filter(|_| !address.is_public) {
        None => Ok(address.origin.clone()),
        Some(host) if address.takes_any_host || is_loopback_host(host.host()) => {
            Ok(format!("{}://{host}", address.origin.split_once(':').unwrap_or_default().0))
        }
        Some(_) => {
            let message = "this server answers only to localhost; start it with --public-url to give it a name";
            Err(Refusal::new(StatusCode::MISDIRECTED_REQUEST, message))
        }
    }
}

async fn read_whole(body: Body) -> Answer<Body> {
    match tokio::time::timeout(BODY_PATIENCE, axum::body::to_bytes(body, BODY_BYTES_MAX)).await {
        Ok(Ok(body)) => Ok(body.into()),
        Ok(Err(_)) => {
            let message = format!("a request may hold at most {} KiB", BODY_BYTES_MAX >> 10);
            Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, message))
        }
        Err(_) => Err(Refusal::new(StatusCode::REQUEST_TIMEOUT, "the request took too long to arrive")),
    }
}

async fn admit(portal: Arc<Portal>, request: Request, next: Next) -> Answer<Response> {
    let origin = origin(&portal, &request)?;
    let is_cross_site = text(&request, "sec-fetch-site").is_some_and(|site| site != "same-origin")
        || text(&request, "origin").is_some_and(|from| from != origin);
    if is_cross_site && !request.method().is_safe() {
        return Err(Refusal::forbidden(format!("changes can be made only from the pages at {origin}")));
    }
    let forwarded = text(&request, "x-forwarded-for").filter(|_| portal.address.is_behind_proxy);
    let peer = request.extensions().get::<ConnectInfo<SocketAddr>>().map(|peer| peer.ip());
    let client = forwarded.and_then(|list| list.rsplit(',').next()?.trim().parse().ok()).or(peer);
    let route = request.extensions().get::<MatchedPath>().and_then(|route| route.as_str().strip_prefix(api::PREFIX));
    let is_streamed = route.is_some_and(|route| api::STREAMED.contains(&(request.method().as_str(), route)));
    let (mut head, body) = request.into_parts();
    let body = if is_streamed { body } else { read_whole(body).await? };
    let visit = Visit::new(portal.clone(), origin, client.unwrap_or([0, 0, 0, 0].into()), &head.headers);
    let who = visit.caller().map_or_else(|| visit.client.to_string(), |caller| caller.person);
    let turn = (head.uri.path() != "/healthz").then(|| portal.limits.take_turn(Work::Request, &who)).transpose()?;
    head.extensions.insert(visit);
    // As a task, since a client that hangs up must not leave a change or a commit halfway.
    let handling = tokio::spawn(async move {
        let _turn = turn;
        next.run(Request::from_parts(head, body)).await
    });
    handling.await.map_err(|_| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "an internal error has been logged"))
}

pub async fn pass(State(portal): State<Arc<Portal>>, request: Request, next: Next) -> Response {
    // The route's pattern is logged, and never the address, which may hold a secret or a file's name.
    let (method, route) = (request.method().clone(), request.extensions().get::<MatchedPath>().cloned());
    let mut response = admit(portal.clone(), request, next).await.into_response();
    let status = response.status().as_u16();
    tracing::debug!(%method, route = route.as_ref().map(MatchedPath::as_str), status, "request");
    portal.observer.metrics.requests.with_label_values(&[format!("{}xx", status / 100)]).inc();
    let headers = response.headers_mut();
    for (name, value) in HEADERS {
        headers.entry(name).or_insert(HeaderValue::from_static(value));
    }
    if portal.address.is_public && portal.address.origin.starts_with("https:") {
        headers.insert(header::STRICT_TRANSPORT_SECURITY, HeaderValue::from_static("max-age=31536000"));
    }
    response
}
