//! The styles of call: arguments in the body, or in a header beside the bytes.

use std::fmt::Write;

use bytes::Bytes;
use protocol::Fault;
use reqwest::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Dropbox;
use super::content_hash::ContentHash;
use super::entry::Entry;
use super::refusal::Refusal;
use crate::cloud::kit::Request;

/// The outer error is one that any call can meet, and the inner one is the route's own.
pub type Answer<T> = Result<Result<T, Refusal>, Fault>;

#[derive(Deserialize)]
pub struct WithMetadata {
    pub metadata: Entry,
}

pub fn request(host: &str, route: &str) -> Request {
    Request::new(Method::POST, format!("https://{host}.dropboxapi.com/2/{route}"))
}

/// JSON that a header can carry.
fn ascii_json(value: &Value) -> String {
    value.to_string().encode_utf16().fold(String::new(), |mut text, unit| {
        match u8::try_from(unit) {
            Ok(byte @ ..0x7F) => text.push(byte.into()),
            _ => _ = write!(text, "\\u{unit:04x}"),
        }
        text
    })
}

impl Dropbox {
    async fn in_space(&self, request: Request) -> Result<Request, Fault> {
        Ok(match self.team_namespace().await? {
            Some(root) => request.header("dropbox-api-path-root", ascii_json(&json!({".tag": "root", "root": root}))),
            None => request,
        })
    }

    pub(super) async fn rpc_request(&self, route: &str, arguments: &Value) -> Result<Request, Fault> {
        self.in_space(request("api", route).json(arguments)).await
    }

    pub(super) async fn content_request(&self, route: &str, arguments: &Value) -> Result<Request, Fault> {
        self.in_space(request("content", route).header("dropbox-api-arg", ascii_json(arguments))).await
    }

    /// Dropbox refuses the bytes unless they arrive as they were sent.
    pub(super) async fn upload_request(
        &self,
        route: &str,
        mut arguments: Value,
        bytes: Bytes,
    ) -> Result<Request, Fault> {
        arguments["content_hash"] = ContentHash::of(&bytes).into();
        Ok(self.content_request(route, &arguments).await?.file_bytes("application/octet-stream", bytes))
    }

    pub(super) async fn send<T: DeserializeOwned>(&self, request: &Request) -> Answer<T> {
        let reply = self.place.account.send(request).await?;
        if reply.is_success() { reply.json().map(Ok) } else { Refusal::of(&reply).map(Err) }
    }

    pub(super) async fn send_write<T: DeserializeOwned>(&self, request: &Request) -> Answer<T> {
        let _turn = self.one_write.lock().await;
        self.send(request).await
    }

    /// A call that does no harm when it is sent twice.
    pub(super) async fn ask<T: DeserializeOwned>(&self, route: &str, arguments: &Value) -> Answer<T> {
        self.send(&self.rpc_request(route, arguments).await?.repeatable()).await
    }

    pub(super) async fn change<T: DeserializeOwned>(&self, route: &str, arguments: &Value) -> Answer<T> {
        self.send_write(&self.rpc_request(route, arguments).await?).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_carries_any_name_as_ascii() {
        assert_eq!(ascii_json(&json!("é\u{7f}\n🎈~")), r#""\u00e9\u007f\n\ud83c\udf88~""#);
    }
}
