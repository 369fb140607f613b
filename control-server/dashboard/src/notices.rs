//! The clouds' webhooks. A notice only makes us look, so even a forged one could change no file.
//!
//! An account is polled until a verified notice for it has arrived, and again once its subscription has run out.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{Path, RawQuery, State};
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use cloud_adapters::cloud::{Account, Notice, NoticeCall, profile_named};
use futures::StreamExt;
use parking_lot::Mutex;
use protocol::{IGNORE_FILE, RelPath};

use crate::accounts::CALLS_AT_ONCE;
use crate::portal::Portal;
use crate::refusal::{Answer, Refusal};
use crate::secrets::{Id, digest, new_id};

const RENEWAL_MARGIN: Duration = Duration::from_mins(20);

/// The accounts whose notices are known to reach us.
#[derive(Default)]
pub struct Heard(Mutex<BTreeSet<Id>>);

impl Heard {
    pub fn has(&self, account: &str) -> bool {
        self.0.lock().contains(account)
    }

    pub fn forget(&self, account: &str) {
        self.0.lock().remove(account);
    }
}

impl Portal {
    /// What a cloud repeats in each notice for this account.
    fn notice_secret(&self, account: &str) -> String {
        format!("{account}.{}", self.vault.tag(&["notice", account]))
    }

    async fn renew_subscription(&self, id: Id, account: Arc<Account>) -> Answer<()> {
        let Some(record) = self.registry.read().accounts.get(&id).cloned() else { return Ok(()) };
        let (address, now) = (format!("{}/hooks/{}", self.address.origin, record.cloud), crate::now());
        if let Some((old, old_address)) = &record.subscription {
            if *old_address == address && old.expires > now + RENEWAL_MARGIN {
                return Ok(());
            }
            if *old_address != address || old.expires <= now + RENEWAL_MARGIN / 4 {
                self.heard.forget(&id);
            }
        }
        let secret = self.notice_secret(&id);
        let Some(new) = account.subscribe(&format!("{address}?n={}", new_id()), &secret).await? else { return Ok(()) };
        let stored = self.registry.change(|directory| {
            directory
                .accounts
                .get_mut(&id)
                .into_iter()
                .for_each(|one| one.subscription = Some((new.clone(), address.clone())));
            Ok(())
        });
        stored.await?;
        match &record.subscription {
            Some((old, _)) => Ok(account.unsubscribe(old).await?),
            None => Ok(()),
        }
    }

    pub(crate) async fn tend_subscriptions(&self) {
        if !self.address.is_public {
            return;
        }
        let renew = |(id, account): (Id, Arc<Account>)| async move {
            if let Err(refusal) = self.renew_subscription(id.clone(), account).await {
                tracing::info!(account = id, "no webhook, so it is polled: {}", refusal.message);
            }
        };
        futures::stream::iter(self.clouds_in_use()).for_each_concurrent(CALLS_AT_ONCE, renew).await;
        for hosted in self.host.shares().await {
            let notified: BTreeSet<Id> = {
                let directory = self.registry.read();
                let seats = directory.shares.get(&hosted.id.to_string()).into_iter().flat_map(|share| &share.seats);
                seats.filter(|seat| self.heard.has(&seat.account)).map(|seat| seat.replica.clone()).collect()
            };
            // A share that is starting again stirs the upkeep itself.
            let _ = hosted.engine.set_notified(|replica| notified.contains(&replica.to_string())).await;
        }
    }

    async fn look_at(self: Arc<Self>, accounts: Vec<Id>) {
        // Any listing reads the change feed, and the ignore file is looked at in every one.
        let smallest = [RelPath::new(IGNORE_FILE).unwrap_or_default()];
        for account in accounts {
            if self.heard.0.lock().insert(account.clone()) {
                self.stirred.notify_one();
            }
            for (engine, name) in self.replicas_of(&account).await {
                // A share that is starting again lists everything anyway.
                let _ = engine.notify(Some(&name), &smallest).await;
            }
        }
    }
}

pub async fn receive(
    State(portal): State<Arc<Portal>>,
    Path(cloud): Path<String>,
    (method, RawQuery(query), headers): (Method, RawQuery, HeaderMap),
    body: Bytes,
) -> Answer<Response> {
    let found = profile_named(&cloud).zip(portal.app(&cloud).ok()).filter(|_| portal.address.is_public);
    let (profile, app) = found.ok_or_else(|| Refusal::no_such("webhook"))?;
    let notice = {
        let header = |name: &str| Some(headers.get(name)?.to_str().ok()?.to_owned());
        let (is_post, query) = (method == Method::POST, query.as_deref().unwrap_or_default());
        profile
            .read_notice(&portal.app_secret(&cloud, &app), &NoticeCall { is_post, query, header: &header, body: &body })
    };
    let accounts: Option<Vec<Id>> = match notice {
        Notice::Challenge(text) => return Ok(text.into_response()),
        Notice::Holders(holders) => {
            let directory = portal.registry.read();
            let named =
                directory.accounts.iter().filter(|(_, one)| one.cloud == cloud && holders.contains(&one.holder));
            Some(named.map(|(id, _)| id.clone()).collect())
        }
        Notice::Secrets(secrets) => {
            // Digests are compared, so the time taken tells nothing about the secret.
            let account_of = |secret: &String| {
                let (account, _) = secret.split_once('.')?;
                (digest(secret) == digest(&portal.notice_secret(account))).then(|| account.to_owned())
            };
            let verified: BTreeSet<Id> = secrets.iter().filter_map(account_of).collect();
            (!verified.is_empty()).then(|| verified.into_iter().collect())
        }
        Notice::Refused => None,
    };
    let outcome = if accounts.is_some() { "verified" } else { "refused" };
    portal.observer.metrics.notices.with_label_values(&[profile.kind, outcome]).inc();
    // The clouds want their answer at once.
    tokio::spawn(portal.look_at(accounts.ok_or_else(|| Refusal::forbidden("the notice could not be verified"))?));
    Ok(StatusCode::OK.into_response())
}
