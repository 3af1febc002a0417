//! Applications run unchanged: a program in `programs/` prints the same transcript through the
//! shepherd as on a plain server, and clients that insert at once are each told their own keys.

use std::process::Command;
use std::time::Duration;

use mysql_async::prelude::Queryable;

use crate::fixture::Dialect::{Mysql, Postgres as Postgresql};
use crate::fixture::*;

/// A client that waits this long is stuck.
const STUCK: Duration = Duration::from_secs(180);
/// Every program prints more than this.
const LEAST_TRANSCRIPT_LINES: usize = 50;

const JAVA: &[&str] = &[
    "java",
    "-enableassertions",
    "-XX:TieredStopAtLevel=1",
    "-XX:+UseSerialGC",
    "--class-path=/usr/share/java/postgresql.jar:/usr/share/java/mariadb-java-client.jar",
];
const PYTHON: &[&str] = &["/usr/bin/python3", "-B"];

/// Queries that every engine answers in the same text, but for `hex`.
const ITEMS: &[&str] = &[
    "SELECT id, name FROM maker",
    "SELECT id, maker_id, name, note, price, stock, CAST(active AS integer), made, seen FROM item",
    "SELECT id, hex(picture) FROM item",
];
const SAMPLES: &[&str] = &[
    "SELECT id, name FROM tag",
    "SELECT id, note, price, stock, CAST(active AS integer), made, seen FROM sample",
    "SELECT id, hex(picture) FROM sample",
];
const DJANGO: &[&str] = &[
    "SELECT * FROM auth_user",
    "SELECT * FROM auth_group",
    "SELECT * FROM auth_permission",
    "SELECT * FROM auth_user_groups",
    "SELECT * FROM auth_group_permissions",
    "SELECT * FROM django_content_type",
    "SELECT * FROM django_migrations",
    "SELECT * FROM django_session",
];

/// A new database on a plain server of the dialect's vendor.
pub fn plain_database(dialect: Dialect) -> String {
    if dialect != Mysql {
        return database(Postgres);
    }
    let url = database(Mariadb);
    assert_eq!(mariadb(&url, &[], "ALTER DATABASE CHARACTER SET utf8mb4"), "");
    url
}

/// `program` is a file's name, and then the arguments that follow the URL.
fn transcript(program: &[&str], url: &str) -> String {
    let output = Command::new("timeout")
        .arg(STUCK.as_secs().to_string())
        .args(if program[0].ends_with(".java") { JAVA } else { PYTHON })
        .args([program[0], url])
        .args(&program[1..])
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/programs"))
        .env_clear()
        .envs([("PATH", "/usr/bin:/bin"), ("LC_ALL", "C.UTF-8"), ("TZ", "UTC")])
        .output()
        .unwrap();
    let text = printed(&output);
    assert!(output.status.success(), "{program:?} on {url}: {}\n{text}", output.status);
    assert!(
        text.ends_with("\ndone\n") && text.lines().count() > LEAST_TRANSCRIPT_LINES,
        "{program:?} on {url} printed too little, or a warning:\n{text}"
    );
    text
}

async fn runs_unchanged(dialect: Dialect, engines: [Engine; 3], program: &[&str], state: &[&str]) {
    let expected = transcript(program, &plain_database(dialect));
    let cluster = Cluster::start_in(dialect, &engines, "");
    let found = transcript(program, &cluster.url);
    let only_in = |one: &str, other: &str| {
        let is_missing = |line: &&str| !other.lines().any(|candidate| candidate == *line);
        Vec::from_iter(one.lines().filter(is_missing)).join("\n")
    };
    assert!(
        found == expected,
        "The transcripts differ.\nOnly on a plain server:\n{}\nOnly through the shepherd:\n{}",
        only_in(&expected, &found),
        only_in(&found, &expected)
    );
    cluster.assert_no_disagreement();
    for sql in state {
        assert_replicas_agree(&cluster, engines, sql).await;
    }
}

async fn assert_replicas_agree(cluster: &Cluster, engines: [Engine; 3], sql: &str) {
    if !sql.contains("hex(picture)") {
        return assert!(!cluster.on_every_replica(sql).await.is_empty(), "no rows from {sql}");
    }
    let mut answers = Vec::new();
    for (replica, engine) in engines.into_iter().enumerate() {
        let hex = if engine == Postgres { "upper(encode(picture, 'hex'))" } else { "hex(picture)" };
        let sql = format!("{} ORDER BY id", sql.replace("hex(picture)", hex));
        answers.push(cluster.directly(replica, &sql).await);
        assert!(answers[replica] == answers[0], "r{replica} differs from r0 on {sql}");
    }
}

/// Makes `name::on_one_vendor` and `name::on_three_vendors`, which call `test` with their engines
/// after the dialect.
macro_rules! on_one_vendor_and_on_three {
    ($($name:ident: $test:ident($dialect:expr $(, $argument:expr)*);)*) => {$(
        mod $name {
            use super::*;

            #[tokio::test]
            async fn on_one_vendor() {
                let engine = if $dialect == Mysql { Mariadb } else { Postgres };
                $test($dialect, [engine; 3] $(, $argument)*).await;
            }

            #[tokio::test]
            async fn on_three_vendors() {
                $test($dialect, MIXED $(, $argument)*).await;
            }
        }
    )*};
}

on_one_vendor_and_on_three! {
    pgjdbc: runs_unchanged(Postgresql, &["Jdbc.java"], ITEMS);
    connector_j_preparing_on_the_client:
        runs_unchanged(Mysql, &["Jdbc.java", "useServerPrepStmts=false"], ITEMS);
    connector_j_preparing_on_the_server:
        runs_unchanged(Mysql, &["Jdbc.java", "useServerPrepStmts=true"], ITEMS);
    psqlodbc: runs_unchanged(Postgresql, &["dbapi.py", "odbc"], ITEMS);
    connector_odbc: runs_unchanged(Mysql, &["dbapi.py", "odbc"], ITEMS);
    psycopg: runs_unchanged(Postgresql, &["dbapi.py", "psycopg"], ITEMS);
    pymysql: runs_unchanged(Mysql, &["dbapi.py", "pymysql"], ITEMS);
    django_on_postgres: runs_unchanged(Postgresql, &["django_project.py"], DJANGO);
    django_on_mysql: runs_unchanged(Mysql, &["django_project.py"], DJANGO);

    eight_postgres_clients_are_told_their_own_keys: eight_clients_insert(Postgresql);
    eight_mysql_clients_are_told_their_own_keys: eight_clients_insert(Mysql);
    an_open_postgres_insert_holds_up_no_other: insert_beside_an_open_one(Postgresql);
    an_open_mysql_insert_holds_up_no_other: insert_beside_an_open_one(Mysql);
}

#[tokio::test]
async fn psycopg_copies_pipelines_and_hears_notices_on_one_vendor() {
    runs_unchanged(Postgresql, [Postgres; 3], &["psycopg_protocol.py", "notices"], SAMPLES).await;
}

#[tokio::test]
async fn psycopg_copies_and_pipelines_on_three_vendors() {
    runs_unchanged(Postgresql, MIXED, &["psycopg_protocol.py"], SAMPLES).await;
}

fn cluster_with_tickets(dialect: Dialect, engines: [Engine; 3]) -> Cluster {
    let cluster = Cluster::start_in(dialect, &engines, "");
    let key = if dialect == Mysql { "integer AUTO_INCREMENT" } else { "serial" };
    let create = format!("CREATE TABLE ticket (id {key} PRIMARY KEY, owner varchar(20))");
    assert_eq!(cluster.script(&create), "");
    cluster
}

/// The row, with the key that came with the answer. Asking for the key afterwards gives the same.
async fn take_ticket(session: &mut Session, owner: &str) -> Vec<String> {
    let insert = format!("INSERT INTO ticket (owner) VALUES ('{owner}')");
    let (key, question) = match session {
        Session::Postgres(_) => {
            let keys = session.run(&format!("{insert} RETURNING id")).await.unwrap();
            (keys.concat(), "SELECT lastval()")
        }
        Session::Mysql(conn) => {
            conn.query_drop(insert).await.unwrap();
            (conn.last_insert_id().unwrap().to_string(), "SELECT LAST_INSERT_ID()")
        }
    };
    assert_eq!(session.run(question).await.unwrap(), [key.as_str()]);
    vec![key, owner.into()]
}

async fn eight_clients_insert(dialect: Dialect, engines: [Engine; 3]) {
    let cluster = cluster_with_tickets(dialect, engines);
    let mut clients = tokio::task::JoinSet::new();
    for client in 0..8 {
        let mut session = cluster.session().await;
        clients.spawn(async move {
            let mut rows = Vec::new();
            for round in 0..5 {
                let mut owners = (0..).map(|n| format!("{client}-{round}-{n}"));
                rows.push(take_ticket(&mut session, &owners.next().unwrap()).await);
                session.run("BEGIN").await.unwrap();
                for owner in owners.take(3) {
                    rows.push(take_ticket(&mut session, &owner).await);
                }
                session.run("COMMIT").await.unwrap();
            }
            rows
        });
    }
    let mut told = tokio::time::timeout(STUCK, clients.join_all()).await.unwrap().concat();
    told.sort();
    assert_eq!(cluster.on_every_replica("SELECT id, owner FROM ticket").await, told);
    cluster.assert_no_disagreement();
}

async fn insert_beside_an_open_one(dialect: Dialect, engines: [Engine; 3]) {
    let cluster = cluster_with_tickets(dialect, engines);
    let (mut slow, mut quick) = (cluster.session().await, cluster.session().await);
    slow.run("BEGIN").await.unwrap();
    let first = take_ticket(&mut slow, "slow").await;
    let second = tokio::time::timeout(STUCK, take_ticket(&mut quick, "quick")).await.unwrap();
    let third = take_ticket(&mut slow, "slow").await;
    slow.run("COMMIT").await.unwrap();
    let told = [first, second, third];
    assert_eq!(told, [["1", "slow"], ["2", "quick"], ["3", "slow"]]);
    assert_eq!(cluster.on_every_replica("SELECT id, owner FROM ticket").await, told);
    cluster.assert_no_disagreement();
}
