//! `cloudweave login`.

use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::{ExitCode, Stdio};
use std::time::Duration;

use cloud_adapters::cloud::{Account, CodeLogin, profile_named};
use cloud_adapters::platform;
use futures::stream::{FuturesUnordered, StreamExt};
use protocol::Fault;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use crate::config::{self, Config};
use crate::output::{say, warn};
use crate::remotes::{RemoteTable, S3, is_remote_name, known_kinds};
use crate::{Failure, rclone_conf};

const PATIENCE: Duration = Duration::from_mins(15);
const REQUEST_BYTES_MAX: u64 = 32 << 10;
const CONNECTIONS_MAX: usize = 64;

#[derive(clap::Args)]
pub struct LoginArgs {
    /// The remote's name, as in NAME:/folder. A new remote is added to the settings file
    name: String,
    /// dropbox, onedrive, gdrive or baidu [default: the name]
    #[arg(long = "type", value_name = "KIND")]
    kind: Option<String>,
    /// The id of the app that you registered with the cloud
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
    /// The app's secret, where the cloud needs one
    #[arg(long, value_name = "SECRET", env = "CLOUDWEAVE_CLIENT_SECRET", hide_env_values = true)]
    client_secret: Option<String>,
    /// Take the app's id and secret, or a whole S3 remote, from this remote of rclone's [default: the name]
    #[arg(long, value_name = "REMOTE", num_args = 0..=1, conflicts_with_all = ["kind", "client_id"])]
    from_rclone: Option<Option<String>>,
    /// rclone's settings file [default: its usual place]
    #[arg(long, value_name = "FILE", env = "RCLONE_CONFIG")]
    rclone_config: Option<PathBuf>,
    /// Sign in with a browser on another device, by a device code or a pasted code
    #[arg(long)]
    no_browser: bool,
    /// The port that the browser is sent back to, as registered with the app. 0 takes any [default: the cloud's usual]
    #[arg(long, conflicts_with = "no_browser")]
    port: Option<u16>,
    /// The settings file [default: cloudweave/config.toml under the user's config folder]
    #[arg(long, value_name = "FILE", env = "CLOUDWEAVE_CONFIG")]
    config: Option<PathBuf>,
}

/// `None` at the end of the input.
async fn read_line() -> Option<String> {
    let read = || {
        std::io::stdin().lines().map_while(Result::ok).map(|line| line.trim().to_owned()).find(|line| !line.is_empty())
    };
    tokio::task::spawn_blocking(read).await.ok()?
}

async fn new_table(arguments: &LoginArgs, name: &str) -> Result<RemoteTable, Failure> {
    if let Some(remote) = &arguments.from_rclone {
        return rclone_conf::import(arguments.rclone_config.as_deref(), remote.as_deref().unwrap_or(name));
    }
    let kind = arguments.kind.as_deref().unwrap_or(name).to_ascii_lowercase();
    let profile = profile_named(&kind).ok_or_else(|| match kind == S3 {
        true => "S3 needs no sign-in: use s3://BUCKET/PREFIX with the usual AWS variables, or --from-rclone".to_owned(),
        false => format!("say with --type which cloud {name} is: {}", known_kinds()),
    })?;
    let guide = format!("register an app with {} as docs/clouds/{kind}.md describes", profile.title);
    let mut settings = BTreeMap::new();
    let wanted = [
        ("client_id", &arguments.client_id, true),
        ("client_secret", &arguments.client_secret, profile.needs_secret()),
    ];
    for (setting, given, is_needed) in wanted {
        let mut value = given.clone();
        if value.is_none() && is_needed && std::io::stdin().is_terminal() {
            warn(&format!("First {guide}. Its {setting}:"));
            value = read_line().await;
        }
        match value {
            None if is_needed => return Err(format!("{guide}, and give its --{}", setting.replace('_', "-"))),
            value => settings.extend(value.map(|value| (setting.to_owned(), value))),
        }
    }
    Ok(RemoteTable { kind, settings })
}

pub async fn run(arguments: LoginArgs) -> Result<ExitCode, Failure> {
    let name = arguments.name.trim_end_matches(':');
    if !is_remote_name(name) {
        return Err(format!("{name}: a remote's name is made of letters, digits, - and _"));
    }
    let file = config::chosen_file(arguments.config.as_deref())?;
    let known = if file.exists() { Config::load(Some(&file))?.remotes.tables.remove(name) } else { None };
    let describes_app = arguments.from_rclone.is_some() || arguments.client_id.is_some();
    if known.is_none() || describes_app {
        let table = new_table(&arguments, name).await?;
        match known {
            None => config::add_remote(&file, name, &table)?,
            Some(known)
                if known.kind == table.kind
                    && table.settings.iter().all(|(key, value)| known.settings.get(key) == Some(value)) => {}
            Some(_) => {
                return Err(format!(
                    "{} already has another remote called {name}; edit it there, or choose another name",
                    file.display()
                ));
            }
        }
    }
    let remotes = Config::load(Some(&file))?.remotes;
    if let Err(error) = platform::make_file_private(&file) {
        warn(&format!("{} may be readable by others: {error}", file.display()));
    }
    if remotes.table(name)?.kind == S3 {
        remotes.s3_settings(name)?;
        say(&format!("{name} is ready. Sync it as {name}:BUCKET/PREFIX"));
        return Ok(ExitCode::SUCCESS);
    }
    let account = remotes.account(name)?;
    let signed_in = tokio::time::timeout(PATIENCE, sign_in(&account, arguments.no_browser, arguments.port)).await;
    signed_in.map_err(|_| "nobody signed in within 15 minutes; try again")?.map_err(|fault| fault.message)?;
    // Baidu lets an app see only its own folder.
    let folder = if remotes.table(name)?.kind == "baidu" { "/apps/APP/FOLDER" } else { "/FOLDER" };
    say(&format!(
        "Signed in. Sync a folder as {name}:{folder}, or try the account first with `cloudweave check {name}:{folder}`"
    ));
    Ok(ExitCode::SUCCESS)
}

async fn sign_in(account: &Account, no_browser: bool, port: Option<u16>) -> Result<(), Fault> {
    if no_browser && account.has_device_login() {
        let login = account.start_device_login().await?;
        warn(&format!("On any device, open {} and enter the code {}", login.url(), login.user_code()));
        return account.finish_device_login(login).await;
    }
    if no_browser {
        let login = account.start_code_login(None)?;
        warn(&format!(
            "On any device, open\n{}\nThen paste the code that it shows, or the address that it ends on:",
            login.url
        ));
        let pasted = read_line().await.ok_or_else(|| Fault::other("no code was given"))?;
        let foreign = || Err(Fault::other("that address is not the answer to this sign-in"));
        let code = if pasted.contains("://") { login.code_in(&pasted).unwrap_or_else(foreign)? } else { pasted };
        return account.finish_code_login(login, &code).await;
    }
    let port = port.unwrap_or(account.redirect_port());
    let cannot_listen =
        |error| Fault::other(format!("cannot listen on port {port}: {error}; try --port or --no-browser"));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.map_err(cannot_listen)?;
    let login = account.start_code_login(Some(listener.local_addr().map_err(cannot_listen)?.port()))?;
    warn(&format!("To sign in, open\n{}\nWith no browser on this machine, stop this and use --no-browser.", login.url));
    open_browser(&login.url);
    let code = await_redirect(&listener, &login).await?;
    account.finish_code_login(login, &code).await
}

/// The address has been printed, so it does no harm if this fails.
fn open_browser(url: &str) {
    let chosen = std::env::var_os("BROWSER").map(tokio::process::Command::new);
    if let Some(mut opener) = chosen.or_else(platform::usual_browser) {
        let _ = opener.arg(url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    }
}

/// Browsers open spare connections and ask for icons, so anything that is not the answer is passed over.
async fn await_redirect(listener: &TcpListener, login: &CodeLogin) -> Result<String, Fault> {
    let mut visits = FuturesUnordered::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if visits.len() < CONNECTIONS_MAX => visits.push(greet(accepted?.0, login)),
            Some(answer) = visits.next() => if let Some(code) = answer { return code },
        }
    }
}

async fn greet(mut stream: TcpStream, login: &CodeLogin) -> Option<Result<String, Fault>> {
    let mut lines = BufReader::new((&mut stream).take(REQUEST_BYTES_MAX)).lines();
    let answer = login.code_in(lines.next_line().await.ok()??.split(' ').nth(1)?);
    while lines.next_line().await.ok().flatten().is_some_and(|header| !header.is_empty()) {}
    let (status, text) = match answer {
        Some(Ok(_)) => ("200 OK", "Cloudweave has your answer. You can close this page."),
        Some(Err(_)) => ("200 OK", "The sign-in was refused. The terminal says more."),
        None => ("404 Not Found", "This is not the sign-in that Cloudweave is waiting for."),
    };
    let head =
        format!("HTTP/1.1 {status}\r\nContent-Type: text/plain\r\nContent-Length: {}\r\nConnection: close", text.len());
    let _ = stream.write_all(format!("{head}\r\n\r\n{text}").as_bytes()).await;
    answer
}
