//! Numbers as spreadsheets write them: `1234.5`, `1,234.5`, `1.234,5`, `1 234,5` or `1.2345E+03`.

const SPACERS: [char; 6] = [' ', '\u{A0}', '\u{202F}', '\u{2009}', '\'', '’'];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalMark {
    Point,
    Comma,
}

impl DecimalMark {
    fn other(self) -> Self {
        if self == Self::Point { Self::Comma } else { Self::Point }
    }

    fn sign(self) -> char {
        if self == Self::Point { '.' } else { ',' }
    }
}

pub fn parse(text: &str, mark: DecimalMark) -> Option<f64> {
    let (whole, fraction) = text.split_once(mark.sign()).unwrap_or((text, ""));
    let groups: Vec<&str> = whole.split(|c| c == mark.other().sign() || SPACERS.contains(&c)).collect();
    if let [first, middle @ .., last] = &groups[..] {
        // In India the groups before the last have two digits.
        let fits = (1..=3).contains(&first.len()) && middle.iter().all(|group| matches!(group.len(), 2 | 3));
        if !fits || last.len() != 3 || first.starts_with('0') {
            return None;
        }
    }
    let point = if fraction.is_empty() { "" } else { "." };
    format!("{}{point}{fraction}", groups.concat()).parse().ok().filter(|number: &f64| number.is_finite())
}

/// The decimal mark without which this is no number, or no whole number if it has to be one.
pub fn mark_needed(text: &str, is_whole: bool) -> Option<DecimalMark> {
    let fits = |mark| parse(text, mark).is_some_and(|number| !is_whole || number.fract() == 0.0);
    match (fits(DecimalMark::Point), fits(DecimalMark::Comma)) {
        (true, false) => Some(DecimalMark::Point),
        (false, true) => Some(DecimalMark::Comma),
        _ => None,
    }
}
