use std::time::Duration;

use protocol::flow::Usage;
use protocol::link::{CloudReading, Heartbeat, PeerReading, Sounding};
use protocol::{ProxyId, SessionId, SiteId, Timestamp};

use crate::{Adoption, Carrying, Change, Crossing, Duty, Map, Route};

const SITE: SiteId = SiteId([1; 16]);
const SECOND: Duration = Duration::from_secs(1);

fn id(number: u8) -> ProxyId {
    ProxyId([number; 16])
}

fn usage(rate: f64, busy: f64) -> Usage {
    Usage { bytes: (rate * busy) as u64, timed_bytes: rate as u64, timed: SECOND }
}

fn beat(rate: f64, busy: f64, peers: &[(u8, f64)]) -> Heartbeat {
    let (usage_of_cloud, sounding) = (usage(rate, busy), Some(Sounding::Answered(Duration::from_millis(1))));
    let peer =
        |(peer, rate): &(u8, f64)| PeerReading { peer: id(*peer), round_trip: SECOND, incoming: usage(*rate, 0.0) };
    Heartbeat {
        interval: SECOND,
        clouds: vec![CloudReading { site: SITE, download: usage_of_cloud, upload: usage_of_cloud, sounding }],
        peers: peers.iter().map(peer).collect(),
        calculation_rate: u64::MAX,
        ..Heartbeat::default()
    }
}

/// Proxies 0, 1 and so on, each with its rate to the cloud, and fast links to each other.
fn map(rates: &[f64]) -> Map {
    let mut map = Map::default();
    let all: Vec<(u8, f64)> = (0..rates.len() as u8).map(|number| (number, 1e12)).collect();
    all.iter().for_each(|(number, _)| map.set(id(*number), "p", Some(SessionId(1)), Duty::Serving));
    (0..).zip(rates).for_each(|(number, rate)| map.observe(id(number), &beat(*rate, 0.0, &all), Timestamp(0)));
    map
}

fn upload(map: &Map, far_end: Option<u8>, holders: &[ProxyId]) -> Option<ProxyId> {
    let far_end = far_end.map(|proxy| (SiteId([2; 16]), id(proxy)));
    map.choose(&Carrying { site: SITE, uploads: true, far_end, holders, usual: None, started: &|_| 0 })
}

#[test]
fn the_formulas_add_every_stage() {
    let route = Route { download: 2e6, upload: 2e6, crossing: None };
    let crossed = Route { crossing: Some(Crossing { link: 1e6, calculation: 4e6, ratio: 0.25 }), ..route };
    assert_eq!([route, crossed].map(|route| route.transfer_time(4_000_000).as_millis()), [4000, 6000]);
    assert_eq!([route, crossed].map(|route| route.bandwidth().round()), [1e6, 8e5]);
}

#[test]
fn a_near_holder_of_the_earlier_version_goes_first_and_then_the_best_path() {
    let mut map = map(&[1e6, 0.93e6, 0.8e6, 0.3e6]);
    assert_eq!(map.near(SITE), [id(0), id(1)]);
    assert_eq!(upload(&map, None, &[]), Some(id(0)));
    assert_eq!(upload(&map, None, &[id(1)]), Some(id(1)));
    assert_eq!(upload(&map, None, &[id(2)]), Some(id(0)));
    map.peers.get_mut(&(id(3), id(0))).unwrap().flow.rate = Some(1e6);
    assert_eq!(upload(&map, Some(3), &[]), Some(id(1)));
    assert_eq!([2, 3].map(|number| map.should_leave(SITE, id(number))), [false, true]);
}

#[test]
fn the_parts_of_a_split_download_finish_together() {
    let mut map = map(&[1e6, 1e6, 0.8e6, 0.3e6]);
    map.peers.get_mut(&(id(1), id(0))).unwrap().flow.rate = Some(1e6);
    let [(first, a), (second, b)] = map.split(SITE, id(0), 50_000_000)[..] else { panic!("two help") };
    assert_eq!((first, second), (id(2), id(1)));
    let seconds =
        [(1.0 - a - b) / 1e6, a / 0.8e6, b * (1.0 / 1e6 + 1.0 / 1e6)].map(|per_byte| (per_byte * 5e10).round());
    assert_eq!(seconds, [21_739.0; 3]);
    assert_eq!(map.split(SITE, id(0), 500_000), []);
}

#[test]
fn two_that_are_cut_off_go_through_the_fastest_third_until_they_meet_again() {
    let mut map = map(&[1e6; 4]);
    map.peers.get_mut(&(id(3), id(1))).unwrap().flow.rate = Some(1e3);
    let mut link_after = |peers: &[(u8, f64)]| {
        [0, 1].iter().for_each(|number| map.observe(id(*number), &beat(1e6, 0.0, peers), Timestamp(0)));
        map.choose_relays();
        [(0, 1), (1, 0), (0, 2)].map(|(from, to)| map.peers[&(id(from), id(to))].via)
    };
    assert_eq!(link_after(&[(2, 1e12), (3, 1e6)]), [Some(id(2)), Some(id(2)), None]);
    assert_eq!(link_after(&[(0, 1e6), (1, 1e6), (2, 1e6)]), [None; 3]);
}

#[test]
fn a_standby_is_adopted_only_when_all_are_crowded_and_released_when_all_have_room() {
    let (mut map, mut adoption, mut now) = (map(&[1e6, 1e6]), Adoption::new(SECOND * 60, SECOND * 20), Timestamp(0));
    let mut changes_under = |busy: [f64; 2], adopted: &[ProxyId]| {
        let mut second = || {
            now = now + SECOND;
            (0..).zip(busy).for_each(|(number, busy)| map.observe(id(number), &beat(1e6, busy, &[]), now));
            adoption.decide(&map, &[id(9)], adopted, now)
        };
        (0..40).filter_map(|_| second()).collect::<Vec<_>>()
    };
    assert_eq!(changes_under([1.0, 0.75], &[]), []);
    assert_eq!(changes_under([1.0, 0.85], &[]), [Change::Adopt(id(9))]);
    assert_eq!(changes_under([0.1, 0.45], &[id(9)]), []);
    assert_eq!(changes_under([0.1, 0.35], &[id(9)]), [Change::Release(id(9))]);
}
