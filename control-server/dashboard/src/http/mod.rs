//! From a socket to a handler: listening, the checks that every request passes, and who is calling.

mod callers;
mod gate;
mod health;
mod limits;
mod listener;

use std::sync::Arc;

use axum::Router;
use axum::routing::get;
pub use callers::{Administrator, Caller, EDITOR, InShare, InTeam, OWNER, VIEWER, Visit};
pub use limits::{Limits, Work};
pub use listener::{Address, Listener, is_loopback_host};

use crate::portal::Portal;
use crate::{agents, api, live, notices, pages};

pub fn router(portal: Arc<Portal>) -> Router {
    Router::new()
        .route("/healthz", get(health::is_alive))
        .route("/readyz", get(health::is_ready))
        .route("/metrics", get(health::metrics))
        .route("/hooks/{cloud}", get(notices::receive).post(notices::receive))
        .route(protocol::link::tunnel::ROUTE, get(agents::open_tunnel))
        .route("/shares/{share}/live", get(live::open))
        .nest(api::PREFIX, api::router())
        .merge(pages::router())
        .layer(axum::middleware::from_fn_with_state(portal.clone(), gate::pass))
        .with_state(portal)
}
