//! A snapshot as a zip file, made as it is sent.

use std::io::{self, Write};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use merge_engine::snapshot::{File, Item};
use parking_lot::Mutex;
use protocol::RelPath;
use protocol::message::piece_ranges;
use zip::write::{SimpleFileOptions, StreamWriter};
use zip::{DateTime, ZipWriter};

use super::refused;
use crate::blobs::{Pieces, READS_AT_ONCE, ahead, compute, produce};
use crate::engine::{CommandError, Engine};

/// What has been written and not yet sent.
#[derive(Clone, Default)]
struct Spool(Arc<Mutex<Vec<u8>>>);

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn options(file: File) -> SimpleFileOptions {
    let time =
        file.attributes.modified.map(|at| at.civil().to_zoned_datetime(jiff::tz::TimeZone::UTC)).and_then(|at| {
            let [month, day, hour, minute, second] =
                [at.month(), at.day(), at.hour(), at.minute(), at.second()].map(|n| n as u8);
            DateTime::from_date_and_time(at.year() as u16, month, day, hour, minute, second).ok()
        });
    SimpleFileOptions::default()
        .unix_permissions(if file.attributes.is_executable() { 0o755 } else { 0o644 })
        .large_file(file.content.size >= u64::from(u32::MAX / 2))
        .last_modified_time(time.unwrap_or_default())
}

fn begin(zip: &mut ZipWriter<StreamWriter<Spool>>, path: &RelPath, file: Option<File>) -> zip::result::ZipResult<()> {
    // Windows would take these for steps of the path, which could then lead out of the folder.
    let name = path.as_str().replace('\\', "＼").replace(':', "：");
    match file {
        Some(file) => zip.start_file(name, options(file)),
        None => zip.add_directory(name, SimpleFileOptions::default().unix_permissions(0o755)),
    }
}

impl Engine {
    pub async fn snapshot_zip(self: &Arc<Self>, name: &str) -> Result<Pieces, CommandError> {
        let (engine, tree) = (self.clone(), self.tree_named(Some(name)).await?);
        let parts = |(path, Item { id, file, .. }): (RelPath, Item)| {
            let ranges = piece_ranges(file.map_or(0, |file| file.content.size)).map(Some);
            std::iter::once(None).chain(ranges).map(move |range| (path.clone(), id, file, range))
        };
        let read = move |(path, id, file, range): (RelPath, _, Option<File>, Option<_>)| {
            let engine = engine.clone();
            async move {
                let Some((File { content, .. }, range)) = file.zip(range) else { return Ok((path, file, None)) };
                let wanted = engine.look(|share, _| share.wanted(id, content)).await;
                let bytes = engine.read_part(&wanted, range).await.map_err(|error| error.about(&path))?;
                Ok::<_, CommandError>((path, file, Some(bytes)))
            }
        };
        let mut parts = futures::stream::iter(tree.0.into_iter().flat_map(parts))
            .map(read)
            .map(ahead)
            .buffered(READS_AT_ONCE)
            .boxed();
        Ok(produce(async move |outlet| {
            let (spool, failed) = (Spool::default(), |error: zip::result::ZipError| refused(error.to_string()));
            let mut zip = ZipWriter::new_stream(spool.clone());
            while let Some((path, file, bytes)) = parts.try_next().await? {
                let add = move || match bytes {
                    Some(bytes) => zip.write_all(&bytes).map(|()| zip).map_err(Into::into),
                    None => begin(&mut zip, &path, file).map(|()| zip),
                };
                zip = compute(add).await?.map_err(failed)?;
                let ready = std::mem::take(&mut *spool.0.lock());
                outlet.send(ready).await?;
            }
            zip.finish().map_err(failed)?;
            let rest = std::mem::take(&mut *spool.0.lock());
            outlet.send(rest).await
        }))
    }
}
