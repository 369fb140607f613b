//! The `s3://bucket/prefix` that users type.

use std::fmt;

use protocol::{MARKER_FOLDER, RelPath};

pub const KEY_BYTES_MAX: usize = 1024;
/// Leaves room for the scratch keys of the probe.
const PREFIX_BYTES_MAX: usize = 640;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct S3Location {
    pub bucket: String,
    /// With no leading or trailing slash. Empty for a whole bucket.
    pub prefix: String,
}

impl S3Location {
    /// The prefix is taken as typed, with no percent-decoding, as other S3 clients take it.
    pub fn parse(text: &str) -> Result<S3Location, String> {
        let rest = text.split_once("://").filter(|(scheme, _)| scheme.eq_ignore_ascii_case("s3"));
        let (_, rest) = rest.ok_or("a bucket is written as s3://bucket/prefix")?;
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let location = S3Location { bucket: bucket.to_owned(), prefix: prefix.trim_matches('/').to_owned() };
        location.check().map(|()| location)
    }

    pub(super) fn check(&self) -> Result<(), String> {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
        if self.bucket.contains(['@', ':']) {
            // The text may hold a secret, so it is not repeated.
            return Err("write only s3://bucket/prefix; give the server in AWS_ENDPOINT_URL, and the keys in \
                        AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
                .into());
        }
        if !self.bucket.starts_with(|c: char| c.is_ascii_alphanumeric())
            || !self.bucket.chars().all(is_allowed)
            || self.bucket.len() > 255
        {
            return Err(format!("{:?} is not a bucket's name; write s3://bucket/prefix", self.bucket));
        }
        let prefix = RelPath::new(&self.prefix).map_err(|error| format!("the prefix cannot be used: {error}"))?;
        if prefix.steps().any(|step| step.eq_ignore_ascii_case(MARKER_FOLDER)) {
            return Err(format!("the prefix cannot be used: {MARKER_FOLDER} is reserved"));
        }
        if self.prefix.len() > PREFIX_BYTES_MAX {
            return Err(format!("the prefix cannot be used: it is longer than {PREFIX_BYTES_MAX} bytes"));
        }
        Ok(())
    }
}

impl fmt::Display for S3Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slash = if self.prefix.is_empty() { "" } else { "/" };
        write!(f, "s3://{}{slash}{}", self.bucket, self.prefix)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_place_show_alike() {
        for (typed, shown) in [("s3://b/", "s3://b"), ("S3://b//a/c d/", "s3://b/a/c d"), ("s3://b/%41", "s3://b/%41")]
        {
            assert_eq!(S3Location::parse(typed).unwrap().to_string(), shown);
        }
    }

    #[test]
    fn bad_locations_are_refused_without_repeating_secrets() {
        for typed in ["b/a", "s3://", "s3:///a", "s3://../a", "s3://b/a/../c", "s3://b/a//c", "s3://id:hunter2@b/a"] {
            assert!(!S3Location::parse(typed).unwrap_err().contains("hunter2"), "{typed}");
        }
    }
}
