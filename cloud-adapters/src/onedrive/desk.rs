//! The account as a whole, and its subscriptions. Microsoft lets no app revoke only its own tokens.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use protocol::{Fault, FaultKind, Timestamp};
use reqwest::{Method, Url};
use serde_json::{Value, json};

use super::failure::{describe, drive_fault};
use super::graph::{API, escape};
use super::root::drive_request;
use crate::cloud::kit::{Account, Desk, Holder, Notice, NoticeCall, Quota, Reply, Request, Subscription, text};

/// An hour short of Graph's limit, in case our clock is ahead.
const SUBSCRIPTION_LIFE: Duration = Duration::from_mins(42_300 - 60);

pub(super) struct OneDriveDesk;

fn refusal(what: &str, reply: &Reply) -> Fault {
    Fault::new(FaultKind::Refused, format!("OneDrive refuses {what} ({})", describe(reply)))
}

async fn drive(account: &Account) -> Result<Value, Fault> {
    let reply = account.send(&drive_request(account)).await?;
    if reply.is_success() { reply.json() } else { Err(drive_fault(&reply)) }
}

async fn end(account: &Account, id: &str) -> Result<(), Fault> {
    let request = Request::new(Method::DELETE, format!("{API}/subscriptions/{}", escape(id)));
    let reply = account.send(&request.repeatable()).await?;
    if reply.is_success() || reply.status == 404 { Ok(()) } else { Err(refusal("to end the subscription", &reply)) }
}

/// Those that call another server are left alone, or two servers with one app would keep ousting each other.
async fn end_earlier(account: &Account, resource: &str, address: &str) -> Result<(), Fault> {
    let origin = |address: &str| Url::parse(address).ok().map(|url| url.origin());
    let listed: Value = account.send(&Request::new(Method::GET, format!("{API}/subscriptions"))).await?.json()?;
    for earlier in listed["value"].as_array().into_iter().flatten() {
        let field = |name: &str| earlier[name].as_str().unwrap_or_default();
        let is_same = field("resource").trim_start_matches('/').eq_ignore_ascii_case(resource.trim_start_matches('/'));
        if is_same && origin(field("notificationUrl")) == origin(address) {
            end(account, field("id")).await?;
        }
    }
    Ok(())
}

#[async_trait]
impl Desk for OneDriveDesk {
    async fn holder(&self, account: &Account) -> Result<Holder, Fault> {
        let reply = account.send(&Request::new(Method::GET, format!("{API}/me"))).await?;
        let user: Value =
            if reply.is_success() { reply.json()? } else { return Err(refusal("to name the user", &reply)) };
        Ok(Holder {
            id: text(&user["id"]).unwrap_or_default(),
            name: text(&user["displayName"]).unwrap_or_default(),
            email: text(&user["mail"]).or_else(|| text(&user["userPrincipalName"])),
        })
    }

    async fn quota(&self, account: &Account) -> Result<Option<Quota>, Fault> {
        let drive = drive(account).await?;
        let (used, total) = (drive["quota"]["used"].as_u64(), drive["quota"]["total"].as_u64().filter(|all| *all > 0));
        // Some libraries give all zeros.
        Ok(used.filter(|used| *used > 0 || total.is_some()).map(|used| Quota { used, total }))
    }

    async fn subscribe(&self, account: &Account, address: &str, secret: &str) -> Result<Option<Subscription>, Fault> {
        let drive_id = text(&drive(account).await?["id"]).ok_or_else(|| Fault::other("OneDrive names no drive"))?;
        let resource = format!("/drives/{drive_id}/root");
        let asked = Timestamp::from_parts((Timestamp::from(SystemTime::now()) + SUBSCRIPTION_LIFE).parts().0, 0);
        let request = Request::new(Method::POST, format!("{API}/subscriptions")).json(&json!({
            "changeType": "updated",
            "resource": resource,
            "notificationUrl": address,
            "clientState": secret,
            "expirationDateTime": asked.civil().to_string(),
        }));
        let mut reply = account.send(&request).await?;
        if reply.status == 409 {
            end_earlier(account, &resource, address).await?;
            reply = account.send(&request).await?;
        }
        let made: Value = if reply.is_success() { reply.json()? } else { return Err(refusal("the webhook", &reply)) };
        let id = text(&made["id"]).ok_or_else(|| Fault::other("OneDrive names no subscription"))?;
        let granted = made["expirationDateTime"].as_str().and_then(|time| time.parse::<jiff::Timestamp>().ok());
        let granted = granted.and_then(|time| time.as_nanosecond().try_into().ok()).map(Timestamp);
        Ok(Some(Subscription { id, resource, expires: granted.unwrap_or(asked) }))
    }

    async fn unsubscribe(&self, account: &Account, subscription: &Subscription) -> Result<(), Fault> {
        end(account, &subscription.id).await
    }

    fn read_notice(&self, _app_secret: &str, call: &NoticeCall<'_>) -> Option<Notice> {
        if !call.is_post {
            return None;
        }
        if let Some(token) = call.parameter("validationToken") {
            return Some(Notice::Challenge(token));
        }
        let body: Value = serde_json::from_slice(call.body).ok()?;
        Some(Notice::Secrets(body["value"].as_array()?.iter().filter_map(|news| text(&news["clientState"])).collect()))
    }
}
