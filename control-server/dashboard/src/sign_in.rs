//! Proving who one is with a cloud account, to join a team, to come back, or to connect the account.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cloud_adapters::cloud::{Account, CodeLogin, profile_named};
use parking_lot::Mutex;
use protocol::{RelPath, Timestamp};
use reqwest::Url;

use crate::accounts::{BucketKeys, S3, cloud_title};
use crate::host::Storage;
use crate::http::is_loopback_host;
use crate::portal::Portal;
use crate::refusal::{Answer, Refusal};
use crate::secrets::{Id, digest, new_id};
use crate::teams::{CloudAccount, Directory, Invitation, Person, tidied_name};

pub const CONSENT_LIFE: Duration = Duration::from_mins(15);
const PENDING_MAX: usize = 10_000;
const ACCOUNTS_MAX: usize = 20;

/// What a sign-in is for.
#[derive(Clone, Default)]
pub struct Errand {
    /// Who is signed in already, and so gains the account.
    pub person: Option<Id>,
    pub invitation: Option<Id>,
    /// The account that it has to turn out to be.
    pub reconnects: Option<Id>,
    /// A page of ours to go on to.
    pub next: Option<String>,
}

struct Waiting {
    cloud: String,
    account: Arc<Account>,
    login: CodeLogin,
    /// The digest of a cookie that only the browser which began it has.
    browser: Id,
    errand: Errand,
    expires: Timestamp,
}

/// The sign-ins that wait for a cloud's consent, by their OAuth state.
#[derive(Default)]
pub struct Pending(Mutex<BTreeMap<String, Waiting>>);

/// What the cloud has vouched for.
struct Proof {
    cloud: String,
    holder: String,
    name: String,
    label: String,
}

pub struct Arrival {
    /// `None` for someone who was signed in already.
    pub session: Option<String>,
    pub next: String,
    account: Id,
}

/// Where someone who has accepted an invitation goes first.
pub fn first_page(directory: &Directory, invitation: &Invitation) -> String {
    let only_share = || directory.shares_of(&invitation.team).next().map(|(id, _)| id);
    match invitation.share.as_ref().filter(|id| directory.shares.contains_key(*id)).or_else(only_share) {
        Some(share) => format!("/shares/{share}/connect"),
        None => format!("/teams/{}", invitation.team),
    }
}

impl Directory {
    /// The account that this is, if it is known. Refuses whoever has no business here.
    fn recognise(&self, proof: &Proof, errand: &Errand, now: Timestamp) -> Answer<Option<(Id, Id)>> {
        let of_cloud = || self.accounts.iter().filter(|(_, account)| account.cloud == proof.cloud);
        let has_new_keys = |(id, account): &(&Id, &CloudAccount)| {
            proof.cloud == S3 && account.label == proof.label && errand.reconnects.as_ref() == Some(id)
        };
        let known = of_cloud().find(|(_, account)| account.holder == proof.holder);
        let known = known.or_else(|| of_cloud().find(has_new_keys));
        let known = known.map(|(id, account)| (id.clone(), account.person.clone()));
        let (title, label) = (cloud_title(&proof.cloud), &proof.label);
        if let Some(wanted) = errand.reconnects.as_ref().filter(|id| known.as_ref().is_none_or(|known| known.0 != **id))
        {
            let wanted = self.accounts.get(wanted).map(|account| account.label.as_str()).unwrap_or_default();
            return Err(Refusal::clash(format!("you chose {label}, but the account to reconnect is {wanted}")));
        }
        match (&known, &errand.person) {
            (Some((_, owner)), Some(person)) if owner != person => {
                let message = format!("the {title} account {label} signs someone else in here. Sign out to use it");
                return Err(Refusal::clash(message));
            }
            (None, Some(person)) => {
                let own = self.accounts.values().filter(|account| account.person == *person);
                Refusal::check_room(own.count(), ACCOUNTS_MAX, "accounts for one person")?;
            }
            (None, None) if errand.invitation.is_none() => {
                return Err(Refusal::forbidden(format!(
                    "nobody has joined with the {title} account {label}. Choose the account that you joined with, or \
                     open your invitation link"
                )));
            }
            _ => {}
        }
        let person = errand.person.as_deref().or(known.as_ref().map(|(_, person)| person.as_str()));
        errand.invitation.iter().try_for_each(|id| self.open_invitation(id, person, now).map(drop))?;
        Ok(known)
    }

    fn arrive(&mut self, proof: Proof, errand: &Errand) -> Answer<Arrival> {
        let known = self.recognise(&proof, errand, self.now)?;
        let (account, person) = known.unwrap_or_else(|| (new_id(), errand.person.clone().unwrap_or_else(new_id)));
        let Proof { cloud, holder, name, label } = proof;
        if !self.people.contains_key(&person) {
            self.people.insert(person.clone(), Person { name: tidied_name(&name), is_administrator: false });
        }
        let means = format!("{} {label}", cloud_title(&cloud));
        let (secret, subscription) =
            self.accounts.get(&account).map(|old| (old.secret.clone(), old.subscription.clone())).unwrap_or_default();
        // It may have ended with the old tokens. One with another address is made anew.
        let subscription = subscription.map(|(subscription, _)| (subscription, String::new()));
        let record = CloudAccount { person: person.clone(), cloud, holder, label, secret, subscription };
        self.accounts.insert(account.clone(), record);
        let invitation = errand.invitation.as_ref().map(|id| self.accept(id, &person)).transpose()?;
        let mut next =
            invitation.map(|accepted| first_page(self, &accepted)).or(errand.next.clone()).unwrap_or("/".into());
        if next.ends_with("/connect") {
            next = format!("{next}?account={account}");
        }
        if errand.person.is_some() {
            self.note(&person, None, "connected an account", &means);
        }
        let session = errand.person.is_none().then(|| self.start_session(&person, &format!("with {means}")));
        Ok(Arrival { session, next, account })
    }
}

impl Portal {
    /// Returns the cloud's page of consent. `origin` is ours, as the browser knows it.
    pub(crate) fn ask_consent(&self, cloud: &str, origin: &str, browser: &str, errand: Errand) -> Answer<String> {
        let now = crate::now();
        if let Some(id) = &errand.invitation {
            self.registry.read().open_invitation(id, errand.person.as_deref(), now)?;
        }
        let account = self.client(cloud, &self.app(cloud)?, None)?;
        let login = account.start_web_login(&format!("{origin}/oauth/{cloud}"))?;
        // An emulator on this machine also speaks plain HTTP, and no browser knows its certificate.
        let is_emulator = Url::parse(&login.url).is_ok_and(|url| url.host_str().is_some_and(is_loopback_host));
        let url = if is_emulator { login.url.replacen("https:", "http:", 1) } else { login.url.clone() };
        let mut pending = self.pending.0.lock();
        pending.retain(|_, waiting| waiting.expires > now);
        if pending.len() >= PENDING_MAX {
            return Err(Refusal::unavailable("too many people are signing in; try again in a few minutes"));
        }
        let (cloud, browser, state) = (cloud.into(), digest(browser), digest(login.state()));
        pending.insert(state, Waiting { cloud, account, login, browser, errand, expires: now + CONSENT_LIFE });
        Ok(url)
    }

    /// The state is used up whatever comes of it. With no `code`, the person said no.
    pub(crate) async fn take_consent(
        &self,
        (cloud, state, code): (&str, &str, Option<&str>),
        browser: Option<&str>,
        signed_in: Option<&Id>,
    ) -> Answer<Arrival> {
        let waiting = self.pending.0.lock().remove(&digest(state)).filter(|waiting| {
            waiting.cloud == cloud
                && waiting.expires > crate::now()
                && browser.map(digest).as_ref() == Some(&waiting.browser)
                && waiting.errand.person.as_ref().is_none_or(|person| Some(person) == signed_in)
        });
        let stale = "this sign-in has been used, has expired, or was begun in another browser. Start again";
        let Waiting { account, login, errand, .. } = waiting.ok_or_else(|| Refusal::forbidden(stale))?;
        let declined =
            || Refusal::forbidden(format!("{} did not give access, so nothing was changed", cloud_title(cloud)));
        account.finish_code_login(login, code.ok_or_else(declined)?).await?;
        let holder = account.holder().await?;
        let label = tidied_name(holder.email.as_ref().unwrap_or(&holder.name));
        let proof = Proof { cloud: cloud.into(), holder: holder.id, name: holder.name, label };
        let is_known =
            self.registry.read().accounts.values().any(|one| one.cloud == cloud && one.holder == proof.holder);
        let spares_others = profile_named(cloud).is_some_and(|profile| profile.revokes_one_sign_in());
        let arrived = self.registry.change(|directory| directory.arrive(proof, &errand)).await;
        if arrived.is_err() && (spares_others || !is_known) {
            // The tokens are dropped either way.
            let _ = account.revoke().await;
        }
        let arrival = arrived?;
        let _access = self.connections.lock(&arrival.account).await;
        if let Storage::Cloud(kept) = self.storage(&arrival.account)? {
            let older = self.client(cloud, &self.app(cloud)?, None)?;
            let had_tokens =
                self.registry.read().accounts.get(&arrival.account).is_some_and(|one| one.secret.is_some());
            let ends_older = spares_others && had_tokens && older.take_tokens_of(&kept).await.is_ok();
            kept.take_tokens_of(&account).await?;
            if ends_older {
                // It would otherwise outlive the member's leaving. It may have ended already.
                let _ = older.revoke().await;
            }
        }
        self.stirred.notify_one();
        self.retry_replicas_of(&arrival.account).await;
        Ok(arrival)
    }

    pub(crate) async fn sign_in_with_keys(&self, keys: BucketKeys, name: &str, errand: &Errand) -> Answer<Arrival> {
        let trimmed = |text: Option<String>| text.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty());
        let with_scheme = |host: String| if host.contains("://") { host } else { format!("https://{host}") };
        let keys = BucketKeys {
            endpoint: trimmed(keys.endpoint).map(with_scheme).map(|url| url.trim_end_matches('/').to_lowercase()),
            region: trimmed(keys.region),
            bucket: keys.bucket.trim().trim_start_matches("s3://").trim_end_matches('/').into(),
            access_key_id: keys.access_key_id.trim().into(),
            secret_access_key: keys.secret_access_key.trim().into(),
        };
        if keys.bucket.is_empty() || keys.bucket.contains('/') {
            return Err(Refusal::invalid("give the bucket's name alone; you choose a folder in it next"));
        }
        let store = keys.endpoint.as_deref().map_or("AWS", |url| url.split_once("://").map_or(url, |(_, host)| host));
        let label = format!("{} at {store}", keys.bucket);
        let holder = self.vault.tag(&[S3, &label, &keys.access_key_id, &keys.secret_access_key]);
        let proof = Proof { cloud: S3.into(), holder, name: name.into(), label };
        // Before any call, so that a stranger cannot have the server connect to anything.
        self.registry.read().recognise(&proof, errand, crate::now())?;
        self.bucket(&keys)?.folders(&RelPath::ROOT).await?;
        let secret = serde_json::to_vec(&keys).unwrap_or_default();
        let arrived = self.registry.change(|directory| {
            let arrival = directory.arrive(proof, errand)?;
            let (id, sealed) = (&arrival.account, self.vault.seal(&arrival.account, &secret));
            let old = directory.accounts.get_mut(id).and_then(|account| account.secret.replace(sealed));
            let has_changed = old.and_then(|old| self.vault.open(id, &old)).is_none_or(|old| old != secret);
            Ok((arrival, has_changed))
        });
        let (arrival, has_changed) = arrived.await?;
        if has_changed {
            self.arrange(self.shares_using(std::slice::from_ref(&arrival.account))).await?;
        }
        Ok(arrival)
    }
}
