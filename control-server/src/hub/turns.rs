//! Keeps one team's burst from filling a proxy. No I/O.
//!
//! A share has only a few orders out at a time, but a team may have many shares. So only a few shares of a team have
//! batches of files at one proxy, and the others take turns. An order for a handful of files never waits.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use protocol::message::{Order, Work};
use protocol::{ShareId, TaskId, Timestamp};

const BATCH_FILES_MIN: usize = 16;
const SHARES_AT_ONCE: usize = 2;
/// A batch that takes longer is waiting for a cloud, and must not hold up the team's other shares.
const TURN_MAX: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Team {
    under_way: BTreeMap<(ShareId, TaskId), Timestamp>,
    waiting: VecDeque<Order>,
}

#[derive(Default)]
pub(super) struct Turns {
    teams: BTreeMap<Arc<str>, Team>,
    ready: Vec<Order>,
}

impl Turns {
    pub fn offer(&mut self, team: Arc<str>, order: Order) {
        match &order.work {
            Work::TakeIn { files, .. } if files.len() >= BATCH_FILES_MIN => {}
            Work::Deliver { steps, .. } if steps.len() >= BATCH_FILES_MIN => {}
            _ => return self.ready.push(order),
        }
        self.teams.entry(team).or_default().waiting.push_back(order);
    }

    pub fn end(&mut self, share: ShareId, task: TaskId) {
        for team in self.teams.values_mut() {
            team.under_way.remove(&(share, task));
        }
    }

    pub fn end_share(&mut self, share: ShareId) {
        self.teams.values_mut().for_each(|team| team.waiting.retain(|order| order.share != share));
    }

    /// The orders to send now.
    pub fn take(&mut self, now: Timestamp) -> Vec<Order> {
        self.teams.retain(|_, team| {
            team.under_way.retain(|_, since| now.since(*since) < TURN_MAX);
            let mut shares: BTreeSet<ShareId> = team.under_way.keys().map(|(share, _)| *share).collect();
            while let Some(order) =
                team.waiting.pop_front_if(|next| shares.len() < SHARES_AT_ONCE || shares.contains(&next.share))
            {
                shares.insert(order.share);
                team.under_way.insert((order.share, order.task), now);
                self.ready.push(order);
            }
            !team.under_way.is_empty()
        });
        std::mem::take(&mut self.ready)
    }
}

#[cfg(test)]
mod tests {
    use protocol::message::Original;
    use protocol::{ProxyId, RelPath, ReplicaId, SessionId};

    use super::*;

    fn offer(turns: &mut Turns, team: &str, share: u8, files: usize) {
        let replica = ReplicaId([0; 16]);
        let files = vec![Original { replica, path: RelPath::ROOT, revision: Default::default(), size: 1 }; files];
        let work = Work::TakeIn { replica, files, hold: true, helpers: Vec::new() };
        let (share, proxy) = (ShareId([share; 16]), ProxyId([0; 16]));
        turns.offer(team.into(), Order { share, proxy, session: SessionId(1), task: TaskId(0), work });
    }

    #[test]
    fn a_teams_shares_take_turns_and_hold_up_nobody_else() {
        let mut turns = Turns::default();
        let take = |turns: &mut Turns, seconds| {
            Vec::from_iter(turns.take(Timestamp::from_parts(seconds, 0)).iter().map(|order| order.share.0[0]))
        };
        (1..=5).for_each(|share| offer(&mut turns, "busy", share, 500));
        assert_eq!(take(&mut turns, 0), [1, 2]);
        offer(&mut turns, "busy", 6, 1);
        offer(&mut turns, "quiet", 7, 500);
        assert_eq!(take(&mut turns, 0), [6, 7]);
        turns.end(ShareId([1; 16]), TaskId(0));
        offer(&mut turns, "busy", 1, 500);
        assert_eq!(take(&mut turns, 1), [3]);
        // The clouds of 2 and 3 have stopped answering.
        assert_eq!(take(&mut turns, 3), [4, 5]);
    }
}
