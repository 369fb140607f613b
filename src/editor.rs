//! Running the user's editor on a file, until they have finished with it.

use std::io::IsTerminal;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::{Failure, output};

static IS_RUNNING: AtomicBool = AtomicBool::new(false);

pub fn is_running() -> bool {
    IS_RUNNING.load(Ordering::Relaxed)
}

/// The command is split into words as a shell would, but no shell ever sees the file's name.
async fn run(command: &str, file: &Path) -> Result<bool, Failure> {
    let words = shlex::split(command).unwrap_or_default();
    let (program, arguments) = words.split_first().ok_or_else(|| format!("`{command}` is not a whole command"))?;
    IS_RUNNING.store(true, Ordering::Relaxed);
    let status = tokio::process::Command::new(program).args(arguments).arg(file).status().await;
    IS_RUNNING.store(false, Ordering::Relaxed);
    status.map(|status| status.success()).map_err(|error| format!("cannot run {program}: {error}"))
}

/// Whether the editor ended well.
pub async fn edit(file: &Path, command: Option<&str>) -> Result<bool, Failure> {
    let usual = ["VISUAL", "EDITOR"].into_iter().filter_map(|name| std::env::var(name).ok());
    if let Some(command) = command.map(String::from).into_iter().chain(usual).find(|command| !command.trim().is_empty())
    {
        return run(&command, file).await;
    }
    if !std::io::stdin().is_terminal() {
        return Err("name the editor with --with, $VISUAL or $EDITOR".into());
    }
    // The system's opener returns at once, so only the user can say when the work is done.
    open::that_detached(file)
        .map_err(|error| format!("cannot open {}: {error}; name a program with --with", file.display()))?;
    output::warn(&format!("{} is locked for you. Save it, close it, and then press Enter here.", file.display()));
    let pressed = tokio::task::spawn_blocking(|| std::io::stdin().read_line(&mut String::new())).await;
    Ok(pressed.is_ok_and(|read| read.is_ok()))
}
