use protocol::SiteId;
use protocol::flow::Usage;
use protocol::link::{CloudReading, Sounding};

use super::*;
use crate::MemoryStore;

const SECOND: Duration = Duration::from_secs(1);

fn at(seconds: i64) -> Timestamp {
    Timestamp::from_parts(seconds, 0)
}

fn id(number: u8) -> ProxyId {
    ProxyId([number; 16])
}

async fn load(store: &MemoryStore) -> Fleet {
    Fleet::load(&mut store.clone(), FleetSettings::default()).await.unwrap()
}

fn enrol(fleet: &mut Fleet, number: u8, is_standby: bool) {
    fleet.invite([number; 16], None, is_standby, at(100)).unwrap();
    fleet.join([number; 16], id(number), at(0)).unwrap();
}

fn connect(fleet: &mut Fleet, number: u8, now: i64) -> Result<SessionId, String> {
    fleet.connect(id(number), ([127, 0, 0, 1], number.into()).into(), at(now)).map(|(_, session)| session)
}

fn states(fleet: &Fleet) -> Vec<ProxyState> {
    fleet.status(|_| None).proxies.iter().map(|proxy| proxy.state).collect()
}

#[tokio::test]
async fn a_token_works_once_and_in_time_and_a_revoked_proxy_stays_out_after_a_restart() {
    let mut store = MemoryStore::default();
    let mut fleet = load(&store).await;
    enrol(&mut fleet, 1, false);
    fleet.invite([2; 16], Some("late".into()), false, at(100)).unwrap();
    fleet.invite([3; 16], Some("withdrawn".into()), false, at(1000)).unwrap();
    ["proxy-1", "withdrawn"].iter().for_each(|name| fleet.revoke(name).unwrap());
    store.commit(fleet.take_writes()).await.unwrap();

    let mut fleet = load(&store).await;
    for (secret, cause) in [(1, "has been used"), (2, "has expired"), (3, "does not know"), (4, "does not know")] {
        assert!(fleet.join([secret; 16], id(9), at(100)).unwrap_err().contains(cause), "{cause}");
    }
    assert!(connect(&mut fleet, 1, 100).unwrap_err().contains("revoked"));
    assert!(fleet.invite([5; 16], Some("a;b".into()), false, at(1000)).unwrap_err().contains("cannot be"));
}

#[tokio::test]
async fn a_silent_proxy_is_given_up_and_its_old_session_counts_for_nothing() {
    let mut fleet = load(&MemoryStore::default()).await;
    [1, 2].into_iter().for_each(|number| enrol(&mut fleet, number, false));
    let [one, two] = [1, 2].map(|number| connect(&mut fleet, number, 0).unwrap());
    fleet.hear(id(1), one, &Heartbeat::default(), at(5));
    fleet.tick(at(11));
    assert_eq!(
        (states(&fleet), fleet.directory(id(1))),
        (vec![ProxyState::Active, ProxyState::Lost], Directory::default())
    );
    assert!(fleet.drain("proxy-1").unwrap_err().contains("nowhere to go"));

    let again = connect(&mut fleet, 2, 12).unwrap();
    fleet.disconnect(id(2), two, "late");
    assert_eq!((fleet.map().session(id(2)), fleet.directory(id(1)).neighbours.len()), (Some(again), 1));
}

#[tokio::test]
async fn a_standby_is_started_under_load_and_stopped_only_once_it_is_not_needed() {
    let mut fleet = load(&MemoryStore::default()).await;
    [(1, false), (2, true)].into_iter().for_each(|(number, is_standby)| enrol(&mut fleet, number, is_standby));
    let mut sessions = vec![(1, connect(&mut fleet, 1, 0).unwrap())];
    let run = |fleet: &mut Fleet, sessions: &[(u8, SessionId)], seconds: std::ops::Range<i64>, bytes: u64| {
        let usage = Usage { bytes, timed_bytes: 1_000_000, timed: SECOND };
        let reading = CloudReading {
            site: SiteId([1; 16]),
            download: usage,
            upload: usage,
            sounding: Some(Sounding::Answered(SECOND)),
        };
        let beat = Heartbeat { interval: SECOND, clouds: vec![reading], ..Heartbeat::default() };
        fleet.take_events();
        for now in seconds {
            sessions.iter().for_each(|(number, session)| fleet.hear(id(*number), *session, &beat, at(now)));
            fleet.tick(at(now));
        }
        fleet.take_events()
    };
    assert_eq!(run(&mut fleet, &sessions, 0..300, 950_000), [FleetEvent::Start("proxy-2".into())]);
    sessions.push((2, connect(&mut fleet, 2, 300).unwrap()));
    assert_eq!((run(&mut fleet, &sessions, 300..600, 500_000), states(&fleet)), (vec![], vec![ProxyState::Active; 2]));
    assert_eq!((run(&mut fleet, &sessions, 600..900, 0), fleet.leaving()), (vec![], vec![id(2)]));
    fleet.let_go(id(2));
    assert_eq!(
        (fleet.take_events(), states(&fleet)[1]),
        (vec![FleetEvent::Stop("proxy-2".into())], ProxyState::Standby)
    );
}
