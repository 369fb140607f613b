//! Whole contents as chunks: cutting them up, knowing whether all the pieces are here, and reading them back.

use std::io;
use std::sync::Arc;

use merge_engine::chunking::{CHUNK_BYTES_MAX, first_chunk_len, rechunk};
use protocol::link::{Layout, decode_page, encode_page};
use protocol::{Content, Digest};

use super::pack::{Class, Key};
use super::packs::Packs;

pub(crate) const PAGE_CHUNKS: usize = 1024;

fn gone() -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, "a stored piece is missing or damaged")
}

/// Cuts one content into chunks as its bytes come, holding little more than one chunk.
pub(crate) struct Writer {
    packs: Arc<Packs>,
    class: Class,
    uncut: Vec<u8>,
    chunks: Vec<Content>,
    pages: Vec<Content>,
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
        if self.chunks.len() == PAGE_CHUNKS {
            self.end_page()?;
        }
        self.chunks.push(chunk);
        self.packs.put(Key::Piece(chunk.digest), bytes, self.class)
    }

    fn end_page(&mut self) -> io::Result<()> {
        let bytes = encode_page(&std::mem::take(&mut self.chunks));
        let page = Content::of(&bytes);
        self.pages.push(page);
        self.packs.put(Key::Piece(page.digest), &bytes, self.class)
    }

    /// `digest` is that of all the bytes written.
    pub fn finish(mut self, digest: Digest) -> io::Result<()> {
        self.cut(1)?;
        if self.pages.is_empty() && self.chunks.len() <= 1 {
            return Ok(());
        }
        self.end_page()?;
        self.packs.put(Key::Layout(digest), &encode_page(&self.pages), self.class)
    }
}

/// Gives a content's bytes in order, and checks them against its digest at the end.
pub(crate) struct Reader {
    packs: Arc<Packs>,
    content: Content,
    pages: std::vec::IntoIter<Content>,
    chunks: std::vec::IntoIter<Content>,
    hasher: blake3::Hasher,
}

impl Reader {
    pub fn new(packs: Arc<Packs>, content: Content) -> io::Result<Self> {
        let layout = packs.layout(content)?.ok_or_else(gone)?;
        Ok(Self::with_layout(packs, content, layout))
    }

    pub fn with_layout(packs: Arc<Packs>, content: Content, layout: Layout) -> Self {
        let (pages, chunks) = match layout {
            Layout::Whole => (Vec::new(), Vec::from_iter((content.size > 0).then_some(content))),
            Layout::Paged(pages) => (pages, Vec::new()),
        };
        Self { packs, content, pages: pages.into_iter(), chunks: chunks.into_iter(), hasher: blake3::Hasher::new() }
    }

    /// About `wanted` bytes, and none at the end. The last bytes come only if the whole was right.
    pub fn read(&mut self, wanted: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while bytes.len() < wanted {
            match (self.chunks.next(), self.pages.as_slice().first()) {
                (Some(chunk), _) => {
                    bytes.extend_from_slice(&self.packs.get(Key::Piece(chunk.digest))?.ok_or_else(gone)?)
                }
                (None, Some(page)) => {
                    self.chunks = self.packs.page(page)?.ok_or_else(gone)?.into_iter();
                    self.pages.next();
                }
                (None, None) => break,
            }
        }
        self.hasher.update(&bytes);
        let ended = self.chunks.len() + self.pages.len() == 0;
        let read = Content { digest: self.hasher.finalize().into(), size: self.hasher.count() };
        if read.size > self.content.size || (ended && read != self.content) {
            self.packs.forget(Key::Layout(self.content.digest));
            return Err(io::Error::new(io::ErrorKind::InvalidData, "the pieces do not make up the content"));
        }
        Ok(bytes)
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
        Ok(self.get(Key::Layout(content))?.and_then(|bytes| decode_page(&bytes).ok()))
    }

    pub fn page(&self, page: &Content) -> io::Result<Option<Vec<Content>>> {
        Ok(self.get(Key::Piece(page.digest))?.and_then(|bytes| decode_page(&bytes).ok()))
    }

    /// Whether the record is here. One that is only cached is copied into history if that is the class asked for.
    pub fn secure_record(&self, key: Key, class: Class) -> io::Result<bool> {
        // What history is about to rely on is read back, so that damage is found while the original is still there.
        if class == Class::Cache {
            return self.holds(key, class);
        }
        self.get(key)?.map_or(Ok(false), |bytes| self.put(key, &bytes, class).map(|()| true))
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

    pub fn read_whole(self: &Arc<Self>, content: Content) -> io::Result<Vec<u8>> {
        Reader::new(self.clone(), content)?.read(usize::MAX)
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
                writer.add(piece.same_as.map_or_else(|| Content::of(chunk), |index| old[index]), chunk)?;
                rest = after;
            }
        }
        writer.finish(content.digest).map(|()| content)
    }
}
