//! For operators: proxies, the queue, the clouds' limits and the audit log.

use control_server::{FleetStatus, ProxyState, ProxyStatus};
use maud::{Markup, html};

use super::Shown;
use super::forms::{Form, field, revealed};
use super::layout::{Frame, Tab};
use super::map::map;
use super::words::{badge, cloud, empty, exact_time, name, pager, rate, size, state, time};
use crate::api::operations::{AuditRow, all_loads, get_fleet, list_audit, list_loads, list_queue};
use crate::api::{Asked, Page, Paging};
use crate::http::Administrator;

pub fn frame(administrator: &Administrator, tab: &str) -> Frame {
    let tabs = [
        ("Network", ""),
        ("Queue", "/queue"),
        ("Plots", "/plots"),
        ("Quotas", "/clouds"),
        ("Audit log", "/audit"),
        ("Set-up", "/setup"),
    ];
    let tabs = tabs.map(|(title, rest)| Tab { title, address: format!("/operations{rest}"), count: 0 });
    Frame::new(administrator, tab).under(html! { h1 { "Operations" } }, &tabs, tab)
}

pub fn proxy_state(state: ProxyState) -> (&'static str, &'static str) {
    match state {
        ProxyState::Active => ("good", "Active"),
        ProxyState::Lost => ("bad", "Lost"),
        ProxyState::Draining => ("warn", "Draining"),
        ProxyState::Drained => ("plain", "Drained"),
        ProxyState::Standby => ("plain", "Standing by"),
        ProxyState::Starting => ("busy", "Starting"),
    }
}

fn proxy_route(name: &str) -> String {
    format!("/proxies/{}", form_urlencoded::byte_serialize(name.as_bytes()).collect::<String>())
}

fn proxy_row(proxy: &ProxyStatus, can_steer: bool) -> Markup {
    let (route, (tone, text)) = (proxy_route(&proxy.name), proxy_state(proxy.state));
    html! {
        tr id={ "proxy-" (proxy.name) } {
            td.main { b { (name(&proxy.name)) } }
            td { (badge(tone, text)) }
            td.muted { (proxy.address.as_deref().unwrap_or_default()) }
            td { @if can_steer { div.actions.end {
                @if matches!(proxy.state, ProxyState::Draining | ProxyState::Drained) { (Form::post(format!("{route}/undrain")).button("", "Back in service")) }
                @else { (Form::post(format!("{route}/drain")).button("", "Drain")) }
                (Form::new("DELETE", &route).asking(format!("Shut {} out for good? Drain it first if it still works.", proxy.name)).button("quiet danger", "Revoke"))
            } } }
        }
    }
}

fn join_tokens(fleet: &FleetStatus) -> Markup {
    html! {
        section #tokens .card {
            h2 { "Join tokens" }
            p.muted { "A token lets one proxy join, once, within an hour." }
            (Form::post("/join-tokens").around("row", html! {
                (field("Name of the proxy", html! { input name="name" placeholder="frankfurt" autocomplete="off"; }))
                (field("Use", html! { select name="standby" data-type="json" { option value="false" { "Always" } option value="true" { "As a standby" } } }))
                button { "Make a join token" }
                (revealed("command", "Run this on the proxy's machine. It is shown only now."))
            }))
            ul.rows { @for token in &fleet.join_tokens {
                li {
                    div { (name(&token.name)) p.muted { @if token.is_standby { "A standby. " } "Unused, and good until " (exact_time(&token.expires)) } }
                    (Form::new("DELETE", proxy_route(&token.name)).button("quiet", "Withdraw"))
                }
            } }
        }
    }
}

pub async fn network(administrator: Administrator) -> Shown {
    let (fleet, loads) = (get_fleet(administrator.clone()).await.0, all_loads(&administrator).await);
    let has_server = !administrator.portal.is_single_user();
    let body = html! {
        section #map .card {
            @if fleet.proxies.is_empty() { (empty("No proxies", html! { "Nothing is synced until one has joined. Make a join token below." })) }
            @else { (map(&fleet, &loads)) }
        }
        @if !fleet.proxies.is_empty() {
            section #proxies .card { h2 { "Proxies" } table.stacks { tbody { @for proxy in &fleet.proxies { (proxy_row(proxy, has_server)) } } } }
        }
        @if !fleet.links.is_empty() || !fleet.clouds.is_empty() {
            details #links .card.more {
                summary { "Every measured link" }
                table.stacks {
                    thead { tr { th { "Link" } th { "Bandwidth" } th { "Delay" } th.figure { "Carried" } } }
                    tbody {
                        @for link in &fleet.links { tr {
                            td.main { (name(&link.from)) " to " (name(&link.to)) @if let Some(via) = &link.via { ", through " (name(via)) } }
                            td { (rate(link.bytes_per_second)) }
                            td { @if let Some(delay) = link.round_trip_ms { (delay) " ms" } }
                            td.figure { (size(link.bytes_carried)) }
                        } }
                        @for link in &fleet.clouds { tr {
                            td.main { (name(&link.proxy)) " and " (name(&link.site)) }
                            td { @if link.reachable == Some(false) { "out of reach" } @else { "↓ " (rate(link.download_bytes_per_second)) ", ↑ " (rate(link.upload_bytes_per_second)) } }
                            td { @if let Some(delay) = link.delay_ms { (delay) " ms" } }
                            td.figure { (size(link.bytes_downloaded + link.bytes_uploaded)) }
                        } }
                    }
                }
            }
        }
        @if has_server { (join_tokens(&fleet)) }
    };
    Ok(frame(&administrator, "Network").show(body))
}

pub async fn queue(administrator: Administrator, Asked(paging): Asked<Paging>) -> Shown {
    let queue = list_queue(administrator.clone(), Asked(paging.clone().or_at_most(50))).await?.0;
    let first = paging.range()?.start + 1;
    let body = html! {
        section.card {
            @if queue.items.is_empty() { (empty("The queue is empty", html! { "Updates that wait are listed here, in the order in which they will go." })) }
            @else {
                p.muted { "In File Update Priority order: the time of arrival, plus the estimated time of the transfer." }
                table.stacks {
                    thead { tr { th { "#" } th { "File" } th { "Way" } th.figure { "Size" } th { "Arrived" } th { "Stage" } } }
                    tbody { @for (place, queued) in (first..).zip(&queue.items) {
                        @let update = &queued.update;
                        tr {
                            td.muted.wide-only { (place) }
                            td.main { (name(&update.path)) p.muted { a href={ "/shares/" (queued.share) } { (name(&queued.share_name)) } } }
                            td.tight { @if update.is_incoming { "from " } @else { "to " } (name(&update.replica)) }
                            td.figure { (size(update.bytes)) }
                            td.muted.tight { (time(&update.arrived)) }
                            td { @match update.stage.as_str() {
                                "under_way" => (badge("busy", "Under way")),
                                "blocked" => (badge("plain", "After another")),
                                "failed" => (Form::post(format!("/shares/{}/retry", queued.share)).with("replica", &update.replica).button("danger", "Failed: retry")),
                                _ => (badge("plain", "Waiting")),
                            } }
                        }
                    } }
                }
            }
            (pager("/operations/queue", &[], &paging, queue.next.as_deref()))
        }
    };
    Ok(frame(&administrator, "Queue").show(body))
}

pub async fn loads(administrator: Administrator, Asked(paging): Asked<Paging>) -> Shown {
    let loads = list_loads(administrator.clone(), Asked(paging.clone())).await?.0;
    let body = html! {
        section.card {
            @if loads.items.is_empty() { (empty("No folder is connected", html! { "Each one's quota, and how its cloud throttles it, will be listed here." })) }
            @else {
                table.stacks {
                    thead { tr { th { "Folder" } th { "State" } th { "Quota" } th { "Throttled" } th { "Changes by" } th { span.unseen { "Actions" } } } }
                    tbody { @for load in &loads.items {
                        @let steer = |action: &str| Form::post(format!("/shares/{}/{action}", load.share)).with("replica", &load.replica);
                        tr {
                            td.main { b { (name(&load.replica)) } p.muted { (cloud(&load.cloud)) " in " a href={ "/shares/" (load.share) } { (name(&load.share_name)) } } }
                            td { (state(load.state)) }
                            td data-label="Quota" { @match (load.used_bytes, load.total_bytes) {
                                (Some(used), Some(total)) => { meter value=(used) max=(total) high=(total / 10 * 9) optimum="0" aria-label="Quota used" {} p.muted { (size(used)) " of " (size(total)) } },
                                (Some(used), None) => { (size(used)) " used" },
                                _ => span.muted { "Not told" },
                            } }
                            td data-label="Throttled" { @match load.throttlings { 0 => span.muted { "Never" }, 1 => "Once", times => { (times) " times" } } }
                            td.muted data-label="Changes by" { @if load.is_notified { "Webhook" } @else if load.cloud == "disk" { "Watching" } @else { "Polling" } }
                            td { div.actions.end {
                                @if load.state == control_server::ReplicaState::Paused { (steer("resume").button("", "Resume")) }
                                @else { (steer("pause").button("quiet", "Pause")) (steer("retry").button("quiet", "Retry")) }
                            } }
                        }
                    } }
                }
            }
            (pager("/operations/clouds", &[], &paging, loads.next.as_deref()))
        }
    };
    Ok(frame(&administrator, "Quotas").show(body))
}

pub fn audit_table(here: &str, paging: &Paging, entries: &Page<AuditRow>) -> Markup {
    html! {
        section.card {
            @if entries.items.is_empty() { (empty("Nothing yet", html! { "Who did what will be listed here." })) }
            table.stacks { tbody { @for entry in &entries.items {
                tr {
                    td.main { b { (name(&entry.actor_name)) } " " (entry.action) " " span.muted { (name(&entry.subject)) } }
                    td.muted.figure { (exact_time(&entry.time)) }
                }
            } } }
            (pager(here, &[], paging, entries.next.as_deref()))
        }
    }
}

pub async fn audit(administrator: Administrator, Asked(paging): Asked<Paging>) -> Shown {
    let entries = list_audit(administrator.clone(), Asked(paging.clone())).await?.0;
    Ok(frame(&administrator, "Audit log").show(audit_table("/operations/audit", &paging, &entries)))
}
