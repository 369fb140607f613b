use std::collections::BTreeSet;
use std::time::Instant;

use crate::workbench::{Workbench, noise};

/// Kills `sync` at seeded moments spread over the time that a whole pass takes here.
#[test]
fn sigkill_at_any_moment_loses_no_edit_and_leaves_no_partial_file_or_conflict() {
    let mut rng = fastrand::Rng::with_seed(7);
    let bench = Workbench::new();
    let mut whole: BTreeSet<Vec<u8>> = BTreeSet::new();
    let mut pass = None;
    for round in 0..12 {
        let flags: &[&str] = if round % 3 == 2 { &["--once", "--mesh"] } else { &["--once"] };
        let folder = format!("folder{round}");
        if round > 0 {
            bench.shell(&format!("mv a/folder{} a/{folder}; rm b/from-b/{}", round - 1, round - 1));
        }
        let mut put = |path: String, bytes: Vec<u8>| {
            bench.put(&path, &bytes);
            whole.insert(bytes);
        };
        (0..30).for_each(|number| put(format!("a/{folder}/{number}.bin"), noise(round * 100 + number, 2000)));
        put("a/large.bin".into(), noise(round, 5_000_000));
        put(format!("b/from-b/{round}"), format!("round {round}").into());
        let (mine, theirs) = (format!("a wrote {round}\n\n"), format!("\nb wrote {round}\n"));
        let merged = if round == 0 { "middle\n".into() } else { format!("{mine}{}{theirs}", bench.text("a/p.txt")) };
        if round > 0 {
            put("a/p.txt".into(), format!("{mine}{}", bench.text("a/p.txt")).into());
            put("b/p.txt".into(), format!("{}{theirs}", bench.text("b/p.txt")).into());
        } else {
            put("a/p.txt".into(), merged.clone().into());
        }
        whole.insert(merged.clone().into());
        let mut wanted = bench.tree("a");
        wanted.retain(|path, _| !path.starts_with("from-b"));
        wanted.extend(bench.tree("b").into_iter().filter(|(path, _)| path.starts_with("from-b")));
        wanted.insert("p.txt".into(), Some(merged.into()));

        for pass in pass.iter().cycle().take(4) {
            let killed_on_drop = bench.start_sync(flags);
            std::thread::sleep(std::time::Duration::mul_f64(*pass, rng.f64() * 0.7));
            drop(killed_on_drop);
            let files = ["a", "b"].into_iter().flat_map(|replica| bench.tree(replica));
            let partial: Vec<_> =
                files.filter(|(_, bytes)| bytes.as_ref().is_some_and(|b| !whole.contains(b))).map(|f| f.0).collect();
            assert_eq!(partial, [""; 0], "round {round}");
        }
        let start = Instant::now();
        bench.sync_with(&flags[1..]).exits(0);
        pass.get_or_insert(start.elapsed());
        assert_eq!([bench.names("a"), bench.names("b")], [(); 2].map(|()| wanted.keys().cloned().collect::<Vec<_>>()));
        assert!(bench.tree("a") == wanted && bench.tree("b") == wanted, "round {round}");
    }
    let staged: usize = ["a", "b"]
        .iter()
        .flat_map(|r| bench.whole_tree(&format!("{r}/.cloudweave")))
        .flat_map(|f| f.1)
        .map(|b| b.len())
        .sum();
    assert!(staged < 2000, "{staged} bytes are left in the staging areas");
}
