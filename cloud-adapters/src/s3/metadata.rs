//! The modification time and the run bit, kept in an object's metadata the way rclone keeps them.

use protocol::{Attributes, Timestamp};
use reqwest::header::HeaderMap;

use super::client::http_date;
use super::request::{Header, header};

const MTIME: &str = "x-amz-meta-mtime";
const MODE: &str = "x-amz-meta-mode";
const REGULAR_FILE: u32 = 0o100_000;

pub fn headers(key: &str, attributes: Attributes) -> Vec<Header> {
    let mode = attributes.executable.map(|executable| (MODE, if executable { "100755" } else { "100644" }.to_owned()));
    let mtime = attributes.modified.map(|modified| (MTIME, format_seconds(modified)));
    let all = [("content-type", media_type(key).to_owned())].into_iter().chain(mode).chain(mtime);
    all.map(|(name, value)| (name.to_owned(), value)).collect()
}

/// What a copy on the server would have kept of an object's headers.
pub fn carried_over(headers: &HeaderMap) -> Vec<Header> {
    const DESCRIPTIVE: [&str; 5] =
        ["cache-control", "content-disposition", "content-encoding", "content-language", "content-type"];
    let names = headers.keys().map(|name| name.as_str());
    let kept = names.filter(|name| name.starts_with("x-amz-meta-") || DESCRIPTIVE.contains(name));
    kept.filter_map(|name| Some((name.to_owned(), header(headers, name)?.to_owned()))).collect()
}

pub fn attributes(headers: &HeaderMap) -> Attributes {
    let uploaded = || Some(Timestamp::from_parts(http_date(header(headers, "last-modified")?)?.as_second(), 0));
    Attributes {
        modified: header(headers, MTIME).and_then(parse_seconds).or_else(uploaded),
        executable: header(headers, MODE).and_then(parse_mode).map(|mode| mode & 0o100 != 0),
    }
}

fn format_seconds(time: Timestamp) -> String {
    let (sign, nanos) = (if time.0 < 0 { "-" } else { "" }, time.0.unsigned_abs());
    format!("{sign}{}.{:09}", nanos / 1_000_000_000, nanos % 1_000_000_000)
}

fn parse_seconds(text: &str) -> Option<Timestamp> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let nanos = format!("{whole}{fraction:0<9.9}").parse().ok()?;
    (!whole.is_empty()).then_some(Timestamp(nanos))
}

/// rclone writes octal, and s3fs decimal.
fn parse_mode(text: &str) -> Option<u32> {
    let is_file_mode = |mode: &u32| matches!(mode & !0o7777, 0 | REGULAR_FILE);
    u32::from_str_radix(text, 8).ok().filter(is_file_mode).or_else(|| text.parse().ok().filter(is_file_mode))
}

/// Enough for a browser to show what is served straight from the bucket.
fn media_type(key: &str) -> &'static str {
    match key.rsplit_once('.').map(|(_, extension)| extension.to_ascii_lowercase()).as_deref() {
        Some("html" | "htm") => "text/html",
        Some("css") => "text/css",
        Some("js" | "mjs") => "text/javascript",
        Some("txt") => "text/plain",
        Some("md") => "text/markdown",
        Some("csv") => "text/csv",
        Some("json") => "application/json",
        Some("xml") => "application/xml",
        Some("pdf") => "application/pdf",
        Some("png") => "image/png",
        Some("jpg" | "jpeg") => "image/jpeg",
        Some("gif") => "image/gif",
        Some("webp") => "image/webp",
        Some("svg") => "image/svg+xml",
        Some("mp3") => "audio/mpeg",
        Some("mp4") => "video/mp4",
        _ => "application/octet-stream",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_survive_to_the_nanosecond_and_nonsense_is_dropped() {
        for nanos in [0, 1, -1, -1_500_000_000, 1_700_000_000_123_456_789, i64::MIN] {
            assert_eq!(parse_seconds(&format_seconds(Timestamp(nanos))), Some(Timestamp(nanos)));
        }
        assert_eq!(parse_seconds("12"), Some(Timestamp(12_000_000_000)));
        assert_eq!(parse_seconds("1.1234567899"), Some(Timestamp(1_123_456_789)));
        assert_eq!(["", "soon", "1e99", "99999999999999999999"].map(parse_seconds), [None; 4]);
    }

    #[test]
    fn modes_are_read_in_octal_and_in_decimal() {
        let modes = ["100755", "0644", "33261", "rwx"].map(parse_mode);
        assert_eq!(modes, [Some(0o100755), Some(0o644), Some(0o100755), None]);
    }
}
