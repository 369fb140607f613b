//! Times, sizes, rates and addresses as people write and read them.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime};

use jiff::tz::TimeZone;
use protocol::Timestamp;

const USUAL_PORT: u16 = 7440;
const RATE_MIN: u64 = 1000;

fn quantity(text: &str, units: &[(&[&str], u64)]) -> Option<u64> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    let unit = unit.trim().to_ascii_lowercase();
    let scale = units.iter().find(|(names, _)| names.contains(&unit.as_str()))?.1;
    Some((number.parse::<f64>().ok()? * scale as f64) as u64)
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let units: [(&[&str], u64); 7] = [
        (&["ms"], 1),
        (&["s", "sec", "second", "seconds"], 1000),
        (&["m", "min", "minute", "minutes"], 60_000),
        (&["h", "hour", "hours"], 3_600_000),
        (&["d", "day", "days"], 86_400_000),
        (&["w", "week", "weeks"], 7 * 86_400_000),
        (&["y", "year", "years"], 365 * 86_400_000),
    ];
    let millis = quantity(text, &units);
    millis.map(Duration::from_millis).ok_or_else(|| format!("`{text}` is not a duration such as 30s, 8h or 90d"))
}

pub fn parse_size(text: &str) -> Result<u64, String> {
    let units: [(&[&str], u64); 9] = [
        (&["b"], 1),
        (&["kb"], 1000),
        (&["mb"], 1000_u64.pow(2)),
        (&["gb"], 1000_u64.pow(3)),
        (&["tb"], 1000_u64.pow(4)),
        (&["k", "kib"], 1 << 10),
        (&["m", "mib"], 1 << 20),
        (&["g", "gib"], 1 << 30),
        (&["t", "tib"], 1 << 40),
    ];
    quantity(text, &units).ok_or_else(|| format!("`{text}` is not a size such as 500MB or 10GiB"))
}

/// Bytes a second.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let amount = text.trim().trim_end_matches("/s");
    let bits: [(&[&str], u64); 3] =
        [(&["kbit", "kbps"], 125), (&["mbit", "mbps"], 125_000), (&["gbit", "gbps"], 125_000_000)];
    // Written so, these are as often meant the other way round.
    let is_unclear = ["Bps", "Kb", "kb", "Mb", "Gb"].iter().any(|unit| amount.ends_with(unit));
    let rate = quantity(amount, &bits).or(parse_size(amount).ok()).filter(|rate| *rate >= RATE_MIN && !is_unclear);
    rate.ok_or_else(|| format!("`{text}` is not a rate of 1kB a second or more, such as 2MB (bytes) or 20Mbit"))
}

pub fn parse_listen_address(text: &str) -> Result<SocketAddr, String> {
    let with_usual_port = text.trim_matches(['[', ']']).parse::<IpAddr>().map(|ip| SocketAddr::new(ip, USUAL_PORT));
    let address = text.replacen("localhost:", "127.0.0.1:", 1).parse().or(with_usual_port);
    address.map_err(|_| format!("`{text}` is not an address such as 0.0.0.0:{USUAL_PORT} or [::]:{USUAL_PORT}"))
}

/// As `HOST:PORT`. The scheme of a URL makes no difference.
pub fn parse_server_address(text: &str) -> Result<String, String> {
    let address = text.trim().split_once("://").map_or(text.trim(), |(_, rest)| rest).trim_end_matches('/');
    let (host, port) = address.rsplit_once(':').unwrap_or((address, ""));
    let is_name = !host.is_empty() && host.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
    match parse_listen_address(address) {
        Ok(address) => Ok(address.to_string()),
        Err(_) if is_name && address == host => Ok(format!("{host}:{USUAL_PORT}")),
        Err(_) if is_name && port.parse::<u16>().is_ok() => Ok(address.into()),
        Err(_) => Err(format!("`{text}` is not a server's address, such as sync.example.org:{USUAL_PORT}")),
    }
}

/// A time with no offset is local.
pub fn parse_time(text: &str) -> Result<Timestamp, String> {
    let text = text.trim();
    if let Ok(ago) = parse_duration(text.trim_end_matches("ago")) {
        return Ok(Timestamp::from(SystemTime::now()) - ago);
    }
    let local = || {
        text.parse::<jiff::civil::DateTime>().ok()?.to_zoned_datetime(TimeZone::system()).ok().map(|at| at.timestamp())
    };
    let time = text.parse::<jiff::Timestamp>().ok().or_else(local);
    let time = time.ok_or("write it as \"2026-03-04 15:30\", 2026-03-04T15:30:00Z or \"2h ago\"")?;
    let time = SystemTime::try_from(time).map_err(|error| error.to_string())?;
    // `history` shows milliseconds, and a time copied from there has to include its own change.
    Ok(Timestamp::from(time) + Duration::from_nanos(999_999))
}

pub fn show_size(bytes: u64) -> String {
    indicatif::DecimalBytes(bytes).to_string()
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_need_a_unit() {
        assert_eq!(parse_duration(" 1.5 Hours"), Ok(Duration::from_mins(90)));
        assert_eq!((parse_size("10GiB"), parse_size("2 mb")), (Ok(10 << 30), Ok(2_000_000)));
        for text in ["8", "", "h", "-1h", "1,5h", "1.2.3h"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn rates_are_in_bytes_or_in_bits_and_never_guessed() {
        for text in ["2.5MB", "2500 kB/s", "20Mbit", "20 mbit/s", "20Mbps"] {
            assert_eq!(parse_rate(text), Ok(2_500_000), "{text}");
        }
        assert!(["20", "20Mb", "20Mb/s", "20MBps", "0MB", "5B"].iter().all(|text| parse_rate(text).is_err()));
    }

    #[test]
    fn a_server_is_named_by_url_host_or_address() {
        for (typed, want) in [
            ("cloudweave://sync.example.org:9/", "sync.example.org:9"),
            (" https://sync.example.org", "sync.example.org:7440"),
            ("[::1]", "[::1]:7440"),
            ("127.0.0.1:9", "127.0.0.1:9"),
        ] {
            assert_eq!(parse_server_address(typed).as_deref(), Ok(want));
        }
        assert!(["", "a:b", "a/b", "a:70000", "user@a"].iter().all(|typed| parse_server_address(typed).is_err()));
    }

    #[test]
    fn a_time_from_history_includes_its_own_change() {
        let change = Timestamp::from_parts(1_772_638_200, 123_456_789);
        assert!(
            parse_time(&change.to_string()).is_ok_and(|time| time >= change && time.since(change).as_millis() == 0)
        );
        assert!(parse_time("03/04/2026").is_err());
    }
}
