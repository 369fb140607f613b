//! For load balancers and Prometheus.

use axum::http::header;
use axum::response::IntoResponse;
use control_server::ProxyState;

use super::Visit;
use crate::refusal::{Answer, Refusal};

pub async fn is_alive() -> &'static str {
    "ok\n"
}

/// The shares have been loaded before anything is served, so only proxies can be lacking.
pub async fn is_ready(visit: Visit) -> Answer<&'static str> {
    let can_work = visit.portal.host.fleet().proxies.iter().any(|proxy| proxy.state == ProxyState::Active);
    if can_work { Ok("ready\n") } else { Err(Refusal::unavailable("no proxy is connected")) }
}

/// Open only while the server is on loopback alone.
pub async fn metrics(visit: Visit) -> Answer<impl IntoResponse> {
    let (portal, mut shares) = (&visit.portal, Vec::new());
    if portal.address.is_public || portal.address.takes_any_host {
        visit.signed_in()?.as_administrator()?;
    }
    for hosted in portal.host.shares().await {
        let status = hosted.engine.status().await.ok();
        shares.extend(status.map(|status| (hosted, status)));
    }
    let text = portal.observer.metrics.render(&shares, &portal.host.fleet());
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}
