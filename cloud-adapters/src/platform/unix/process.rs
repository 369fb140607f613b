//! This process's signals and surroundings, and the programs that it starts.

use std::io;

use tokio::process::Command;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub const HOME_VARIABLE: &str = "HOME";

/// Ctrl-C, and the system's request to stop.
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    pub fn catch() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    pub async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

/// Runs a line in the system's shell.
pub fn shell(line: &str) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", line]);
    shell
}

/// Opens the address that is added as its last argument. `None` where there is no desktop.
pub fn usual_browser() -> Option<Command> {
    let has_desktop = ["DISPLAY", "WAYLAND_DISPLAY"].iter().any(|name| std::env::var_os(name).is_some());
    if cfg!(target_os = "macos") { Some("open") } else { has_desktop.then_some("xdg-open") }.map(Command::new)
}

/// Runs this program afresh, with the same arguments and process id. Returns only if that fails.
pub fn start_again() -> io::Error {
    use std::os::unix::process::CommandExt;
    let mut arguments = std::env::args_os();
    // After an upgrade the running file is gone, and the name that it was started by leads to the new one.
    let program = std::env::current_exe().ok().filter(|file| file.exists()).map(Into::into).or(arguments.next());
    std::process::Command::new(program.unwrap_or_default()).args(std::env::args_os().skip(1)).exec()
}

/// By default glibc has eight heaps for each core, and what is freed in one is of no use to the others.
#[allow(unsafe_code)]
pub fn limit_heaps() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        // SAFETY: it takes two integers, and is called before there is a second thread.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, cores.min(64) as libc::c_int) };
    }
}
