//! `cloudweave snapshot`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, Subcommand};
use control_server::{Received, SnapshotInfo};
use protocol::RelPath;
use reqwest::Method;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::finding::{Found, Home, find_one, path_in_share};
use crate::api_client::Done;
use crate::arguments::ShareOptions;
use crate::location::resolve;
use crate::output::{self, reports, snapshots};
use crate::requests::{Reply, Request};
use crate::server::requests::{ServerReply, ServerRequest, ask, unexpected};
use crate::snapshot_requests::SnapshotRequest;
use crate::{Failure, NEEDS_A_PERSON};

#[derive(Args)]
pub struct SnapshotArgs {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    options: ShareOptions,
}

#[derive(Args)]
struct Partner {
    /// The other server, such as https://journal.example.org
    url: String,
    /// Only this snapshot, and those before it that have been published [default: all]
    name: Option<String>,
    /// From `cloudweave snapshot token` there, or from its dashboard. It says which share is meant
    #[arg(long, value_name = "TOKEN", env = "CLOUDWEAVE_SHARE_TOKEN", hide_env_values = true)]
    share_token: Option<String>,
}

#[derive(Subcommand)]
enum Action {
    /// Name the present state, and keep it from clean-up
    Create {
        name: String,
        /// Whom other servers credit with its changes [default: its name, or with --server you]
        #[arg(long = "as", value_name = "NAME", conflicts_with = "server")]
        author: Option<String>,
    },
    /// List the snapshots, newest first
    List,
    /// List a snapshot's files
    Show { name: String, path: Option<PathBuf> },
    /// List what has changed since a snapshot
    Diff {
        old: String,
        /// A later snapshot [default: the share as it is now]
        new: Option<String>,
        /// Show the changes in this text file
        #[arg(long)]
        path: Option<PathBuf>,
    },
    /// Make the share, or one file or folder, as a snapshot has it. What that replaces stays in history
    Restore { name: String, path: Option<PathBuf> },
    /// Write a snapshot's files to a zip file
    Zip { name: String, file: PathBuf },
    /// Delete a snapshot. No file of the share changes
    Delete { name: String },
    /// Write a snapshot to a file that another share can import
    Export { name: String, file: PathBuf },
    /// Merge an exported snapshot into the share
    Import { file: PathBuf },
    /// Send the snapshots that another server's share lacks, to be merged there
    Push(Partner),
    /// Fetch the snapshots of another server's share that this one lacks, and merge them
    Pull(Partner),
    /// Print a token with which another server can push to this share, and pull from it
    Token {
        /// Whom it is for
        name: String,
        /// It can only pull
        #[arg(long)]
        pull_only: bool,
        /// Revoke the token with this name instead
        #[arg(long, conflicts_with = "pull_only")]
        revoke: bool,
    },
}

struct Session<'a> {
    found: Found,
    options: &'a ShareOptions,
    needs_a_person: bool,
}

impl Session<'_> {
    async fn ask<T: DeserializeOwned>(&mut self, request: SnapshotRequest) -> Result<T, Failure> {
        let answered = self.found.put(Request::Snapshot(request), &self.options.common).await?;
        self.needs_a_person |= reports::warn_if_behind(answered.after.as_ref());
        let Reply::Snapshot(answer) = answered.reply else { return Err(unexpected()) };
        serde_json::from_value(answer).map_err(|_| unexpected())
    }

    fn path(&self, typed: Option<PathBuf>) -> Result<RelPath, Failure> {
        typed.map_or(Ok(RelPath::ROOT), |typed| path_in_share(&typed, &self.found.manifest))
    }

    /// Where a server that runs as a service can reach it too.
    fn scratch(&self) -> Result<NamedTempFile, Failure> {
        let folder = if let Home::State(state) = &self.found.home { state.0.clone() } else { std::env::temp_dir() };
        NamedTempFile::new_in(&folder).map_err(|error| format!("cannot write in {}: {error}", folder.display()))
    }

    /// The file appears only once all of it has come.
    async fn save(&mut self, file: &Path, request: impl FnOnce(PathBuf) -> SnapshotRequest) -> Result<(), Failure> {
        let (mut scratch, mut bytes) = (self.scratch()?, 0);
        self.ask::<Value>(request(scratch.path().into())).await?;
        output::file::save(file, |to| std::io::copy(&mut scratch, to).map(|copied| bytes = copied))?;
        snapshots::written(file, bytes, self.options.common.json);
        Ok(())
    }

    async fn import(&mut self, file: &Path, source: &str) -> Result<(), Failure> {
        let received: Result<Received, _> = self.ask(SnapshotRequest::Import { file: resolve(file)? }).await;
        let received = received.map_err(|cause| format!("{source}: {cause}"))?;
        self.needs_a_person |= !received.conflicts.is_empty();
        snapshots::received(
            &received,
            std::fs::metadata(file).map_or(0, |found| found.len()),
            self.options.common.json,
        );
        Ok(())
    }

    async fn push(&mut self, Partner { url, name, share_token }: Partner) -> Result<(), Failure> {
        let (partner, scratch) = (self.options.api.partner(&url, share_token.as_deref())?, self.scratch()?);
        let theirs: Value = partner.get(&["exchange"], &[]).await?;
        let has = serde_json::from_value(theirs["has"].clone()).map_err(|_| unexpected())?;
        self.ask::<Value>(SnapshotRequest::Export { name, has, file: scratch.path().into() }).await?;
        let pushed = partner.upload(&["exchange", "push"], scratch.path()).await?;
        let names: Vec<String> = serde_json::from_value(pushed["snapshots"].clone()).map_err(|_| unexpected())?;
        snapshots::pushed(
            &names,
            scratch.as_file().metadata().map_or(0, |found| found.len()),
            self.options.common.json,
        );
        Ok(())
    }

    async fn pull(&mut self, Partner { url, name, share_token }: Partner) -> Result<(), Failure> {
        let (partner, scratch) = (self.options.api.partner(&url, share_token.as_deref())?, self.scratch()?);
        let own: Vec<SnapshotInfo> = self.ask(SnapshotRequest::List).await?;
        let has = Vec::from_iter(own.iter().filter_map(|snapshot| snapshot.id.get(..control_server::SHORT_ID_DIGITS)));
        partner.download(&["exchange", "pull"], Some(json!({ "name": name, "has": has })), scratch.path()).await?;
        self.import(scratch.path(), &url).await
    }

    /// `None` once it has been revoked.
    async fn token(&self, name: String, is_pull_only: bool, revokes: bool) -> Result<Option<String>, Failure> {
        let share = self.found.manifest.share();
        match &self.found.home {
            Home::Api(api, id) if revokes => {
                api.send::<Done>(Method::DELETE, &["shares", id, "tokens", &name], json!({})).await.map(|_| None)
            }
            Home::Api(api, id) => {
                let terms = json!({ "name": name, "pull_only": is_pull_only });
                let made: Value = api.send(Method::POST, &["shares", id, "tokens"], terms).await?;
                Ok(made["token"].as_str().map(String::from))
            }
            Home::State(folder) if self.found.name.is_some() => {
                let request = match revokes {
                    true => ServerRequest::RevokeShareToken(share, name),
                    false => ServerRequest::ShareToken { share, name, is_pull_only },
                };
                Ok(if let ServerReply::Secret(token) = ask(folder, &request).await? { Some(token) } else { None })
            }
            _ => {
                Err("only a server can be pushed to and pulled from; from here, push and pull, or export a file".into())
            }
        }
    }
}

pub async fn run(SnapshotArgs { action, options }: SnapshotArgs) -> Result<ExitCode, Failure> {
    let (found, json) = (find_one(&options, None).await?, options.common.json);
    let mut session = Session { found, options: &options, needs_a_person: false };
    match action {
        Action::Create { name, author } => {
            snapshots::created(&session.ask(SnapshotRequest::Create { name, author }).await?, json)
        }
        Action::List => snapshots::list(&session.ask::<Vec<_>>(SnapshotRequest::List).await?, json),
        Action::Show { name, path } => {
            let request = SnapshotRequest::Files { name, path: session.path(path)? };
            snapshots::files(&session.ask::<Vec<_>>(request).await?, json);
        }
        Action::Diff { old, new, path: None } => {
            snapshots::changes(&session.ask::<Vec<_>>(SnapshotRequest::Changes { old, new }).await?, json);
        }
        Action::Diff { old, new, path } => {
            let path = session.path(path)?;
            let found: Value =
                session.ask(SnapshotRequest::Hunks { old: old.clone(), new: new.clone(), path: path.clone() }).await?;
            let (new, hunks) = (new.unwrap_or("now".into()), found["hunks"].as_str().map(String::from));
            reports::diff(&path, &control_server::Sides { old: Some(old), new, hunks }, json);
        }
        Action::Restore { name, path } => {
            let request = SnapshotRequest::Restore { name, path: session.path(path)? };
            reports::restored(&session.ask(request).await?, json);
        }
        Action::Delete { name } => {
            session.ask::<Value>(SnapshotRequest::Delete { name: name.clone() }).await?;
            reports::done(&[format!("{name}: deleted")], json);
        }
        Action::Zip { name, file } => session.save(&file, |file| SnapshotRequest::Zip { name, file }).await?,
        Action::Export { name, file } => {
            session.save(&file, |file| SnapshotRequest::Export { name: Some(name), has: Vec::new(), file }).await?;
        }
        Action::Import { file } => session.import(&file, &file.to_string_lossy()).await?,
        Action::Push(partner) => session.push(partner).await?,
        Action::Pull(partner) => session.pull(partner).await?,
        Action::Token { name, pull_only, revoke } => match session.token(name.clone(), pull_only, revoke).await? {
            Some(token) if json => output::say_json(&json!({ "token": token })),
            Some(token) => output::say(&token),
            None => reports::done(&[format!("{name}: revoked")], json),
        },
    }
    Ok(if session.needs_a_person { ExitCode::from(NEEDS_A_PERSON) } else { ExitCode::SUCCESS })
}
