//! How commands reach a running `sync` or server: one line of JSON each way, over a channel that is found through the
//! state folder, which only its owner can enter. The channel is private to one version of the program.

use std::path::PathBuf;
use std::time::Duration;

use cloud_adapters::platform::{self, ClientEnd, Listener};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::task::JoinHandle;

use crate::Failure;
use crate::state::StateFolder;

const SOCKET: &str = "control.sock";
const REQUEST_BYTES_MAX: u64 = 1 << 20;

/// Compact JSON holds no line break, so one can end a message.
async fn send(stream: &mut (impl AsyncWrite + Unpin), mut json: Vec<u8>) -> std::io::Result<()> {
    json.push(b'\n');
    stream.write_all(&json).await?;
    stream.shutdown().await
}

async fn receive(stream: impl AsyncRead + Unpin) -> std::io::Result<Vec<u8>> {
    let mut json = Vec::new();
    BufReader::new(stream).read_until(b'\n', &mut json).await?;
    Ok(json)
}

/// Serves commands until dropped.
pub struct Listening {
    task: JoinHandle<()>,
    socket: PathBuf,
}

impl Drop for Listening {
    fn drop(&mut self) {
        self.task.abort();
        let _ = std::fs::remove_file(&self.socket);
    }
}

/// The caller holds the state folder's lock, so a socket that is already there is a dead process's.
pub fn listen<Q, A, F>(
    folder: &StateFolder,
    answer: impl Fn(Q) -> F + Clone + Send + 'static,
) -> std::io::Result<Listening>
where
    Q: DeserializeOwned + Send + 'static,
    A: Serialize + Send + 'static,
    F: Future<Output = Result<A, Failure>> + Send + 'static,
{
    let socket = folder.0.join(SOCKET);
    let _ = std::fs::remove_file(&socket);
    let mut listener = Listener::bind(&socket)?;
    let task = tokio::spawn(async move {
        loop {
            match listener.accept().await {
                Ok(stream) => drop(tokio::spawn(serve(stream, answer.clone()))),
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    });
    Ok(Listening { task, socket })
}

async fn serve<Q: DeserializeOwned, A: Serialize, F: Future<Output = Result<A, Failure>>>(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    answer: impl Fn(Q) -> F,
) -> std::io::Result<()> {
    let request = receive((&mut stream).take(REQUEST_BYTES_MAX)).await?;
    let reply = match serde_json::from_slice(&request) {
        Ok(request) => answer(request).await,
        Err(_) => Err("the running process is another version of Cloudweave; restart it".into()),
    };
    let reply = serde_json::to_vec(&reply)?;
    send(&mut stream, reply).await?;
    // Closing a pipe may discard what has not been read, so the client hangs up first.
    stream.read(&mut [0]).await.map(drop)
}

pub struct Connection(ClientEnd);

/// `None` if nothing is running on this state.
pub async fn connect(folder: &StateFolder) -> Option<Connection> {
    platform::connect(&folder.0.join(SOCKET)).await.ok().map(Connection)
}

impl Connection {
    pub fn process_id(&self) -> Option<i32> {
        platform::listening_process(&self.0)
    }

    pub async fn ask<A: DeserializeOwned>(mut self, request: &impl Serialize) -> Result<A, Failure> {
        let exchange = async {
            send(&mut self.0, serde_json::to_vec(request)?).await?;
            let reply = receive(&mut self.0).await?;
            Ok::<_, std::io::Error>(serde_json::from_slice::<Result<A, Failure>>(&reply)?)
        };
        exchange
            .await
            .map_err(|error| format!("the running process stopped before it answered ({error}); try again"))?
    }
}

pub enum Access {
    Locked(crate::state::Lock),
    Running(Connection),
}

/// Takes the state folder, or reaches the sync that has it. Other commands hold it only briefly, and are waited for.
pub async fn gain_access(folder: &StateFolder) -> Result<Access, Failure> {
    for _ in 0..400 {
        if let Some(lock) = folder.try_lock()? {
            return Ok(Access::Locked(lock));
        }
        if let Some(connection) = connect(folder).await {
            return Ok(Access::Running(connection));
        }
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
    Err(folder.failure("another cloudweave process is using it; wait for that to end"))
}
