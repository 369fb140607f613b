//! Small files cross many to a request, compressed together, and against their earlier versions where there are any.

use std::io;
use std::sync::Arc;

use futures::StreamExt;
use protocol::link::{Ask, BUNDLE_BYTES_MAX, BUNDLE_FILES_MAX, BUNDLED_BYTES_MAX, Peer, Response, Subject};
use protocol::{Content, Fault};

use super::arrivals::Lead;
use super::compression::{Reference, unpack};
use super::service::too_large;
use super::{invalid, link_rate, not_held, unexpected};
use crate::store::pack::Class;
use crate::store::packs::Packs;
use crate::work::Proxy;

/// A bundle takes about this long on its link, so that the first files can be written while the rest cross.
const BUNDLE_SECONDS: f64 = 0.05;
const BUNDLES_AT_ONCE: usize = 32;
const BASIS_BYTES_MAX: u64 = 2 * BUNDLED_BYTES_MAX;
const MATCH_BYTES: u32 = 32;
const ORIGINALS_AT_ONCE: usize = 16;

fn weight(content: Content, basis: Option<Content>) -> u64 {
    content.size.max(basis.map_or(0, |basis| basis.size / 2))
}

/// The bytes of each basis that is held.
fn read_bases(packs: &Packs, bases: impl Iterator<Item = Option<Content>>) -> Vec<Option<Vec<u8>>> {
    bases.map(|basis| packs.read_whole(basis.filter(|basis| basis.size <= BASIS_BYTES_MAX)?).ok()).collect()
}

impl Proxy {
    /// Gives back those that did not come.
    pub(super) async fn pull_bundles(&self, peer: &dyn Peer, leads: Vec<Lead>) -> Vec<Lead> {
        let bytes_max = ((link_rate(peer) * BUNDLE_SECONDS) as u64).clamp(BUNDLED_BYTES_MAX, BUNDLE_BYTES_MAX);
        let (mut bundles, mut room) = (Vec::<Vec<Lead>>::new(), 0);
        for mut lead in leads {
            lead.wanted.basis.take_if(|basis| basis.size > BASIS_BYTES_MAX);
            let weight = weight(lead.wanted.content, lead.wanted.basis);
            match bundles.last_mut().filter(|bundle| weight <= room && bundle.len() < BUNDLE_FILES_MAX) {
                Some(bundle) => bundle.push(lead),
                None => {
                    bundles.push(vec![lead]);
                    room = bytes_max;
                }
            }
            room -= weight;
        }
        let pull = |bundle: Vec<Lead>| async move {
            let outcomes = self.pull_bundle(peer, &bundle).await.unwrap_or_else(|fault| vec![Err(fault); bundle.len()]);
            bundle.into_iter().zip(outcomes).filter_map(|(lead, outcome)| lead.conclude(outcome)).collect::<Vec<_>>()
        };
        futures::stream::iter(bundles).map(pull).buffer_unordered(BUNDLES_AT_ONCE).concat().await
    }

    async fn pull_bundle(&self, peer: &dyn Peer, leads: &[Lead]) -> Result<Vec<Result<(), Fault>>, Fault> {
        let bases: Vec<Option<Content>> = leads.iter().map(|lead| lead.wanted.basis).collect();
        let bases = self.store.run(move |packs| Ok(read_bases(packs, bases.into_iter()))).await?;
        let entry = |(lead, held): (&Lead, &Option<_>)| (lead.subject(), lead.wanted.basis.filter(|_| held.is_some()));
        let ask = Ask::Bundle(leads.iter().zip(&bases).map(entry).collect());
        let Response::Bundle { files, bytes } = self.ask_of(peer, ask).await? else { return Err(unexpected()) };
        if files.len() != leads.len() {
            return Err(unexpected());
        }
        let sent = leads.iter().zip(&files).filter(|(_, file)| file.is_ok());
        let sent: Vec<(Content, Class)> = sent.map(|(lead, _)| (lead.wanted.content, lead.class)).collect();
        let size = sent.iter().map(|(content, _)| content.size).sum();
        self.gauges.note_crossing(size, bytes.bytes.len());
        let store = move |packs: &Arc<Packs>| {
            let used = bases.into_iter().zip(&files).filter(|(_, file)| **file == Ok(true));
            let bytes =
                unpack(bytes, size as usize, &used.filter_map(|(basis, _)| basis).collect::<Vec<_>>().concat())?;
            let mut rest = &bytes[..];
            for (content, class) in sent {
                let file = rest.split_off(..content.size as usize).filter(|file| Content::of(file) == content);
                packs.put_whole(content, file.ok_or_else(|| invalid("a corrupt block"))?, class)?;
            }
            Ok(files.into_iter().map(|file| file.map(drop)).collect())
        };
        self.store.run(store).await
    }

    pub(super) async fn serve_bundle(
        &self,
        files: Vec<(Subject, Option<Content>)>,
        link_rate: u64,
    ) -> Result<Response, Fault> {
        let contents: Vec<Content> = files.iter().filter_map(|(subject, _)| subject.content).collect();
        let weights = || contents.iter().zip(&files).map(|(content, (_, basis))| weight(*content, *basis));
        let fits = weights().all(|weight| weight <= BUNDLED_BYTES_MAX) && weights().sum::<u64>() <= BUNDLE_BYTES_MAX;
        if !fits || contents.len() != files.len() || files.len() > BUNDLE_FILES_MAX {
            return Err(too_large());
        }
        let listed = contents.clone();
        let read_held = move |packs: &Arc<Packs>| {
            Ok((packs.pin(), Vec::from_iter(listed.iter().map(|c| packs.read_whole(*c).ok()))))
        };
        let (_pin, held) = self.store.run(read_held).await?;
        let complete = async |index: usize, held: Option<Vec<u8>>| {
            let (content, original) = (contents[index], files[index].0.original.as_ref());
            if let Some(bytes) = held {
                return Ok(bytes);
            }
            self.read_again(Some(original.ok_or_else(not_held)?), content, Class::Cache, None).await?;
            self.store.run(move |packs| packs.read_whole(content)).await
        };
        let reads: Vec<_> = held.into_iter().enumerate().map(|(index, held)| complete(index, held)).collect();
        let read: Vec<Result<Vec<u8>, Fault>> =
            futures::stream::iter(reads).buffered(ORIGINALS_AT_ONCE).collect().await;
        let gauges = self.gauges.clone();
        let pack = move |packs: &Arc<Packs>| -> io::Result<Response> {
            let bases =
                read_bases(packs, files.iter().zip(&read).map(|((_, basis), file)| basis.filter(|_| file.is_ok())));
            let files = read
                .iter()
                .zip(&bases)
                .map(|(file, basis)| file.as_ref().map(|_| basis.is_some()).map_err(Fault::clone));
            let files = files.collect();
            let earlier = bases.into_iter().flatten().collect::<Vec<_>>().concat();
            let joined = read.into_iter().flatten().collect::<Vec<_>>().concat();
            let reference = Reference { bytes: &earlier, match_bytes: MATCH_BYTES };
            Ok(Response::Bundle { files, bytes: gauges.compressor.pack(joined, Some(reference), link_rate)? })
        };
        self.store.run(pack).await
    }
}
