//! A team's members, invitations and settings.

use maud::{Markup, html};

use super::Shown;
use super::forms::{Form, field, name_field, revealed, webhook};
use super::layout::{Frame, Tab};
use super::operations::audit_table;
use super::words::{cloud, name, time};
use crate::api::teams::{TeamMember, get_team, get_team_webhook, list_invitations, list_members, list_team_audit};
use crate::api::{Asked, Paging};
use crate::http::{InTeam, OWNER, VIEWER};
use crate::refusal::Answer;
use crate::teams::Role;

fn role_options(chosen: Role) -> Markup {
    html! {
        @for (role, title) in [(Role::Viewer, "Viewer"), (Role::Editor, "Editor"), (Role::Owner, "Owner")] {
            option value=(role.word()) selected[role == chosen] { (title) }
        }
    }
}

pub fn invitation_form(team: &str, share: Option<&str>) -> Markup {
    Form::post(format!("/teams/{team}/invitations")).with("share", share.unwrap_or_default()).around("row", html! {
        (field("Role", html! { select name="role" { (role_options(Role::Editor)) } }))
        (field("For", html! { select name="uses" data-type="json" {
            option value="1" { "One person" } option value="10" { "Up to 10 people" } option value="100" { "Up to 100 people" }
        } }))
        (field("Ends after", html! { select name="valid_seconds" data-type="json" {
            option value="86400" { "A day" } option value="604800" selected { "A week" } option value="2592000" { "30 days" }
        } }))
        button.primary { "Make an invitation link" }
        (revealed("link", "Send this link. Whoever opens it can join, and it is shown only now."))
    })
}

async fn frame(access: &InTeam<VIEWER>, tab: &str) -> Answer<(Frame, String)> {
    let (team, here) = (get_team(access.clone()).await?.0, format!("/teams/{}", access.team));
    let tabs = [("Members", here.clone()), ("Audit log", format!("{here}/audit"))].map(|(title, address)| Tab {
        title,
        address,
        count: 0,
    });
    let shown = if access.role == Role::Owner { &tabs[..] } else { &tabs[..1] };
    let heading = html! { p.above { a href="/" { "Shares" } } h1 { (name(&team.name)) } };
    Ok((Frame::new(access, &team.name).under(heading, shown, tab), team.name))
}

fn member_row(access: &InTeam<VIEWER>, member: &TeamMember) -> Markup {
    let route = format!("/teams/{}/members/{}", access.team, member.id);
    let (is_me, removal) = (member.id == access.person, Form::new("DELETE", &route));
    html! {
        li id={ "member-" (member.id) } {
            div { b { (name(&member.name)) } @if is_me { " (you)" }
                p.muted { @for kind in &member.clouds { (cloud(kind)) " " } @if member.clouds.is_empty() { "No folder connected" } }
            }
            div.actions {
                @if access.role == Role::Owner {
                    (Form::new("PATCH", &route).around("single", html! {
                        select name="role" aria-label={ "Role of " (member.name) } { (role_options(member.role)) }
                        button { "Change" }
                    }))
                } @else { span.muted { (member.role.word()) } }
                @if is_me {
                    (removal.asking("Leave the team? Your sync stops at once, and your files stay where they are.").then("/").button("danger", "Leave"))
                } @else if access.role == Role::Owner {
                    (removal.asking(format!("Remove {}? Their sync stops at once, and their files stay where they are.", member.name)).button("danger", "Remove"))
                }
            }
        }
    }
}

async fn for_owners(access: InTeam<OWNER>, team_name: &str) -> Answer<Markup> {
    let (route, invitations) =
        (format!("/teams/{}", access.team), list_invitations(access.clone(), Asked(Paging::first(1000))).await?.0);
    Ok(html! {
        section.card {
            h2 { "Invitations" }
            p.muted { "Editors share their changes. Viewers only receive. Owners also manage the team." }
            (invitation_form(&access.team, None))
            ul.rows {
                @for open in &invitations.items {
                    li id={ "invitation-" (open.id) } {
                        div { "As " (open.role.word()) ", for " @if open.uses_left == 1 { "one person" } @else { (open.uses_left) " people" }
                            p.muted { "From " (name(&open.inviter)) ", ends " (time(&open.expires)) }
                        }
                        (Form::new("DELETE", format!("{route}/invitations/{}", open.id)).button("", "Withdraw"))
                    }
                }
            }
        }
        details.card.more {
            summary { "Team settings" }
            (Form::new("PATCH", &route).around("row", html! { (name_field("Name of the team", team_name, "")) button { "Rename" } }))
            h3 { "Webhook" }
            p.muted { "We call it on each conflict, and whenever a folder stops syncing." }
            (webhook(&format!("{route}/webhook"), &get_team_webhook(access.clone()).await.0))
            h3 { "Delete the team" }
            (Form::new("DELETE", &route).asking("Delete this team?").then("/").button("danger", "Delete the team"))
        }
    })
}

pub async fn page(access: InTeam<VIEWER>) -> Shown {
    let ((frame, team_name), members) =
        (frame(&access, "Members").await?, list_members(access.clone(), Asked(Paging::first(1000))).await?.0);
    let body = html! {
        section.card { ul.rows { @for member in &members.items { (member_row(&access, member)) } } }
        @if let Ok(owner) = access.in_team::<OWNER>(&access.team) { (for_owners(owner, &team_name).await?) }
    };
    Ok(frame.show(body))
}

pub async fn audit(access: InTeam<OWNER>, Asked(paging): Asked<Paging>) -> Shown {
    let (frame, _) = frame(&access.in_team(&access.team)?, "Audit log").await?;
    let entries = list_team_audit(access.clone(), Asked(paging.clone())).await?.0;
    Ok(frame.show(audit_table(&format!("/teams/{}/audit", access.team), &paging, &entries)))
}
