//! Content that comes through the control server, or goes to it: uploads, documents, downloads and snapshots.

use std::ops::Range;
use std::sync::Arc;

use protocol::message::{Blob, Made, PIECE_BYTES, Wanted};
use protocol::{Content, Fault};

use crate::intake::Reading;
use crate::store::content::Writer;
use crate::store::pack::Class;
use crate::store::packs::Packs;
use crate::work::Proxy;

impl Proxy {
    pub(crate) async fn put(&self, blobs: Vec<Blob>) -> Result<Vec<Made>, Fault> {
        let put = move |packs: &Arc<Packs>| {
            let put_one = |Blob(bytes): Blob| {
                let mut reading = Reading::default();
                reading.digest(&bytes, bytes.len() as u64);
                let made = reading.made();
                packs.put_whole(made.content, &bytes, Class::History).map(|()| made)
            };
            blobs.into_iter().map(put_one).collect::<Result<Vec<Made>, _>>()
        };
        self.make_room().await?;
        let _pin = self.store.pin().await?;
        let made = self.store.run(put).await?;
        self.make_lasting(made.iter().map(|made| made.content).collect()).await.map(|()| made)
    }

    pub(crate) async fn join(&self, pieces: &[Wanted]) -> Result<Made, Fault> {
        let _pin = self.store.pin().await?;
        self.obtain(pieces, Class::Cache).await?.into_iter().collect::<Result<(), _>>()?;
        let pieces: Vec<Content> = pieces.iter().map(|piece| piece.content).collect();
        let join = move |packs: &Arc<Packs>| {
            let (mut reading, mut writer) = (Reading::default(), Writer::new(packs.clone(), Class::History));
            let size = pieces.iter().map(|piece| piece.size).sum();
            for piece in pieces {
                let bytes = packs.read_whole(piece)?;
                reading.digest(&bytes, size);
                writer.write(&bytes)?;
            }
            let made = reading.made();
            writer.finish(made.content.digest).map(|()| made)
        };
        let made = self.store.run(join).await?;
        self.make_lasting(vec![made.content]).await.map(|()| made)
    }

    pub(crate) async fn read_part(&self, wanted: &Wanted, range: Range<u64>) -> Result<Blob, Fault> {
        if range.end > wanted.content.size || range.end.saturating_sub(range.start) > 4 * PIECE_BYTES {
            return Err(Fault::other("that is no part of the content that can be read at once"));
        }
        let (_pin, content) = (self.store.pin().await?, wanted.content);
        let read = || {
            let range = range.clone();
            self.store.run(move |packs| packs.read_range(content, range))
        };
        // Looking for every chunk before each part would take time that grows with the square of the size.
        if let Ok(bytes) = read().await {
            return Ok(Blob(bytes));
        }
        self.make_room().await?;
        self.obtain(std::slice::from_ref(wanted), Class::Cache).await?.remove(0)?;
        read().await.map(Blob)
    }
}
