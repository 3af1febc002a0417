//! Users: their secrets in each form, and what a read-only one may do.

use crate::fixture::*;

const SECRET: &str = "battery-staple";

fn user(name: &str, keys: &str) -> String {
    format!("[[user]]\nname = '{name}'\n{keys}\n")
}

fn url_of(cluster: &Cluster, name: &str, password: &str) -> String {
    cluster.url.replace(&format!("app:{PASSWORD}"), &format!("{name}:{password}"))
}

/// What a real server of the dialect stores for [`SECRET`].
fn verifier(dialect: Dialect) -> String {
    if dialect == Dialect::Mysql {
        return mariadb(&database(Mariadb), &["-N"], &format!("SELECT PASSWORD('{SECRET}')"));
    }
    // psql makes it, and shows the statement that would send it.
    let mut psql = std::process::Command::new("setsid");
    psql.env_clear().arg("--wait").arg(client_program("psql").get_program());
    psql.args([&database(Postgres), "-XE", "-c", "\\password"]);
    let printed = converse(psql, &format!("{SECRET}\n{SECRET}\n"));
    printed.split('\'').find(|part| part.starts_with("SCRAM-SHA-256$")).expect(&printed).into()
}

#[test]
fn passwords_and_verifiers_work_in_the_configuration_and_in_files() {
    for dialect in [Dialect::Postgres, Dialect::Mysql] {
        let verifier = verifier(dialect);
        let users = [
            user("plain", &format!("password = '{SECRET}'")),
            user("stored", &format!("password = '{verifier}'")),
            user("plain_file", "password_file = 'plain'"),
            user("stored_file", "password_file = 'stored'"),
        ];
        let mut cluster = Cluster::configure_in(dialect, &[database(Sqlite)], &users.concat());
        std::fs::write(cluster.directory.path().join("plain"), format!("{SECRET}\r\n")).unwrap();
        std::fs::write(cluster.directory.path().join("stored"), format!("{verifier}\n")).unwrap();
        cluster.serve();

        let log_in = |name: &str, password: &str| match dialect {
            Dialect::Postgres => {
                let mut psql = client_program("psql");
                psql.env("PGPASSWORD", password).args([&url_of(&cluster, name, ""), "-XAtw"]);
                vec![converse(psql, "SELECT 1")]
            }
            Dialect::Mysql => {
                Vec::from(["mysql_native_password", "caching_sha2_password"].map(|plugin| {
                    let mut mariadb = mysql_program("mariadb", &url_of(&cluster, name, "-"));
                    mariadb
                        .env("MYSQL_PWD", password)
                        .args(["-N", &format!("--default-auth={plugin}")]);
                    converse(mariadb, "SELECT 1")
                }))
            }
        };
        let is_denied =
            |text: &String| text.contains("authentication failed") || text.contains("ERROR 1045");
        for name in ["plain", "stored", "plain_file", "stored_file"] {
            let printed = log_in(name, SECRET);
            assert!(printed.iter().all(|text| text == "1\n"), "{name}: {printed:?}");
            for wrong in [PASSWORD, &verifier] {
                let printed = log_in(name, wrong);
                assert!(printed.iter().all(is_denied), "{name}: {printed:?}");
            }
        }
        assert!(log_in("nobody", SECRET).iter().all(is_denied));

        let reports = [&["check"][..], &["check", "--json"], &["status", "--json"]];
        let shown = reports.map(|command| cluster.hrdb(command).1).concat()
            + &format!("{:?}{}", cluster.config(), cluster.log());
        assert!(shown.contains("turned away"), "{shown}");
        for secret in [SECRET, PASSWORD, &verifier[verifier.len() - 30..]] {
            assert!(!shown.contains(secret), "{shown}");
        }
    }
}

#[test]
fn a_verifier_that_cannot_serve_is_refused_and_not_shown() {
    let (scram, native) = (verifier(Dialect::Postgres), verifier(Dialect::Mysql));
    for (dialect, secret, expected) in [
        (Dialect::Mysql, &scram[..], "cannot log in by a SCRAM verifier"),
        (Dialect::Mysql, &native[..40], "not whole"),
        (Dialect::Postgres, &native, "cannot log in by MySQL's verifier"),
        (Dialect::Postgres, &scram[..scram.len() - 4], "not whole"),
        (Dialect::Postgres, &format!("md5{}", &native[1..33]), "MD5"),
    ] {
        for keys in [format!("password = '{secret}'"), "password_file = 'secret'".into()] {
            let cluster = Cluster::configure_in(dialect, &[database(Sqlite)], &user("u", &keys));
            std::fs::write(cluster.directory.path().join("secret"), secret).unwrap();
            let (exit, message) = cluster.hrdb(&["check"]);
            assert!(
                exit == 2 && message.contains("line 7: ") && message.contains(expected),
                "{message}"
            );
            assert!(!message.contains(&secret[secret.len() - 20..]), "{message}");
        }
    }
}

/// Each write is refused, also after each attempt to become a writer, and the replica is unchanged.
async fn a_reader_cannot_write(dialect: Dialect, escapes: &[&str], writes: &[&str]) {
    const WRITES: [&str; 8] = [
        "INSERT INTO t VALUES (2)",
        "UPDATE t SET n = 2",
        "DELETE FROM t",
        "TRUNCATE TABLE t",
        "CREATE TABLE u (n int)",
        "CREATE INDEX i ON t (n)",
        "ALTER TABLE t ADD COLUMN m int",
        "DROP TABLE t",
    ];
    let reader = user("reader", &format!("password = '{SECRET}'\nread_only = true"));
    let cluster = Cluster::start_in(dialect, &[dialect.engine()], &reader);
    assert_eq!(cluster.script("CREATE TABLE t (n int PRIMARY KEY); INSERT INTO t VALUES (1);"), "");
    let barrier = cluster.settled().barrier;
    let mut session = Session::open(&url_of(&cluster, "reader", SECRET)).await;
    for escape in ["SELECT 1"].iter().chain(escapes) {
        for write in WRITES.iter().chain(writes) {
            drop(session.run(escape).await);
            assert_eq!(session.run(write).await, Err("25006".into()), "{escape}; {write}");
            session.run("COMMIT").await.unwrap();
        }
    }
    assert_eq!(session.run("SELECT n FROM t").await.unwrap(), ["1"]);
    assert_eq!(cluster.on_every_replica("SELECT * FROM t").await, [["1"]]);
    assert_eq!(cluster.settled().barrier, barrier);
}

#[tokio::test]
async fn a_read_only_user_cannot_write_in_postgres_dialect() {
    let escapes = [
        "BEGIN READ WRITE",
        "BEGIN; SET TRANSACTION READ WRITE",
        "BEGIN; SET transaction_read_only = off",
        "SET default_transaction_read_only = off",
        "SET SESSION AUTHORIZATION app",
        "SET ROLE app",
        "DISCARD ALL",
    ];
    let writes = [
        "WITH gone AS (DELETE FROM t RETURNING n) SELECT * FROM gone",
        "INSERT INTO t VALUES (1) ON CONFLICT (n) DO UPDATE SET n = 2",
        "COPY t FROM STDIN",
    ];
    a_reader_cannot_write(Dialect::Postgres, &escapes, &writes).await;
}

#[tokio::test]
async fn a_read_only_user_cannot_write_in_mysqls_dialect() {
    let escapes = [
        "START TRANSACTION READ WRITE",
        "SET TRANSACTION READ WRITE",
        "SET SESSION TRANSACTION READ WRITE",
        "SET tx_read_only = 0",
        "SET autocommit = 0",
    ];
    let writes =
        ["REPLACE INTO t VALUES (2)", "INSERT INTO t VALUES (1) ON DUPLICATE KEY UPDATE n = 2"];
    a_reader_cannot_write(Dialect::Mysql, &escapes, &writes).await;
}
