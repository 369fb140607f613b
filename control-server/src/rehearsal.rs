//! A dry run: the real planner, with every order that would change something answered by pretence.

use std::sync::Arc;

use protocol::message::{Answer, Fate, Made, Order, Outcome, Question, Report, Step, Work};
use protocol::{Action, Content, FileItem, Item, Revision};
use tokio::sync::mpsc::Sender;

use crate::engine::Proxies;

/// Passes on the orders that only look, and reports the others as done.
pub struct Rehearsal(pub Arc<dyn Proxies>);

impl Proxies for Rehearsal {
    fn send(&self, order: Order, reports: Sender<Report>) {
        let outcome = match &order.work {
            Work::Open { .. } | Work::List { .. } | Work::TakeIn { .. } => return self.0.send(order, reports),
            Work::Deliver { steps, .. } => {
                Outcome::Delivered(steps.iter().map(|step| Ok(pretended_item(step))).collect())
            }
            Work::Settle { in_doubt, .. } => Outcome::Settled(vec![Fate::NotDone; in_doubt.len()]),
            Work::Ask(question) => Outcome::Answered(pretended_answer(question)),
            Work::Fetch { .. } => Outcome::Fetched(None),
            Work::Prune { .. } => Outcome::Finished,
            Work::Anticipate { .. }
            | Work::Release { .. }
            | Work::Sound { .. }
            | Work::Inventory(_)
            | Work::Put(_)
            | Work::Join(_)
            | Work::Read { .. }
            | Work::Verify { .. }
            | Work::Gather { .. } => Outcome::Finished,
        };
        tokio::spawn(async move { reports.send(Report::Done { task: order.task, outcome: Ok(outcome) }).await });
    }
}

fn pretended_item(step: &Step) -> Option<Item> {
    let file = |size| {
        let revision = Revision(format!("pretended {}", step.intent.0).into());
        Some(Item::File(FileItem { key: None, revision, size, attributes: Default::default() }))
    };
    match &step.action {
        Action::MakeFolder { .. } => Some(Item::Folder { key: None }),
        Action::MoveFolder { key, .. } => Some(Item::Folder { key: *key }),
        Action::Write { content, .. } => file(content.size),
        Action::Link { held, .. } | Action::Retouch { held, .. } | Action::MoveFile { held, .. } => {
            file(held.content.size)
        }
        Action::RemoveFile { .. } | Action::RemoveFolder { .. } => None,
    }
}

/// Merging would store content, so a rehearsal supposes that it succeeds.
fn pretended_answer(question: &Question) -> Answer {
    match question {
        Question::Merge { sides, .. } => {
            let [one, other] = [sides[0].1.content, sides[1].1.content];
            let content =
                Content { size: one.size.max(other.size), ..Content::of(&[one.digest.0, other.digest.0].concat()) };
            Answer::Merged(Made { content, sketch: None, marked: false })
        }
        _ => Answer::No("this is a dry run".into()),
    }
}
