//! The account as a whole, and its channels.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use protocol::{Fault, Timestamp};
use reqwest::Method;
use serde_json::{Value, json};

use super::api::{V3, parse, refusal};
use super::root::SHARED_DRIVE_OPTION;
use crate::cloud::kit::{Account, Desk, Holder, Notice, NoticeCall, Quota, Request, Subscription, number, text};

/// An hour short of Drive's limit, in case our clock is ahead.
const CHANNEL_LIFE: Duration = Duration::from_hours(7 * 24 - 1);

pub(super) struct DriveDesk;

async fn ask(account: &Account, request: Request) -> Result<Value, Fault> {
    parse(&account.send(&request).await?)
}

fn feed_request(account: &Account, method: Method, route: &str) -> Request {
    let request = Request::new(method, format!("{V3}/changes/{route}")).query("supportsAllDrives", true);
    let shared_drive = account.option(SHARED_DRIVE_OPTION).filter(|id| !id.is_empty());
    shared_drive.into_iter().fold(request, |request, id| request.query("driveId", id))
}

#[async_trait]
impl Desk for DriveDesk {
    /// Of Google's ids for a user, `sub` is the one that is promised never to change or be given to another.
    async fn holder(&self, account: &Account) -> Result<Holder, Fault> {
        let user = ask(account, Request::new(Method::GET, "https://openidconnect.googleapis.com/v1/userinfo")).await?;
        Ok(Holder {
            id: text(&user["sub"]).unwrap_or_default(),
            name: text(&user["name"]).unwrap_or_default(),
            email: text(&user["email"]),
        })
    }

    async fn quota(&self, account: &Account) -> Result<Option<Quota>, Fault> {
        let about =
            ask(account, Request::new(Method::GET, format!("{V3}/about")).query("fields", "storageQuota")).await?;
        let quota = &about["storageQuota"];
        Ok(number(&quota["usage"]).map(|used| Quota { used, total: number(&quota["limit"]) }))
    }

    async fn revoke(&self, account: &Account) -> Result<bool, Fault> {
        let Some(token) = account.longest_lived_token().await else { return Ok(false) };
        let form = form_urlencoded::Serializer::new(String::new()).append_pair("token", &token).finish();
        let request = Request::new(Method::POST, "https://oauth2.googleapis.com/revoke").without_token().repeatable();
        Ok(account.send(&request.body("application/x-www-form-urlencoded", form)).await?.is_success())
    }

    async fn subscribe(&self, account: &Account, address: &str, secret: &str) -> Result<Option<Subscription>, Fault> {
        let lacks = |field| Fault::other(format!("Google Drive's answer lacks its {field}"));
        let start = ask(account, feed_request(account, Method::GET, "startPageToken")).await?;
        let cursor = text(&start["startPageToken"]).ok_or_else(|| lacks("startPageToken"))?;
        let (id, asked) = (crate::random_token()?, Timestamp::from(SystemTime::now()) + CHANNEL_LIFE);
        let expiration = asked.civil().as_millisecond().to_string();
        let channel =
            json!({"id": id, "type": "web_hook", "address": address, "token": secret, "expiration": expiration});
        let request = feed_request(account, Method::POST, "watch").query("pageToken", cursor);
        let made = ask(account, request.query("includeItemsFromAllDrives", true).json(&channel)).await?;
        let resource = text(&made["resourceId"]).ok_or_else(|| lacks("resourceId"))?;
        let granted = number(&made["expiration"]).and_then(|millis| millis.checked_mul(1_000_000)?.try_into().ok());
        Ok(Some(Subscription { id, resource, expires: granted.map_or(asked, Timestamp) }))
    }

    async fn unsubscribe(&self, account: &Account, subscription: &Subscription) -> Result<(), Fault> {
        let channel = json!({"id": subscription.id, "resourceId": subscription.resource});
        let request = Request::new(Method::POST, format!("{V3}/channels/stop")).json(&channel).repeatable();
        let reply = account.send(&request).await?;
        if reply.is_success() || reply.status == 404 { Ok(()) } else { Err(refusal(&reply)) }
    }

    fn read_notice(&self, _app_secret: &str, call: &NoticeCall<'_>) -> Option<Notice> {
        (call.header)("x-goog-channel-token").filter(|_| call.is_post).map(|token| Notice::Secrets(vec![token]))
    }
}
