//! Connections between one user's processes, over a socket.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use tokio::net::{UnixListener, UnixStream};

const SOCKET_PATH_BYTES_MAX: usize = 100;

pub type ClientEnd = UnixStream;

/// A socket's address is short, so a deep folder is reached through a descriptor, which has to stay open meanwhile.
fn address(file: &Path) -> io::Result<(PathBuf, Option<File>)> {
    match (file.parent(), file.file_name()) {
        (Some(folder), Some(name)) if file.as_os_str().len() > SOCKET_PATH_BYTES_MAX => {
            let opened = File::open(folder)?;
            Ok((Path::new(&format!("/proc/self/fd/{}", opened.as_raw_fd())).join(name), Some(opened)))
        }
        _ => Ok((file.to_owned(), None)),
    }
}

pub struct Listener(UnixListener);

impl Listener {
    /// Makes `file`, by which clients find the listener. The caller removes it.
    pub fn bind(file: &Path) -> io::Result<Listener> {
        let (address, _folder) = address(file)?;
        let listener = UnixListener::bind(address)?;
        super::private::make_file_private(file)?;
        Ok(Listener(listener))
    }

    pub async fn accept(&mut self) -> io::Result<UnixStream> {
        Ok(self.0.accept().await?.0)
    }
}

/// Not every system can close one direction alone, so messages have to mark their own ends.
pub async fn connect(file: &Path) -> io::Result<ClientEnd> {
    let (address, _folder) = address(file)?;
    UnixStream::connect(address).await
}

pub fn listening_process(connection: &ClientEnd) -> Option<i32> {
    connection.peer_cred().ok()?.pid()
}
