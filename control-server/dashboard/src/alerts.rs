//! Our own webhook: a signed call for each conflict and each pause, in the Standard Webhooks form.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use cloud_adapters::public_net;
use parking_lot::Mutex;
use protocol::ShareId;
use reqwest::Url;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::portal::Portal;
use crate::refusal::{Answer, Refusal};
use crate::secrets::{Id, new_id, random};
use crate::teams::Webhook;

const SECRET_PREFIX: &str = "whsec_";
const URL_BYTES_MAX: usize = 2000;
const CALL_PATIENCE: Duration = Duration::from_secs(10);
const WAITS_S: [u64; 5] = [0, 1, 5, 25, 125];
/// For each receiver, so that a dead one holds up no other.
const WAITING_MAX: usize = 1000;

pub struct Alert {
    pub share: ShareId,
    /// `conflict` or `pause`.
    pub kind: &'static str,
    pub details: Value,
}

/// A team, or `None` for the whole server.
type Owner = Option<Id>;

#[derive(Default)]
pub struct Deliveries {
    queues: Mutex<BTreeMap<Owner, mpsc::Sender<String>>>,
    last: Mutex<BTreeMap<Owner, String>>,
}

impl Deliveries {
    pub fn last_outcome(&self, owner: &Owner) -> Option<String> {
        self.last.lock().get(owner).cloned()
    }
}

fn signature(key: &[u8], id: &str, seconds: i64, body: &str) -> String {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), format!("{id}.{seconds}.{body}").as_bytes());
    format!("v1,{}", BASE64_STANDARD.encode(tag))
}

fn seal_owner(owner: &Owner) -> String {
    format!("webhook {}", owner.as_deref().unwrap_or_default())
}

impl Portal {
    pub(crate) fn webhook(&self, owner: &Owner) -> Option<Webhook> {
        let directory = self.registry.read();
        match owner {
            Some(team) => directory.teams.get(team)?.webhook.clone(),
            None => directory.setup().webhook,
        }
    }

    /// The server's own is the administrator's, and may go anywhere.
    fn webhook_client(&self, owner: &Owner, url: &str) -> Answer<(reqwest::Client, Url)> {
        let parsed = Url::parse(url).ok().filter(|parsed| url.len() <= URL_BYTES_MAX && parsed.has_host());
        let url = parsed.ok_or_else(|| Refusal::invalid("the webhook's address has to start with https://"))?;
        let may_be_private = owner.is_none() || self.may_be_private(&url);
        let client = public_net::client(&url, may_be_private).map_err(Refusal::invalid)?;
        match url.scheme() == "https" || (url.scheme() == "http" && may_be_private) {
            true => Ok((client, url)),
            false => Err(Refusal::invalid("the webhook's address has to start with https://")),
        }
    }

    /// With no address there is no webhook. Returns the new secret.
    pub(crate) async fn set_webhook(&self, actor: &str, owner: &Owner, url: Option<&str>) -> Answer<String> {
        let url = url.map(|url| self.webhook_client(owner, url.trim()).map(|(_, url)| url)).transpose()?;
        // Many receivers keep their own secret in the path.
        let host = url.as_ref().and_then(Url::host_str).unwrap_or_default().to_owned();
        let key = random::<24>();
        let webhook = url.map(|url| Webhook { url: url.into(), secret: self.vault.seal(&seal_owner(owner), &key) });
        let stored = self.registry.change(|directory| {
            let action = if webhook.is_some() { "set the webhook" } else { "removed the webhook" };
            match owner {
                Some(team) => directory.teams.get_mut(team).ok_or_else(|| Refusal::no_such("team"))?.webhook = webhook,
                None => directory.change_setup(|setup| setup.webhook = webhook),
            }
            directory.note(actor, owner.as_deref(), action, &host);
            Ok(())
        });
        stored.await?;
        self.deliveries.last.lock().remove(owner);
        Ok(format!("{SECRET_PREFIX}{}", BASE64_STANDARD.encode(key)))
    }

    async fn call_webhook(&self, owner: &Owner, id: &str, body: &str) -> Result<(), String> {
        let Some(webhook) = self.webhook(owner) else { return Ok(()) };
        let (client, url) = self.webhook_client(owner, &webhook.url).map_err(|refusal| refusal.message)?;
        let key = self.vault.open(&seal_owner(owner), &webhook.secret).ok_or("its secret cannot be read")?;
        let (seconds, _) = crate::now().parts();
        let request = client.post(url).timeout(CALL_PATIENCE).header("content-type", "application/json");
        let request = request.header("webhook-id", id).header("webhook-timestamp", seconds);
        match request.header("webhook-signature", signature(&key, id, seconds, body)).body(body.to_owned()).send().await
        {
            Ok(response) if response.status().is_success() => Ok(()),
            Ok(response) => Err(format!("it answered {}", response.status())),
            Err(error) => Err(protocol::root_cause(&error.without_url())),
        }
    }

    async fn deliver_in_turn(self: Arc<Self>, owner: Owner, mut bodies: mpsc::Receiver<String>) {
        while let Some(body) = bodies.recv().await {
            let (id, mut outcome) = (new_id(), Ok(()));
            for wait in WAITS_S {
                tokio::time::sleep(Duration::from_secs(wait)).await;
                outcome = self.call_webhook(&owner, &id, &body).await;
                let told = outcome.clone().map_or_else(|cause| format!("failed: {cause}"), |()| "delivered".into());
                self.deliveries.last.lock().insert(owner.clone(), told);
                if outcome.is_ok() {
                    break;
                }
            }
            self.count_alert(if outcome.is_ok() { "delivered" } else { "failed" });
        }
    }

    fn count_alert(&self, outcome: &str) {
        self.observer.metrics.alerts.with_label_values(&[outcome]).inc();
    }

    pub(crate) async fn send_alerts(self: &Arc<Self>) {
        let mut alerts = self.observer.alerts.lock().await;
        while let Some(Alert { share, kind, details }) = alerts.recv().await {
            let share = share.to_string();
            let known = self.registry.read().shares.get(&share).map(|share| (share.team.clone(), share.name.clone()));
            let (team, name) = match known {
                Some((team, name)) => (Some(team), name),
                None => (None, self.hosted(&share).await.map(|hosted| hosted.name).unwrap_or_default()),
            };
            let page = format!(
                "{}/shares/{share}/{}",
                self.address.origin,
                if kind == "pause" { "problems" } else { "conflicts" }
            );
            let share = json!({ "id": share, "name": name, "team": team });
            let body = json!({ "type": kind, "timestamp": crate::now().to_string(), "share": share, "page": page, "data": details });
            for owner in team.map(Some).into_iter().chain([None]).filter(|owner| self.webhook(owner).is_some()) {
                let mut queues = self.deliveries.queues.lock();
                let queue = queues.entry(owner.clone()).or_insert_with(|| {
                    let (queue, bodies) = mpsc::channel(WAITING_MAX);
                    tokio::spawn(self.clone().deliver_in_turn(owner, bodies));
                    queue
                });
                if queue.try_send(body.to_string()).is_err() {
                    self.count_alert("dropped");
                }
            }
        }
    }
}
