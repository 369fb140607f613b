//! AWS Signature Version 4, over the path and query exactly as they are sent.

use std::collections::BTreeMap;

use aws_lc_rs::{digest, hmac};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::credentials::Keys;
use crate::hex;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');

pub fn encode_path(key: &str) -> String {
    utf8_percent_encode(key, RESERVED_IN_PATH).to_string()
}

pub fn encode_query(pairs: &[(&str, String)]) -> String {
    let mut pairs: Vec<_> = pairs.iter().map(|(name, value)| (name, utf8_percent_encode(value, RESERVED))).collect();
    pairs.sort_by_key(|(name, _)| *name);
    pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&")
}

pub fn sha256_hex(bytes: &[u8]) -> String {
    hex(digest::digest(&digest::SHA256, bytes).as_ref())
}

fn squeezed(value: &str) -> String {
    value.split_ascii_whitespace().collect::<Vec<_>>().join(" ")
}

pub struct Signable<'a> {
    pub method: &'a str,
    pub encoded_path: &'a str,
    pub encoded_query: &'a str,
    /// With lower-case names.
    pub headers: &'a BTreeMap<&'a str, String>,
    pub payload_hash: &'a str,
    /// As `20250101T000000Z`.
    pub time: &'a str,
    pub region: &'a str,
}

impl Signable<'_> {
    pub fn authorization(&self, keys: &Keys) -> String {
        let names = self.headers.keys().copied().collect::<Vec<_>>().join(";");
        let lines: String = self.headers.iter().map(|(name, value)| format!("{name}:{}\n", squeezed(value))).collect();
        let request =
            [self.method, self.encoded_path, self.encoded_query, &lines, &names, self.payload_hash].join("\n");
        let scope = [self.time.split('T').next().unwrap_or_default(), self.region, "s3", "aws4_request"];
        let scope_text = scope.join("/");
        let statement = ["AWS4-HMAC-SHA256", self.time, &scope_text, &sha256_hex(request.as_bytes())].join("\n");
        let first_key = format!("AWS4{}", keys.secret_access_key).into_bytes();
        let signature = scope.into_iter().chain([statement.as_str()]).fold(first_key, |key, text| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes()).as_ref().to_vec()
        });
        let (id, signature) = (&keys.access_key_id, hex(&signature));
        format!("AWS4-HMAC-SHA256 Credential={id}/{scope_text}, SignedHeaders={names}, Signature={signature}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_signature_agrees_with_botocore() {
        let (time, empty) = ("20250101T000000Z", sha256_hex(b""));
        let headers = [("host", "127.0.0.1:9000"), ("x-amz-content-sha256", &empty), ("x-amz-date", time)];
        let request = Signable {
            method: "GET",
            encoded_path: &encode_path("/bkt/a b.txt"),
            encoded_query: "",
            headers: &headers.map(|(name, value)| (name, value.to_owned())).into(),
            payload_hash: &empty,
            time,
            region: "us-east-1",
        };
        let header = request.authorization(&Keys::new("id".into(), "testsecret".into(), None));
        assert!(header.ends_with("Signature=031afe18427f6e15352870e59698bbc0eda36c6a6a5fb91e3ade9c19274bb517"));
    }
}
