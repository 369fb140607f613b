//! A bucket that a member named in a browser. Nothing of the server's own is used for it, or may be reached through it.

use std::collections::BTreeSet;

use protocol::{Fault, MARKER_FOLDER, Name};
use serde::{Deserialize, Serialize};

use super::credentials::{KeySource, Keys};
use super::objects::Extent;
use super::settings::DEFAULT_REGION;
use super::{S3Bucket, S3Settings};
use crate::public_net;

const KEY_BYTES_MAX: usize = 256;
const ENDPOINT_BYTES_MAX: usize = 512;
/// Each holds up to a thousand names, of files too.
const PAGES_MAX: usize = 20;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Member {
    pub may_be_private: bool,
}

/// A member has a form's fields where an operator has variables.
pub(super) fn reworded(advice: &str) -> String {
    [
        ("AWS_ENDPOINT_URL and the profile's endpoint_url", "the endpoint"),
        ("AWS_ENDPOINT_URL", "the endpoint"),
        ("AWS_REGION", "the region"),
        ("AWS_ACCESS_KEY_ID", "the access key"),
        ("AWS_SECRET_ACCESS_KEY", "the secret key"),
        ("; name its authority in AWS_CA_BUNDLE", ""),
    ]
    .iter()
    .fold(advice.to_owned(), |advice, (variable, words)| advice.replace(variable, words))
}

/// The region is part of AWS's host names, and other services' hosts lie beside those of the regions.
fn is_aws_region(text: &str) -> bool {
    let parts: Vec<&str> = text.split('-').collect();
    let is_word = |part: &&str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_lowercase());
    matches!(&parts[..], [words @ .., number] if words.len() >= 2 && words.iter().all(is_word) && number.parse::<u8>().is_ok())
}

impl S3Settings {
    /// Reads no variable, file or instance metadata. With no `endpoint` the store is AWS.
    pub fn of_member(
        endpoint: Option<&str>,
        region: Option<&str>,
        access_key_id: &str,
        secret_access_key: &str,
        may_be_private: bool,
    ) -> Result<S3Settings, String> {
        let [endpoint, region] = [endpoint, region].map(|text| text.map(str::trim).filter(|text| !text.is_empty()));
        let [id, secret] = [access_key_id, secret_access_key].map(str::trim);
        let is_key = |key: &str| (1..=KEY_BYTES_MAX).contains(&key.len()) && !key.contains(char::is_control);
        if !is_key(id) || !is_key(secret) {
            return Err("give both the access key and the secret key, each on one line".into());
        }
        if endpoint.is_some_and(|endpoint| endpoint.len() > ENDPOINT_BYTES_MAX) {
            return Err(format!("the endpoint is longer than {ENDPOINT_BYTES_MAX} bytes"));
        }
        let region = region.unwrap_or(DEFAULT_REGION);
        if !super::settings::is_region(region) || (endpoint.is_none() && !is_aws_region(region)) {
            return Err(format!("the region has to be one such as {DEFAULT_REGION}"));
        }
        let keys = KeySource::Fixed(Keys::new(id.into(), secret.into(), None));
        let settings = Self::checked(endpoint, region, keys).map_err(|advice| reworded(&advice))?;
        if !may_be_private {
            settings.endpoint.as_ref().map_or(Ok(()), public_net::check_literal)?;
            if settings.is_plain_http() {
                return Err("the endpoint has to start with https://".into());
            }
        }
        Ok(S3Settings { member: Some(Member { may_be_private }), ..settings })
    }
}

impl S3Bucket {
    /// The sorted names of the folders directly below the prefix, among its first 20,000 entries. It needs no opening,
    /// and its success shows that the keys may list the bucket.
    pub async fn folders(&self) -> Result<Vec<String>, Fault> {
        let prefix = &self.0.prefix;
        let pages = self.0.pages(prefix, Extent { pages_max: PAGES_MAX, ..Extent::ONE_LEVEL }).await?;
        let names = pages.prefixes.iter().filter_map(|key| key.strip_prefix(prefix)?.strip_suffix('/'));
        let names: BTreeSet<&str> = names.filter(|name| Name::new(name).is_ok() && *name != MARKER_FOLDER).collect();
        Ok(names.into_iter().map(Into::into).collect())
    }
}
