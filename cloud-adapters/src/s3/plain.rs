//! A prefix as a plain store of objects that never change, which is what history needs.

use futures::{StreamExt, TryStreamExt};
use protocol::{Fault, FaultKind};
use reqwest::Method;

use super::request::{Answer, Payload, Request};
use super::{CONCURRENCY, S3Bucket};
use crate::http::Incoming;

impl S3Bucket {
    fn object_key(&self, name: &str) -> String {
        format!("{}{name}", self.0.prefix)
    }

    pub async fn has_object(&self, name: &str) -> Result<bool, Fault> {
        Ok(self.0.head(&self.object_key(name)).await?.is_some())
    }

    pub async fn put_object(&self, name: &str, bytes: Vec<u8>) -> Result<(), Fault> {
        let put = self.0.put(&self.object_key(name), Payload::of(bytes.into()), Vec::new()).await;
        put.map(drop).map_err(|failure| failure.fault)
    }

    /// `None` if there is none. Of one that is too large, only a little more than `bytes_max` is read.
    pub async fn get_object(&self, name: &str, bytes_max: usize) -> Result<Option<Vec<u8>>, Fault> {
        let (client, mut bytes) = (&self.0.client, Vec::new());
        let response =
            match client.send(&Request::new(Method::GET, &self.object_key(name)).answer(Answer::Stream)).await {
                Err(failure) if failure.fault.kind == FaultKind::LostRace => return Ok(None),
                reply => reply?.stream.ok_or_else(|| Fault::other("the store sent no body"))?,
            };
        let mut incoming = Incoming::new(response, &client.settings.network.download);
        while let Some(piece) = client.next_piece(&mut incoming).await?.filter(|_| bytes.len() <= bytes_max) {
            bytes.extend_from_slice(&piece);
        }
        Ok(Some(bytes))
    }

    pub async fn delete_object(&self, name: &str) -> Result<(), Fault> {
        match self.0.delete(&self.object_key(name), None).await {
            Err(failure) if failure.fault.kind != FaultKind::LostRace => Err(failure.fault),
            _ => Ok(()),
        }
    }

    /// Deletes the objects whose names are chosen, and gives their bytes.
    pub async fn delete_objects(&self, is_chosen: impl Fn(&str) -> bool) -> Result<u64, Fault> {
        let all = self.0.all_keys(&self.0.prefix).await?.into_iter();
        let mut chosen: Vec<(String, u64)> =
            all.map(|object| (object.key[self.0.prefix.len()..].into(), object.size)).collect();
        chosen.retain(|(name, _)| is_chosen(name));
        let deletes = futures::stream::iter(chosen)
            .map(|(name, size)| async move { self.delete_object(&name).await.map(|()| size) });
        deletes.buffered(CONCURRENCY).try_fold(0, |sum, size| async move { Ok(sum + size) }).await
    }
}
