//! The same trials of the storage layer, on each database.

use control_server::{Database, StoreError, Table, Write};
use protocol::ShareId;

use super::postgres::Postgres;
use crate::teams::browser::RUNTIME;
use crate::workbench::Workbench;

fn put(number: u16, record: Option<u8>) -> Write {
    Write { table: Table::Head, id: number.to_be_bytes().into(), record: record.map(|byte| vec![byte]) }
}

async fn rows_last_come_in_order_and_belong_to_one_share(one: &Database, other: &Database) {
    let mut store = one.store(ShareId([1; 16])).await.unwrap();
    store.commit((0..300).rev().map(|number| put(number, Some(1))).collect()).await.unwrap();
    store.commit((2..299).map(|number| put(number, None)).chain([put(0, Some(2))]).collect()).await.unwrap();
    let (mut store, rows) = (
        other.store(ShareId([1; 16])).await.unwrap(),
        [(vec![0, 0], vec![2]), (vec![0, 1], vec![1]), (vec![1, 43], vec![1])],
    );
    store.expect_reads(&[Table::Log, Table::Head]).await.unwrap();
    assert_eq!(
        (store.read(Table::Head).await.unwrap(), store.read(Table::Log).await.unwrap()),
        (rows.to_vec(), vec![])
    );
    assert_eq!(store.read_before(Table::Head, &[1, 43], 1).await.unwrap(), rows[1..2]);
    assert_eq!(other.peek(ShareId([2; 16]), Table::Head).await.unwrap(), []);
}

async fn a_writer_that_has_been_replaced_commits_nothing_and_spoils_nothing(one: &Database, other: &Database) {
    let mut stores = Vec::new();
    for share in 10..60 {
        stores.push(one.store(ShareId([share; 16])).await.unwrap());
    }
    other.store(ShareId([30; 16])).await.unwrap().commit(vec![put(1, Some(0))]).await.unwrap();
    let commits = stores.iter_mut().zip(10..).map(|(store, share)| store.commit(vec![put(1, Some(share))]));
    for (outcome, share) in futures::future::join_all(commits).await.into_iter().zip(10..) {
        assert_eq!(matches!(outcome, Err(StoreError::Fenced)), share == 30, "{outcome:?}");
        assert_eq!(one.dump(ShareId([share; 16])).await.unwrap(), [put(1, Some(if share == 30 { 0 } else { share }))]);
    }
}

async fn a_share_can_be_replaced_whole(one: &Database) {
    let rows = [put(7, Some(7)), Write { table: Table::Audit, id: vec![1], record: Some(vec![0; 3 << 20]) }];
    one.replace(ShareId([1; 16]), &rows).await.unwrap();
    assert!(
        one.dump(ShareId([1; 16])).await.unwrap() == rows && one.shares().await.unwrap().contains(&ShareId([1; 16]))
    );
}

fn try_out(open: impl AsyncFn() -> Result<Database, StoreError>, age_schema: impl Fn()) {
    RUNTIME.block_on(async {
        let (one, other) = (open().await.unwrap(), open().await.unwrap());
        rows_last_come_in_order_and_belong_to_one_share(&one, &other).await;
        a_writer_that_has_been_replaced_commits_nothing_and_spoils_nothing(&one, &other).await;
        a_share_can_be_replaced_whole(&one).await;
        age_schema();
        assert!(matches!(open().await, Err(StoreError::TooNew)));
    });
}

#[test]
fn sqlite_keeps_the_rules() {
    let bench = Workbench::new();
    let from_the_future =
        "python3 -c \"import sqlite3; sqlite3.connect('state.db').execute('PRAGMA user_version = 9999')\"";
    try_out(async || Database::sqlite(&bench.path("state.db")).await, || bench.shell(from_the_future));
}

#[test]
fn postgresql_keeps_the_rules() {
    let postgres = Postgres::start();
    try_out(
        async || Database::postgres(&postgres.url()).await,
        || assert!(postgres.run("INSERT INTO schema_version VALUES (9999)")),
    );
}

#[test]
fn a_commit_whose_answer_was_lost_counts_once() {
    let (postgres, share) = (Postgres::start(), ShareId([1; 16]));
    RUNTIME.block_on(async {
        let database = Database::postgres(&postgres.url()).await.unwrap();
        let mut store = database.store(share).await.unwrap();
        assert!(postgres.run("UPDATE shares SET fence = fence + 1; SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'cloudweave'"));
        store.commit(vec![put(1, Some(1))]).await.unwrap();
        store.commit(vec![put(2, Some(2))]).await.unwrap();
        assert_eq!(database.dump(share).await.unwrap(), [put(1, Some(1)), put(2, Some(2))]);
    });
}
