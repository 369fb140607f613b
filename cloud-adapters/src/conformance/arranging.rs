//! Checks of folders, moves, links and attributes.

use protocol::{Action, Attributes, Expect, FaultKind, FileKey, Held};

use super::bench::{Bench, Stop, ensure, fails, file_of, needs, same};
use super::files::SOME_TIME;

const LOST: FaultKind = FaultKind::LostRace;

pub async fn folders(bench: &Bench<'_>) -> Result<(), Stop> {
    let made = bench.make_folder("a").await?;
    same("the result against the listing", made.as_ref(), bench.items().await?.get("a"))?;
    fails("making it again", bench.make_folder("a").await, LOST)?;
    let ignored = bench.write("a/backup~", None, b"1").await?;
    fails("removing a folder with an ignored file", bench.remove_folder("a").await, FaultKind::NotEmpty)?;
    bench.remove("a/backup~", &ignored).await?;

    // Another program's folders may be only implied by its files.
    for below in ["b/c/deleted", "d/moved"] {
        bench.subject.save_carelessly(&bench.path(below), b"1").await?;
    }
    bench.remove("b/c/deleted", &bench.current("b/c/deleted").await?.0).await?;
    bench.move_file("d/moved", "moved", &bench.current("d/moved").await?.0).await?;
    fails("removing a folder with a folder", bench.remove_folder("b").await, FaultKind::NotEmpty)?;
    bench.holds(&["a/", "b/", "b/c/", "d/", "moved=1"]).await?;
    same("what a removal leaves", bench.remove_folder("b/c").await?, None)?;
    bench.holds(&["a/", "b/", "d/", "moved=1"]).await
}

pub async fn type_changes(bench: &Bench<'_>) -> Result<(), Stop> {
    let held = bench.write("conf", None, b"1").await?;
    fails("a folder over a file", bench.make_folder("conf").await, LOST)?;
    fails("removing a file as a folder", bench.remove_folder("conf").await, LOST)?;
    bench.move_file("conf", "aside", &held).await?;
    bench.make_folder("conf").await?;
    fails("a file over a folder", bench.apply(bench.writing("conf", None, b"2")).await, LOST)?;
    bench.move_file("aside", "conf/conf", &bench.current("aside").await?.0).await?;
    bench.holds(&["conf/", "conf/conf=1"]).await?;

    bench.move_file("conf/conf", "aside", &bench.current("conf/conf").await?.0).await?;
    bench.remove_folder("conf").await?;
    bench.move_file("aside", "conf", &bench.current("aside").await?.0).await?;
    bench.holds(&["conf=1"]).await
}

pub async fn file_moves(bench: &Bench<'_>) -> Result<(), Stop> {
    bench.make_folder("folder").await?;
    bench.write("taken", None, b"taken").await?;
    let stale = bench.write("a", None, b"1").await?;
    let held = bench.write("a", Some(&stale), b"22").await?;
    let key = file_of(bench.stat("a").await?)?.key;
    fails("moving a changed file", bench.move_file("a", "b", &stale).await, LOST)?;
    fails("moving onto a file", bench.move_file("a", "taken", &held).await, LOST)?;
    fails("moving onto a folder", bench.move_file("a", "folder", &held).await, LOST)?;
    fails("moving nothing", bench.move_file("nothing", "b", &held).await, LOST)?;
    bench.holds(&["a=22", "folder/", "taken=taken"]).await?;

    let moved = bench.move_file("a", "folder/b", &held).await?;
    same("the result against the listing", moved.as_ref(), bench.items().await?.get("folder/b"))?;
    same("the key after a move", file_of(moved)?.key, key)?;
    bench.write("a", None, b"new").await?;
    ensure(key.is_none() || file_of(bench.stat("a").await?)?.key != key, "a new file got an old file's key")?;
    bench.holds(&["a=new", "folder/", "folder/b=22", "taken=taken"]).await
}

pub async fn folder_moves(bench: &Bench<'_>) -> Result<(), Stop> {
    needs(bench.root.capabilities.moves_folders, "the replica moves only files")?;
    let key = bench.make_folder("a").await?.and_then(|item| item.key());
    bench.make_folder("taken").await?;
    bench.write("a/file", None, b"1").await?;
    let moving = |to, key| bench.act(Action::MoveFolder { from: bench.path("a"), path: bench.path(to), key });
    fails("moving onto an empty folder", moving("taken", key).await, LOST)?;
    fails("moving another folder than was seen", moving("b", Some(FileKey([7; 16]))).await, LOST)?;
    let moved = moving("taken/b", key).await?;
    same("the result against the listing", moved.as_ref(), bench.items().await?.get("taken/b"))?;
    same("the key after a move", moved.and_then(|item| item.key()), key)?;
    bench.holds(&["taken/", "taken/b/", "taken/b/file=1"]).await
}

pub async fn links(bench: &Bench<'_>) -> Result<(), Stop> {
    needs(bench.root.capabilities.hard_links, "the replica holds a copy for each name")?;
    let stale = bench.write("a", None, b"1").await?;
    let held = bench.write("a", Some(&stale), b"22").await?;
    let replaced = bench.write("c", None, b"333").await?;
    let link = |below, expect, held: &Held| {
        bench.bodiless(Action::Link { path: bench.path(below), expect, source: bench.path("a"), held: held.clone() })
    };
    fails("a link to a changed file", bench.apply(link("b", Expect::Absent, &stale)).await, LOST)?;
    fails("a link over a file", bench.apply(link("c", Expect::Absent, &held)).await, LOST)?;
    let both = vec![link("b", Expect::Absent, &held), link("c", Expect::File(replaced), &held)];
    let outcomes = bench.adapter.apply(both).await;
    let items = bench.items().await?;
    for (below, outcome) in ["b", "c"].into_iter().zip(outcomes) {
        let item = outcome?;
        same("the result against the listing", item.as_ref(), items.get(below))?;
        same("the key of another name", file_of(item)?.key, file_of(items.get("a").cloned())?.key)?;
    }

    // Changing one name must not make the others look edited to a change in the same batch.
    let held = bench.current("a").await?.0;
    let removal = bench.bodiless(Action::RemoveFile { path: bench.path("b"), held: held.clone() });
    for outcome in bench.adapter.apply(vec![removal, bench.writing("a", Some(&held), b"own")]).await {
        outcome?;
    }
    bench.subject.save_carelessly(&bench.path("c"), b"edited").await?;
    bench.settle().await?;
    bench.holds(&["a=own", "c=edited"]).await
}

pub async fn retouching(bench: &Bench<'_>) -> Result<(), Stop> {
    needs(bench.root.capabilities.retouches, "the replica sets attributes only with the bytes")?;
    let stale = bench.write("a", None, b"1").await?;
    let held = bench.write("a", Some(&stale), b"22").await?;
    let attributes = Attributes { modified: Some(SOME_TIME), executable: Some(true) };
    let retouch = |held| bench.act(Action::Retouch { path: bench.path("a"), held, attributes });
    fails("retouching a changed file", retouch(stale).await, LOST)?;
    let item = retouch(held).await?;
    same("the result against the listing", item.as_ref(), bench.items().await?.get("a"))?;
    same("the attributes", file_of(item)?.attributes.or(Attributes { modified: None, ..attributes }), attributes)?;
    bench.holds(&["a=22"]).await
}
