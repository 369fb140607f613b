//! Cutting a failing story down to what it takes to fail in the same way.

use std::mem::discriminant;

use super::story::{Happening, Story};
use super::{Breach, run};

/// Leaving something out shifts all the later draws of chance, so a shorter story gets several tries to fail.
const TRIES: u64 = 6;

fn still_fails(candidate: Story, breach: &Breach) -> Option<Story> {
    let fails =
        |story: &Story| run(story, false).breach.is_some_and(|found| discriminant(&found) == discriminant(breach));
    (0..TRIES).map(|shift| Story { chance: candidate.chance.wrapping_add(shift), ..candidate.clone() }).find(fails)
}

fn changed(story: &Story, change: impl FnOnce(&mut Story)) -> Story {
    let mut story = story.clone();
    change(&mut story);
    story
}

/// What happened to that replica is left out, and the later ones move up.
fn without_replica(story: &mut Story, left: usize) {
    story.kinds.remove(left);
    story.agents =
        story.agents.iter().filter(|agent| **agent != left).map(|agent| agent - usize::from(*agent > left)).collect();
    story.steps.retain_mut(|step| match &mut step.happening {
        Happening::Act { who: replica, .. }
        | Happening::FillCloud(replica)
        | Happening::CloudOutage(replica)
        | Happening::CrashAgent(replica)
        | Happening::CutOffAgent(replica)
        | Happening::UseMarker { who: replica, .. } => {
            let stays = *replica != left;
            *replica -= usize::from(*replica > left);
            stays
        }
        _ => true,
    });
}

fn with_one_proxy(story: &mut Story) {
    story.proxies = 1;
    story.steps.retain_mut(|step| match &mut step.happening {
        Happening::CrashProxy(proxy)
        | Happening::LoseProxy(proxy)
        | Happening::CutOffProxy(proxy)
        | Happening::FillDisk(proxy) => (*proxy = 0, true).1,
        Happening::CutLink(..) | Happening::Drain(_) => false,
        _ => true,
    });
}

/// Stories with less in their setting.
fn plainer(story: &Story) -> Vec<Story> {
    let calmer =
        story.mishaps.iter().map(|mishap| changed(story, |story| story.mishaps.retain(|other| other != mishap)));
    let smaller = (0..story.kinds.len()).filter(|_| story.kinds.len() > 2);
    let smaller = smaller.map(|left| changed(story, |story| without_replica(story, left)));
    let others = [
        (story.mishaps.len() > 1).then(|| changed(story, |story| story.mishaps.clear())),
        (story.proxies > 1).then(|| changed(story, with_one_proxy)),
        (!story.agents.is_empty()).then(|| changed(story, |story| story.agents.clear())),
        (story.padding > 0).then(|| changed(story, |story| story.padding = 0)),
        (story.cache_bytes == 0).then(|| changed(story, |story| story.cache_bytes = u64::MAX)),
    ];
    others.into_iter().flatten().chain(smaller).chain(calmer).collect()
}

/// Leaves out ever shorter runs of steps. Their time goes to the next step, so that the rest keep their timing.
fn shorter(mut story: Story, breach: &Breach) -> Story {
    let mut len = story.steps.len().div_ceil(2);
    while len > 0 {
        let mut end = story.steps.len();
        while let Some(start) = end.checked_sub(len) {
            let candidate = changed(&story, |story| {
                let freed: std::time::Duration = story.steps.drain(start..end).map(|step| step.after).sum();
                story.steps.get_mut(start).into_iter().for_each(|next| next.after += freed);
            });
            (story, end) = (still_fails(candidate, breach).unwrap_or(story), start);
        }
        len /= 2;
    }
    story
}

pub fn shrink(mut story: Story, breach: &Breach) -> Story {
    loop {
        let steps = story.steps.len();
        let mut is_plainer = false;
        while let Some(found) = plainer(&story).into_iter().find_map(|candidate| still_fails(candidate, breach)) {
            (story, is_plainer) = (found, true);
        }
        story = shorter(story, breach);
        if !is_plainer && story.steps.len() == steps {
            return story;
        }
    }
}
