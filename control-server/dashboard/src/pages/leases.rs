//! Locks, wherever a page shows one.

use control_server::LeaseInfo;
use maud::{Markup, html};

use super::share::SharePage;
use super::words::{badge, name, time};
use crate::teams::Role;

pub fn label(lease: &LeaseInfo) -> Markup {
    badge("warn", &format!("Locked by {}", lease.holder))
}

/// Whatever this person can do about the file's lock.
pub fn button(page: &SharePage, path: &str, lease: Option<&LeaseInfo>) -> Markup {
    let form = |action| page.form(action).with("path", path);
    html! {
        @match lease {
            _ if !page.may_edit() => {}
            // A share with no team has only replicas to hold a lock.
            None if page.access.team.is_none() => {}
            None => (form("lock").telling("It is locked for you. Others' saves wait until you unlock it").button("quiet", "Lock")),
            Some(lease) if lease.person.as_ref() == Some(&page.access.person) => (form("unlock").button("quiet", "Unlock")),
            Some(lease) if page.access.role == Role::Owner => {
                (form("unlock").asking(format!("Break {}’s lock? What they save afterwards is merged, or kept as a copy.", lease.holder))
                    .around("single", html! {
                        input type="hidden" name="force" value="true" data-type="json";
                        button.quiet.danger { "Break the lock" }
                    }))
            }
            Some(_) => {}
        }
    }
}

pub fn card(page: &SharePage) -> Markup {
    html! {
        @if !page.status.leases.is_empty() {
            section #locks .card {
                h2 { "Locked files" }
                table.stacks { tbody { @for lease in &page.status.leases {
                    tr id={ "lease-" (lease.id) } {
                        td.main {
                            a.entry.file href=(page.link("history", &[("path", &lease.path)])) { (name(&lease.path)) }
                            @if !lease.waiting.is_empty() { p.muted { "Waiting for it: saves from " (name(&lease.waiting.join(", "))) } }
                        }
                        td.tight { (label(lease)) }
                        td.muted.tight { (time(&lease.since)) }
                        td { div.actions.end { (button(page, &lease.path, Some(lease))) } }
                    }
                } } }
            }
        }
    }
}
