//! A small S3 on loopback that holds any key, honours only the conditions that it is told to, and plays tricks.

mod bucket;
mod http;

use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cloud_adapters::Adapter;
use cloud_adapters::s3::{S3Bucket, S3Location, S3Settings};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use protocol::Open;

pub use bucket::{Bucket, Support};
pub use http::{Request, Response};

pub const SECRET: &str = "hunter2";

pub enum Trick {
    None,
    /// In place of doing what was asked.
    Answer(Response),
    /// Does what was asked, and hangs up.
    LoseReply,
    /// Hangs up after so many bytes of the body.
    CutBody(usize),
}

type Trickster = Box<dyn FnMut(&mut Request, &mut Bucket) -> Trick + Send>;

struct State {
    bucket: Bucket,
    trickster: Trickster,
    requests: usize,
}

pub struct Mock {
    port: u16,
    state: Arc<Mutex<State>>,
    is_stopped: Arc<AtomicBool>,
}

impl Mock {
    pub fn start(bucket: Bucket) -> Mock {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let state = Arc::new(Mutex::new(State { bucket, trickster: Box::new(|_, _| Trick::None), requests: 0 }));
        let mock =
            Mock { port: listener.local_addr().unwrap().port(), state: state.clone(), is_stopped: Arc::default() };
        let is_stopped = mock.is_stopped.clone();
        std::thread::spawn(move || {
            for connection in listener.incoming().flatten().take_while(|_| !is_stopped.load(Ordering::SeqCst)) {
                let state = state.clone();
                std::thread::spawn(move || serve(connection, &state));
            }
        });
        mock
    }

    /// A mock, and an adapter that has joined at its prefix `p`.
    pub async fn joined(bucket: Bucket) -> (Mock, S3Bucket) {
        let mock = Mock::start(bucket);
        let adapter = S3Bucket::new(location(), mock.settings()).unwrap();
        adapter.open(Open::Join).await.unwrap();
        (mock, adapter)
    }

    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn settings(&self) -> S3Settings {
        S3Settings::explicit(&self.endpoint(), "here", "id", SECRET).unwrap().with_patience(Duration::from_secs(8))
    }

    pub fn bucket(&self) -> MappedMutexGuard<'_, Bucket> {
        MutexGuard::map(self.state.lock(), |state| &mut state.bucket)
    }

    /// The trickster sees each request before the bucket does.
    pub fn play(&self, trickster: impl FnMut(&mut Request, &mut Bucket) -> Trick + Send + 'static) {
        self.state.lock().trickster = Box::new(trickster);
    }

    /// Plays one trick, on the first request that is wanted.
    pub fn once(&self, wanted: fn(&Request) -> bool, trick: impl FnOnce(&mut Bucket) -> Trick + Send + 'static) {
        let mut trick = Some(trick);
        self.play(move |request, bucket| trick.take_if(|_| wanted(request)).map_or(Trick::None, |trick| trick(bucket)));
    }

    /// How many requests came since this was last asked.
    pub fn take_count(&self) -> usize {
        std::mem::take(&mut self.state.lock().requests)
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.is_stopped.store(true, Ordering::SeqCst);
        TcpStream::connect(("127.0.0.1", self.port)).ok();
    }
}

pub fn location() -> S3Location {
    S3Location::parse("s3://bucket/p").unwrap()
}

fn serve(connection: TcpStream, state: &Mutex<State>) -> Option<()> {
    connection.set_nodelay(true).ok()?;
    let mut reader = std::io::BufReader::new(&connection);
    loop {
        let mut request = Request::read(&mut reader)?;
        let (response, cut) = {
            let State { bucket, trickster, requests } = &mut *state.lock();
            *requests += 1;
            match trickster(&mut request, bucket) {
                Trick::None => (bucket.answer(&request), None),
                Trick::Answer(response) => (response, None),
                Trick::CutBody(length) => (bucket.answer(&request), Some(length)),
                Trick::LoseReply => {
                    bucket.answer(&request);
                    return None;
                }
            }
        };
        response.send(&connection, if request.method == "HEAD" { Some(0) } else { cut }).ok()?;
        if cut.is_some() {
            return None;
        }
    }
}
