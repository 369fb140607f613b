//! What `cloudweave snapshot` asks of a share. An engine on this machine answers in the same JSON as the API does.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use control_server::{Actor, CommandError, Engine, Pieces};
use futures::{StreamExt, TryStreamExt};
use protocol::RelPath;
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::Failure;
use crate::api_client::ApiClient;

const READ_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SnapshotRequest {
    Create {
        name: String,
        author: Option<String>,
    },
    List,
    Files {
        name: String,
        path: RelPath,
    },
    /// With no `new`, up to the present.
    Changes {
        old: String,
        new: Option<String>,
    },
    Hunks {
        old: String,
        new: Option<String>,
        path: RelPath,
    },
    Restore {
        name: String,
        path: RelPath,
    },
    Delete {
        name: String,
    },
    Zip {
        name: String,
        file: PathBuf,
    },
    /// With no name, all. `has` is what the receiver has.
    Export {
        name: Option<String>,
        has: Vec<String>,
        file: PathBuf,
    },
    Import {
        file: PathBuf,
    },
}

fn of_file(file: &Path) -> impl Fn(std::io::Error) -> CommandError + use<> {
    let file = file.display().to_string();
    move |error| CommandError::Refused(format!("{file}: {error}"))
}

pub async fn read_pieces(file: &Path) -> Result<Pieces, CommandError> {
    let (opened, failed) = (tokio::fs::File::open(file).await.map_err(of_file(file))?, of_file(file));
    let next = async |mut opened: tokio::fs::File| {
        let mut piece = Vec::with_capacity(READ_BYTES);
        opened.read_buf(&mut piece).await.map(|len| (len > 0).then_some((piece, opened)))
    };
    Ok(futures::stream::try_unfold(opened, next).map_err(failed).boxed())
}

/// Into a file that the caller has made.
pub async fn write_pieces(mut pieces: Pieces, file: &Path) -> Result<Value, CommandError> {
    let mut opened = tokio::fs::File::options().write(true).open(file).await.map_err(of_file(file))?;
    while let Some(piece) = pieces.try_next().await? {
        opened.write_all(&piece).await.map_err(of_file(file))?;
    }
    opened.flush().await.map(|()| Value::Null).map_err(of_file(file))
}

impl SnapshotRequest {
    /// Whether it reads or changes the present state, and so needs a pass of `sync` when none is running.
    pub fn needs_the_present(&self) -> bool {
        match self {
            Self::Create { .. } | Self::Restore { .. } | Self::Import { .. } => true,
            Self::Changes { new, .. } | Self::Hunks { new, .. } => new.is_none(),
            Self::List | Self::Files { .. } | Self::Delete { .. } | Self::Zip { .. } | Self::Export { .. } => false,
        }
    }

    pub async fn put_to(self, engine: &Arc<Engine>) -> Result<Value, CommandError> {
        Ok(match self {
            Self::Create { name, author } => json!(engine.create_snapshot(&name, author.as_deref()).await?),
            Self::List => json!(engine.snapshots().await),
            Self::Files { name, path } => json!(engine.snapshot_files(&name, &path, true).await?),
            Self::Changes { old, new } => json!(engine.snapshot_changes(&old, new.as_deref()).await?),
            Self::Hunks { old, new, path } => {
                let [old, new] = engine.snapshot_sides([(Some(&old), &path), (new.as_deref(), &path)]).await?;
                json!({ "hunks": old.zip(new).and_then(|(old, new)| merge_engine::content::unified_diff(&old, &new)) })
            }
            Self::Restore { name, path } => json!(engine.restore_snapshot(&name, &path, &Actor::Operator).await?),
            Self::Delete { name } => json!(engine.delete_snapshot(&name).await?),
            Self::Zip { name, file } => write_pieces(engine.snapshot_zip(&name).await?, &file).await?,
            Self::Export { name, has, file } => {
                write_pieces(engine.export_snapshots(name.as_deref(), &has).await?, &file).await?
            }
            Self::Import { file } => json!(engine.import_snapshots(read_pieces(&file).await?, &Actor::Operator).await?),
        })
    }

    pub async fn put_through(self, api: &ApiClient, share: &str) -> Result<Value, Failure> {
        let all = ["shares", share, "snapshots"];
        let within = |name, last| ["shares", share, "snapshots", name, last];
        match &self {
            Self::Create { name, .. } => api.send(Method::POST, &all, json!({ "name": name })).await,
            Self::List => api.list(&all, &[], usize::MAX).await.map(Value::Array),
            Self::Files { name, path } => {
                let query = [("path", Some(path.as_str())), ("deep", Some("true"))];
                api.list(&within(name, "files"), &query, usize::MAX).await.map(Value::Array)
            }
            Self::Changes { old, new } => {
                api.list(&within(old, "changes"), &[("to", new.as_deref())], usize::MAX).await.map(Value::Array)
            }
            Self::Hunks { old, new, path } => {
                api.get(&within(old, "comparison"), &[("to", new.as_deref()), ("path", Some(path.as_str()))]).await
            }
            Self::Restore { name, path } => {
                api.send(Method::POST, &within(name, "restore"), json!({ "path": path })).await
            }
            Self::Delete { name } => api.send(Method::DELETE, &within(name, "")[..4], json!({})).await,
            Self::Zip { name, file } => api.download(&within(name, "zip"), None, file).await,
            Self::Export { name, has, file } => {
                api.download(&["shares", share, "export"], Some(json!({ "name": name, "has": has })), file).await
            }
            Self::Import { file } => api.upload(&["shares", share, "import"], file).await,
        }
    }
}
