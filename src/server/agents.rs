//! What a member may ask through an agent.

use std::sync::Arc;

use control_server::{Actor, AgentRole, AgentTerms, Engine, Status, Unlocking};

use crate::Failure;
use crate::requests::{Reply, Request};

const HISTORY_ROWS_MAX: usize = 10_000;

/// Of the other replicas it shows how they stand, but no names of files that are not the share's.
fn without_others_files(mut status: Status, own: &str) -> Status {
    for other in status.replicas.iter_mut().filter(|replica| replica.name != own) {
        (other.own_changes, other.skipped, other.problems) = Default::default();
    }
    status
}

fn allowed(request: Request, agent: &AgentTerms, role: AgentRole) -> Result<Request, Failure> {
    let own =
        || (role == AgentRole::Replica).then(|| Some(agent.name.clone())).ok_or("this agent only tells of changes");
    match request {
        Request::Status | Request::Leases | Request::Diff { .. } => Ok(request),
        Request::History { path, limit } => Ok(Request::History { path, limit: limit.min(HISTORY_ROWS_MAX) }),
        Request::Pause { .. } => Ok(Request::Pause { replica: own()? }),
        Request::Resume { deletes, .. } => Ok(Request::Resume { replica: own()?, deletes }),
        Request::Notify { paths, .. } => Ok(Request::Notify { replica: own()?, paths }),
        Request::Snapshot(_) | Request::Verify => Err("that is not done through an agent; give --server".into()),
        _ if agent.receives_only => Err("a viewer cannot change the share".into()),
        Request::Unlock { which: Unlocking::Break(_), .. } => {
            Err("an owner breaks a lock in the dashboard, or with --server".into())
        }
        Request::Lock { .. } if role == AgentRole::Notifier && agent.person.is_none() => {
            Err("this agent is nobody's, so it cannot hold a lock; create .lock.NAME beside the file instead".into())
        }
        Request::Restore { .. }
        | Request::Resolve { .. }
        | Request::Lock { .. }
        | Request::Renew { .. }
        | Request::Unlock { .. } => Ok(request),
    }
}

pub async fn command(
    engine: &Arc<Engine>,
    agent: &AgentTerms,
    role: AgentRole,
    request: &[u8],
) -> Result<Vec<u8>, Failure> {
    let request = serde_json::from_slice(request)
        .map_err(|_| "the agent is another version of Cloudweave; upgrade the older one")?;
    let actor = match (role, agent.person.clone()) {
        (AgentRole::Notifier, Some(id)) => Actor::Person { id, name: agent.name.clone() },
        _ => Actor::Replica(agent.name.clone()),
    };
    let reply =
        match allowed(request, agent, role)?.put_to(engine, Some(&actor)).await.map_err(|error| error.to_string())? {
            Reply::Status(status) => Reply::Status(without_others_files(status, &agent.name)),
            other => other,
        };
    serde_json::to_vec(&reply).map_err(|error| error.to_string())
}
