//! Access keys, and their renewal. None of these types can be printed.

use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;
use tokio::sync::Mutex;

use super::profile::{Profile, ProfileFiles};

/// Long enough for a person to touch a security key.
const PROCESS_PATIENCE: Duration = Duration::from_secs(120);
const PROCESS_OUTPUT_BYTES_MAX: u64 = 64 * 1024;
const RENEWAL_MARGIN: SignedDuration = SignedDuration::from_secs(120);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Keys {
    pub access_key_id: String,
    pub secret_access_key: String,
    pub session_token: Option<String>,
    expiration: Option<String>,
}

impl Keys {
    pub fn new(access_key_id: String, secret_access_key: String, session_token: Option<String>) -> Keys {
        Keys { access_key_id, secret_access_key, session_token, expiration: None }
    }

    pub fn of_profile(profile: &Profile) -> Option<Keys> {
        let (id, secret) = (profile.get("aws_access_key_id")?, profile.get("aws_secret_access_key")?);
        Some(Keys::new(id, secret, profile.get("aws_session_token")))
    }

    pub fn is_expiring(&self) -> bool {
        let expiration = self.expiration.as_ref().and_then(|text| text.parse::<Timestamp>().ok());
        expiration.is_some_and(|at| at.duration_since(Timestamp::now()) < RENEWAL_MARGIN)
    }

    /// Some stores quote the request in their errors.
    pub fn redact(&self, text: &str) -> String {
        let secrets = self.session_token.iter().chain([&self.secret_access_key]).filter(|secret| !secret.is_empty());
        secrets.fold(text.to_owned(), |text, secret| text.replace(secret, "[secret]"))
    }
}

#[derive(Clone)]
pub enum KeySource {
    Fixed(Keys),
    /// Read again when the store refuses the keys, since tools write fresh ones there.
    Profile(ProfileFiles),
    /// A `credential_process` command line.
    Process(String),
}

pub struct Credentials {
    source: KeySource,
    current: Mutex<Option<Arc<Keys>>>,
}

impl Credentials {
    pub fn new(source: KeySource) -> Credentials {
        Credentials { source, current: Mutex::default() }
    }

    pub async fn keys(&self) -> Result<Arc<Keys>, String> {
        let mut current = self.current.lock().await;
        match current.as_ref().filter(|keys| !keys.is_expiring()) {
            Some(keys) => Ok(keys.clone()),
            None => Ok(current.insert(Arc::new(self.fetch().await?)).clone()),
        }
    }

    /// For a borrower, whose refusals we never see. A profile names no expiry, so it is read again.
    pub async fn latest(&self) -> Result<Arc<Keys>, String> {
        self.current.lock().await.take_if(|_| matches!(self.source, KeySource::Profile(_)));
        self.keys().await
    }

    /// Says whether there are now other keys than those that the store refused.
    pub async fn renew(&self, refused: &Arc<Keys>) -> bool {
        self.current.lock().await.take_if(|current| Arc::ptr_eq(current, refused));
        self.keys().await.is_ok_and(|keys| keys != *refused)
    }

    async fn fetch(&self) -> Result<Keys, String> {
        match &self.source {
            KeySource::Fixed(keys) => Ok(keys.clone()),
            KeySource::Profile(files) => (files.load()?.as_ref().and_then(Keys::of_profile))
                .ok_or_else(|| format!("the AWS profile {:?} no longer has keys", files.name)),
            KeySource::Process(command) => tokio::time::timeout(PROCESS_PATIENCE, run(command))
                .await
                .unwrap_or_else(|_| Err("it did not finish".into()))
                .map_err(|cause| {
                    format!("the profile's credential_process failed: {cause}; run it by hand to see why")
                }),
        }
    }
}

async fn run(command: &str) -> Result<Keys, String> {
    let words = split_words(command).ok_or("its command line has an unclosed quote")?;
    let (program, arguments) = words.split_first().ok_or("its command line is empty")?;
    let mut child = tokio::process::Command::new(program)
        .args(arguments)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .map_err(|error| error.to_string())?;
    let mut output = Vec::new();
    if let Some(stdout) = child.stdout.take() {
        stdout.take(PROCESS_OUTPUT_BYTES_MAX).read_to_end(&mut output).await.map_err(|error| error.to_string())?;
    }
    let status = child.wait().await.map_err(|error| error.to_string())?;
    if !status.success() {
        return Err(status.to_string());
    }
    // The parser's own message could quote a secret.
    serde_json::from_slice(&output).map_err(|_| "it did not print JSON with AccessKeyId and SecretAccessKey".into())
}

/// Splits as a shell does, with quotes and backslashes, but expands nothing.
fn split_words(line: &str) -> Option<Vec<String>> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    let mut characters = line.chars();
    while let Some(c) = characters.next() {
        match (quote, c) {
            (None, ' ' | '\t') => words.extend(word.take()),
            (None, '"' | '\'') => (quote, word) = (Some(c), Some(word.unwrap_or_default())),
            (Some(open), _) if c == open => quote = None,
            (None, '\\') => word.get_or_insert_default().push(characters.next()?),
            (Some('"'), '\\') if characters.as_str().starts_with(['"', '\\']) => {
                word.get_or_insert_default().push(characters.next()?);
            }
            _ => word.get_or_insert_default().push(c),
        }
    }
    words.extend(word);
    quote.is_none().then_some(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_line_splits_at_unquoted_spaces() {
        let words = split_words(r#""/opt/my tool" a\ b '' "say \"x\"" $HOME"#).unwrap();
        assert_eq!(words, ["/opt/my tool", "a b", "", "say \"x\"", "$HOME"]);
        assert_eq!(split_words("tool 'open"), None);
    }
}
