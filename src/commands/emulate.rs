//! `cloudweave emulate`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use simulations::emulators::{Switches, kind_named};

use crate::Failure;
use crate::interrupts::Interrupts;
use crate::output::say;

#[derive(clap::Args)]
pub struct EmulateArgs {
    /// dropbox, onedrive, gdrive or baidu
    kind: String,
    /// The address to serve on. Port 0 takes any that is free
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0")]
    listen: SocketAddr,
    /// Where to write ca.pem, token and config.toml. The cloud's files are kept in memory only
    #[arg(long, value_name = "DIR", required_unless_present = "list_switches")]
    dir: Option<PathBuf>,
    /// Set a switch
    #[arg(long, value_name = "NAME=VALUE", value_parser = name_and_value)]
    set: Vec<(String, String)>,
    /// List the switches, each with its default first
    #[arg(long)]
    list_switches: bool,
}

fn name_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("write it as NAME=VALUE")
}

pub async fn run(arguments: EmulateArgs) -> Result<ExitCode, Failure> {
    let kind = kind_named(&arguments.kind)?;
    let Some(folder) = arguments.dir.filter(|_| !arguments.list_switches) else {
        for switch in Switches::all(kind.switches) {
            say(&format!(
                "{}={}",
                switch.name,
                if switch.values.is_empty() { "0|N".into() } else { switch.values.join("|") }
            ));
            say(&format!("    {}", switch.about));
        }
        return Ok(ExitCode::SUCCESS);
    };
    let mut interrupts = Interrupts::catch()?;
    let switches: Vec<(&str, &str)> =
        arguments.set.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
    let emulator = kind.start(arguments.listen, &folder, &switches).await?;
    say(&format!(
        "Emulating {} at {}. Its settings are in {}",
        kind.name,
        emulator.setting().origin,
        folder.join("config.toml").display()
    ));
    interrupts.next().await;
    Ok(ExitCode::SUCCESS)
}
