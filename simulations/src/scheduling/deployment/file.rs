//! A topology file as it is written.

use std::io::Read;

use serde::Deserialize;
use toml::Spanned;

use super::Deployment;

const FILE_BYTES_MAX: u64 = 4 << 20;
/// As many as a proxy reads at once.
pub const REQUESTS_AT_ONCE: usize = 16;

/// A setting that may be left out, and where it stands if it is not.
pub type Setting<T> = Option<Spanned<T>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    pub server: Setting<String>,
    pub ratio_new: Setting<f64>,
    pub ratio_changed: Setting<f64>,
    pub standby_start_s: Setting<f64>,
    pub standby_patience_s: Setting<f64>,
    pub clouds: Vec<CloudEntry>,
    pub proxies: Vec<GroupEntry>,
    pub links: Vec<LinkEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CloudEntry {
    pub name: Spanned<String>,
    pub replicas: Setting<usize>,
    pub users: Option<Vec<Spanned<String>>>,
    pub requests_at_once: Setting<usize>,
    pub price_per_1000_requests: Setting<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GroupEntry {
    pub name: Spanned<String>,
    pub count: Setting<usize>,
    pub standby: Setting<usize>,
    pub calculation_mbps: Setting<f64>,
    pub price_per_hour: Setting<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LinkEntry {
    pub between: Spanned<Vec<Spanned<String>>>,
    pub mbps: Spanned<f64>,
    pub mbps_back: Setting<f64>,
    pub round_trip_ms: Setting<f64>,
    pub price_per_gb: Setting<f64>,
    pub price_per_gb_back: Setting<f64>,
    #[serde(default)]
    pub changes: Vec<ChangeEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ChangeEntry {
    pub at_s: Spanned<f64>,
    pub mbps: Spanned<f64>,
    pub mbps_back: Setting<f64>,
}

/// What is wrong, and at which offset if at any one.
pub struct Mistake(pub Option<usize>, pub String);

fn in_plain_words(message: &str) -> String {
    message.replace("expected usize", "expected a whole number").replace("expected f64", "expected a number")
}

impl Deployment {
    /// An error names the line, and the caller names the file.
    pub fn read(source: impl Read) -> Result<Self, String> {
        let mut bytes = Vec::new();
        source.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
        if bytes.len() as u64 > FILE_BYTES_MAX {
            return Err("it is larger than the limit of 4 MiB".into());
        }
        let text = protocol::decode_settings_text(&bytes)?;
        let parsed = toml::from_str::<File>(&text);
        let parsed =
            parsed.map_err(|error| Mistake(error.span().map(|span| span.start), in_plain_words(error.message())));
        parsed.and_then(|file| file.check()).map_err(|Mistake(offset, cause)| match offset {
            Some(offset) => {
                format!("line {}: {cause}", 1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count())
            }
            None => cause,
        })
    }
}
