//! Webhooks. A drive can have one, since Graph refuses a second subscription to the same resource.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::address::Route;
use super::refusal::Refusal;
use super::render::time;
use super::{Answer, OneDrive, Visit};
use crate::emulators::webhooks::Target;
use crate::emulators::wire::{Request, Response};

const LIFE_MAX: SignedDuration = SignedDuration::from_mins(42_300);
const CLIENT_STATE_CHARS_MAX: usize = 128;
const DUPLICATE: Refusal = Refusal::new(409, "ObjectIdentifierInUse", "The resource has a subscription already");

#[derive(Clone)]
pub struct Subscription {
    id: String,
    resource: String,
    target: Target,
    client_state: Option<String>,
    expires: Timestamp,
}

impl Subscription {
    /// A listing never shows the client's state.
    fn render(&self) -> Value {
        json!({
            "id": self.id, "resource": self.resource, "changeType": "updated", "clientState": null,
            "notificationUrl": self.target.address, "expirationDateTime": time(self.expires),
        })
    }
}

fn expiry(body: &Value) -> Result<Timestamp, Refusal> {
    let (asked, now) = (body["expirationDateTime"].as_str().and_then(|time| time.parse().ok()), Timestamp::now());
    let is_allowed = |asked: &Timestamp| *asked > now && asked.duration_since(now) <= LIFE_MAX;
    asked.filter(is_allowed).ok_or(Refusal::invalid("expirationDateTime must be within the next 42,300 minutes"))
}

impl Visit<'_> {
    fn subscription_asked_for(&self) -> Result<Subscription, Refusal> {
        let body = self.body()?;
        let resource = body["resource"].as_str().unwrap_or_default();
        match Route::of(&format!("/v1.0/{}", resource.trim_start_matches('/'))) {
            Route::Item(item) if item.start == "root" && item.path.is_empty() && item.action.is_empty() => {
                self.check_drive(item.drive.as_deref())?;
            }
            _ => return Err(Refusal::invalid("The resource must be the root of a drive")),
        }
        let client_state = body["clientState"].as_str().map(String::from);
        let is_too_long = client_state.as_ref().is_some_and(|state| state.chars().count() > CLIENT_STATE_CHARS_MAX);
        if body["changeType"] != "updated" || is_too_long {
            return Err(Refusal::invalid("changeType must be updated, and clientState at most 128 characters"));
        }
        let target = Target::parse(body["notificationUrl"].as_str().unwrap_or_default())
            .map_err(|_| Refusal::invalid("The emulator calls only http:// addresses on loopback"))?;
        let id = format!("{:032x}", fastrand::u128(..));
        Ok(Subscription { id, resource: resource.into(), target, client_state, expires: expiry(&body)? })
    }
}

impl OneDrive {
    fn live_subscription(&self) -> parking_lot::MutexGuard<'_, Option<Subscription>> {
        let mut held = self.subscription.lock();
        held.take_if(|subscription| subscription.expires <= Timestamp::now());
        held
    }

    async fn subscribe(&self, request: &Request) -> Answer {
        let asked = self.visit(request, |visit| visit.subscription_asked_for())?;
        // The spaces and the colon catch a client that does not decode it.
        let token = format!("Validation: is anyone there? {}", asked.id);
        let answer = asked.target.call("POST").query("validationToken", &token).send().await;
        if !answer.is_some_and(|answer| answer.status == 200 && answer.is_plain_text && answer.body == token) {
            return Err(Refusal::new(400, "ValidationError", "The address did not echo the token as plain text"));
        }
        match &mut *self.live_subscription() {
            Some(_) => Err(DUPLICATE),
            free => Ok(Response::json(201, &free.insert(asked).render())),
        }
    }

    pub(super) async fn serve_subscriptions(&self, id: Option<&str>, request: &Request) -> Answer {
        if request.method == "POST" && id.is_none() {
            return self.subscribe(request).await;
        }
        let body = self.visit(request, |visit| visit.body())?;
        let mut held = self.live_subscription();
        let Some(id) = id else {
            return Ok(Response::json(200, &json!({"value": Vec::from_iter(held.iter().map(Subscription::render))})));
        };
        let subscription = held.as_mut().filter(|subscription| subscription.id == id).ok_or(Refusal::NOT_FOUND)?;
        match request.method.as_str() {
            "GET" => {}
            "PATCH" => subscription.expires = expiry(&body)?,
            "DELETE" => {
                *held = None;
                return Ok(Response::empty(204));
            }
            _ => return Err(Refusal::invalid("A subscription has no such action")),
        }
        Ok(Response::json(200, &subscription.render()))
    }

    pub(super) fn notify(&self) {
        let Some(Subscription { id, resource, target, client_state, expires }) = self.live_subscription().clone()
        else {
            return;
        };
        let news = json!({
            "subscriptionId": id, "resource": resource, "clientState": client_state, "changeType": "updated",
            "expirationDateTime": time(expires),
        });
        self.setting.webhooks.post(target.call("POST").json(json!({"value": [news]}).to_string()));
    }
}
