//! The editor's WebSocket, between a browser and its file's room.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::ws::{Message, WebSocket, WebSocketUpgrade};
use axum::http::header;
use axum::response::Response;
use control_server::live::{Seat, TEXT_UNITS_MAX};
use futures::{SinkExt, StreamExt};
use governor::{Quota, RateLimiter};
use protocol::EntryId;
use serde::Deserialize;
use tokio::sync::mpsc;

use crate::api::{Asked, parse_path};
use crate::http::{InShare, VIEWER, Work};
use crate::refusal::{Answer, Refusal};
use crate::secrets::id_bytes;
use crate::teams::Role;

/// A whole text, with each unit escaped.
const MESSAGE_BYTES_MAX: usize = 6 * TEXT_UNITS_MAX + 1024;
/// A page that sends more is slowed down.
const MESSAGES_A_SECOND: NonZeroU32 = NonZeroU32::new(500).unwrap();
/// A page's script cannot see pings, so it is sent this to know that the connection lives.
const SIGN_OF_LIFE: &str = r#"{"type":"alive"}"#;
const QUIET_MAX: Duration = Duration::from_secs(10);
const SILENCE_MAX: Duration = Duration::from_secs(40);

#[derive(Deserialize)]
pub struct Which {
    /// The file's id, which follows it through moves. Otherwise its path.
    file: Option<String>,
    #[serde(default)]
    path: String,
}

/// Whether the caller is still signed in, in the same role.
fn still_holds(access: &InShare<VIEWER>) -> bool {
    let now = access.visit.caller().and_then(|caller| caller.in_share::<VIEWER>(access.hosted.clone()).ok());
    now.is_some_and(|now| now.role == access.role)
}

async fn carry(access: InShare<VIEWER>, socket: WebSocket, seat: Seat, mut leaving: mpsc::Receiver<Arc<str>>) {
    let (mut sink, mut arriving) = socket.split();
    let pace = RateLimiter::direct(Quota::per_second(MESSAGES_A_SECOND));
    let receive = async {
        loop {
            let message = tokio::time::timeout(SILENCE_MAX, arriving.next()).await.ok()??.ok()?;
            pace.until_ready().await;
            if let Message::Text(text) = message {
                let said = serde_json::from_str(&text).ok().filter(|_| still_holds(&access))?;
                // A room that has closed may still have a last word to be sent.
                seat.say(said).await;
            }
        }
    };
    let send = async {
        let (mut ticks, mut texts) = (tokio::time::interval(QUIET_MAX), Vec::new());
        loop {
            tokio::select! {
                count = leaving.recv_many(&mut texts, 256) => (count > 0).then_some(())?,
                _ = ticks.tick() => {
                    texts.push(SIGN_OF_LIFE.into());
                    sink.feed(Message::Ping(Default::default())).await.ok()?;
                }
            }
            for text in std::mem::take(&mut texts).into_iter().take_while(|_| still_holds(&access)) {
                sink.feed(Message::text(&*text)).await.ok()?;
            }
            sink.flush().await.ok().filter(|()| still_holds(&access))?;
        }
    };
    let _: Option<()> = tokio::select! {
        ended = receive => ended,
        ended = send => ended,
    };
}

pub async fn open(access: InShare<VIEWER>, Asked(which): Asked<Which>, upgrade: WebSocketUpgrade) -> Answer<Response> {
    // Any site may open a WebSocket, and the browser would send the session's cookie with it.
    if access.headers.get(header::ORIGIN).is_some_and(|from| *from != access.origin) {
        return Err(Refusal::forbidden(format!("the editor works only from the pages at {}", access.origin)));
    }
    let (engine, turn) = (&access.hosted.engine, access.portal.limits.take_turn(Work::Editor, &access.person)?);
    let id = match which.file {
        Some(id) => EntryId(id_bytes(&id).ok_or_else(|| Refusal::no_such("file"))?),
        None => engine.document_at(&parse_path(&which.path)?).await?,
    };
    let (seat, leaving) = engine.enter(id, access.actor(), access.role >= Role::Editor).await?;
    let upgrade =
        upgrade.max_message_size(MESSAGE_BYTES_MAX).max_frame_size(MESSAGE_BYTES_MAX).read_buffer_size(8 << 10);
    Ok(upgrade.on_upgrade(async move |socket| {
        let _turn = turn;
        carry(access, socket, seat, leaving).await;
    }))
}
