//! Reading a part of a content, at a cost that does not grow with the whole.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use protocol::Content;

use super::content::{Layout, gone, wrong_size};
use super::packs::Packs;

const CONTENTS_REMEMBERED_MAX: usize = 32;

/// Each page, and the bytes of the content that its chunks make up.
type Spans = Arc<[(Content, Range<u64>)]>;

/// For the contents that were read last. A layout does not say where its pages start.
#[derive(Default)]
pub(super) struct PageSpans(Mutex<VecDeque<Spans>>);

impl Packs {
    fn spans(&self, pages: &[Content]) -> io::Result<Spans> {
        let is_of_these = |spans: &&Spans| spans.iter().map(|(page, _)| page).eq(pages);
        if let Some(known) = self.page_spans.0.lock().iter().find(is_of_these) {
            return Ok(known.clone());
        }
        let (mut spans, mut end) = (Vec::new(), 0);
        for page in pages {
            let start = end;
            end += self.page(page)?.ok_or_else(gone)?.iter().map(|chunk| chunk.size).sum::<u64>();
            spans.push((*page, start..end));
        }
        let (spans, mut known) = (Spans::from(spans), self.page_spans.0.lock());
        known.push_front(spans.clone());
        known.truncate(CONTENTS_REMEMBERED_MAX);
        Ok(spans)
    }

    /// Chunks that cover the range, and where the first starts.
    fn chunks_around(&self, content: Content, range: &Range<u64>) -> io::Result<(Vec<Content>, u64)> {
        let pages = match self.layout(content)? {
            Some(Layout::Paged(pages)) if pages.len() > 1 => pages,
            _ => return Ok((self.chunks_of(content)?, 0)),
        };
        let spans = self.spans(&pages)?;
        if spans.last().is_none_or(|(_, span)| span.end != content.size) {
            return Err(wrong_size());
        }
        let (mut chunks, mut start) = (Vec::new(), None);
        for (page, span) in spans.iter().filter(|(_, span)| span.end > range.start && span.start < range.end) {
            start.get_or_insert(span.start);
            chunks.extend(self.page(page)?.ok_or_else(gone)?);
        }
        Ok((chunks, start.unwrap_or(range.start)))
    }

    pub fn read_range(&self, content: Content, range: Range<u64>) -> io::Result<Vec<u8>> {
        let (chunks, mut at) = self.chunks_around(content, &range)?;
        let (mut wanted, mut skipped) = (Vec::new(), at);
        for chunk in chunks {
            match at + chunk.size {
                end if end <= range.start => skipped = end,
                _ if at < range.end => wanted.push(chunk),
                _ => break,
            }
            at += chunk.size;
        }
        let bytes = self.join(&wanted)?;
        let part = bytes.get((range.start - skipped) as usize..range.end.saturating_sub(skipped) as usize);
        part.map(Vec::from).ok_or_else(wrong_size)
    }
}
