//! SQLite and a real PostgreSQL: the storage layer on both, and several servers on one database.

pub mod postgres;
mod servers;
mod storage;

use postgres::{PASSWORD, Postgres};

use crate::workbench::Workbench;

#[test]
fn a_share_moves_to_postgresql_with_its_history_and_outlasts_a_restart_of_that() {
    let (mut postgres, bench) = (Postgres::start(), Workbench::synced(&[("plan.txt", "one\n\ntwo\n")]));
    let url = postgres.url();
    bench.sync_with(&["--database", &url]).exits(2).says("cloudweave migrate");
    for wrong in [url.replace(PASSWORD, "not-the-password"), url.replace("postgres://", "mysql://")] {
        let refused = bench.run(&["migrate", "--database", &wrong]).exits(2);
        assert!(!refused.err.contains("sesame") && !refused.err.contains("not-the"), "{refused:?}");
    }
    let history = bench.run(&["history"]).out;
    bench.run(&["migrate", "--database", &url]).exits(0).says("Moved to PostgreSQL at 127.0.0.1");
    assert_eq!(bench.run(&["history"]).exits(0).out, history);

    bench.put("a/plan.txt", "ONE\n\ntwo\n");
    bench.put("b/plan.txt", "one\n\nTWO\n");
    let _sync = bench.start_sync(&[]);
    bench.eventually("the merge", || bench.text("a/plan.txt") == "ONE\n\nTWO\n");
    postgres.kill();
    bench.put("a/later.txt", "later\n");
    postgres.restart();
    bench.eventually("the edit", || bench.text("b/later.txt") == "later\n");
}
