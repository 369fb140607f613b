//! Which names a replica can hold, and the stand-ins for those that it cannot.

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use crate::{Digest, NAME_BYTES_MAX, Name};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NameRules {
    /// `Notes` and `notes` are one name.
    pub ignores_case: bool,
    /// The composed and decomposed spellings of `é` are one name.
    pub ignores_unicode_form: bool,
    /// Characters that no name may hold.
    pub forbidden: String,
    /// A name may not start with a space, end with a space or a dot, or be a device name such as `NUL`.
    pub windows_names: bool,
    pub name_bytes_max: usize,
    #[serde(default)]
    pub quirks: NameQuirks,
}

/// Refusals that only some cloud has.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NameQuirks {
    /// Characters that no name may start with, or end with.
    pub not_first: String,
    pub not_last: String,
    /// Whole names, and parts of names, that are refused in any letter case. They are given in lower case.
    pub reserved: Vec<String>,
    pub reserved_parts: Vec<String>,
    /// Characters above U+FFFF, such as most emoji, are refused.
    pub basic_plane_only: bool,
}

impl NameRules {
    pub const ANYTHING: NameRules = NameRules {
        ignores_case: false,
        ignores_unicode_form: false,
        forbidden: String::new(),
        windows_names: false,
        name_bytes_max: NAME_BYTES_MAX,
        quirks: NameQuirks {
            not_first: String::new(),
            not_last: String::new(),
            reserved: Vec::new(),
            reserved_parts: Vec::new(),
            basic_plane_only: false,
        },
    };

    /// Two names that fold alike cannot share a folder on this replica.
    pub fn fold(&self, name: &Name) -> Name {
        if !self.ignores_case && !self.ignores_unicode_form {
            return name.clone();
        }
        let mut text = name.to_string();
        if self.ignores_case {
            text = text.to_uppercase().to_lowercase();
        }
        if self.ignores_unicode_form {
            text = text.nfc().collect();
        }
        Name::new(&text).unwrap_or_else(|_| name.clone())
    }

    /// Whether a replica that was given one of these names may list the other, with nobody having renamed it.
    pub fn same_spelling(&self, one: &Name, other: &Name) -> bool {
        one == other || (self.ignores_unicode_form && one.as_str().nfc().eq(other.as_str().nfc()))
    }

    /// The name itself if the replica can hold it, and otherwise the nearest one that it can.
    pub fn stand_in(&self, name: &Name) -> Name {
        // A replica that ignores Unicode form may store the composed one, whichever it is given.
        let text: String = if self.ignores_unicode_form { name.as_str().nfc().collect() } else { name.to_string() };
        let (quirks, lower) = (&self.quirks, text.to_ascii_lowercase());
        let reserved = quirks.reserved.contains(&lower) || (self.windows_names && is_device(&text));
        let refused = |at: usize, c: char| {
            let (is_first, is_last) = (at == 0, at + c.len_utf8() == text.len());
            self.forbidden.contains(c)
                || (is_first && (reserved || quirks.not_first.contains(c) || (self.windows_names && c == ' ')))
                || (is_last && (quirks.not_last.contains(c) || (self.windows_names && (c == ' ' || c == '.'))))
                || quirks.reserved_parts.iter().any(|part| lower[at..].starts_with(part))
        };
        let mut mapped = String::new();
        for (at, c) in text.char_indices() {
            match c {
                '\u{10000}'.. if quirks.basic_plane_only => mapped.push_str(&format!("(U+{:X})", u32::from(c))),
                _ => mapped.push(if refused(at, c) { lookalike(c) } else { c }),
            }
        }
        let fitting = Name::new(&mapped).ok().filter(|_| mapped.len() <= self.name_bytes_max);
        fitting.unwrap_or_else(|| Name::noted(&mapped, &tag(name), self.name_bytes_max))
    }

    /// The stand-in for a name whose usual one is taken by another file in the same folder.
    pub fn stand_in_for_clash(&self, name: &Name) -> Name {
        self.stand_in(name).with_note(&format!("name clash {}", tag(name)), self.name_bytes_max)
    }
}

fn tag(name: &Name) -> String {
    format!("{:?}", Digest::of(name.as_str().as_bytes()))
}

fn is_device(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or(name).to_ascii_uppercase();
    match stem.as_bytes() {
        b"CON" | b"PRN" | b"AUX" | b"NUL" => true,
        [b'C', b'O', b'M', digit] | [b'L', b'P', b'T', digit] => digit.is_ascii_digit(),
        _ => false,
    }
}

/// Unicode has a picture of each control character and the space, and a full-width twin of the rest of ASCII.
fn lookalike(c: char) -> char {
    let code = match u32::from(c) {
        code @ 0..=0x20 => 0x2400 + code,
        code @ 0x21..=0x7E => 0xFEE0 + code,
        0x7F => 0x2421,
        _ => u32::from('_'),
    };
    char::from_u32(code).unwrap_or('_')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stand_in_is_a_name_that_the_replica_takes() {
        let rules =
            NameRules { forbidden: ":?".into(), windows_names: true, name_bytes_max: 24, ..NameRules::ANYTHING };
        let stand_in = |name: &str| rules.stand_in(&Name::new(name).unwrap());
        for (name, want) in [("a.txt", "a.txt"), ("a:b?", "a：b？"), (" a", "␠a"), ("a.", "a．"), ("nul.c", "ｎul.c")]
        {
            assert_eq!(stand_in(name).as_str(), want);
        }
        let (one, two) = (stand_in(&format!("{}1.md", "x".repeat(40))), stand_in(&format!("{}2.md", "x".repeat(40))));
        assert_ne!(one, two);
        assert_eq!(rules.stand_in(&one), one);
    }

    #[test]
    fn a_stand_in_that_outgrows_every_limit_keeps_its_own_end() {
        let rules = NameRules { forbidden: "?".into(), windows_names: true, ..NameRules::ANYTHING };
        let stand_in = rules.stand_in(&Name::new(&format!("{}.more.txt", "?".repeat(341))).unwrap());
        assert!(stand_in.as_str().ends_with(").txt"), "{stand_in}");
    }

    #[test]
    fn a_clouds_own_refusals_get_stand_ins_too() {
        let (reserved, reserved_parts) = (vec!["thumbs.db".into()], vec!["_vti_".into()]);
        let quirks = NameQuirks {
            not_first: ".".into(),
            not_last: " ".into(),
            reserved,
            reserved_parts,
            basic_plane_only: true,
        };
        let rules = NameRules { quirks, forbidden: "\x7f".into(), ..NameRules::ANYTHING };
        assert_eq!(rules.stand_in(&Name::new("_vti\x7f").unwrap()).as_str(), "_vti␡");
        for (name, want) in
            [(".a.b ", "．a.b␠"), ("Thumbs.DB", "Ｔhumbs.DB"), ("a_VTI_b", "a＿VTI_b"), ("a🎈", "a(U+1F388)")]
        {
            assert_eq!(rules.stand_in(&Name::new(name).unwrap()).as_str(), want);
        }
    }

    #[test]
    fn folding_joins_only_what_the_replica_joins() {
        let (composed, decomposed) = (Name::new("Café").unwrap(), Name::new("cafe\u{301}").unwrap());
        let both = NameRules { ignores_case: true, ignores_unicode_form: true, ..NameRules::ANYTHING };
        let case_only = NameRules { ignores_case: true, ..NameRules::ANYTHING };
        assert_eq!(both.fold(&composed), both.fold(&decomposed));
        assert_ne!(case_only.fold(&composed), case_only.fold(&decomposed));
    }
}
