//! Names and paths that cannot leave their root. They are checked when made and when decoded, and trusted after.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub const NAME_BYTES_MAX: usize = 1024;
pub const PATH_BYTES_MAX: usize = 16 * 1024;
pub const DEPTH_MAX: usize = 256;

/// A local replica's marker and staging area. It is never synced, at any depth.
pub const MARKER_FOLDER: &str = ".cloudweave";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PathError {
    #[error("a name is empty")]
    Empty,
    #[error("`.` and `..` are not names")]
    Dots,
    #[error("a name holds a slash or a NUL character")]
    Separator,
    #[error("a name is longer than {NAME_BYTES_MAX} bytes")]
    LongName,
    #[error("the path is longer than {PATH_BYTES_MAX} bytes")]
    LongPath,
    #[error("the path is more than {DEPTH_MAX} folders deep")]
    Deep,
}

/// One step of a path.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(Arc<str>);

fn check_name(text: &str) -> Result<(), PathError> {
    match text {
        "" => Err(PathError::Empty),
        "." | ".." => Err(PathError::Dots),
        _ if text.len() > NAME_BYTES_MAX => Err(PathError::LongName),
        _ if text.contains(['/', '\0']) => Err(PathError::Separator),
        _ => Ok(()),
    }
}

fn split_extension(name: &str) -> (&str, &str) {
    const EXTENSION_BYTES_MAX: usize = 16;
    match name.rfind('.') {
        Some(dot) if dot > 0 && name.len() - dot <= EXTENSION_BYTES_MAX => name.split_at(dot),
        _ => (name, ""),
    }
}

impl Name {
    pub fn new(text: &str) -> Result<Self, PathError> {
        check_name(text).map(|()| Self(text.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The name without its extension, and the extension with its dot. A leading dot starts no extension.
    pub fn split_extension(&self) -> (&str, &str) {
        split_extension(&self.0)
    }

    /// `NAME (NOTE).EXT`, with NAME cut so that the whole fits in `bytes_max` where it can.
    pub fn with_note(&self, note: &str, bytes_max: usize) -> Name {
        Name::noted(&self.0, note, bytes_max)
    }

    /// As [`Name::with_note`], for a text that would be a name but for its length.
    pub(crate) fn noted(text: &str, note: &str, bytes_max: usize) -> Name {
        const NOTE_BYTES_MAX: usize = 160;
        let note = note[..note.floor_char_boundary(NOTE_BYTES_MAX)].replace(['/', '\0'], "_");
        let (stem, extension) = split_extension(text);
        let room = bytes_max.min(NAME_BYTES_MAX).saturating_sub(note.len() + extension.len() + " ()".len());
        Name(format!("{} ({note}){extension}", &stem[..stem.floor_char_boundary(room)]).into())
    }
}

impl TryFrom<String> for Name {
    type Error = PathError;

    fn try_from(text: String) -> Result<Self, PathError> {
        Name::new(&text)
    }
}

/// Names joined by `/`, from a replica's root. The root itself is the empty path.
///
/// Paths sort name by name, so a folder comes directly before everything in it.
#[derive(Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct RelPath(String);

impl RelPath {
    pub const ROOT: RelPath = RelPath(String::new());

    pub fn new(text: &str) -> Result<Self, PathError> {
        text.to_owned().try_into()
    }

    /// The result may pass the limits on length and depth: see [`RelPath::check_limits`].
    pub fn join(&self, name: &Name) -> RelPath {
        RelPath(if self.is_root() { name.0.to_string() } else { [&self.0, "/", &name.0].concat() })
    }

    pub fn check_limits(&self) -> Result<(), PathError> {
        if self.0.len() > PATH_BYTES_MAX {
            Err(PathError::LongPath)
        } else if self.0.len() > DEPTH_MAX && self.steps().count() > DEPTH_MAX {
            Err(PathError::Deep)
        } else {
            Ok(())
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    pub fn steps(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.0.split_terminator('/')
    }

    pub fn names(&self) -> impl Iterator<Item = Name> {
        self.steps().map(|step| Name(step.into()))
    }

    /// The folder and the last name, or `None` for the root.
    pub fn split_last(&self) -> Option<(RelPath, Name)> {
        let (folder, name) = self.0.rsplit_once('/').unwrap_or(("", &self.0));
        (!name.is_empty()).then(|| (RelPath(folder.to_owned()), Name(name.into())))
    }

    /// Whether this is `folder` or lies anywhere below it.
    pub fn is_within(&self, folder: &RelPath) -> bool {
        folder.is_root() || self.0.strip_prefix(&folder.0).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

impl TryFrom<String> for RelPath {
    type Error = PathError;

    fn try_from(text: String) -> Result<Self, PathError> {
        let path = RelPath(text);
        path.check_limits()?;
        if !path.is_root() {
            path.0.split('/').try_for_each(check_name)?;
        }
        Ok(path)
    }
}

impl FromIterator<Name> for RelPath {
    fn from_iter<I: IntoIterator<Item = Name>>(names: I) -> Self {
        let mut path = String::new();
        for name in names {
            if !path.is_empty() {
                path.push('/');
            }
            path.push_str(&name.0);
        }
        RelPath(path)
    }
}

impl Ord for RelPath {
    fn cmp(&self, other: &Self) -> Ordering {
        // No name holds NUL, so it can stand for the slash and sort before every other byte.
        let rank = |byte: u8| if byte == b'/' { 0 } else { byte };
        let (one, other) = (self.0.as_bytes(), other.0.as_bytes());
        // Paths that are compared mostly share a long start.
        let shared =
            8 * one.as_chunks::<8>().0.iter().zip(other.as_chunks::<8>().0).take_while(|(a, b)| a == b).count();
        one[shared..].iter().copied().map(rank).cmp(other[shared..].iter().copied().map(rank))
    }
}

impl PartialOrd for RelPath {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

macro_rules! shown_as_text {
    ($($name:ty),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Debug::fmt(&self.0, f)
            }
        }
    )*};
}
shown_as_text!(Name, RelPath);

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> RelPath {
        RelPath::new(text).unwrap()
    }

    #[test]
    fn no_path_leaves_its_root_even_when_decoded() {
        for text in ["..", "a/../b", "/a", "a/", "a//b", ".", "a\0b", &"x/".repeat(300), &"x".repeat(2000)] {
            assert!(RelPath::new(text).is_err(), "{text:?}");
            let encoded = postcard::to_stdvec(text).unwrap();
            assert!(postcard::from_bytes::<RelPath>(&encoded).is_err(), "{text:?}");
        }
    }

    #[test]
    fn a_folder_sorts_directly_before_its_contents() {
        let mut paths = ["a.txt", "a/z", "a b", "a", "a/b/c"].map(path);
        paths.sort();
        assert_eq!(paths, ["a", "a/b/c", "a/z", "a b", "a.txt"].map(path));
    }

    #[test]
    fn containment_goes_by_whole_names() {
        assert!(path("a/b").is_within(&path("a")));
        assert!(path("a").is_within(&RelPath::ROOT));
        assert!(!path("ab").is_within(&path("a")));
    }

    #[test]
    fn a_note_goes_before_the_extension_and_fits() {
        let noted = |name: &str, room| Name::new(name).unwrap().with_note("x/y", room).to_string();
        assert_eq!(noted("a.tar.gz", 255), "a.tar (x_y).gz");
        assert_eq!(noted(".profile", 255), ".profile (x_y)");
        assert_eq!(noted("报告报告.md", 16), "报告 (x_y).md");
    }
}
