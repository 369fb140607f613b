//! Recognises the conflict copies that clouds make, by their names.

/// What Dropbox and Nextcloud call a conflict copy, in the languages of their clients.
const COPY_PHRASES: [&str; 12] = [
    "conflicted copy",
    "in konflikt stehende kopie",
    "copie en conflit",
    "copia en conflicto",
    "copia in conflitto",
    "cópia em conflito",
    "conflicterende kopie",
    "конфликтующая копия",
    "冲突副本",
    "衝突複本",
    "競合コピー",
    "충돌된 사본",
];

/// The name of the file that `name` is a cloud's conflict copy of.
///
/// OneDrive's `NAME-DEVICE.EXT` counts only for the given `devices`, since ordinary files are named like that too.
pub fn cloud_copy_original(name: &str, devices: &[String]) -> Option<String> {
    let last_dot = name.rfind('.').filter(|&dot| dot > 0);
    // Clients differ on whether the extension of `a.tar.gz` starts at the first dot or the last.
    let splits = last_dot.into_iter().chain([name.len()]).chain(name.find('.'));
    splits.map(|at| name.split_at(at)).find_map(|(stem, extension)| {
        let original =
            without_note(stem).or_else(|| without_timestamp(stem)).or_else(|| without_device(stem, devices))?;
        (!original.is_empty() || extension.len() > 1).then(|| format!("{original}{extension}"))
    })
}

/// `NAME (Ann's conflicted copy 2026-03-04)`, perhaps with ` (1)` inside, and
/// `NAME (conflicted copy 2026-03-04 101500)`.
fn without_note(stem: &str) -> Option<&str> {
    let inside = stem.strip_suffix(')')?;
    let mut depth = 0;
    let (open, _) = inside.rmatch_indices(['(', ')']).find(|&(_, bracket)| {
        depth += if bracket == ")" { 1 } else { -1 };
        depth < 0
    })?;
    let note = inside[open + 1..].to_lowercase();
    let is_dated = note.as_bytes().windows(10).any(|window| has_shape(window, "0000-00-00"));
    let is_copy = COPY_PHRASES.iter().any(|phrase| note.contains(phrase) && (is_dated || note.ends_with(phrase)));
    (is_copy && !note.starts_with("conflict from ")).then(|| inside[..open].strip_suffix(' ')).flatten()
}

/// `NAME_conflict-20260304-101500`, from older Nextcloud clients.
fn without_timestamp(stem: &str) -> Option<&str> {
    let (original, time) = stem.rsplit_once("_conflict-")?;
    has_shape(time.as_bytes(), "00000000-000000").then_some(original)
}

/// `NAME-DEVICE`, and `NAME-DEVICE-2` for a later one.
fn without_device<'a>(stem: &'a str, devices: &[String]) -> Option<&'a str> {
    let is_counter = |text: &str| (1..=2).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit());
    let uncounted = stem.rsplit_once('-').filter(|(_, counter)| is_counter(counter)).map(|(rest, _)| rest);
    let strip = |stem: &'a str, device: &String| {
        let (rest, end) = stem.split_at_checked(stem.len().checked_sub(device.len())?)?;
        rest.strip_suffix('-').filter(|_| !device.is_empty() && end.eq_ignore_ascii_case(device))
    };
    [stem].into_iter().chain(uncounted).find_map(|stem| devices.iter().filter_map(|device| strip(stem, device)).min())
}

/// In `shape`, `0` stands for any digit.
fn has_shape(text: &[u8], shape: &str) -> bool {
    let fits = |(&byte, wanted): (&u8, u8)| if wanted == b'0' { byte.is_ascii_digit() } else { byte == wanted };
    text.len() == shape.len() && text.iter().zip(shape.bytes()).all(fits)
}
