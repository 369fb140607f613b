//! Names and paths: what is accepted stays in its root, and a stand-in is always a name that its replica takes.

use fastrand::Rng;
use protocol::{DEPTH_MAX, NAME_BYTES_MAX, Name, NameQuirks, NameRules, PATH_BYTES_MAX, RelPath, Scope, printable};

use crate::input::{Input, texts_of};

pub fn seed(rng: &mut Rng) -> Vec<u8> {
    const PIECES: &str = "a|B|/|/|.|..| |.txt|:|?|\\|\t|NUL|com1|thumbs.db|_VTI_|~$|é|e\u{301}|ß|İ|🎈|中|\u{202E}";
    texts_of(rng, 4, 3, &PIECES.split('|').collect::<Vec<_>>())
}

/// Written apart from the product's own check.
pub fn stays_in_its_root(path: &str) -> bool {
    let is_name = |name: &str| !["", ".", ".."].contains(&name) && !name.contains('\0') && name.len() <= NAME_BYTES_MAX;
    let fits = path.len() <= PATH_BYTES_MAX && path.split('/').count() <= DEPTH_MAX;
    path.is_empty() || (fits && path.split('/').all(is_name))
}

pub fn run(bytes: &[u8]) {
    let mut input = Input(bytes);
    let rules = rules(&mut input);
    // Limits are reached by repeating the first text, which a fuzzer would take long to do byte by byte.
    let repeats = if input.flag() { usize::from(input.byte()) * 2 } else { 1 };
    let [start, end, other] = [(); 3].map(|()| input.text());
    let text = start.repeat(repeats.min(PATH_BYTES_MAX / start.len().max(1) + 1)) + &end;
    assert!(!printable(&text).contains(char::is_control));
    if let (Some(one), Some(other)) = (checked_path(&text), checked_path(&other)) {
        compare(&one, &other);
    }
    let names = [&text, &end, &other].into_iter().filter_map(|text| Name::new(text).ok());
    names.for_each(|name| check_name(&name, &other, &rules));
}

fn checked_path(text: &str) -> Option<RelPath> {
    let path = RelPath::new(text).ok();
    assert_eq!(path.is_some(), stays_in_its_root(text));
    assert_eq!(Name::new(text).is_ok(), path.is_some() && !text.is_empty() && !text.contains('/'));
    assert_eq!(postcard::from_bytes(&postcard::to_stdvec(text).expect("a text can be encoded")).ok(), path);
    let path = path?;
    assert_eq!((path.as_str(), &path.names().collect::<RelPath>()), (text, &path));
    assert_eq!(path.split_last().map_or(RelPath::ROOT, |(folder, name)| folder.join(&name)), path);
    Some(path)
}

fn compare(one: &RelPath, other: &RelPath) {
    let [steps, other_steps] = [one, other].map(|path| path.steps().collect::<Vec<_>>());
    assert_eq!(one.cmp(other), steps.cmp(&other_steps));
    assert_eq!(one.is_within(other), steps.starts_with(&other_steps));
    assert_eq!(Scope::from(vec![other.clone()]).covers(one), one.is_within(other));
}

/// Any mixture of the rules that real replicas have.
fn rules(input: &mut Input<'_>) -> NameRules {
    let bits = u16::from_le_bytes([input.byte(), input.byte()]);
    let has = |bit: u8| bits >> bit & 1 == 1;
    let text = |bit, text: &str| if has(bit) { text.to_owned() } else { String::new() };
    let words = |bit, words: &str| text(bit, words).split_whitespace().map(String::from).collect();
    NameRules {
        ignores_case: has(0),
        ignores_unicode_form: has(1),
        forbidden: text(2, "\"*:<>?\\|\x7f") + &text(3, &String::from_iter('\x01'..' ')),
        windows_names: has(4),
        name_bytes_max: [143, 255, 765, NAME_BYTES_MAX][usize::from(bits >> 14)],
        quirks: NameQuirks {
            not_first: text(5, " ") + &text(6, "."),
            not_last: text(7, " ") + &text(8, "."),
            reserved: words(9, "thumbs.db .lock"),
            reserved_parts: words(10, "_vti_ ~$"),
            basic_plane_only: has(11),
        },
    }
}

/// Written apart from the making of stand-ins.
fn takes(rules: &NameRules, name: &Name) -> bool {
    let (text, lower, quirks) = (name.as_str(), name.as_str().to_ascii_lowercase(), &rules.quirks);
    let stem = lower.split('.').next().unwrap_or_default();
    let is_numbered =
        |port: &&str| stem.len() == 4 && stem.starts_with(*port) && stem.ends_with(|c: char| c.is_ascii_digit());
    let is_device = ["con", "prn", "aux", "nul"].contains(&stem) || ["com", "lpt"].iter().any(is_numbered);
    let refusals = [
        Name::new(text).is_err() || text.len() > rules.name_bytes_max,
        text.contains(|c| rules.forbidden.contains(c) || (quirks.basic_plane_only && c > '\u{FFFF}')),
        text.starts_with(|c| quirks.not_first.contains(c)) || text.ends_with(|c| quirks.not_last.contains(c)),
        rules.windows_names && (is_device || text.starts_with(' ') || text.ends_with([' ', '.'])),
        quirks.reserved.contains(&lower) || quirks.reserved_parts.iter().any(|part| lower.contains(part)),
    ];
    !refusals.contains(&true)
}

fn check_name(name: &Name, note: &str, rules: &NameRules) {
    let (stand_in, clash) = (rules.stand_in(name), rules.stand_in_for_clash(name));
    assert!(takes(rules, &stand_in) && takes(rules, &clash), "{name:?} as {stand_in:?} or {clash:?} under {rules:?}");
    assert!(rules.same_spelling(&rules.stand_in(&stand_in), &stand_in), "{stand_in:?} needs a stand-in itself");
    assert!(rules.ignores_unicode_form || !takes(rules, name) || stand_in == *name, "{name:?} needs no stand-in");
    assert_ne!(rules.fold(&stand_in), rules.fold(&clash));

    let noted = name.with_note(note, 255);
    assert!(Name::new(noted.as_str()).is_ok() && noted.as_str().len() <= 255, "{noted:?}");
    assert!(noted.as_str().ends_with(name.split_extension().1), "{noted:?}");
}
