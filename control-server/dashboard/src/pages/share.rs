//! What all of a share's pages have.

use control_server::{ReplicaStatus, Status};
use maud::html;

use super::forms::Form;
use super::home::standing;
use super::layout::{Frame, Tab};
use super::words::{address, name};
use crate::api::replicas::{ReplicaInfo, info};
use crate::api::shares::{get_status, summary};
use crate::http::{InShare, VIEWER};
use crate::refusal::Answer;
use crate::teams::Role;

pub struct SharePage {
    pub access: InShare<VIEWER>,
    pub status: Status,
    /// The address of the overview, which is also the share's route in the API.
    pub base: String,
}

impl SharePage {
    pub async fn open(access: InShare<VIEWER>, tab: &str) -> Answer<(Self, Frame)> {
        let (status, base) = (get_status(access.clone()).await?.0, format!("/shares/{}", access.id));
        let share = summary(&access, &status);
        let tabs = [
            ("Overview", "", 0),
            ("Files", "/files", 0),
            ("Activity", "/activity", 0),
            ("Snapshots", "/snapshots", 0),
            ("Conflicts", "/conflicts", share.conflicts),
            ("Problems", "/problems", share.problems),
        ];
        let heading = html! {
            @if let Some((id, team)) = share.team.as_ref().zip(share.team_name.as_ref()) {
                p.above { a href={ "/teams/" (id) } { (name(team)) } }
            }
            div.heading { h1 { (name(&share.name)) } p { (standing(&share)) } }
        };
        let tabs = tabs.map(|(title, rest, count)| Tab { title, address: format!("{base}{rest}"), count });
        let frame = Frame::new(&access, &format!("{tab} · {}", share.name)).under(heading, &tabs, tab);
        Ok((Self { access, status, base }, frame))
    }

    /// Changes whenever the head does, or what this person may do.
    pub async fn stamp(&self) -> String {
        format!("{} {:?}", self.access.hosted.engine.change_count().await, self.access.role)
    }

    pub fn link(&self, page: &str, query: &[(&str, &str)]) -> String {
        address(&format!("{}/{page}", self.base), query)
    }

    pub fn download(&self, path: &str, version: &str) -> String {
        format!("{}{}", crate::api::PREFIX, self.link("content", &[("path", path), ("version", version)]))
    }

    pub fn form(&self, action: &str) -> Form {
        Form::post(format!("{}/{action}", self.base))
    }

    pub fn may_edit(&self) -> bool {
        self.access.role >= Role::Editor
    }

    pub fn steers(&self, replica: &str) -> bool {
        self.access.check_steers(Some(replica)).is_ok()
    }

    pub fn replicas(&self) -> impl Iterator<Item = (&ReplicaStatus, ReplicaInfo)> {
        let hosted = |status: &ReplicaStatus| self.access.hosted.replicas.iter().find(|one| one.name == status.name);
        self.status.replicas.iter().filter_map(move |status| Some((status, info(&self.access, hosted(status)?))))
    }
}
