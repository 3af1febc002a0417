//! One replica is damaged behind the shepherd's back.

use hrdb::admin::ReplicaState;

use crate::fixture::*;

const BALANCE: &str = "SELECT balance FROM account WHERE id = 1";

async fn damaged(engines: &[Engine], extra: &str, replica: usize, damage: &str) -> Cluster {
    let cluster = Cluster::start_with(engines, extra);
    cluster.psql("CREATE TABLE account (id int PRIMARY KEY, balance int); INSERT INTO account VALUES (1, 100), (2, 0)");
    cluster.settled();
    cluster.directly(replica, damage).await;
    cluster
}

async fn with_wrong_balance(engines: &[Engine], replica: usize) -> Cluster {
    damaged(engines, "", replica, "UPDATE account SET balance = 666 WHERE id = 1").await
}

fn suspects(cluster: &Cluster) -> Vec<usize> {
    let replicas = cluster.settled().replicas.into_iter().enumerate();
    replicas
        .filter(|(_, replica)| replica.state == ReplicaState::Suspect && replica.disagreements > 0)
        .map(|(index, _)| index)
        .collect()
}

#[tokio::test]
async fn an_autocommit_client_never_sees_the_fault() {
    for engines in [[Postgres; 3], MIXED, EACH_PRIMARY[1], EACH_PRIMARY[2]] {
        for replica in 0..3 {
            let cluster = with_wrong_balance(&engines, replica).await;
            assert_eq!(cluster.psql(&format!("{BALANCE};").repeat(6)), ["100"; 6].join("\n"));
            assert_eq!(
                cluster.psql(
                    "UPDATE account SET balance = balance + 1 WHERE id = 1 RETURNING balance"
                ),
                "101"
            );
            assert_eq!(suspects(&cluster), [replica], "{engines:?}");
            assert_eq!(cluster.status().primary == "r0", replica != 0);
        }
    }
}

#[tokio::test]
async fn a_transaction_that_was_lied_to_fails_and_its_retry_succeeds() {
    let copy = format!(
        "BEGIN; {BALANCE} \\gset\nUPDATE account SET balance = :balance WHERE id = 2; COMMIT;"
    );
    for engines in [[Postgres; 3], MIXED, EACH_PRIMARY[1], EACH_PRIMARY[2]] {
        for replica in 0..3 {
            let cluster = with_wrong_balance(&engines, replica).await;
            if replica == 0 {
                assert_eq!(cluster.psql(&copy), "ERROR 40001");
                assert_eq!(
                    cluster.on_every_replica("SELECT balance FROM account WHERE id = 2").await,
                    [["0"]]
                );
            }
            assert_eq!(cluster.psql(&copy), "");
            assert_eq!(
                cluster.on_every_replica("SELECT balance FROM account WHERE id = 2").await,
                [["100"]]
            );
            assert!(suspects(&cluster).iter().all(|suspect| *suspect == replica));
        }
    }
}

#[tokio::test]
async fn a_rollback_that_a_lie_may_have_caused_is_checked() {
    for ending in ["ROLLBACK", "SAVEPOINT s; ROLLBACK TO s", "SELECT 1 / 0"] {
        let cluster = with_wrong_balance(&MIXED, 0).await;
        assert_eq!(cluster.psql(&format!("BEGIN; {BALANCE}; {ending};")), "666\nERROR 40001");
    }
}

#[tokio::test]
async fn verified_answers_are_right_inside_a_transaction_too() {
    let cluster =
        damaged(&MIXED, "answers = \"verified\"", 0, "DELETE FROM account WHERE id = 1").await;
    assert_eq!(
        cluster.psql(&format!(
            "BEGIN; UPDATE account SET balance = 5 WHERE id = 2; {BALANCE}; COMMIT;"
        )),
        "100"
    );
    assert_eq!(cluster.on_every_replica("SELECT balance FROM account WHERE id = 2").await, [["5"]]);
    assert_eq!(suspects(&cluster), [0]);
}

#[tokio::test]
async fn a_false_error_is_outvoted_and_the_replica_goes_on_applying_commits() {
    for damage in ["INSERT INTO account VALUES (3, 1)", "DROP TABLE account"] {
        for replica in 0..3 {
            let cluster = damaged(&MIXED, "", replica, damage).await;
            let output = cluster.psql("INSERT INTO account VALUES (3, 7) RETURNING balance; CREATE TABLE later (n int); INSERT INTO later VALUES (1);");
            assert_eq!(output, "7");
            assert_eq!(suspects(&cluster), [replica]);
            assert_eq!(cluster.on_every_replica("SELECT n FROM later").await, [["1"]]);
        }
    }
}

#[tokio::test]
async fn five_replicas_outvote_two_that_tell_the_same_lie() {
    let cluster = with_wrong_balance(&[Postgres, Mariadb, Sqlite, Postgres, Sqlite], 0).await;
    cluster.directly(1, "UPDATE account SET balance = 666 WHERE id = 1").await;
    assert_eq!(cluster.psql("DELETE FROM account WHERE id = 1 RETURNING balance"), "100");
    assert_eq!(suspects(&cluster), [0, 1]);
}

#[tokio::test]
async fn without_a_majority_there_is_no_answer_and_no_blame() {
    let cluster = with_wrong_balance(&MIXED, 0).await;
    cluster.directly(2, "UPDATE account SET balance = 'junk' WHERE id = 1").await;
    assert_eq!(cluster.psql(BALANCE), "ERROR XX001");
    assert_eq!(suspects(&cluster), [0; 0]);
}

#[tokio::test]
async fn a_suspect_stays_one_across_a_restart() {
    let mut cluster = with_wrong_balance(&MIXED, 0).await;
    // The commit's sync covers the verdict before it.
    assert_eq!(cluster.psql(&format!("{BALANCE}; DELETE FROM account WHERE id = 2")), "100");
    cluster.kill();
    cluster.serve();
    assert_eq!((suspects(&cluster), cluster.status().primary), (vec![0], "r1".into()));
    let (exit, table) = cluster.hrdb(&["status"]);
    assert!(exit == 1 && table.contains("suspect"), "{table}");
}
