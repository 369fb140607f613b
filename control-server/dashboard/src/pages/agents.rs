//! A share's computers, and the page that an agent's link opens.

use axum::extract::Path;
use control_server::{AgentRole, AgentStatus};
use maud::{Markup, html};
use protocol::link::AgentLink;

use super::Shown;
use super::forms::{Form, copyable, name_field, revealed};
use super::layout::Frame;
use super::share::SharePage;
use super::words::{badge, name};
use crate::api::agents::{agents, join_command, may_revoke};
use crate::http::Visit;
use crate::refusal::Refusal;

pub fn revoking(page: &SharePage, agent: &AgentStatus) -> Markup {
    html! {
        @if may_revoke(&page.access, agent) {
            (Form::new("DELETE", format!("{}/agents/{}", page.base, agent.id))
                .asking(format!("Shut {} out for good? Its files stay where they are.", agent.name))
                .button("quiet", "Revoke"))
        }
    }
}

/// Agents that are replicas are listed with the folders.
pub fn card(page: &SharePage) -> Markup {
    let others: Vec<AgentStatus> =
        agents(&page.access).into_iter().filter(|agent| agent.role != AgentRole::Replica).collect();
    html! {
        section #computers .card {
            h2 { "Sync with your computer" }
            p.muted { "The Cloudweave agent keeps a folder on your own disk in step, with no cloud between. It also works offline." }
            ul.rows { @for agent in &others {
                li id={ "agent-" (agent.id) } {
                    span {
                        (name(&agent.name)) " "
                        @match (agent.role, agent.is_connected) {
                            (AgentRole::Invited, _) => (badge("plain", "Link not used yet")),
                            (_, true) => (badge("good", "Tells of changes")),
                            (_, false) => (badge("plain", "Offline")),
                        }
                    }
                    (revoking(page, agent))
                }
            } }
            (page.form("agents").telling("").around("row", html! {
                (name_field("Name of the computer", "", "laptop"))
                button { "Make a link" }
                (revealed("command", "Run this there, with your folder at the end. It works once, within a day."))
            }))
        }
    }
}

pub async fn link(visit: Visit, Path((port, token)): Path<(String, String)>) -> Shown {
    let link: AgentLink =
        format!("{}/agent/{port}/{token}", visit.portal.address.origin).parse().map_err(Refusal::invalid)?;
    Ok(Frame::new(&visit, "A link for an agent").still().show(html! {
        section.card.medium {
            h1 { "A link for an agent" }
            p { "Run this in a terminal on the computer, with your folder at the end. It works once, within a day." }
            (copyable("The command", &join_command(&link.to_string())))
        }
    }))
}
