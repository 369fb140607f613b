//! Graph's error answers.

use serde_json::json;

use crate::emulators::Switches;
use crate::emulators::wire::Response;

#[derive(Clone, Copy)]
pub struct Refusal {
    pub status: u16,
    pub code: &'static str,
    pub message: &'static str,
    inner_code: Option<&'static str>,
}

impl Refusal {
    pub const NOT_FOUND: Self = Self::new(404, "itemNotFound", "The item does not exist");
    pub const NAME_TAKEN: Self = Self::new(409, "nameAlreadyExists", "The folder holds an item of that name");

    pub const fn new(status: u16, code: &'static str, message: &'static str) -> Self {
        Self { status, code, message, inner_code: None }
    }

    pub const fn invalid(message: &'static str) -> Self {
        Self::new(400, "invalidRequest", message)
    }

    pub fn because(self, inner_code: &'static str) -> Self {
        Self { inner_code: Some(inner_code), ..self }
    }

    pub(super) fn response(self, switches: &Switches) -> Response {
        let mut inner = json!({"request-id": format!("{:032x}", fastrand::u128(..))});
        if let Some(code) = self.inner_code {
            inner["code"] = code.into();
        }
        let error = json!({"code": self.code, "message": self.message, switches.choice("inner_error"): inner});
        Response::json(self.status, &json!({"error": error}))
    }
}
