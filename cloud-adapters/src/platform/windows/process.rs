//! This process's console events and surroundings, and the programs that it starts.

use std::io;

use tokio::process::Command;
use tokio::signal::windows::{self, CtrlBreak, CtrlC, CtrlClose, CtrlShutdown};

pub const HOME_VARIABLE: &str = "USERPROFILE";

pub struct StopSignals(CtrlC, CtrlBreak, CtrlClose, CtrlShutdown);

impl StopSignals {
    pub fn catch() -> io::Result<Self> {
        Ok(Self(windows::ctrl_c()?, windows::ctrl_break()?, windows::ctrl_close()?, windows::ctrl_shutdown()?))
    }

    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.0.recv() => {}
            _ = self.1.recv() => {}
            _ = self.2.recv() => {}
            _ = self.3.recv() => {}
        }
    }
}

pub fn shell(line: &str) -> Command {
    let mut shell = Command::new("cmd.exe");
    // It does not undo the usual quoting of arguments. With /S it takes off the outer quotes and no more.
    shell.args(["/D", "/S", "/C"]).raw_arg(format!("\"{line}\""));
    shell
}

pub fn usual_browser() -> Option<Command> {
    // `start` would need the shell, which takes the address's `&` for its own.
    let mut opener = Command::new("rundll32.exe");
    opener.arg("url.dll,FileProtocolHandler");
    Some(opener)
}

pub fn start_again() -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, "on Windows that is left to the service manager")
}

/// All threads share one heap here as it is.
pub fn limit_heaps() {}
