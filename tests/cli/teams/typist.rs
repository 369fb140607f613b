//! A page of the editor, without the browser. The typing benchmark uses it too.

use std::io::ErrorKind;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use control_server::live::{FromBrowser, State, ToBrowser};
use merge_engine::operation::Operation;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{Error, Message, WebSocket, client};

pub struct Typist {
    socket: WebSocket<TcpStream>,
    pub units: Vec<u16>,
    pub state: Option<State>,
    /// Why the connection has ended.
    pub end: Option<String>,
    revision: u64,
    number: u64,
    sent: Option<Operation>,
    unsent: Operation,
}

impl Typist {
    /// `address` starts with `http://`. The error is the answer's status.
    pub fn open(address: &str, headers: &[(&'static str, &str)]) -> Result<Self, u16> {
        let mut request = address.replacen("http", "ws", 1).into_client_request().unwrap();
        request.headers_mut().extend(
            headers
                .iter()
                .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
                .collect::<reqwest::header::HeaderMap>(),
        );
        let stream = TcpStream::connect(request.uri().authority().unwrap().as_str()).unwrap();
        stream.set_nodelay(true).unwrap();
        let socket = match client(request, stream) {
            Ok((socket, _)) => socket,
            Err(tokio_tungstenite::tungstenite::HandshakeError::Failure(Error::Http(answer))) => {
                return Err(answer.status().as_u16());
            }
            Err(error) => panic!("{error}"),
        };
        let (units, state, end, revision, number, sent, unsent) = Default::default();
        let mut typist = Self { socket, units, state, end, revision, number, sent, unsent };
        typist.say(&FromBrowser::Hello { client: fastrand::u64(..).to_string(), epoch: None, revision: None });
        typist.until(|typist| typist.state.is_some() || typist.end.is_some());
        Ok(typist)
    }

    fn say(&mut self, message: &FromBrowser) {
        self.socket.send(Message::text(serde_json::to_string(message).unwrap())).unwrap();
    }

    pub fn text(&self) -> String {
        String::from_utf16(&self.units).unwrap()
    }

    pub fn is_saved(&self) -> bool {
        self.sent.is_none() && self.unsent.is_empty()
    }

    /// It is sent even if the state says that the file is read-only.
    pub fn replace(&mut self, at: usize, deleted: usize, text: &str) {
        let operation = Operation::of_changes([(at, deleted, text)]);
        operation.apply(&mut self.units).unwrap();
        self.unsent = self.unsent.then(&operation);
        self.flush();
    }

    fn flush(&mut self) {
        if self.sent.is_none() && !self.unsent.is_empty() {
            let operation = self.sent.insert(std::mem::take(&mut self.unsent)).clone();
            self.number += 1;
            self.say(&FromBrowser::Edit { revision: self.revision, number: self.number, operation });
        }
    }

    fn take_in(&mut self, theirs: &Operation) {
        let past_sent = theirs.after(&self.sent.clone().unwrap_or_default(), true);
        past_sent.after(&self.unsent, true).apply(&mut self.units).unwrap();
        (self.sent, self.unsent) =
            (self.sent.as_ref().map(|sent| sent.after(theirs, false)), self.unsent.after(&past_sent, false));
    }

    /// Takes in one message, if one comes in time.
    pub fn hear(&mut self, patience: Duration) -> Option<ToBrowser> {
        self.socket.get_ref().set_read_timeout(Some(patience.max(Duration::from_micros(1)))).unwrap();
        let message = match self.socket.read() {
            Ok(Message::Text(text)) => serde_json::from_str(&text).ok()?,
            Err(Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => return None,
            Err(error) => ToBrowser::Refused { reason: error.to_string() },
            Ok(_) => return None,
        };
        match &message {
            ToBrowser::Text { text } => self.units = text.encode_utf16().collect(),
            ToBrowser::Ready { revision, .. } => self.revision = *revision,
            ToBrowser::Edit { operation, .. } => {
                self.revision += 1;
                self.take_in(operation);
            }
            ToBrowser::Stored => (self.revision, self.sent) = (self.revision + 1, None),
            ToBrowser::Held => {
                self.unsent = self.sent.take().unwrap().then(&self.unsent);
                return Some(message);
            }
            ToBrowser::State(state) => self.state = Some(state.clone()),
            ToBrowser::Refused { reason } => drop(self.end.get_or_insert(reason.clone())),
            ToBrowser::Lost { .. } | ToBrowser::Cursor { .. } | ToBrowser::Left { .. } => {}
        }
        if self.end.is_none() && self.state.as_ref().is_some_and(|state| state.may_edit) {
            self.flush();
        }
        Some(message)
    }

    /// The limit only keeps a failing test from hanging.
    #[track_caller]
    pub fn until(&mut self, holds: impl Fn(&Self) -> bool) {
        let start = Instant::now();
        while !holds(self) {
            assert!(start.elapsed() < Duration::from_secs(60) && self.end.is_none(), "{:?} {:?}", self.end, self.state);
            self.hear(Duration::from_millis(50));
        }
    }
}
