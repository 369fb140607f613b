//! Checks of writing and reading.

use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, StreamExt, TryStreamExt};
use protocol::{Action, Attributes, Content, Fault, FaultKind, Held, IntentId, Timestamp};

use super::bench::{Bench, Stop, ensure, fails, file_of, needs, same};
use crate::{Body, Change};

/// More than any adapter sends in one request.
const LARGE_BYTES: usize = (8 << 20) + 12_345;
/// An even number of seconds, which every file system can hold.
pub const SOME_TIME: Timestamp = Timestamp(1_600_000_000_000_000_000);

fn noise(seed: u8, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
    bytes.into()
}

/// The bytes in uneven pieces, and then the fault if there is one.
fn streamed(bytes: Bytes, fault: Option<Fault>) -> Body {
    Body::Streamed(Arc::new(move || {
        let pieces: Vec<_> = bytes.chunks(300_007).map(|piece| Ok(bytes.slice_ref(piece))).collect();
        stream::iter(pieces).chain(stream::iter(fault.clone().map(Err))).boxed()
    }))
}

fn takes_large_files(bench: &Bench<'_>) -> bool {
    bench.root.capabilities.file_bytes_max.is_none_or(|limit| limit >= LARGE_BYTES as u64)
}

pub async fn round_trip(bench: &Bench<'_>) -> Result<(), Stop> {
    let mut held: Option<Held> = None;
    for bytes in [&b"first"[..], b"again", b"", b"\0\xff\r\n"] {
        let item = bench.apply(bench.writing("a", held.as_ref(), bytes)).await?;
        same("the result against the listing", item.as_ref(), bench.items().await?.get("a"))?;
        let file = file_of(item)?;
        same("the size", file.size, bytes.len() as u64)?;
        same("the bytes", bench.read("a", &file.revision, None).await?, bytes)?;
        ensure(held.is_none_or(|old| old.revision != file.revision), "other bytes got the same revision")?;
        held = Some(Held { revision: file.revision, content: Content::of(bytes) });
    }
    Ok(())
}

pub async fn large_file(bench: &Bench<'_>) -> Result<(), Stop> {
    needs(takes_large_files(bench), "the replica takes only small files")?;
    let bytes = noise(1, LARGE_BYTES);
    let write = |held| Change { body: streamed(bytes.clone(), None), ..bench.writing("big", held, &bytes) };
    let small = bench.write("big", None, b"small").await?;
    let item = bench.apply(write(Some(&small))).await?;
    same("the result against the listing", item.as_ref(), bench.items().await?.get("big"))?;
    fails("a stale large write", bench.apply(write(Some(&small))).await, FaultKind::LostRace)?;

    let held = Held { revision: file_of(item)?.revision, content: Content::of(&bytes) };
    let moved = bench.move_file("big", "moved", &held).await?;
    same("the move's result against the listing", moved.as_ref(), bench.items().await?.get("moved"))?;
    let revision = file_of(moved)?.revision;
    ensure(bench.read("moved", &revision, None).await? == bytes, "the bytes differ")?;
    let (start, end) = (LARGE_BYTES - 2_000_000, LARGE_BYTES - 7);
    ensure(
        bench.read("moved", &revision, Some(start as u64..end as u64)).await? == bytes[start..end],
        "a range differs",
    )
}

pub async fn ranges(bench: &Bench<'_>) -> Result<(), Stop> {
    let held = bench.write("a", None, b"0123456789").await?;
    let rows = [(0..1, "0"), (3..7, "3456"), (8..99, "89"), (5..u64::MAX, "56789"), (4..4, ""), (10..12, "")];
    for (range, wanted) in rows {
        same(&format!("bytes {range:?}"), bench.read("a", &held.revision, Some(range)).await?, wanted.as_bytes())?;
    }
    let empty = bench.write("empty", None, b"").await?;
    same("a range of an empty file", bench.read("empty", &empty.revision, Some(0..5)).await?, b"")
}

pub async fn stale_reads(bench: &Bench<'_>) -> Result<(), Stop> {
    let length = if takes_large_files(bench) { 3 << 20 } else { 16 };
    let (old, new) = (noise(2, length), noise(3, length));
    let held = bench.write("a", None, &old).await?;
    let under_way = bench.adapter.read(&bench.path("a"), &held.revision, None).await?;
    bench.subject.save_carelessly(&bench.path("a"), &new).await?;
    if let Ok(pieces) = under_way.bytes.try_collect::<Vec<_>>().await {
        ensure(pieces.concat() == old, "a download mixed two revisions and ended without an error")?;
    }
    for range in [None, Some(1..3), Some(2..2)] {
        fails("reading an old revision", bench.read("a", &held.revision, range).await, FaultKind::LostRace)?;
    }
    fails("reading where nothing is", bench.read("b", &held.revision, None).await, FaultKind::LostRace)
}

pub async fn conditions(bench: &Bench<'_>) -> Result<(), Stop> {
    let stale = bench.write("a", None, b"ours").await?;
    // Reading waits out a coarse clock, as the engine's own reading does.
    bench.current("a").await?;
    bench.subject.save_carelessly(&bench.path("a"), b"else").await?;
    let lost = FaultKind::LostRace;
    fails("a create over a file", bench.apply(bench.writing("a", None, b"x")).await, lost)?;
    fails("a stale replace", bench.apply(bench.writing("a", Some(&stale), b"x")).await, lost)?;
    fails("a stale removal", bench.remove("a", &stale).await, lost)?;
    fails("a replace of nothing", bench.apply(bench.writing("b", Some(&stale), b"x")).await, lost)?;
    bench.holds(&["a=else"]).await?;
    same("what a removal leaves", bench.remove("a", &bench.current("a").await?.0).await?, None)?;
    bench.settle().await?;
    bench.holds(&[]).await
}

pub async fn bad_bodies(bench: &Bench<'_>) -> Result<(), Stop> {
    let held = bench.write("old", None, b"old").await?;
    for length in [100, LARGE_BYTES].into_iter().filter(|&length| length == 100 || takes_large_files(bench)) {
        let (bytes, fault) = (noise(4, length), Some(Fault::other("the source broke")));
        let mut bodies = vec![("fails at its end", streamed(bytes.clone(), fault.clone()))];
        if length == 100 {
            bodies.extend([
                ("fails halfway", streamed(bytes.slice(..50), fault)),
                ("is short", streamed(bytes.slice(..99), None)),
                ("is long", streamed(noise(4, 101), None)),
                ("has other bytes", Body::Whole(noise(5, 100))),
            ]);
        }
        for (flaw, body) in bodies {
            for (below, held) in [("old", Some(&held)), ("new", None)] {
                let change = Change { body: body.clone(), ..bench.writing(below, held, &bytes) };
                ensure(bench.apply(change).await.is_err(), &format!("a body that {flaw} was accepted"))?;
            }
        }
    }
    bench.settle().await?;
    bench.holds(&["old=old"]).await
}

pub async fn mixed_batch(bench: &Bench<'_>) -> Result<(), Stop> {
    const TAKEN: usize = 7;
    let names: Vec<_> = (0..40).map(|number| format!("{number:02}")).collect();
    bench.write(&names[TAKEN], None, b"taken").await?;
    let changes = names.iter().map(|name| bench.writing(name, None, name.as_bytes())).collect();
    let outcomes = bench.adapter.apply(changes).await;
    same("the number of results", outcomes.len(), names.len())?;
    let items = bench.list(&names.iter().map(String::as_str).collect::<Vec<_>>(), &Default::default()).await?;
    for (number, (name, outcome)) in names.iter().zip(outcomes).enumerate() {
        match number {
            TAKEN => fails("a create over a file", outcome, FaultKind::LostRace)?,
            _ => same("a result against the listing", outcome?.as_ref(), items.get(name))?,
        }
    }
    same("the last file", bench.current("39").await?.1, b"39")
}

pub async fn attributes(bench: &Bench<'_>) -> Result<(), Stop> {
    for (below, executable) in [("script", true), ("text", false)] {
        let mut change = bench.writing(below, None, b"x");
        if let Action::Write { attributes, .. } = &mut change.action {
            *attributes = Attributes { modified: Some(SOME_TIME), executable: Some(executable) };
        }
        let file = file_of(bench.apply(change).await?)?;
        let found = bench.adapter.read(&bench.path(below), &file.revision, None).await?.attributes;
        same("the modification time", found.modified, Some(SOME_TIME))?;
        // A replica may have no run bit, but may not give a wrong one.
        same("the run bit", found.executable.unwrap_or(executable), executable)?;
        if bench.root.capabilities.retouches {
            same("the listed attributes", file.attributes, found)?;
        }
    }
    Ok(())
}

pub async fn settling(bench: &Bench<'_>) -> Result<(), Stop> {
    let (landed, lost) = (bench.writing("a", None, b"1"), bench.writing("a", None, b"2"));
    let never_sent = bench.writing("b", None, b"3").intent;
    let in_doubt = [landed.intent, lost.intent, never_sent];
    bench.apply(landed).await?;
    fails("a second create", bench.apply(lost).await, FaultKind::LostRace)?;
    let vouched = bench.adapter.settle(&in_doubt, IntentId(0)).await?;
    ensure(vouched.iter().all(|intent| *intent == in_doubt[0]), "a write that did not land was vouched for")?;
    bench.holds(&["a=1"]).await
}
