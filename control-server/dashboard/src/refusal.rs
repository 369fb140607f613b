//! Why a request was not carried out, in words for the person who made it.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use control_server::{CommandError, StoreError};
use protocol::Fault;
use serde::Serialize;
use utoipa::ToSchema;

pub type Answer<T> = Result<T, Refusal>;

#[derive(Clone, Debug)]
pub struct Refusal {
    pub status: StatusCode,
    pub message: String,
}

#[derive(Serialize, ToSchema)]
pub struct ErrorBody {
    /// What is wrong, and what to do about it.
    error: String,
}

impl Refusal {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn forbidden(message: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, message)
    }

    /// Also for what exists and is another team's, so that its id gives nothing away.
    pub fn no_such(thing: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, format!("there is no such {thing}, or you have no access to it"))
    }

    pub fn clash(message: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    pub fn check_room(count: usize, max: usize, things: &str) -> Answer<()> {
        if count < max { Ok(()) } else { Err(Self::clash(format!("there can be at most {max} {things}"))) }
    }
}

/// A message without its advice for the command line.
pub fn without_commands(message: &str) -> &str {
    let advice = message.rfind("`cloudweave ").and_then(|at| message[..at].rfind("; "));
    advice.map_or(message, |at| &message[..at])
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(ErrorBody { error: self.message.clone() })).into_response();
        let hint = match self.status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "5")),
            _ => None,
        };
        response.headers_mut().extend(hint.map(|(name, value)| (name, HeaderValue::from_static(value))));
        // A page shows it as a page.
        response.extensions_mut().insert(self);
        response
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        tracing::warn!("a request failed: {error}");
        Self::unavailable("the server cannot do that just now; try again in a moment")
    }
}

impl From<CommandError> for Refusal {
    fn from(error: CommandError) -> Self {
        match error {
            CommandError::Refused(why) => Self::clash(without_commands(&why)),
            CommandError::Unknown(why) => Self::new(StatusCode::NOT_FOUND, without_commands(&why)),
            CommandError::Store(error) => error.into(),
        }
    }
}

/// A cloud has refused, or does not answer.
impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        Self::new(StatusCode::FAILED_DEPENDENCY, without_commands(&fault.message))
    }
}
