//! Reading files from replicas into the store.

mod split;

use std::io;
use std::ops::Range;
use std::sync::Arc;

use cloud_adapters::{ByteStream, Download};
use futures::{StreamExt, TryStreamExt};
use merge_engine::content::{MERGE_BYTES_MAX, looks_like_text, mark_authors};
use protocol::link::LARGE_BYTES_MIN;
use protocol::message::{Made, Original, Source, Taken};
use protocol::{Attributes, Content, Fault, FaultKind, Sketch};

use crate::store::content::Writer;
use crate::store::growing::Growing;
use crate::store::pack::Class;
use crate::store::packs::Packs;
use crate::store::store_fault;
use crate::work::Proxy;

const READS_AT_ONCE: usize = 16;
/// How much of a file is gathered before it is hashed and stored.
const PORTION_BYTES: usize = 2 << 20;
const GROUPED_BYTES_MAX: u64 = 1 << 20;
const SNIFF_BYTES: usize = 8192;

/// One file on its way in.
#[derive(Default)]
pub(crate) struct Reading {
    hasher: blake3::Hasher,
    writer: Option<Writer>,
    is_text: bool,
    sketch: Option<Box<Sketch>>,
    marked: bool,
}

pub(crate) fn starts_like_text(bytes: &[u8]) -> bool {
    looks_like_text(&bytes[..bytes.len().min(SNIFF_BYTES)])
}

pub(crate) fn sketch_of(text: &[u8]) -> Option<Box<Sketch>> {
    (!text.is_empty() && text.len() as u64 <= Sketch::TEXT_BYTES_MAX).then(|| Box::new(Sketch::of(text)))
}

impl Reading {
    pub fn made(self) -> Made {
        let content = Content { digest: self.hasher.finalize().into(), size: self.hasher.count() };
        Made { content, sketch: self.sketch, marked: self.marked }
    }

    /// Also says whether it is text.
    fn taken(self, attributes: Attributes) -> (Taken, bool) {
        let (is_text, Made { content, sketch, marked }) = (self.is_text, self.made());
        (Taken { content, attributes, sketch, marked }, is_text)
    }

    fn store(
        &mut self,
        packs: &Arc<Packs>,
        portion: &[u8],
        size: u64,
        class: Class,
        ends: bool,
    ) -> io::Result<&Writer> {
        self.digest(portion, size);
        let class = if self.is_text { Class::History } else { class };
        let writer = self.writer.get_or_insert_with(|| Writer::new(packs.clone(), class));
        writer.write(portion)?;
        if ends {
            writer.finish(self.hasher.finalize().into())?;
        }
        Ok(writer)
    }

    pub fn digest(&mut self, portion: &[u8], size: u64) {
        if self.hasher.count() == 0 {
            self.is_text = size <= MERGE_BYTES_MAX && starts_like_text(portion);
            self.sketch = sketch_of(portion).filter(|_| self.is_text && portion.len() as u64 == size);
        }
        self.marked |= self.is_text && !mark_authors(portion).is_empty();
        self.hasher.update(portion);
    }
}

fn wrong_size() -> Fault {
    Fault::new(FaultKind::LostRace, "its size is not the one listed")
}

/// The next bytes, and whether they are the last.
async fn next_portion(stream: &mut ByteStream, bytes_left: u64) -> Result<(Vec<u8>, bool), Fault> {
    let (mut portion, mut ended) = (Vec::with_capacity(bytes_left.min(PORTION_BYTES as u64) as usize), false);
    while !ended && portion.len() < PORTION_BYTES {
        match stream.try_next().await? {
            Some(bytes) => portion.extend_from_slice(&bytes),
            None => ended = true,
        }
    }
    let len = portion.len() as u64;
    if len > bytes_left || (ended && len < bytes_left) { Err(wrong_size()) } else { Ok((portion, ended)) }
}

impl Proxy {
    pub(crate) async fn take_in(
        &self,
        files: Vec<Original>,
        hold: bool,
        helpers: &[(Source, f64)],
    ) -> Result<Vec<Result<Taken, Fault>>, Fault> {
        let pin = &if hold { Some(Arc::new(self.store.pin().await?)) } else { None };
        let take = |file: Original| async move {
            let Some(pin) = pin.clone().filter(|_| file.size >= LARGE_BYTES_MIN) else {
                return self.read_in(&file, hold.then_some(Class::Cache)).await;
            };
            let reading = self.transfers.offers.announce(&file, Growing::new(self.store.clone(), pin));
            let read = async {
                let download = if helpers.is_empty() {
                    self.download(&file, None).await
                } else {
                    self.download_split(&file, helpers).await
                };
                self.absorb(download?, file.size, Some(Class::Cache), Some(&reading.0)).await
            };
            let taken = read.await;
            reading.0.end(taken.clone().map(drop));
            taken
        };
        let results: Vec<_> = match hold && files.iter().all(|file| file.size <= GROUPED_BYTES_MAX) {
            true => self.read_in_groups(files).await,
            false => futures::stream::iter(files).map(take).buffered(READS_AT_ONCE).collect().await,
        };
        if hold {
            let texts = results.iter().flatten().filter(|(_, is_text)| *is_text);
            self.make_lasting(texts.map(|(taken, _)| taken.content).collect()).await?;
        }
        Ok(results.into_iter().map(|result| result.map(|(taken, _)| taken)).collect())
    }

    /// Going to a blocking thread costs as much as storing a small file, so those that have come go there together.
    async fn read_in_groups(&self, files: Vec<Original>) -> Vec<Result<(Taken, bool), Fault>> {
        let read = |file: Original| async move {
            let Download { attributes, mut bytes } = self.download(&file, None).await?;
            Ok((attributes, next_portion(&mut bytes, file.size).await?.0))
        };
        let store = |group: Vec<Result<(Attributes, Vec<u8>), Fault>>| async move {
            let count = group.len();
            let store_all = move |packs: &Arc<Packs>| {
                let store_one = |(attributes, bytes): (Attributes, Vec<u8>)| {
                    let mut reading = Reading::default();
                    reading.store(packs, &bytes, bytes.len() as u64, Class::Cache, true).map_err(store_fault)?;
                    Ok(reading.taken(attributes))
                };
                Ok(group.into_iter().map(|read| read.and_then(store_one)).collect())
            };
            self.store.run(store_all).await.unwrap_or_else(|fault| vec![Err(fault); count])
        };
        let reads = futures::stream::iter(files).map(read).buffered(READS_AT_ONCE);
        reads.chunks(2 * READS_AT_ONCE).map(store).buffered(2).concat().await
    }

    async fn download(&self, file: &Original, range: Option<Range<u64>>) -> Result<Download, Fault> {
        let download = self.replicas.visit(file.replica, None).await?.read(&file.path, &file.revision, range).await;
        download.map_err(|fault| self.replicas.excuse(file.replica, fault))
    }

    /// Reads a file, and stores it at least as lastingly as `class`. Text always goes to history, as a base for merges.
    pub(crate) async fn read_in(&self, file: &Original, class: Option<Class>) -> Result<(Taken, bool), Fault> {
        self.absorb(self.download(file, None).await?, file.size, class, None).await
    }

    /// Reads a file that should hold this content or, with none, the history's bucket.
    pub(crate) async fn read_again(
        &self,
        file: Option<&Original>,
        content: Content,
        class: Class,
        growing: Option<&Arc<Growing>>,
    ) -> Result<(), Fault> {
        let download =
            if let Some(file) = file { self.download(file, None).await } else { self.read_archived(content).await };
        let (taken, _) =
            self.absorb(download?, file.map_or(content.size, |file| file.size), Some(class), growing).await?;
        if taken.content == content { Ok(()) } else { Err(Fault::lost_race()) }
    }

    /// Each portion is hashed and stored while the next comes in. Also says whether it is text.
    async fn absorb(
        &self,
        Download { attributes, bytes: mut stream }: Download,
        size: u64,
        class: Option<Class>,
        growing: Option<&Arc<Growing>>,
    ) -> Result<(Taken, bool), Fault> {
        let (mut reading, (mut portion, mut ended)) = (Reading::default(), next_portion(&mut stream, size).await?);
        loop {
            let (bytes_left, growing) = (size - reading.hasher.count() - portion.len() as u64, growing.cloned());
            let stored = async move {
                let Some(class) = class else {
                    return self.store.compute(move || (reading.digest(&portion, size), reading).1).await;
                };
                let store = move |packs: &Arc<Packs>| {
                    let writer = reading.store(packs, &portion, size, class, ended)?;
                    growing.inspect(|growing| growing.follow(writer));
                    Ok(reading)
                };
                self.store.run(store).await
            };
            if ended {
                return stored.await.map(|reading| reading.taken(attributes));
            }
            (reading, (portion, ended)) = futures::try_join!(stored, next_portion(&mut stream, bytes_left))?;
        }
    }
}
