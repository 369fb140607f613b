//! Connections between one user's processes, over a named pipe. By default only its maker and administrators may write
//! to one.

use std::io::{self, Write};
use std::os::windows::io::AsRawHandle;
use std::path::Path;
use std::time::Duration;

use tokio::net::windows::named_pipe::{ClientOptions, NamedPipeClient, NamedPipeServer, ServerOptions};
use windows_sys::Win32::Foundation::ERROR_PIPE_BUSY;
use windows_sys::Win32::System::Pipes::GetNamedPipeServerProcessId;

use super::{check, is_one_of};

const BUSY_ATTEMPTS: usize = 200;

pub type ClientEnd = NamedPipeClient;

fn pipe_name(token: &str) -> String {
    format!(r"\\.\pipe\cloudweave-{token}")
}

pub struct Listener {
    name: String,
    waiting: NamedPipeServer,
}

impl Listener {
    /// All users share the names of pipes, so this one is random, and `file` tells it.
    pub fn bind(file: &Path) -> io::Result<Listener> {
        let token = crate::random_token().map_err(io::Error::other)?;
        let name = pipe_name(&token);
        let waiting = ServerOptions::new().first_pipe_instance(true).create(&name)?;
        super::private::create_private_file(file)?.write_all(token.as_bytes())?;
        Ok(Listener { name, waiting })
    }

    pub async fn accept(&mut self) -> io::Result<NamedPipeServer> {
        let connected = self.waiting.connect().await;
        // An instance serves one client, and is spent even if that one has left already.
        let taken = std::mem::replace(&mut self.waiting, ServerOptions::new().create(&self.name)?);
        connected.map(|()| taken)
    }
}

pub async fn connect(file: &Path) -> io::Result<ClientEnd> {
    let token = std::fs::read_to_string(file)?;
    if !token.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(io::ErrorKind::InvalidData.into());
    }
    for _ in 0..BUSY_ATTEMPTS {
        match ClientOptions::new().open(pipe_name(&token)) {
            Err(error) if is_one_of(&error, &[ERROR_PIPE_BUSY]) => tokio::time::sleep(Duration::from_millis(10)).await,
            outcome => return outcome,
        }
    }
    Err(io::ErrorKind::TimedOut.into())
}

pub fn listening_process(connection: &ClientEnd) -> Option<i32> {
    let mut id = 0;
    // SAFETY: the handle is borrowed throughout, and the call writes one integer.
    check(unsafe { GetNamedPipeServerProcessId(connection.as_raw_handle(), &mut id) }).ok()?;
    id.try_into().ok()
}
