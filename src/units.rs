//! Times, durations and sizes as people write and read them.

use std::time::{Duration, SystemTime};

use jiff::tz::TimeZone;
use protocol::Timestamp;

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
    fn a_time_from_history_includes_its_own_change() {
        let change = Timestamp::from_parts(1_772_638_200, 123_456_789);
        assert!(
            parse_time(&change.to_string()).is_ok_and(|time| time >= change && time.since(change).as_millis() == 0)
        );
        assert!(parse_time("03/04/2026").is_err());
    }
}
