//! Whole contents as chunks: cutting them up, knowing whether all the pieces are here, and reading them back.

use std::io;
use std::sync::Arc;

use merge_engine::chunking::{CHUNK_BYTES_MAX, first_chunk_len, rechunk};
use protocol::message::{Holding, Soundness};
use protocol::{Content, Digest};

use super::pack::{Class, Key};
use super::packs::Packs;

pub(crate) const PAGE_CHUNKS: usize = 1024;
pub(crate) const PAGE_ROW_BYTES: usize = 36;

#[derive(Debug, PartialEq)]
pub(crate) enum Layout {
    /// The content is a single chunk, or empty.
    Whole,
    /// Each page is a piece that lists the next run of chunks.
    Paged(Vec<Content>),
}

impl Layout {
    pub fn pages_and_chunks(self, content: Content) -> (Vec<Content>, Vec<Content>) {
        match self {
            Layout::Whole => (Vec::new(), Vec::from_iter((content.size > 0).then_some(content))),
            Layout::Paged(pages) => (pages, Vec::new()),
        }
    }
}

/// A page's bytes: for each chunk its digest, then its size as four little-endian bytes.
pub(crate) fn encode_page(chunks: &[Content]) -> Vec<u8> {
    chunks.iter().flat_map(|chunk| chunk.digest.0.into_iter().chain((chunk.size as u32).to_le_bytes())).collect()
}

pub(crate) fn decode_page(bytes: &[u8]) -> Option<Vec<Content>> {
    let (rows, []) = bytes.as_chunks::<PAGE_ROW_BYTES>() else { return None };
    let chunk = |row: &[u8; PAGE_ROW_BYTES]| Content {
        digest: Digest(std::array::from_fn(|index| row[index])),
        size: u32::from_le_bytes([row[32], row[33], row[34], row[35]]).into(),
    };
    Some(rows.iter().map(chunk).collect())
}

pub(crate) fn gone() -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, "a stored piece is missing or damaged")
}

pub(super) fn wrong_size() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "what is stored under that digest has another size")
}

/// Cuts one content into chunks as its bytes come, holding little more than one chunk.
pub(crate) struct Writer {
    packs: Arc<Packs>,
    class: Class,
    uncut: Vec<u8>,
    pub(super) chunks: Vec<Content>,
    pub(super) pages: Vec<Content>,
}

impl Writer {
    pub fn new(packs: Arc<Packs>, class: Class) -> Self {
        Self { packs, class, uncut: Vec::new(), chunks: Vec::new(), pages: Vec::new() }
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.uncut.extend_from_slice(bytes);
        self.cut(CHUNK_BYTES_MAX)
    }

    /// Cuts chunks while at least `needed` bytes are at hand.
    fn cut(&mut self, needed: usize) -> io::Result<()> {
        let mut uncut = std::mem::take(&mut self.uncut);
        let mut start = 0;
        while uncut.len() - start >= needed {
            let chunk = &uncut[start..start + first_chunk_len(&uncut[start..])];
            self.add(Content::of(chunk), chunk)?;
            start += chunk.len();
        }
        uncut.drain(..start);
        self.uncut = uncut;
        Ok(())
    }

    fn add(&mut self, chunk: Content, bytes: &[u8]) -> io::Result<()> {
        self.packs.put(Key::Piece(chunk.digest), bytes, self.class)?;
        self.add_stored(chunk)
    }

    pub fn add_stored(&mut self, chunk: Content) -> io::Result<()> {
        if self.chunks.len() == PAGE_CHUNKS {
            self.end_page()?;
        }
        self.chunks.push(chunk);
        Ok(())
    }

    fn end_page(&mut self) -> io::Result<()> {
        let bytes = encode_page(&std::mem::take(&mut self.chunks));
        let page = Content::of(&bytes);
        self.pages.push(page);
        self.packs.put(Key::Piece(page.digest), &bytes, self.class)
    }

    /// `digest` is that of all the bytes written.
    pub fn finish(&mut self, digest: Digest) -> io::Result<()> {
        self.cut(1)?;
        if self.pages.is_empty() && self.chunks.len() <= 1 {
            return Ok(());
        }
        self.end_page()?;
        self.packs.put(Key::Layout(digest), &encode_page(&self.pages), self.class)
    }
}

impl Packs {
    pub fn layout(&self, content: Content) -> io::Result<Option<Layout>> {
        if content.size == 0 || self.holds(Key::Piece(content.digest), Class::Cache)? {
            return Ok(Some(Layout::Whole));
        }
        Ok(self.pages_of(content.digest)?.map(Layout::Paged))
    }

    pub(super) fn pages_of(&self, content: Digest) -> io::Result<Option<Vec<Content>>> {
        Ok(self.get(Key::Layout(content))?.and_then(|bytes| decode_page(&bytes)))
    }

    pub fn page(&self, page: &Content) -> io::Result<Option<Vec<Content>>> {
        Ok(self.get(Key::Piece(page.digest))?.and_then(|bytes| decode_page(&bytes)))
    }

    /// Whether the record is here. One that is only cached is copied into history if that is the class asked for.
    pub fn secure_record(&self, key: Key, class: Class) -> io::Result<bool> {
        // What history is about to rely on is read back, so that damage is found while the original is still there.
        if class == Class::Cache {
            return self.holds(key, class);
        }
        let Some((record, _, had)) = self.verified_record(key)? else { return Ok(false) };
        if had < self.class_for(class) { self.append(key, &record, class).map(|()| true) } else { Ok(true) }
    }

    /// Whether every piece of the content is here, as [`Packs::secure_record`] has it.
    pub fn secure(&self, content: Content, class: Class) -> io::Result<bool> {
        let pages = match self.layout(content)? {
            None => return Ok(false),
            Some(Layout::Whole) => {
                return Ok(content.size == 0 || self.secure_record(Key::Piece(content.digest), class)?);
            }
            Some(Layout::Paged(pages)) => pages,
        };
        for page in &pages {
            let Some(chunks) = self.page(page)? else { return Ok(false) };
            for piece in chunks.iter().chain([page]) {
                if !self.secure_record(Key::Piece(piece.digest), class)? {
                    return Ok(false);
                }
            }
        }
        self.secure_record(Key::Layout(content.digest), class)
    }

    /// `None` unless every piece is here.
    pub fn whole_layout(&self, content: Content) -> io::Result<Option<Layout>> {
        if self.secure(content, Class::Cache)? { self.layout(content) } else { Ok(None) }
    }

    /// As lastingly as the least of its pieces. A layout can outlast them, in a pack that was not worth rewriting.
    pub fn holding(&self, content: Content) -> io::Result<Holding> {
        let mut holding = self.claimed_holding(content)?;
        let pages = match self.layout(content)? {
            Some(Layout::Paged(pages)) => pages,
            Some(Layout::Whole) => return Ok(holding),
            None => return Ok(Holding::Absent),
        };
        for page in pages {
            let Some(chunks) = self.page(&page)? else { return Ok(Holding::Absent) };
            for piece in chunks.iter().chain([&page]) {
                match self.locate(Key::Piece(piece.digest))? {
                    None => return Ok(Holding::Absent),
                    Some((_, Class::Cache)) => holding = Holding::Cached,
                    Some((_, Class::History)) => {}
                }
            }
        }
        Ok(holding)
    }

    /// Going by its first record alone.
    fn claimed_holding(&self, content: Content) -> io::Result<Holding> {
        let holds = |class| {
            Ok::<_, io::Error>(
                self.holds(Key::Piece(content.digest), class)? || self.holds(Key::Layout(content.digest), class)?,
            )
        };
        Ok(match () {
            () if holds(Class::History)? => Holding::Kept,
            () if holds(Class::Cache)? => Holding::Cached,
            () => Holding::Absent,
        })
    }

    /// Callers bound their work by the content's size, which may be only a peer's word. So the chunks have to add up to it.
    pub fn chunks_of(&self, content: Content) -> io::Result<Vec<Content>> {
        let (pages, mut chunks) = self.layout(content)?.ok_or_else(gone)?.pages_and_chunks(content);
        let total = |chunks: &[Content]| chunks.iter().map(|chunk| chunk.size).sum::<u64>();
        let mut left = content.size - total(&chunks);
        for page in pages {
            let more = self.page(&page)?.ok_or_else(gone)?;
            left = left.checked_sub(total(&more)).ok_or_else(wrong_size)?;
            chunks.extend(more);
        }
        let is_right = if chunks.is_empty() { content == Content::of(&[]) } else { left == 0 };
        if is_right { Ok(chunks) } else { Err(wrong_size()) }
    }

    pub fn join(&self, chunks: &[Content]) -> io::Result<Vec<u8>> {
        let read = |chunk: &Content| {
            let bytes = self.get(Key::Piece(chunk.digest))?.ok_or_else(gone)?;
            if bytes.len() as u64 == chunk.size { Ok(bytes) } else { Err(wrong_size()) }
        };
        if let [only] = chunks {
            return read(only);
        }
        let mut bytes = Vec::with_capacity(chunks.iter().map(|chunk| chunk.size as usize).sum());
        for chunk in chunks {
            bytes.extend_from_slice(&read(chunk)?);
        }
        Ok(bytes)
    }

    pub fn read_whole(&self, content: Content) -> io::Result<Vec<u8>> {
        let chunks = self.chunks_of(content)?;
        let bytes = self.join(&chunks)?;
        // A lone chunk has been checked by its own digest.
        if chunks != [content] && Content::of(&bytes) != content {
            self.forget(Key::Layout(content.digest));
            return Err(io::Error::new(io::ErrorKind::InvalidData, "the pieces do not make up the content"));
        }
        Ok(bytes)
    }

    /// Whether the pieces are all here and sound, and make up the content. Damaged ones are forgotten.
    pub fn verify(&self, content: Content) -> io::Result<Soundness> {
        let holding = self.claimed_holding(content)?;
        let sound = Soundness { holding, is_archived: false, is_damaged: false };
        if holding == Holding::Absent {
            return Ok(sound);
        }
        let (mut hasher, mut is_whole) = (blake3::Hasher::new(), true);
        let chunks = match self.chunks_of(content) {
            // Any other failure may pass, and is no reason to forget the content.
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidData) => Vec::new(),
            chunks => chunks?,
        };
        for chunk in chunks {
            match self.get(Key::Piece(chunk.digest))? {
                Some(bytes) => drop(hasher.update(&bytes)),
                None => is_whole = false,
            }
        }
        if is_whole && Digest::from(hasher.finalize()) == content.digest {
            return Ok(sound);
        }
        self.forget(Key::Layout(content.digest));
        Ok(Soundness { holding: Holding::Absent, is_damaged: holding == Holding::Kept, ..sound })
    }

    /// `content` is that of the bytes.
    pub fn put_whole(self: &Arc<Self>, content: Content, bytes: &[u8], class: Class) -> io::Result<()> {
        let mut writer = Writer::new(self.clone(), class);
        writer.write(bytes)?;
        writer.finish(content.digest)
    }

    /// Stores a merge's result as history. It is cut and hashed afresh only where it differs from its base.
    pub fn put_merged(self: &Arc<Self>, bytes: &[u8], base: Content, base_bytes: &[u8]) -> io::Result<Content> {
        let mut old = Vec::new();
        for page in self.pages_of(base.digest)?.unwrap_or_default() {
            old.extend(self.page(&page)?.ok_or_else(gone)?);
        }
        let (content, mut writer) = (Content::of(bytes), Writer::new(self.clone(), Class::History));
        if old.is_empty() {
            writer.write(bytes)?;
        } else {
            let lengths: Vec<usize> = old.iter().map(|chunk| chunk.size as usize).collect();
            let mut rest = bytes;
            for piece in rechunk(base_bytes, &lengths, bytes) {
                let (chunk, after) = rest.split_at(piece.len);
                match piece.same_as.map(|index| old[index]) {
                    // The base has only just been read, so its chunks are sound.
                    Some(known) if self.holds(Key::Piece(known.digest), Class::History)? => writer.add_stored(known)?,
                    known => writer.add(known.unwrap_or_else(|| Content::of(chunk)), chunk)?,
                }
                rest = after;
            }
        }
        writer.finish(content.digest).map(|()| content)
    }
}
