//! Each way in which a statement or a transaction can fail is told from the others.

use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hrdb_drivers::{Failure, Work};
use hrdb_protocol::Barrier;
use hrdb_translators::Engine;

use super::trial::{PATIENCE, Trial, shown};

const RETRY: Duration = Duration::from_millis(50);

pub(super) async fn errors(trial: &mut Trial<'_>) -> Result<()> {
    trial.create("sample", "id int PRIMARY KEY, n int NOT NULL CHECK (n >= 0)").await?;
    trial.create("child", "id int REFERENCES sample (id)").await?;
    for (sql, expected) in [
        ("INSERT INTO sample VALUES (1, 0), (2, 2147483647)", "COUNT 2"),
        ("INSERT INTO child VALUES (1)", "COUNT 1"),
        ("INSERT INTO sample VALUES (3, 3), (1, 1)", "ERROR 23505"),
        ("UPDATE sample SET n = NULL WHERE id = 1", "ERROR 23502"),
        ("UPDATE sample SET n = n - 1", "ERROR 23514"),
        ("INSERT INTO child VALUES (9)", "ERROR 23503"),
        ("DELETE FROM sample", "ERROR 23503"),
        ("UPDATE sample SET n = n + 1", "ERROR 22003"),
        ("SELECT id / n FROM sample", "ERROR 22012"),
        ("SELECT (SELECT n FROM sample) FROM child", "ERROR 21000"),
        ("SELECT * FROM sample ORDER BY id", "1|0;2|2147483647"),
    ] {
        trial.expect(sql, expected).await?;
    }
    Ok(())
}

/// Leaves a transaction open that has changed the one row of `sample` from 0 to 1.
async fn change_a_row(trial: &mut Trial<'_>) -> Result<()> {
    trial.create("sample", "id int PRIMARY KEY, n int").await?;
    trial.expect("INSERT INTO sample VALUES (1, 0)", "COUNT 1").await?;
    trial.run(Work { begin: true, ..trial.work("UPDATE sample SET n = 1")? }).await?;
    let seen = shown(trial.run(trial.work("SELECT n FROM sample")?).await?);
    ensure!(seen == "1", "a transaction saw {seen} in place of its own write");
    Ok(())
}

pub(super) async fn rollback(trial: &mut Trial<'_>) -> Result<()> {
    change_a_row(trial).await?;
    // The second has nothing to do.
    trial.ledger.connection.rollback().await?;
    trial.ledger.connection.rollback().await?;
    trial.expect("SELECT n FROM sample", "0").await?;

    let batch =
        ["UPDATE sample SET n = 2", "INSERT INTO sample VALUES (1, 1)", "DELETE FROM sample"];
    let mut work = trial.committing(Work { begin: true, ..Work::default() });
    for sql in batch {
        work.tasks.extend(trial.work(sql)?.tasks);
    }
    let ran = trial.run(work).await?;
    ensure!(ran.has_failed() && ran.outcomes.len() == 2, "a batch did not stop at its error");
    trial.ledger.connection.rollback().await?;
    trial.expect("SELECT n FROM sample", "0").await
}

pub(super) async fn log_table(trial: &mut Trial<'_>) -> Result<()> {
    change_a_row(trial).await?;
    let commit = trial.committing(Work::default());
    let barrier = commit.commit.context("it has no barrier")?;
    trial.run(commit.clone()).await?;
    trial.reconnect().await?;
    ensure!(trial.ledger.committed().await?.contains(&barrier), "a commit is not in the log table");

    let again = Work { begin: true, commit: commit.commit, ..trial.work("DELETE FROM sample")? };
    ensure!(
        matches!(trial.run(again).await, Err(Failure::Lost(_))),
        "a barrier was committed twice"
    );
    trial.reconnect().await?;
    let floor = Barrier(barrier.0 + 1);
    trial.ledger.checkpoint(floor).await?;
    let marks = trial.ledger.marks().await?.context("its marks have gone")?;
    ensure!((marks.floor, marks.commits) == (floor, floor.0), "a checkpoint left {marks:?}");
    trial.expect("SELECT n FROM sample", "1").await
}

pub(super) async fn locks(trial: &mut Trial<'_>) -> Result<()> {
    change_a_row(trial).await?;
    let mut holder = trial.reconnect().await?;
    let second = trial.run(Work { begin: true, ..trial.work("UPDATE sample SET n = 2")? }).await;
    trial.ledger.connection.rollback().await?;
    holder.connection.rollback().await?;
    ensure!(matches!(second, Err(Failure::Blocked)), "a second writer of a row got {second:?}");
    trial.expect("UPDATE sample SET n = n + 5 RETURNING n", "5").await
}

pub(super) async fn cancel(trial: &mut Trial<'_>) -> Result<()> {
    const ROWS: &str =
        "FROM sample a, sample b, sample c, sample d WHERE a.n + b.n + c.n + d.n < 0";
    trial.create("sample", "n int").await?;
    trial.copy("sample", &String::from_iter((0..1000).map(|n| format!("{n}\n")))).await?;
    for endless in
        [format!("SELECT count(*) {ROWS}"), format!("INSERT INTO sample SELECT a.n {ROWS}")]
    {
        let (work, canceller) = (trial.work(&endless)?, trial.ledger.connection.canceller());
        let ended = {
            let mut running = pin!(trial.run(Work { begin: true, ..work }));
            loop {
                match tokio::time::timeout(RETRY, &mut running).await {
                    Ok(ended) => break ended,
                    Err(_) => canceller.cancel().await?,
                }
            }
        };
        ensure!(matches!(ended, Err(Failure::Declined(_))), "{endless} ended with {ended:?}");
        trial.ledger.connection.rollback().await?;
        trial.expect("SELECT count(*) FROM sample", "1000").await?;
    }
    Ok(())
}

/// The connection is dropped, and then ended by its server.
pub(super) async fn lost_connection(trial: &mut Trial<'_>) -> Result<()> {
    change_a_row(trial).await?;
    trial.reconnect().await?;
    write_once_free(trial).await?;
    trial.ledger.connection.rollback().await?;
    trial.expect("SELECT n FROM sample", "0").await?;

    let kill = match trial.address.engine() {
        Engine::Postgres => {
            "SELECT 'SELECT pg_terminate_backend(' || pg_backend_pid() || ', 10000)'"
        }
        Engine::Mariadb => "SELECT CONCAT('KILL ', CONNECTION_ID())",
        Engine::Db2 => {
            "VALUES 'CALL SYSPROC.ADMIN_CMD(''FORCE APPLICATION (' || MON_GET_APPLICATION_HANDLE() || ')'')'"
        }
        Engine::Sqlite => return Ok(()),
    };
    let kill = trial.ledger.connection.query(kill).await?.concat().concat();
    write_once_free(trial).await?;
    let mut victim = trial.reconnect().await?;
    trial.ledger.connection.query(&kill).await.context("the account may not end a connection")?;
    // Its lock goes when it does.
    write_once_free(trial).await?;
    trial.ledger.connection.rollback().await?;
    let commit = victim.connection.run(trial.committing(Work::default())).await;
    ensure!(matches!(commit, Err(Failure::Lost(_))), "a commit after the end gave {commit:?}");
    trial.expect("SELECT n FROM sample", "0").await
}

/// Leaves its transaction open.
async fn write_once_free(trial: &mut Trial<'_>) -> Result<()> {
    let began = tokio::time::Instant::now();
    while began.elapsed() < PATIENCE {
        match trial.run(Work { begin: true, ..trial.work("UPDATE sample SET n = 7")? }).await {
            Err(Failure::Blocked) => trial.ledger.connection.rollback().await?,
            written => return Ok(written.map(drop)?),
        }
        tokio::time::sleep(RETRY).await;
    }
    bail!("a connection that has ended still holds its locks")
}
