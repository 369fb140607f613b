//! Drive's errors.

use serde_json::json;

use crate::emulators::wire::Response;

pub(super) type Answer = Result<Response, Refusal>;

pub(super) struct Refusal {
    status: u16,
    reason: &'static str,
    message: String,
    /// The kind and name of the part of the request at fault.
    location: Option<(&'static str, String)>,
}

impl Refusal {
    pub fn new(status: u16, reason: &'static str, message: impl Into<String>) -> Self {
        Self { status, reason, message: message.into(), location: None }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(400, "badRequest", message)
    }

    pub fn invalid(parameter: &str) -> Self {
        Self::new(400, "invalid", "Invalid Value").at_parameter(parameter)
    }

    pub fn required(parameter: &str) -> Self {
        Self::new(400, "required", format!("Required parameter: {parameter}")).at_parameter(parameter)
    }

    pub fn not_found(what: &str, id: &str) -> Self {
        Self::new(404, "notFound", format!("{what} not found: {id}."))
    }

    pub fn no_route() -> Self {
        Self::new(404, "notFound", "Not Found")
    }

    pub fn not_permitted() -> Self {
        Self::new(403, "insufficientFilePermissions", "The user may not do this to the file.")
    }

    pub fn at_header(self, name: &str) -> Self {
        Self { location: Some(("header", name.into())), ..self }
    }

    pub fn at_parameter(self, name: &str) -> Self {
        Self { location: Some(("parameter", name.into())), ..self }
    }

    pub fn into_response(self) -> Response {
        let domain = if self.reason.ends_with("ateLimitExceeded") { "usageLimits" } else { "global" };
        let mut detail = json!({"domain": domain, "reason": self.reason, "message": self.message});
        if let Some((kind, name)) = self.location {
            detail["locationType"] = kind.into();
            detail["location"] = name.into();
        }
        let error = json!({"code": self.status, "message": self.message, "errors": [detail]});
        Response::json(self.status, &json!({"error": error}))
    }
}
