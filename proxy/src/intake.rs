//! Reading from replicas: files into the store, and the ignore rules.

use futures::{StreamExt, TryStreamExt};
use merge_engine::content::{MERGE_BYTES_MAX, looks_like_text, mark_authors};
use protocol::message::{Original, Taken};
use protocol::{
    Content, Fault, FaultKind, IGNORE_FILE, IGNORE_FILE_BYTES_MAX, IgnoreRules, Item, Name, RelPath, Scope, Sketch,
    decode_settings_text,
};

use crate::store::content::Writer;
use crate::store::pack::Class;
use crate::work::{Attached, Proxy};

const READS_AT_ONCE: usize = 16;
/// How much of a file is gathered before it is hashed and stored.
const PORTION_BYTES: usize = 2 << 20;
const SNIFF_BYTES: usize = 8192;

/// One file on its way in.
#[derive(Default)]
struct Reading {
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
    fn digest(&mut self, portion: &[u8], size: u64) {
        if self.hasher.count() == 0 {
            self.is_text = size <= MERGE_BYTES_MAX && starts_like_text(portion);
            self.sketch = sketch_of(portion).filter(|_| self.is_text && portion.len() as u64 == size);
        }
        self.marked |= self.is_text && !mark_authors(portion).is_empty();
        self.hasher.update(portion);
    }
}

impl Proxy {
    pub(crate) async fn take_in(&self, files: Vec<Original>, hold: bool) -> Result<Vec<Result<Taken, Fault>>, Fault> {
        let _pin = if hold { Some(self.store.pin().await?) } else { None };
        let class = hold.then_some(Class::Cache);
        let reads = futures::stream::iter(files).map(|file| async move { self.read_in(&file, class).await });
        let results = reads.buffered(READS_AT_ONCE).collect().await;
        if hold {
            self.store.commit().await?;
        }
        Ok(results)
    }

    /// Reads a file, and stores it at least as lastingly as `class`. Text always goes to history, as a base for merges.
    pub(crate) async fn read_in(&self, file: &Original, class: Option<Class>) -> Result<Taken, Fault> {
        let download = self.replica(file.replica)?.adapter.read(&file.path, &file.revision, None).await?;
        let (mut stream, mut reading, size) = (download.bytes, Reading::default(), file.size);
        loop {
            let mut portion = Vec::with_capacity((size - reading.hasher.count()).min(PORTION_BYTES as u64) as usize);
            let mut ended = false;
            while !ended && portion.len() < PORTION_BYTES {
                match stream.try_next().await? {
                    Some(bytes) => portion.extend_from_slice(&bytes),
                    None => ended = true,
                }
            }
            let read = reading.hasher.count() + portion.len() as u64;
            if read > size || (ended && read < size) {
                return Err(Fault::new(FaultKind::LostRace, "its size is not the one listed"));
            }
            reading = match class {
                None => self.store.compute(move || (reading.digest(&portion, size), reading).1).await?,
                Some(class) => {
                    let store = move |packs: &std::sync::Arc<_>| {
                        reading.digest(&portion, size);
                        let class = if reading.is_text { Class::History } else { class };
                        let mut writer =
                            reading.writer.take().unwrap_or_else(|| Writer::new(Clone::clone(packs), class));
                        writer.write(&portion)?;
                        match ended {
                            true => writer.finish(reading.hasher.finalize().into())?,
                            false => reading.writer = Some(writer),
                        }
                        Ok(reading)
                    };
                    self.store.run(store).await?
                }
            };
            if ended {
                let content = Content { digest: reading.hasher.finalize().into(), size };
                return Ok(Taken {
                    content,
                    attributes: download.attributes,
                    sketch: reading.sketch,
                    marked: reading.marked,
                });
            }
        }
    }
}

impl Attached {
    /// Rules that cannot be read stop the replica, for going on without them would spread what they keep back.
    pub(crate) async fn current_rules(&self, scope: &Scope) -> Result<IgnoreRules, Fault> {
        let unusable = |cause: String| Fault::new(FaultKind::Misconfigured, format!("{IGNORE_FILE}: {cause}"));
        let name = Name::new(IGNORE_FILE).map_err(|error| unusable(error.to_string()))?;
        let path = RelPath::ROOT.join(&self.names.lock().stand_in(&name));
        let file = match self.adapter.stat_before_listing(&path, scope).await? {
            Some(Item::File(file)) => file,
            Some(Item::Folder { .. }) | None => return Ok(IgnoreRules::default()),
        };
        let (read_at, known) = self.rules.lock().clone();
        if read_at.as_ref() == Some(&file.revision) {
            return Ok(known);
        }
        if file.size > IGNORE_FILE_BYTES_MAX {
            return Err(unusable(format!("it is larger than {} KiB", IGNORE_FILE_BYTES_MAX >> 10)));
        }
        let read = async {
            let range = (file.size > 0).then_some(0..file.size);
            self.adapter.read(&path, &file.revision, range).await?.bytes.map_ok(Vec::from).try_concat().await
        };
        let bytes = read.await.map_err(|fault| Fault::new(fault.kind, format!("{IGNORE_FILE}: {fault}")))?;
        let rules = decode_settings_text(&bytes).and_then(|text| IgnoreRules::new(&text)).map_err(unusable)?;
        *self.rules.lock() = (Some(file.revision), rules.clone());
        Ok(rules)
    }
}
