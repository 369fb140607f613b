//! Checks of roots, listings, names and hints.

use std::sync::Arc;
use std::time::Duration;

use protocol::{FaultKind, IgnoreRules, Name, Open, RootId, Scope};

use super::bench::{Bench, Stop, ensure, fails, needs, same};

const HINT_PATIENCE: Duration = Duration::from_secs(120);

pub async fn root_identity(bench: &Bench<'_>) -> Result<(), Stop> {
    let other = RootId(bench.root.id.0.map(|byte| !byte));
    for mode in [Open::Known(other), Open::Inspect(Some(other))] {
        let kind = bench.subject.adapter()?.open(mode).await.err().map(|fault| fault.kind);
        ensure(matches!(kind, Some(FaultKind::RootReplaced | FaultKind::RootMissing)), "another id was accepted")?;
    }
    same("the root, opened again", &bench.adapter.open(Open::Known(bench.root.id)).await?, &bench.root)
}

pub async fn inspection(bench: &Bench<'_>) -> Result<(), Stop> {
    bench.write("a", None, b"1").await?;
    let inspector = bench.rival(Open::Inspect(None)).await?;
    let (write, contents) =
        (inspector.write("b", None, b"2").await, inspector.contents_once(|found| found == ["a=1"]).await);
    // The two adapters may be handles of one.
    bench.adapter.open(Open::Known(bench.root.id)).await?;
    ensure(write.is_err(), "a write was accepted")?;
    same("the folder's contents", contents?, ["a=1"])
}

pub async fn scopes(bench: &Bench<'_>) -> Result<(), Stop> {
    for folder in ["a", "a/b", "a/empty", "ab"] {
        bench.make_folder(folder).await?;
    }
    for file in ["a/b/c", "a/d", "a.txt", "ab/e"] {
        bench.write(file, None, b"x").await?;
    }
    let everything = bench.items().await?;
    let rows: [(&[&str], &[&str]); 4] = [
        (&["a"], &["a", "a/b", "a/b/c", "a/d", "a/empty"]),
        (&["a/b/c", "a.txt", "a/empty"], &["a.txt", "a/b/c", "a/empty"]),
        (&["nothing", "nothing/below", "a.txt/below", "a/b/nothing"], &[]),
        (&[], &[]),
    ];
    for (scope, wanted) in rows {
        let found = bench.list(scope, &IgnoreRules::default()).await?;
        same(&format!("the listing of {scope:?}"), found.keys().collect::<Vec<_>>(), wanted)?;
        ensure(found.iter().all(|(path, item)| everything.get(path) == Some(item)), "two listings disagree")?;
    }
    let full = bench.adapter.list(&Scope::everything(), &IgnoreRules::default()).await?;
    for (below, item) in everything {
        ensure(full.items.contains(&(bench.path(&below), item.clone())), "the full listing lacks something")?;
        same("stat against the listing", bench.stat(&below).await?, Some(item))?;
    }
    same("stat below a file", bench.stat("a.txt/below").await?, None)
}

pub async fn ignoring(bench: &Bench<'_>) -> Result<(), Stop> {
    bench.make_folder("build").await?;
    for file in ["build/out", "keep", "x.log"] {
        bench.write(file, None, b"x").await?;
    }
    let rules = IgnoreRules::new("*.log\nbuild/\n").map_err(Stop::Broken)?;
    for scope in [&[""][..], &["build/out", "keep", "x.log"]] {
        same("the listing", bench.list(scope, &rules).await?.into_keys().collect::<Vec<_>>(), ["keep"])?;
    }
    Ok(())
}

pub async fn awkward_names(bench: &Bench<'_>) -> Result<(), Stop> {
    let long = "long".repeat(60);
    let names = [
        " leading",
        "trailing ",
        "two  spaces",
        "a+b",
        "a b",
        "100%",
        "%2e%2e",
        "a%20b",
        "q?x=1&y#z",
        "<a>&amp;'\"",
        "back\\slash",
        "co:lon*|",
        "line\nbreak",
        "tab\t\u{1}",
        "-dash",
        ".hidden",
        "...",
        "dot.",
        "nul.txt",
        "cafe\u{301}",
        "报告",
        "party🎈",
        "x (file).txt",
        "~;=,$@[]{}^`",
        &long,
    ];
    for name in names {
        let name = bench.root.capabilities.names.stand_in(&Name::new(name)?).to_string();
        // Twice the long name is more than OneDrive takes for a whole path.
        let inner = format!("{name}/{}", &name[..name.floor_char_boundary(80)]);
        let round_trip = async {
            bench.make_folder(&name).await?;
            let held = bench.write("plain", None, b"1").await?;
            bench.move_file("plain", &inner, &held).await?;
            bench.write(&inner, Some(&bench.current(&inner).await?.0), b"2").await?;
            bench.holds(&[&format!("{name}/"), &format!("{inner}=2")]).await?;
            bench.remove(&inner, &bench.current(&inner).await?.0).await?;
            Ok(bench.remove_folder(&name).await?)
        };
        if let Err(Stop::Broken(cause)) = round_trip.await {
            return Err(Stop::Broken(format!("{name:?}: {cause}")));
        }
    }
    bench.holds(&[]).await
}

pub async fn folding(bench: &Bench<'_>) -> Result<(), Stop> {
    let rules = &bench.root.capabilities.names;
    let pairs = [("Notes", "notes", rules.ignores_case), ("caf\u{e9}", "cafe\u{301}", rules.ignores_unicode_form)];
    for (number, (first, second, are_one)) in pairs.into_iter().enumerate() {
        let bench = bench.subfolder(&number.to_string()).await?;
        let held = bench.write(first, None, b"1").await?;
        same("a listing by another spelling", bench.list(&[second], &IgnoreRules::default()).await?.len(), 0)?;
        if are_one {
            fails("a second spelling", bench.apply(bench.writing(second, None, b"2")).await, FaultKind::LostRace)?;
            if first.is_ascii() {
                bench.move_file(first, second, &held).await?;
                bench.holds(&["notes=1"]).await?;
            }
        } else {
            bench.write(second, None, b"2").await?;
            same("the first spelling", bench.current(first).await?.1, b"1")?;
            same("the number of files", bench.items().await?.len(), 2)?;
        }
    }
    Ok(())
}

pub async fn hints(bench: &Bench<'_>) -> Result<(), Stop> {
    needs(bench.root.capabilities.announces_changes, "the replica has to be polled")?;
    let (sender, mut hints) = tokio::sync::mpsc::channel(1);
    let path = bench.path("news");
    let wanted = path.clone();
    let sink = move |paths: Vec<_>| {
        if paths.iter().any(|hint| wanted.is_within(hint)) {
            sender.try_send(()).ok();
        }
    };
    let _watch = bench.adapter.watch(Arc::new(sink)).await?;
    bench.subject.save_carelessly(&path, b"1").await?;
    same("the hint", tokio::time::timeout(HINT_PATIENCE, hints.recv()).await.ok(), Some(Some(())))
}
