//! What the servers of one PostgreSQL database settle through it: which of them leads, and what the others ask of it.
//!
//! The lease only chooses the leader. What keeps one that has been replaced from writing is each share's fence.

use std::net::SocketAddr;
use std::time::Duration;

use super::StoreError;
use super::postgres::{Postgres, persist};

/// A leader that has not been heard from for this long is replaced.
pub const LEAD_LEASE: Duration = Duration::from_secs(4);
const REPLY_LOOK: Duration = Duration::from_millis(20);

macro_rules! now {
    () => {
        "(extract(epoch FROM clock_timestamp()) * 1000)::bigint"
    };
}

#[derive(Clone)]
pub struct Council(pub(super) Postgres);

impl Council {
    /// Takes the lead if it is free, or renews it, and gives the server that then leads. `server` is the same for as
    /// long as a server runs, and for no two.
    pub async fn contend(&self, server: &str) -> Result<String, StoreError> {
        let take = concat!(
            "INSERT INTO leader VALUES (1, $1, ",
            now!(),
            " + $2) ON CONFLICT (one) DO UPDATE ",
            "SET server = $1, expires = excluded.expires WHERE leader.server = $1 OR leader.expires < ",
            now!()
        );
        persist(|| async move {
            sqlx::query(take).bind(server).bind(LEAD_LEASE.as_millis() as i64).execute(&self.0.0).await?;
            sqlx::query_scalar("SELECT server FROM leader").fetch_one(&self.0.0).await
        })
        .await
    }

    /// So that the next need not wait for the lease to end.
    pub async fn resign(&self, server: &str) -> Result<(), StoreError> {
        Ok(sqlx::query("UPDATE leader SET expires = 0 WHERE server = $1")
            .bind(server)
            .execute(&self.0.0)
            .await
            .map(drop)?)
    }

    /// This machine's address, as the database sees it.
    pub async fn own_address(&self) -> Result<Option<String>, StoreError> {
        persist(|| sqlx::query_scalar("SELECT host(inet_client_addr())").fetch_one(&self.0.0)).await
    }

    /// Has the leader answer a request. It is carried out once at most.
    pub async fn send_errand(&self, id: i64, request: &[u8]) -> Result<Vec<u8>, StoreError> {
        let add = concat!("INSERT INTO errands VALUES ($1, ", now!(), ", $2, NULL) ON CONFLICT DO NOTHING");
        persist(|| sqlx::query(add).bind(id).bind(request).execute(&self.0.0)).await?;
        loop {
            tokio::time::sleep(REPLY_LOOK).await;
            let take = "DELETE FROM errands WHERE id = $1 AND reply IS NOT NULL RETURNING reply";
            if let Some(reply) = persist(|| sqlx::query_scalar(take).bind(id).fetch_optional(&self.0.0)).await? {
                return Ok(reply);
            }
        }
    }

    /// For the leader. Those whose senders must have given up are left undone.
    pub async fn take_errands(&self) -> Result<Vec<(i64, Vec<u8>)>, StoreError> {
        let take = concat!(
            "UPDATE errands SET request = NULL FROM errands AS was ",
            "WHERE errands.id = was.id AND errands.request IS NOT NULL AND was.made > ",
            now!(),
            " - 30000 ",
            "RETURNING was.id, was.request"
        );
        persist(|| sqlx::query_as(take).fetch_all(&self.0.0)).await
    }

    pub async fn reply(&self, id: i64, reply: &[u8]) -> Result<(), StoreError> {
        let answer = concat!(
            "WITH old AS (DELETE FROM errands WHERE made < ",
            now!(),
            " - 86400000) ",
            "UPDATE errands SET reply = $2 WHERE id = $1"
        );
        persist(|| sqlx::query(answer).bind(id).bind(reply).execute(&self.0.0)).await.map(drop)
    }

    /// It is needed only until the client has said hello.
    pub async fn note_relay(&self, relay: SocketAddr, client: SocketAddr) -> Result<(), StoreError> {
        let note = concat!(
            "WITH old AS (DELETE FROM relays WHERE relay <> $1 AND made < ",
            now!(),
            " - 60000) ",
            "INSERT INTO relays VALUES ($1, ",
            now!(),
            ", $2) ON CONFLICT (relay) DO UPDATE SET made = excluded.made, client = $2"
        );
        Ok(sqlx::query(note).bind(relay.to_string()).bind(client.to_string()).execute(&self.0.0).await.map(drop)?)
    }

    /// Whose packets come from this address, if it is another server's.
    pub async fn client_behind(&self, relay: SocketAddr) -> Option<SocketAddr> {
        let find =
            sqlx::query_scalar(concat!("SELECT client FROM relays WHERE relay = $1 AND made > ", now!(), " - 60000"));
        let relay = SocketAddr::new(relay.ip().to_canonical(), relay.port());
        let client: String = find.bind(relay.to_string()).fetch_optional(&self.0.0).await.ok()??;
        client.parse().ok()
    }
}
