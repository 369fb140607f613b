//! Turns bytes into text and back without loss, and merges the encoding and byte-order mark as properties.

use std::borrow::Cow;
use std::collections::HashSet;
use std::ops::RangeInclusive;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{
    BIG5, EUC_JP, EUC_KR, Encoding, GB18030, GBK, ISO_2022_JP, ISO_8859_2, ISO_8859_15, KOI8_R, MACINTOSH, SHIFT_JIS,
    UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252, WINDOWS_1253, WINDOWS_1254,
};

use super::{Reason, changed_value};

/// How much of a file decides whether it is text. Every caller's prefix is at least this long, or the whole file.
const SNIFFED_BYTES: usize = 1024;
/// How much of a file, from its first non-ASCII byte, decides its legacy encoding.
const DETECTED_BYTES: usize = 16 * 1024;
/// Private-use characters that carry the stray bytes of damaged UTF-8 through a merge, one for each value.
const STRAYS: RangeInclusive<char> = '\u{10FE00}'..='\u{10FEFF}';
const LEGACY: [&Encoding; 15] = [
    WINDOWS_1252,
    GBK,
    SHIFT_JIS,
    EUC_KR,
    BIG5,
    EUC_JP,
    GB18030,
    WINDOWS_1250,
    WINDOWS_1251,
    WINDOWS_1253,
    WINDOWS_1254,
    ISO_8859_2,
    ISO_8859_15,
    KOI8_R,
    MACINTOSH,
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Charset {
    /// `None` for plain ASCII, which is at home in any encoding but UTF-16.
    encoding: Option<&'static Encoding>,
    bom: bool,
    /// Whether the text holds bytes that are not UTF-8, as characters from `STRAYS`.
    has_strays: bool,
}

pub struct Decoded<'a> {
    pub text: Cow<'a, str>,
    pub charset: Charset,
}

/// Whether a file that starts with these bytes may be text. `prefix` may end within a character.
pub fn looks_like_text(prefix: &[u8]) -> bool {
    let prefix = &prefix[..prefix.len().min(SNIFFED_BYTES)];
    // Tabs, line and page breaks, bell, backspace, escape and the DOS end-of-file mark all occur in text.
    let is_control = |unit: u16| matches!(unit, 0..=6 | 14..=25 | 28..=31);
    let count = |units: &mut dyn Iterator<Item = u16>| {
        units.fold(0, |count, unit| count + if unit == 0 { SNIFFED_BYTES } else { usize::from(is_control(unit)) })
    };
    let controls = match utf16_order(prefix) {
        Some(order) => count(&mut utf16_units(prefix, order)),
        None => count(&mut prefix.iter().map(|&byte| u16::from(byte))),
    };
    controls <= SNIFFED_BYTES / 64
}

/// Which UTF-16 this is, by its byte-order mark or by the zero halves of Latin characters.
fn utf16_order(bytes: &[u8]) -> Option<&'static Encoding> {
    if let Some((encoding, _)) = Encoding::for_bom(bytes) {
        return (encoding != UTF_8).then_some(encoding);
    }
    let start = &bytes[..bytes.len().min(SNIFFED_BYTES)];
    let mostly_latin = |&order: &&'static Encoding| {
        let latin = utf16_units(start, order).filter(|unit| matches!(unit, 9 | 10 | 13 | 32..=126)).count();
        latin >= 2 && 4 * latin > start.len()
    };
    start.contains(&0).then(|| [UTF_16LE, UTF_16BE].into_iter().find(mostly_latin)).flatten()
}

fn utf16_units(bytes: &[u8], order: &'static Encoding) -> impl Iterator<Item = u16> {
    let read = if order == UTF_16LE { u16::from_le_bytes } else { u16::from_be_bytes };
    bytes.as_chunks().0.iter().map(move |&pair| read(pair))
}

fn is_utf16(encoding: Option<&'static Encoding>) -> bool {
    encoding == Some(UTF_16LE) || encoding == Some(UTF_16BE)
}

pub fn decode(bytes: &[u8]) -> Result<Decoded<'_>, Reason> {
    decode_all(&[bytes])?.pop().ok_or(Reason::Binary)
}

/// Text that is not Unicode is read in the named encoding, if it is valid in that.
pub fn decode_as<'a>(bytes: &'a [u8], legacy: Option<&str>) -> Result<Decoded<'a>, Reason> {
    let known = legacy.and_then(|name| Encoding::for_label(name.as_bytes()));
    let is_unicode =
        decode_unicode(bytes)?.is_some_and(|read| read.charset.encoding.is_some() && !read.charset.has_strays);
    known.filter(|_| !is_unicode).and_then(|encoding| decode_exactly(bytes, encoding)).map_or_else(|| decode(bytes), Ok)
}

/// Decodes versions of one file together: a legacy encoding is only a guess, and they must not be guessed apart.
pub fn decode_all<'a>(versions: &[&'a [u8]]) -> Result<Vec<Decoded<'a>>, Reason> {
    let unicode = versions.iter().map(|bytes| decode_unicode(bytes)).collect::<Result<Vec<_>, _>>()?;
    let uses_stand_ins = |bytes: &&[u8]| {
        let text = UTF_8.decode(bytes).0;
        text.contains(|character| STRAYS.contains(&character))
    };
    if unicode.iter().flatten().any(|version| version.charset.has_strays) && versions.iter().any(uses_stand_ins) {
        return Err(Reason::BrokenEncoding);
    }
    let legacy: Vec<&[u8]> =
        versions.iter().zip(&unicode).filter(|(_, known)| known.is_none()).map(|(b, _)| *b).collect();
    if legacy.is_empty() {
        return Ok(unicode.into_iter().flatten().collect());
    }
    let mut known: HashSet<char> = unicode.iter().flatten().flat_map(|version| repertoire(&version.text)).collect();
    let mut likely = guess(&legacy);
    let mut decode_legacy = |bytes: &'a [u8]| {
        let own = guess(&[bytes]);
        let preferred = if likely.is_single_byte() && known.is_empty() && !own.is_single_byte() { own } else { likely };
        let mut candidates = [&[preferred, own], &LEGACY[..]].concat();
        // A converted file keeps its characters, which tells more than any guess.
        candidates.sort_by_cached_key(|encoding| {
            let sample = repertoire(&encoding.decode_without_bom_handling(sample(bytes)).0);
            let shared = sample.intersection(&known).count();
            std::cmp::Reverse(if 2 * shared >= sample.len() { shared } else { 0 })
        });
        let decoded = candidates.into_iter().find_map(|encoding| decode_exactly(bytes, encoding))?;
        likely = decoded.charset.encoding?;
        known.extend(repertoire(&decoded.text));
        Some(decoded)
    };
    let decoded = versions.iter().zip(unicode).map(|(bytes, known)| known.or_else(|| decode_legacy(bytes)));
    decoded.collect::<Option<_>>().ok_or(Reason::BrokenEncoding)
}

/// `None` for text whose encoding has to be guessed.
fn decode_unicode(bytes: &[u8]) -> Result<Option<Decoded<'_>>, Reason> {
    if !looks_like_text(bytes) {
        return Err(Reason::Binary);
    }
    let bom = Encoding::for_bom(bytes);
    let body = &bytes[bom.map_or(0, |(_, len)| len)..];
    let encoding = utf16_order(bytes).unwrap_or(UTF_8);
    let text = encoding.decode_without_bom_handling_and_without_replacement(body);
    if text.as_ref().map_or(encoding == UTF_8 && has_nul(body), |text| has_nul(text.as_bytes())) {
        return Err(Reason::Binary);
    }
    let Some(text) = text else {
        if encoding == UTF_8 && (bom.is_some() || is_damaged_utf8(body)) {
            let charset = Charset { encoding: Some(UTF_8), bom: bom.is_some(), has_strays: true };
            return Ok(Some(Decoded { text: Cow::Owned(with_strays(body)), charset }));
        }
        return if encoding == UTF_8 { Ok(None) } else { Err(Reason::BrokenEncoding) };
    };
    let ascii = encoding == UTF_8 && bom.is_none() && text.is_ascii();
    if ascii && memchr::memmem::find(body, b"\x1b$B").is_some() {
        return decode_exactly(body, ISO_2022_JP).map(Some).ok_or(Reason::BrokenEncoding);
    }
    Ok(Some(Decoded {
        text,
        charset: Charset { encoding: (!ascii).then_some(encoding), bom: bom.is_some(), has_strays: false },
    }))
}

fn has_nul(bytes: &[u8]) -> bool {
    memchr::memchr(0, bytes).is_some()
}

/// UTF-8 with a few stray bytes. Read as a legacy encoding, every other character of it would turn to nonsense.
fn is_damaged_utf8(bytes: &[u8]) -> bool {
    let (mut sound, mut stray) = (0, 0);
    for chunk in bytes.utf8_chunks() {
        sound += chunk.valid().bytes().filter(|&byte| byte >= 0xC0).count();
        stray += chunk.invalid().len();
    }
    sound > 2 * stray
}

fn with_strays(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().filter_map(|&byte| STRAYS.clone().nth(byte.into())));
    }
    text
}

fn without_strays(text: &str) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    for character in text.chars() {
        match STRAYS.contains(&character) {
            true => bytes.push(character as u8),
            false => bytes.extend(character.encode_utf8(&mut [0; 4]).bytes()),
        }
    }
    bytes
}

fn decode_exactly<'a>(bytes: &'a [u8], encoding: &'static Encoding) -> Option<Decoded<'a>> {
    let text = encoding.decode_without_bom_handling_and_without_replacement(bytes)?;
    let charset = Charset { encoding: Some(encoding), bom: false, has_strays: false };
    (encoding.encode(&text).0 == bytes).then_some(Decoded { text, charset })
}

/// Whole lines, where there are any, from about the first non-ASCII byte.
fn sample(bytes: &[u8]) -> &[u8] {
    let rest = &bytes[Encoding::ascii_valid_up_to(bytes).saturating_sub(16)..];
    let Some(start) = rest.get(..DETECTED_BYTES) else { return rest };
    &start[..memchr::memrchr2(b'\n', b' ', start).filter(|&end| end > 16).unwrap_or(start.len())]
}

fn guess(versions: &[&[u8]]) -> &'static Encoding {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    for bytes in versions {
        detector.feed(sample(bytes), false);
    }
    detector.guess(None, Utf8Detection::Deny)
}

fn repertoire(text: &str) -> HashSet<char> {
    text.chars().filter(|character| !character.is_ascii()).take(DETECTED_BYTES).collect()
}

impl Charset {
    /// The charset of a merge. If sides chose different ones, a Unicode encoding wins, since it can hold them all.
    pub fn merge(base: Self, sides: &[Self]) -> Self {
        let stated = |side: &Self| side.encoding.or(is_utf16(base.encoding).then_some(UTF_8));
        let rank = |encoding: &Option<&'static Encoding>| {
            (!is_utf16(*encoding), *encoding != Some(UTF_8), encoding.map(Encoding::name))
        };
        let changed = sides.iter().map(stated).filter(|&encoding| encoding.is_some() && encoding != base.encoding);
        let encoding = changed.min_by_key(rank).unwrap_or(base.encoding);
        let bom = if is_utf16(encoding) && encoding != base.encoding {
            sides.iter().any(|side| side.encoding == encoding && side.bom)
        } else {
            let possible = is_utf16(encoding) || encoding == Some(UTF_8);
            possible && changed_value(base.bom, sides.iter().map(|side| side.bom))
        };
        Self { encoding, bom, has_strays: sides.iter().any(|side| side.has_strays) }
    }

    pub fn legacy_name(self) -> Option<&'static str> {
        self.encoding.filter(|encoding| *encoding != UTF_8 && !is_utf16(self.encoding)).map(Encoding::name)
    }

    pub fn encode(self, text: String) -> Result<Vec<u8>, Reason> {
        let encoding = self.encoding.unwrap_or(UTF_8);
        let text = if self.bom { format!("\u{FEFF}{text}") } else { text };
        if self.has_strays && text.contains(|character| STRAYS.contains(&character)) {
            return (encoding == UTF_8).then(|| without_strays(&text)).ok_or(Reason::BrokenEncoding);
        }
        if encoding == UTF_8 {
            return Ok(text.into_bytes());
        }
        if is_utf16(self.encoding) {
            let write = if encoding == UTF_16LE { u16::to_le_bytes } else { u16::to_be_bytes };
            return Ok(text.encode_utf16().flat_map(write).collect());
        }
        let bytes = encoding.encode(&text).0;
        let survives = encoding.decode_without_bom_handling(&bytes).0 == text;
        survives.then(|| bytes.into_owned()).ok_or(Reason::Unencodable(encoding.name()))
    }
}
