//! A file's bytes, taken in pieces so that memory does not grow with its size.

use std::fs::File;
use std::io::{self, Write};

use protocol::{Content, Fault};

use crate::platform::files::read_at;

/// Up to this size, times are not trusted and the bytes are compared as well.
pub const ALWAYS_HASHED_BYTES_MAX: u64 = 4 << 20;

pub type Take<'a> = &'a mut dyn FnMut(&[u8]) -> io::Result<()>;

/// Hands the file's bytes to `take`, from the first one.
pub fn each_piece(file: &File, size: u64, mut take: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
    let mut buffer = vec![0; size.clamp(512, 1 << 18) as usize];
    let mut offset = 0;
    // Stopping just past the size shows that a file has grown, without chasing its writer.
    while offset <= size {
        match read_at(file, &mut buffer, offset)? {
            0 => break,
            count => {
                take(&buffer[..count])?;
                offset += count as u64;
            }
        }
    }
    Ok(())
}

pub fn content_of(file: &File, size: u64) -> io::Result<Content> {
    let mut hasher = blake3::Hasher::new();
    each_piece(file, size, |piece| {
        hasher.update(piece);
        Ok(())
    })?;
    Ok(Content { digest: hasher.finalize().into(), size: hasher.count() })
}

/// Writes what `produce` hands over, and fails unless that is `content`.
pub fn write_checked(
    mut file: &File,
    content: Content,
    produce: impl FnOnce(Take) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let mut hasher = blake3::Hasher::new();
    produce(&mut |piece| match hasher.update(piece).count() <= content.size {
        true => file.write_all(piece),
        false => Err(io::Error::other(crate::wrong_body())),
    })?;
    let written = Content { digest: hasher.finalize().into(), size: hasher.count() };
    if written == content { Ok(()) } else { Err(crate::wrong_body()) }
}
