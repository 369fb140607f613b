//! The account as a whole, and the app's webhook.

use async_trait::async_trait;
use aws_lc_rs::{constant_time, hmac};
use protocol::Fault;
use serde_json::Value;

use super::api;
use super::refusal::Refusal;
use crate::cloud::kit::{Account, Desk, Holder, Notice, NoticeCall, Quota, Reply};

pub(super) struct DropboxDesk;

async fn call(account: &Account, route: &str) -> Result<Reply, Fault> {
    let reply = account.send(&api::request("api", route).json(&Value::Null).repeatable()).await?;
    if reply.is_success() { Ok(reply) } else { Err(Refusal::of(&reply)?.into()) }
}

#[async_trait]
impl Desk for DropboxDesk {
    async fn holder(&self, account: &Account) -> Result<Holder, Fault> {
        let user: Value = call(account, "users/get_current_account").await?.json()?;
        let text = |value: &Value| value.as_str().map(String::from);
        Ok(Holder {
            id: text(&user["account_id"]).unwrap_or_default(),
            name: text(&user["name"]["display_name"]).unwrap_or_default(),
            email: text(&user["email"]),
        })
    }

    async fn quota(&self, account: &Account) -> Result<Option<Quota>, Fault> {
        let usage: Value = call(account, "users/get_space_usage").await?.json()?;
        let allocation = &usage["allocation"];
        let limit = |name: &str| allocation[name].as_u64().filter(|bytes| *bytes > 0);
        // A team's member has a limit of their own, or else shares the team's with all that the team holds.
        let (used, total) = match limit("user_within_team_space_allocated") {
            Some(own) => (usage["used"].as_u64(), Some(own)),
            None => (allocation["used"].as_u64().or(usage["used"].as_u64()), limit("allocated")),
        };
        Ok(used.map(|used| Quota { used, total }))
    }

    async fn revoke(&self, account: &Account) -> Result<bool, Fault> {
        call(account, "auth/token/revoke").await.map(|_| true)
    }

    fn revokes_one_sign_in(&self) -> bool {
        true
    }

    fn read_notice(&self, app_secret: &str, call: &NoticeCall<'_>) -> Option<Notice> {
        if !call.is_post {
            return call.parameter("challenge").map(Notice::Challenge);
        }
        // Anyone can sign with an empty key.
        let signature = (call.header)("x-dropbox-signature").filter(|_| !app_secret.is_empty())?;
        let expected = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, app_secret.as_bytes()), call.body);
        let (expected, signature) = (crate::hex(expected.as_ref()), signature.to_ascii_lowercase());
        constant_time::verify_slices_are_equal(expected.as_bytes(), signature.as_bytes()).ok()?;
        let body: Value = serde_json::from_slice(call.body).ok()?;
        let accounts = body["list_folder"]["accounts"].as_array().into_iter().flatten();
        Some(Notice::Holders(accounts.filter_map(Value::as_str).map(Into::into).collect()))
    }
}
