//! The map: clouds on the left, the proxies that serve them beside them, and the links between proxies as arcs.

use std::collections::{BTreeMap, BTreeSet};

use control_server::FleetStatus;
use maud::{Markup, html};

use super::operations::proxy_state;
use super::words::{count, rate};
use crate::accounts::cloud_title;
use crate::api::operations::Load;

const WIDTH: f64 = 940.0;
const ROW: f64 = 92.0;
const TOP: f64 = 26.0;
const BOX: (f64, f64) = (190.0, 56.0);
const PROXY_LEFT: f64 = 420.0;
const TITLE_CHARACTERS_MAX: usize = 21;

#[derive(Default)]
struct Site<'a> {
    cloud: &'a str,
    replicas: usize,
    proxies: BTreeSet<&'a str>,
}

fn node(class: &str, (left, middle): (f64, f64), title: &str, detail: &str) -> Markup {
    let mut short: String = title.chars().take(TITLE_CHARACTERS_MAX).collect();
    short.extend((short.len() < title.len()).then_some('…'));
    html! {
        g class={ "node " (class) } transform={ "translate(" (left) " " (middle - BOX.1 / 2.0) ")" } {
            title { (title) }
            rect width=(BOX.0) height=(BOX.1) rx="10" {}
            circle cx="18" cy="20" r="5" {}
            text.title x="31" y="25" { (short) }
            text x="31" y="43" { (detail) }
        }
    }
}

fn label((x, y): (f64, f64), anchor: &str, lines: [String; 2]) -> Markup {
    html! { @for (line, offset) in lines.iter().zip([-6.0, 15.0]) { text.label x=(x) y=(y + offset) text-anchor=(anchor) { (line) } } }
}

pub fn map(fleet: &FleetStatus, loads: &[Load]) -> Markup {
    let mut sites: BTreeMap<&str, Site<'_>> = BTreeMap::new();
    for load in loads {
        let site = sites.entry(&load.site).or_default();
        (site.cloud, site.replicas) = (&load.cloud, site.replicas + 1);
        site.proxies.extend(load.proxy.as_deref());
    }
    // In the order of their proxies, so that few lines cross.
    let mut sites: Vec<(&str, Site<'_>)> = sites.into_iter().collect();
    sites.sort_by_key(|(_, site)| site.proxies.first().copied());
    let height = ROW * sites.len().max(fleet.proxies.len()) as f64;
    let middle = |index: usize, of: usize| TOP + (height * (index as f64 + 0.5) / of as f64).round();
    let place = |name: &str| fleet.proxies.iter().position(|proxy| proxy.name == name);
    let level = |index: usize| middle(index, fleet.proxies.len());
    let right = PROXY_LEFT + BOX.0;
    html! {
        div.scrolls tabindex="0" { svg.map viewBox={ "0 0 " (WIDTH) " " (height + TOP) } role="img" aria-label="Clouds, proxies and the links between them" {
            text.label x="1" y="14" { "CLOUDS" }
            @if sites.is_empty() { text x="1" y=(middle(0, 1) + 4.0) { "No folder is connected yet." } }
            text.label x=(PROXY_LEFT) y="14" { "PROXIES" }
            @for (index, (name, site)) in sites.iter().enumerate() {
                @let y = middle(index, sites.len());
                @for (proxy, to) in site.proxies.iter().filter_map(|proxy| Some((proxy, level(place(proxy)?)))) {
                    @let way = fleet.clouds.iter().find(|way| way.site == *name && way.proxy == *proxy);
                    path.link.broken[way.is_some_and(|way| way.reachable == Some(false))]
                        d={ "M" (BOX.0) " " (y) "H" (PROXY_LEFT - 100.0) "C" (PROXY_LEFT - 45.0) " " (y) " " (PROXY_LEFT - 55.0) " " (to) " " (PROXY_LEFT) " " (to) } {}
                    @if site.proxies.first() == Some(proxy) {
                        @let [down, up] = [way.and_then(|way| way.download_bytes_per_second), way.and_then(|way| way.upload_bytes_per_second)].map(rate);
                        (label((BOX.0 + 14.0, y), "start", [format!("→ {down}"), format!("← {up}")]))
                    }
                }
                @let is_named = ["s3", "disk"].contains(&site.cloud);
                (node(site.cloud, (1.0, y), if is_named { name } else { cloud_title(site.cloud) }, &count(site.replicas, "folder")))
            }
            @for link in &fleet.links {
                @if let Some((from, to)) = place(&link.from).zip(place(&link.to)).filter(|(from, to)| from < to) {
                    @let back = fleet.links.iter().find(|back| back.from == link.to && back.to == link.from);
                    @let fastest = link.bytes_per_second.max(back.and_then(|back| back.bytes_per_second));
                    @let reach = right + 60.0 + 230.0 * (to - from - 1) as f64 / (fleet.proxies.len().max(3) - 2) as f64;
                    @let (top, bottom) = (level(from) + if to - from == 1 { 12.0 } else { -8.0 }, level(to) - if to - from == 1 { 12.0 } else { -8.0 });
                    path.link.between.broken[link.round_trip_ms.is_none()] d={ "M" (right) " " (top) "C" (reach) " " (top) " " (reach) " " (bottom) " " (right) " " (bottom) } {}
                    @let delay = match (&link.via, link.round_trip_ms) {
                        (Some(via), _) => format!("through {via}"),
                        (None, Some(delay)) => format!("{delay} ms"),
                        (None, None) => "not connected".into(),
                    };
                    // With many proxies the labels would cover each other, and the table has them all.
                    @if fleet.proxies.len() <= 4 || to - from == 1 {
                        (label((right + (reach - right) * 0.75 + 8.0, (top + bottom) / 2.0), "start", [rate(fastest), delay]))
                    }
                }
            }
            @for (index, proxy) in fleet.proxies.iter().enumerate() {
                @let (tone, text) = proxy_state(proxy.state);
                (node(tone, (PROXY_LEFT, level(index)), &proxy.name, text))
            }
        } }
    }
}
