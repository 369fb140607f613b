//! How commands reach a running `sync` or server: one JSON request and one reply over a socket in the state folder, which only
//! its owner can enter. The channel is private to one version of the program.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinHandle;

use crate::Failure;
use crate::state::StateFolder;

const SOCKET: &str = "control.sock";
const REQUEST_BYTES_MAX: u64 = 1 << 20;
const SOCKET_PATH_BYTES_MAX: usize = 100;

/// A socket's address is short, so a deep folder is reached through a descriptor, which has to stay open meanwhile.
fn address(folder: &StateFolder) -> std::io::Result<(PathBuf, Option<File>)> {
    let direct = folder.0.join(SOCKET);
    if direct.as_os_str().len() <= SOCKET_PATH_BYTES_MAX {
        return Ok((direct, None));
    }
    let opened = File::open(&folder.0)?;
    Ok((format!("/proc/self/fd/{}/{SOCKET}", opened.as_raw_fd()).into(), Some(opened)))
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
    let (address, _folder) = address(folder)?;
    let listener = UnixListener::bind(address)?;
    std::fs::set_permissions(&socket, PermissionsExt::from_mode(0o600))?;
    let task = tokio::spawn(async move {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => drop(tokio::spawn(serve(stream, answer.clone()))),
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    });
    Ok(Listening { task, socket })
}

async fn serve<Q: DeserializeOwned, A: Serialize, F: Future<Output = Result<A, Failure>>>(
    mut stream: UnixStream,
    answer: impl Fn(Q) -> F,
) -> std::io::Result<()> {
    let mut request = Vec::new();
    (&mut stream).take(REQUEST_BYTES_MAX).read_to_end(&mut request).await?;
    let reply = match serde_json::from_slice(&request) {
        Ok(request) => answer(request).await,
        Err(_) => Err("the running process is another version of Cloudweave; restart it".into()),
    };
    let reply = serde_json::to_vec(&reply)?;
    stream.write_all(&reply).await
}

pub struct Connection(UnixStream);

/// `None` if nothing is running on this state.
pub async fn connect(folder: &StateFolder) -> Option<Connection> {
    let (address, _folder) = address(folder).ok()?;
    UnixStream::connect(address).await.ok().map(Connection)
}

impl Connection {
    pub fn process_id(&self) -> Option<i32> {
        self.0.peer_cred().ok()?.pid()
    }

    pub async fn ask<A: DeserializeOwned>(mut self, request: &impl Serialize) -> Result<A, Failure> {
        let exchange = async {
            self.0.write_all(&serde_json::to_vec(request)?).await?;
            self.0.shutdown().await?;
            let mut reply = Vec::new();
            self.0.read_to_end(&mut reply).await?;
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
