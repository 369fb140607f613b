//! One connection. A call takes a stream of its own; messages that must stay in order share one.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quinn::{ConnectionError, RecvStream, SendStream};
use rustls::AlertDescription;
use rustls::pki_types::CertificateDer;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::frames::{self, broken};
use super::{BLOCK_BYTES_MAX, identity};
use crate::flow::Flow;
use crate::{Fault, ProxyId};

/// Enough for the listing of two million files.
const CONTROL_FRAME_BYTES_MAX: usize = 256 << 20;
const MESH_FRAME_BYTES_MAX: usize = BLOCK_BYTES_MAX + (1 << 20);
/// All that someone without a certificate may send.
const STRANGER_FRAME_BYTES_MAX: usize = 1024;
/// The reason for closing which tells the other end not to try again.
const REFUSED: u32 = 1;

/// Why there is no connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Trying again may help.
    Passing(String),
    Lasting(String),
}

impl From<Refusal> for Fault {
    fn from((Refusal::Passing(cause) | Refusal::Lasting(cause)): Refusal) -> Fault {
        Fault::other(cause)
    }
}

impl From<ConnectionError> for Refusal {
    fn from(error: ConnectionError) -> Self {
        let code = match &error {
            ConnectionError::ApplicationClosed(close) => {
                let reason = String::from_utf8_lossy(&close.reason).into_owned();
                return if close.error_code == REFUSED.into() { Self::Lasting(reason) } else { Self::Passing(reason) };
            }
            ConnectionError::TimedOut => return Self::Passing("it does not answer".into()),
            ConnectionError::TransportError(error) => error.code,
            ConnectionError::ConnectionClosed(close) => close.error_code,
            _ => return Self::Passing(error.to_string()),
        };
        let is = |alert: AlertDescription| code == quinn::TransportErrorCode::crypto(alert.into());
        match () {
            () if is(AlertDescription::NoApplicationProtocol) => Self::Lasting(
                "it speaks another version of the protocol, or is a proxy's port and not the server's".into(),
            ),
            () if is(AlertDescription::CertificateExpired) => Self::Lasting("the certificate has expired".into()),
            () if is(AlertDescription::UnknownCA) || is(AlertDescription::DecryptError) => {
                Self::Lasting("it is not the server that issued the token or the certificate".into())
            }
            () => Self::Passing(error.to_string()),
        }
    }
}

/// Clones share the connection.
#[derive(Clone)]
pub struct Channel {
    connection: quinn::Connection,
    frame_bytes_max: usize,
    incoming: Flow,
    outgoing: Flow,
    /// Under a limit, blocks would otherwise all crawl side by side, and a break would lose them all.
    one_block_at_a_time: Arc<tokio::sync::Mutex<()>>,
}

impl Channel {
    pub(super) fn new(connection: quinn::Connection, is_mesh: bool) -> Self {
        let frame_bytes_max = match connection.peer_identity() {
            None => STRANGER_FRAME_BYTES_MAX,
            Some(_) if is_mesh => MESH_FRAME_BYTES_MAX,
            Some(_) => CONTROL_FRAME_BYTES_MAX,
        };
        let (incoming, outgoing, one_block_at_a_time) = Default::default();
        Self { connection, frame_bytes_max, incoming, outgoing, one_block_at_a_time }
    }

    pub(super) fn through(self, incoming: Flow, outgoing: Flow) -> Self {
        Self { incoming, outgoing, ..self }
    }

    pub(super) fn certificates(&self) -> Vec<CertificateDer<'static>> {
        self.connection.peer_identity().and_then(|chain| chain.downcast().ok()).map_or_else(Vec::new, |chain| *chain)
    }

    /// Which of these the far end has proved to be.
    pub fn identify(&self, mut candidates: impl Iterator<Item = ProxyId>) -> Option<ProxyId> {
        let certificate = self.certificates().into_iter().next()?;
        candidates.find(|proxy| identity::names(&certificate, *proxy))
    }

    pub fn address(&self) -> SocketAddr {
        let address = self.connection.remote_address();
        SocketAddr::new(address.ip().to_canonical(), address.port())
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.connection.rtt()
    }

    pub fn is_open(&self) -> bool {
        self.connection.close_reason().is_none()
    }

    pub async fn closed(&self) -> Refusal {
        self.connection.closed().await.into()
    }

    pub fn close(&self, why: &Refusal) {
        match why {
            Refusal::Passing(reason) => self.connection.close(0u32.into(), reason.as_bytes()),
            Refusal::Lasting(reason) => self.connection.close(REFUSED.into(), reason.as_bytes()),
        }
    }

    pub async fn call<T: DeserializeOwned>(&self, question: &impl Serialize) -> Result<T, Fault> {
        let frame = frames::encode(question, CONTROL_FRAME_BYTES_MAX)?;
        let (mut send, mut receive) = self.connection.open_bi().await.map_err(broken)?;
        let _ = send.set_priority(i32::MAX);
        // If the other end has stopped reading, its answer says why.
        let sent = frames::write(&mut send, frame, &self.outgoing).await;
        let _ = send.finish();
        let answer = frames::read::<Result<T, Fault>>(&mut receive, self.frame_bytes_max, &self.incoming).await;
        answer.map_err(|fault| sent.err().unwrap_or(fault))?
    }

    /// `None` once the connection has ended.
    pub async fn next_call(&self) -> Option<Responder> {
        let (send, receive) = self.connection.accept_bi().await.ok()?;
        Some(Responder { channel: self.clone(), send, receive })
    }

    pub async fn sender(&self) -> Result<Sender, Fault> {
        Ok(Sender(self.connection.open_uni().await.map_err(broken)?))
    }

    /// It comes with the first message.
    pub async fn receiver(&self) -> Result<Receiver, Fault> {
        Ok(Receiver(self.connection.accept_uni().await.map_err(broken)?, self.frame_bytes_max))
    }
}

/// One call, to be read and answered.
pub struct Responder {
    channel: Channel,
    send: SendStream,
    receive: RecvStream,
}

impl Responder {
    /// Refuses a longer question than this.
    pub fn within(mut self, bytes_max: usize) -> Self {
        self.channel.frame_bytes_max = self.channel.frame_bytes_max.min(bytes_max);
        self
    }

    pub async fn question<T: DeserializeOwned>(&mut self) -> Result<T, Fault> {
        let question = frames::read(&mut self.receive, self.channel.frame_bytes_max, &self.channel.incoming).await;
        if question.is_err() {
            let _ = self.receive.stop(0u32.into());
        }
        question
    }

    /// Returns if the caller stops waiting.
    pub(super) async fn abandoned(&self) {
        let _ = self.send.stopped().await;
    }

    /// Short answers go before long ones, and those that `give_way` go last.
    pub async fn answer<T: Serialize>(mut self, answer: Result<T, Fault>, gives_way: bool) {
        const SHORT_BYTES_MAX: usize = 64 << 10;
        let encode = |answer: Result<T, Fault>| frames::encode(&answer, CONTROL_FRAME_BYTES_MAX);
        let Ok(frame) = encode(answer).or_else(|fault| encode(Err(fault))) else { return };
        let priority = if frame.len() <= SHORT_BYTES_MAX { 2 } else { i32::from(!gives_way) };
        let _ = self.send.set_priority(priority);
        let _turn = if priority == 0 { Some(self.channel.one_block_at_a_time.lock().await) } else { None };
        // A caller that has gone needs no answer.
        if frames::write(&mut self.send, frame, &self.channel.outgoing).await.is_ok() {
            let _ = self.send.finish();
        }
    }
}

pub struct Sender(SendStream);

impl Sender {
    /// The inner error is for a message that is too large. The stream is still usable after it.
    pub async fn send(&mut self, message: &impl Serialize) -> Result<Result<(), Fault>, Fault> {
        match frames::encode(message, CONTROL_FRAME_BYTES_MAX) {
            Ok(frame) => frames::write(&mut self.0, frame, &Flow::default()).await.map(Ok),
            Err(too_large) => Ok(Err(too_large)),
        }
    }
}

pub struct Receiver(RecvStream, usize);

impl Receiver {
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<T, Fault> {
        frames::read(&mut self.0, self.1, &Flow::default()).await
    }
}
