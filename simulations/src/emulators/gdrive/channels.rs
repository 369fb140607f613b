//! Webhooks on the change feed. Every change in the account calls every channel, whichever drive it watches.

use jiff::Timestamp;
use serde_json::{Value, json};

use super::Exchange;
use super::refusal::{Answer, Refusal};
use super::store::Store;
use crate::emulators::webhooks::{Delivery, Target};
use crate::emulators::wire::Response;

const USUAL_LIFE_MS: i64 = 3600 * 1000;
const LIFE_MAX_MS: i64 = 7 * 24 * USUAL_LIFE_MS;
const CHANNELS_MAX: usize = 100;
const RESOURCE_URI: &str = "https://www.googleapis.com/drive/v3/changes?alt=json";

pub(super) struct Channel {
    id: String,
    resource_id: String,
    target: Target,
    token: Option<String>,
    expires_ms: i64,
    messages: u64,
}

impl Channel {
    fn message(&mut self, state: &str) -> Delivery {
        self.messages += 1;
        let expires = Timestamp::from_millisecond(self.expires_ms).unwrap_or_default();
        let call = (self.target.call("POST"))
            .header("x-goog-channel-id", &self.id)
            .header("x-goog-channel-expiration", &expires.strftime("%a, %d %b %Y %T GMT").to_string())
            .header("x-goog-resource-id", &self.resource_id)
            .header("x-goog-resource-uri", RESOURCE_URI)
            .header("x-goog-resource-state", state)
            .header("x-goog-message-number", &self.messages.to_string());
        self.token.iter().fold(call, |call, token| call.header("x-goog-channel-token", token))
    }
}

impl Store {
    fn drop_expired_channels(&mut self) {
        self.channels.retain(|channel| channel.expires_ms > Timestamp::now().as_millisecond());
    }

    pub(super) fn notify(&mut self) {
        self.drop_expired_channels();
        self.channels.iter_mut().for_each(|channel| self.setting.webhooks.post(channel.message("change")));
    }
}

impl Exchange<'_> {
    pub(super) fn watch(&mut self) -> Answer {
        self.position()?;
        let resource_id = format!("changes-{}", self.drive_asked_for()?.unwrap_or(&self.store.root));
        let (body, now_ms) = (Value::from(self.json_body()?), Timestamp::now().as_millisecond());
        let id = body["id"].as_str().filter(|id| (1..=64).contains(&id.len())).ok_or_else(|| Refusal::invalid("id"))?;
        let token = body["token"].as_str().map(String::from);
        if body["type"] != "web_hook" || token.as_ref().is_some_and(|token| token.len() > 256) {
            return Err(Refusal::bad_request("type must be web_hook, and token at most 256 characters"));
        }
        let target = Target::parse(body["address"].as_str().unwrap_or_default()).map_err(Refusal::bad_request)?;
        let asked_ms = body["expiration"].as_i64().or_else(|| body["expiration"].as_str()?.parse().ok());
        let expires_ms = asked_ms.unwrap_or(now_ms + USUAL_LIFE_MS).min(now_ms + LIFE_MAX_MS);
        self.store.drop_expired_channels();
        if expires_ms <= now_ms {
            return Err(Refusal::invalid("expiration"));
        } else if self.store.channels.iter().any(|channel| channel.id == id) {
            return Err(Refusal::new(400, "channelIdNotUnique", "The channel's id is in use."));
        } else if self.store.channels.len() >= CHANNELS_MAX {
            return Err(Refusal::new(403, "subscriptionRateLimitExceeded", "There are too many channels."));
        }
        let answer = json!({
            "kind": "api#channel", "id": id, "resourceId": resource_id, "resourceUri": RESOURCE_URI,
            "expiration": expires_ms.to_string(),
        });
        let mut channel = Channel { id: id.into(), resource_id, target, token, expires_ms, messages: 0 };
        self.store.setting.webhooks.post(channel.message("sync"));
        self.store.channels.push(channel);
        Ok(Response::json(200, &answer))
    }

    pub(super) fn stop_channel(&mut self) -> Answer {
        let body = Value::from(self.json_body()?);
        let is_it = |channel: &Channel| body["id"] == channel.id && body["resourceId"] == channel.resource_id;
        let found = self.store.channels.iter().position(is_it);
        self.store.channels.remove(found.ok_or_else(|| Refusal::not_found("Channel", &body["id"].to_string()))?);
        Ok(Response::empty(204))
    }
}
