//! Connecting a folder in three steps: the account, the folder, and what the first sync will do.

use axum::extract::Path;
use maud::{Markup, html};
use serde::Deserialize;

use super::Shown;
use super::account::reconnect;
use super::entry::cloud_choices;
use super::forms::{Form, field};
use super::layout::Frame;
use super::words::{address, cloud, count, crumbs, name, pager, sentence, size};
use crate::api::people::{InFolder, OwnAccount, get_me, list_folders};
use crate::api::replicas::{ChosenFolder, preview_replica};
use crate::api::{Asked, Paging};
use crate::http::{InShare, VIEWER};
use crate::preview::Tally;
use crate::refusal::Answer;
use crate::teams::Role;

#[derive(Deserialize)]
pub struct Progress {
    account: Option<String>,
    /// The folder that is being looked into.
    path: Option<String>,
    /// The name of the chosen folder in it, or empty for that folder itself.
    choice: Option<String>,
}

struct Wizard {
    access: InShare<VIEWER>,
    here: String,
}

impl Wizard {
    async fn accounts(&self, accounts: &[OwnAccount]) -> Markup {
        html! {
            h2 { "Where do you keep your files?" }
            div.choices { @for account in accounts {
                a class={ "button cloud " (account.cloud) } href=(address(&self.here, &[("account", &account.id)])) { (name(&account.label)) }
            } }
            @if !accounts.is_empty() { p.muted { "Or use another account:" } }
            (cloud_choices(&self.access, "Connect", ("next", &self.here)).await)
        }
    }

    async fn folders(&self, account: &OwnAccount, path: Option<String>, paging: Paging) -> Answer<Markup> {
        let asked = (Path(account.id.clone()), Asked(InFolder { path }), Asked(paging.clone()));
        let folders = list_folders(self.access.caller.clone(), asked.0, asked.1, asked.2).await?.0;
        let into = |path: &str| address(&self.here, &[("account", &account.id), ("path", path)]);
        let choose = |inside: Markup| {
            html! { form.row action=(self.here) {
                input type="hidden" name="account" value=(account.id);
                input type="hidden" name="path" value=(folders.path);
                (inside)
            } }
        };
        let suggestion = self.access.name().replace(|c: char| "/\\:*?\"<>|".contains(c), " ");
        Ok(html! {
            h2 { "Which folder should hold the share?" }
            p.muted { (cloud(&account.cloud)) " " (name(&account.label)) " · " a href=(self.here) { "Use another account" } }
            div.picker {
                (crumbs("Top", &folders.path, into))
                ul.rows {
                    @for folder in &folders.items {
                        li {
                            a.entry.folder href=(into(format!("{}/{folder}", folders.path).trim_start_matches('/'))) { (name(folder)) }
                            (choose(html! { button name="choice" value=(folder) aria-label={ "Use " (folder) } { "Use this folder" } }))
                        }
                    }
                    @if folders.items.is_empty() { li.muted { "There are no folders in here." } }
                }
                (pager(&self.here, &[("account", &account.id), ("path", &folders.path)], &paging, folders.next.as_deref()))
            }
            (choose(html! {
                (field("Or make a new folder here", html! { input name="choice" value=(suggestion.trim()) required; }))
                button.primary { "Continue" }
            }))
            @if folders.path != folders.top || account.cloud == crate::accounts::S3 {
                (choose(html! { button.quiet name="choice" value="" {
                    @if folders.path.is_empty() { "Use the whole bucket" } @else { "Use /" (name(&folders.path)) " itself" }
                } }))
            }
        })
    }

    async fn confirmation(&self, account: &OwnAccount, above: &str, choice: &str) -> Answer<Markup> {
        let folder = format!("{above}/{}", choice.trim()).trim_matches('/').to_owned();
        let chosen = ChosenFolder { account: account.id.clone(), folder: folder.clone() };
        let (preview, base) =
            (preview_replica(self.access.clone(), Asked(chosen)).await?.0, format!("/shares/{}", self.access.id));
        let is_viewer = self.access.role == Role::Viewer;
        let line = |tally: &Tally, what: &str| {
            html! { @if tally.files > 0 { li { div {
                b { (count(tally.files, "file")) } " (" (size(tally.bytes)) ") " (what)
                p.muted { @for (index, path) in tally.examples.iter().enumerate() { @if index > 0 { ", " } (name(path)) } @if tally.files > tally.examples.len() { ", …" } }
            } } } }
        };
        Ok(html! {
            h2 { "What the first sync will do" }
            p { (cloud(&account.cloud)) " " b { "/" (name(&folder)) } }
            ul.rows {
                (line(&preview.incoming, "will be copied into your folder."))
                (line(&preview.outgoing, if is_viewer { "of yours will stay in your folder, and not be shared." } else { "of yours will be shared with the whole team." }))
                (line(&preview.alike, "with the same name and size on both sides will be compared, and left alone if equal."))
                (line(&preview.differing, "will be kept in both versions, as yours and the team’s differ. A copy of yours that is merely out of date is brought up to date."))
                @if [&preview.incoming, &preview.outgoing, &preview.alike, &preview.differing].iter().all(|tally| tally.files == 0) {
                    li { "The share and your folder are both empty, so there is nothing to copy yet." }
                }
                li { b { "Nothing will be deleted." } }
            }
            @if let Some(free) = preview.free_bytes.filter(|free| *free < preview.incoming.bytes) {
                div.notice.alarm { p { "Your cloud has only " (size(free)) " free. What does not fit will wait until there is room." } }
            }
            div.actions {
                (Form::post(format!("{base}/replicas")).with("account", &account.id).with("folder", &format!("/{folder}")).then(&base)
                    .telling("Your folder is connected").button("primary", "Start syncing"))
                a.button href=(address(&self.here, &[("account", &account.id), ("path", above)])) { "Choose another folder" }
            }
        })
    }
}

pub async fn page(access: InShare<VIEWER>, Asked(progress): Asked<Progress>, Asked(paging): Asked<Paging>) -> Shown {
    let (accounts, here) = (get_me(access.caller.clone()).await.0.accounts, format!("/shares/{}/connect", access.id));
    let wizard = Wizard { access: access.clone(), here };
    let account = accounts.iter().find(|account| Some(&account.id) == progress.account.as_ref());
    let (step, inside) = match (account, &progress.choice) {
        (None, _) => (0, Ok(wizard.accounts(&accounts).await)),
        (Some(account), None) => (1, wizard.folders(account, progress.path, paging).await),
        (Some(account), Some(choice)) => {
            (2, wizard.confirmation(account, &progress.path.unwrap_or_default(), choice).await)
        }
    };
    let body = html! {
        section.card.medium {
            p.above { a href={ "/shares/" (access.id) } { (name(&access.name())) } }
            h1 { "Connect a folder" }
            ol.steps { @for (index, title) in ["Cloud", "Folder", "Confirm"].into_iter().enumerate() {
                li aria-current=[(index == step).then_some("step")] { (title) }
            } }
            @match inside {
                Ok(inside) => (inside),
                Err(refusal) => {
                    div.notice.alarm { p { (sentence(&refusal.message)) } }
                    div.actions { @if let Some(account) = account {
                        @if refusal.message.contains(cloud_adapters::cloud::RECONNECT) { (reconnect(&account.cloud, &account.id, &wizard.here, "primary")) }
                        a.button href=(address(&wizard.here, &[("account", if step == 2 { &account.id } else { "" })])) { "Go back" }
                    } }
                },
            }
        }
    };
    Ok(Frame::new(&access, "Connect a folder").still().show(body))
}
