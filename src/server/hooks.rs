//! The operator's commands that start and stop the machines of standby proxies.

use std::process::Stdio;
use std::time::Duration;

use cloud_adapters::platform;
use control_server::FleetEvent;
use tokio::sync::mpsc::UnboundedReceiver;

use crate::config::Hooks;
use crate::output;

const PATIENCE: Duration = Duration::from_mins(10);

/// One at a time, so that a stop cannot overtake a start. The name goes in a variable, never into the command's text.
pub async fn run(hooks: Hooks, mut events: UnboundedReceiver<FleetEvent>) {
    while let Some(event) = events.recv().await {
        let (setting, command, name) = match (event, &hooks.start, &hooks.stop) {
            (FleetEvent::Start(name), Some(command), _) => ("start_proxy", command, name),
            (FleetEvent::Stop(name), _, Some(command)) => ("stop_proxy", command, name),
            _ => continue,
        };
        let mut shell = platform::shell(command);
        shell.env("CLOUDWEAVE_PROXY", &name).stdin(Stdio::null()).stdout(std::io::stderr());
        let cause = match tokio::time::timeout(PATIENCE, shell.kill_on_drop(true).status()).await {
            Ok(Ok(status)) if status.success() => continue,
            Ok(Ok(status)) => status.to_string(),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("it was stopped after {} minutes", PATIENCE.as_secs() / 60),
        };
        output::warn(&format!("The {setting} command failed for {name}: {cause}"));
    }
}
