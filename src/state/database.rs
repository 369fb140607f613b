//! Which database a state folder goes with: its own SQLite file, or the PostgreSQL that it remembers.

use std::path::PathBuf;

use clap::Args;
use control_server::{Database, StoreError};
use reqwest::Url;

use super::StateFolder;
use crate::Failure;

const URL_FILE: &str = "database.url";

#[derive(Args, Default)]
pub struct DatabaseChoice {
    /// Keep the control state in PostgreSQL, as postgres://USER:PASSWORD@HOST/NAME. It is remembered [default: SQLite]
    #[arg(long, value_name = "URL", env = "CLOUDWEAVE_DATABASE", hide_env_values = true)]
    database: Option<String>,
}

impl DatabaseChoice {
    /// Checked here, since the parser of arguments would print the password with its complaint.
    pub fn url(&self) -> Result<Option<&str>, Failure> {
        let is_usable = |url: &str| Url::parse(url).is_ok_and(|url| ["postgres", "postgresql"].contains(&url.scheme()));
        match self.database.as_deref().map(str::trim) {
            Some(url) if !is_usable(url) => Err("--database: write it as postgres://USER:PASSWORD@HOST/NAME".into()),
            url => Ok(url),
        }
    }
}

/// Without its password.
pub fn database_title(url: &str) -> String {
    let parts =
        Url::parse(url).map(|url| format!("{}{}", url.authority().rsplit('@').next().unwrap_or_default(), url.path()));
    format!("PostgreSQL at {}", parts.unwrap_or_default())
}

pub async fn open_postgres(url: &str) -> Result<Database, Failure> {
    Database::postgres(url).await.map_err(|error| format!("{}: {error}", database_title(url)))
}

impl StateFolder {
    pub fn sqlite_file(&self) -> PathBuf {
        self.0.join("control.db")
    }

    pub fn database_url(&self) -> Result<Option<String>, Failure> {
        let file = self.0.join(URL_FILE);
        file.exists().then(|| Ok(crate::config::read_settings_file(&file)?.trim().into())).transpose()
    }

    pub fn remember_database(&self, url: &str) -> Result<(), Failure> {
        let is_known = self.database_url()?.as_deref() == Some(url);
        if is_known { Ok(()) } else { self.write(URL_FILE, format!("{url}\n").as_bytes()) }
    }

    /// The one that is given, or else remembered.
    pub fn chosen_url(&self, given: &DatabaseChoice) -> Result<Option<String>, Failure> {
        match (given.url()?, self.database_url()?) {
            (Some(_), None) if self.sqlite_file().exists() => Err(self
                .failure("it is in SQLite; move it with `cloudweave migrate --database URL`, or give another --state")),
            (given, remembered) => Ok(given.map(String::from).or(remembered)),
        }
    }

    pub async fn try_database(&self, url: Option<&str>) -> Result<Database, StoreError> {
        match url {
            Some(url) => Database::postgres(url).await,
            None => Database::sqlite(&self.sqlite_file()).await,
        }
    }

    pub fn database_failure(&self, url: Option<&str>, error: StoreError) -> Failure {
        url.map_or_else(|| self.failure(&error), |url| format!("{}: {error}", database_title(url)))
    }

    /// The one that it remembers.
    pub async fn database(&self) -> Result<Database, Failure> {
        let url = self.database_url()?;
        self.try_database(url.as_deref()).await.map_err(|error| self.database_failure(url.as_deref(), error))
    }
}
