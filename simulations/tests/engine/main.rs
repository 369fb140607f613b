//! The control server, the merges and the proxies together, over replicas in memory.

mod editing;
mod faults;
mod leases;
mod names;
mod properties;
mod retention;
mod saves;
mod scheduling;
mod snapshots;
mod trees;
mod viewers;

use simulations::{Kind, Team};

/// Plays lines such as `a put x text`, `b mv x y`, `a ln x y`, `a rm x` and `a mkdir d`. `sync` syncs.
fn play(team: &mut Team, script: &str) {
    for line in script.split(';').map(str::trim).filter(|line| !line.is_empty()) {
        if line == "sync" {
            assert!(team.sync().in_step);
            continue;
        }
        let words: Vec<&str> = line.splitn(4, ' ').collect();
        let replica = &team.replicas[usize::from(words[0].as_bytes()[0] - b'a')];
        let done = match words[1..] {
            ["put", path, text] => replica.put(path, text),
            ["mv", from, to] => replica.rename(from, to),
            ["ln", from, to] => replica.link(from, to),
            ["rm", path] => replica.remove(path),
            ["mkdir", path] => replica.make_folder(path),
            _ => false,
        };
        assert!(done, "{line}");
    }
}

fn played(kinds: &[Kind], seed: u64, script: &str) -> Team {
    let mut team = Team::new(kinds, seed);
    play(&mut team, script);
    team
}

/// A replica's files as `path=text`, and its empty folders as `path/`. What a conflict copy's name says is cut to `!`.
fn listing(team: &Team, replica: usize) -> String {
    let tree = team.replicas[replica].snapshot();
    let describe = |(path, bytes): (&String, &Option<Vec<u8>>)| {
        let cut = path
            .split_once(" (conflict from ")
            .and_then(|(name, rest)| Some(format!("{name}!{}", rest.split_once(')')?.1)));
        let is_empty = || !tree.keys().any(|other| other.starts_with(&format!("{path}/")));
        let text =
            bytes.as_ref().map(|bytes| format!("{}={}", cut.as_ref().unwrap_or(path), String::from_utf8_lossy(bytes)));
        text.or_else(|| is_empty().then(|| format!("{path}/")))
    };
    tree.iter().filter_map(describe).collect::<Vec<_>>().join("; ")
}
