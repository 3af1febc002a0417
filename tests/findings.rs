//! Findings from applications' own statements, in both modes.

use hrdb::admin::ReplicaState;
use hrdb::findings::{Finding, Row};

use crate::fixture::*;
use crate::hunt::STOCK;

fn rows(finding: &Finding, replica: usize) -> Vec<String> {
    let line = |row: &Row| {
        Vec::from_iter(row.iter().map(|cell| cell.as_deref().unwrap_or("NULL"))).join("|")
    };
    finding.replicas[replica].rows.iter().map(line).collect()
}

#[track_caller]
fn the_finding(cluster: &Cluster) -> Finding {
    let mut all =
        eventually("there is a finding", || Some(cluster.findings()).filter(|all| !all.is_empty()));
    assert_eq!(all.len(), 1, "{all:#?}");
    all.remove(0)
}

#[tokio::test]
async fn a_hunt_gives_the_primarys_answer_and_records_the_rest() {
    let mut cluster =
        Cluster::start_with(&EACH_PRIMARY[1], &format!("{HUNT}[repair]\nauto = true"));
    cluster.psql(STOCK);
    let client = cluster.connect().await;
    for least in [0_i32, 1] {
        let found = client
            .query("SELECT id, qty + $1 AS qty FROM stock WHERE qty = 6.5", &[&least])
            .await
            .unwrap();
        assert_eq!(found[0].get::<_, i32>(0), 2);
    }
    eventually("it is reduced", || the_finding(&cluster).reduction);
    let status = cluster.settled();
    assert!(
        status.view == 0
            && status
                .replicas
                .iter()
                .all(|it| it.state == ReplicaState::Healthy && it.disagreements == 0)
    );
    let id = the_finding(&cluster).id;
    cluster.hrdb(&["findings", &id, "--mute"]);

    cluster.kill();
    let (exit, text) = cluster.hrdb(&["findings", &id]);
    assert!(exit == 0 && text.contains("r0 differs from r1 and r2. The data was equal"), "{text}");
    cluster.serve();
    let finding = the_finding(&cluster);
    assert_eq!(
        (finding.count, finding.muted, &*finding.parameters),
        (2, true, &["0".to_owned()][..])
    );
    assert_eq!(
        (&*finding.columns, rows(&finding, 0)),
        (&["id", "qty"].map(String::from)[..], vec!["2|7".into()])
    );
    for (replica, engine) in finding.replicas.iter().zip(EACH_PRIMARY[1]) {
        assert!(
            replica.version.starts_with(&format!("{engine} "))
                && replica.runs[0].sql.contains("stock")
        );
        assert!(
            replica.plan.concat().contains(if engine == Postgres { "stock" } else { "hrdb_0" }),
            "{replica:#?}"
        );
    }
    assert_eq!(cluster.hrdb(&["findings", &id, "--forget"]).0, 0);
    assert_eq!(cluster.hrdb(&["findings", &id]).0, 2);
}

#[tokio::test]
async fn a_late_answer_is_compared_too() {
    let cluster = Cluster::start_with(&[Postgres; 3], HUNT);
    cluster.psql("CREATE TABLE t (n int); INSERT INTO t VALUES (1)");
    cluster.settled();
    let url = std::fs::read_to_string(cluster.config_path()).unwrap();
    let outsider =
        connect(url.split('"').rfind(|part| part.starts_with("postgres://")).unwrap()).await;
    outsider.batch_execute("UPDATE t SET n = 2; COMMIT; BEGIN; LOCK TABLE t").await.unwrap();
    let release = async {
        let waiters = "SELECT 1 FROM pg_locks WHERE relation = 't'::regclass AND NOT granted";
        while outsider.query(waiters, &[]).await.unwrap().is_empty() {}
        outsider.batch_execute("COMMIT").await.unwrap();
    };
    let mut session = cluster.session().await;
    assert_eq!(tokio::join!(session.run("SELECT n FROM t"), release).0.unwrap(), ["1"]);
    let finding = the_finding(&cluster);
    assert_eq!((finding.data_differed, rows(&finding, 2)), (Some(true), vec!["2".into()]));
}

#[test]
fn what_follows_from_a_write_that_diverges_is_not_news() {
    for dialect in [Dialect::Postgres, Dialect::Mysql] {
        let mut cluster = Cluster::start_in(dialect, &[Postgres, Mariadb], HUNT);
        cluster.script(&format!("{STOCK} CREATE TABLE found (id INT); CREATE TABLE copy (n INT);"));
        let write = "INSERT INTO found SELECT id FROM stock WHERE qty = 6.5";
        let script = format!(
            "BEGIN; {write}; SELECT count(*) FROM found; COMMIT; INSERT INTO copy SELECT count(*) FROM found;"
        );
        assert_eq!(cluster.script(&script), "0");
        assert_eq!(
            cluster.script("INSERT INTO found VALUES (4); UPDATE found SET id = id + 1;"),
            ""
        );
        // Muting saves it, and hides nothing from the count.
        cluster.hrdb(&["findings", &the_finding(&cluster).id, "--mute"]);
        cluster.kill();
        cluster.serve();
        assert_eq!(cluster.script("SELECT n FROM copy;"), "0");
        let finding = the_finding(&cluster);
        assert_eq!(
            (&*finding.sql, finding.writes, finding.data_differed),
            (write, true, Some(false))
        );
        assert_eq!((finding.consequences, finding.replicas[1].count), (3, Some(1)));
        assert_eq!(cluster.hrdb(&["verify"]).0, 1);
    }
}

#[test]
fn ddl_that_fails_on_one_replica_is_a_finding() {
    for (dialect, engines) in
        [(Dialect::Mysql, [Mariadb; 2]), (Dialect::Postgres, [Postgres, Mariadb])]
    {
        let cluster = Cluster::start_in(dialect, &engines, HUNT);
        cluster.script("CREATE TABLE t (n INT); INSERT INTO t VALUES (1), (2);");
        cluster.settled();
        cluster.tamper(1, "UPDATE t SET n = 1");
        assert_eq!(cluster.script("CREATE UNIQUE INDEX once ON t (n);"), "");
        let finding = the_finding(&cluster);
        assert!(
            finding.sql.starts_with("CREATE UNIQUE") && finding.differed == ["r1"],
            "{finding:#?}"
        );
        assert!(
            finding.replicas[1].error.as_ref().is_some_and(|error| error.starts_with("23")),
            "{finding:#?}"
        );
    }
}

#[test]
fn masked_damage_is_on_record_before_it_is_repaired() {
    let cluster = Cluster::start_with(&MIXED, "[repair]\nauto = true");
    cluster.psql("CREATE TABLE t (id int PRIMARY KEY, s text); INSERT INTO t SELECT n, repeat('x', 99) FROM generate_series(1, 2000) n");
    cluster.settled();
    cluster.tamper(0, "UPDATE t SET s = 'bad' WHERE id = 1900");
    assert!(!cluster.psql("SELECT id, left(s, 50) FROM t ORDER BY id").contains("bad"));
    let finding = the_finding(&cluster);
    assert_eq!((finding.data_differed, &*finding.differed), (Some(true), &["r0".to_owned()][..]));
    assert_eq!(
        (rows(&finding, 0), rows(&finding, 1)),
        (vec!["1900|bad".into()], vec![format!("1900|{}", "x".repeat(50))])
    );
    assert_eq!((&*finding.differences[0].table, finding.differences[0].rows.len()), ("t", 1));
    cluster.wait_for(0, ReplicaState::Healthy);
    cluster.assert_equal();
}

#[test]
fn a_masked_bug_can_be_reduced_on_request() {
    let cluster = Cluster::start(&EACH_PRIMARY[1]);
    let (_, script, expected) =
        crate::cases::cases(include_str!("cases/postgres-engine-bugs.txt"))[1];
    assert_eq!(cluster.psql(script), expected);
    let finding = the_finding(&cluster);
    assert!(finding.data_differed == Some(false) && finding.reduction.is_none());
    assert!(cluster.hrdb(&["findings", &finding.id, "--reduce"]).1.contains("A bug in MariaDB"));
    assert!(cluster.hrdb(&["findings", &finding.id, "--script"]).1.starts_with("-- For MariaDB"));
}

const SECRETS: [&str; 4] = ["hush", "shush", "4711", "mum"];

fn disagree_over_secrets(extra: &str) -> Cluster {
    let cluster = Cluster::start_with(&MIXED, &format!("{HUNT}{extra}"));
    cluster.psql(r#"CREATE TABLE t (id int PRIMARY KEY, "<b>" text); INSERT INTO t VALUES (4711, '<script>hush')"#);
    cluster.settled();
    cluster.tamper(1, "UPDATE t SET `<b>` = '</td>shush'");
    cluster.psql("SELECT * /* mum */ FROM t WHERE id = 4711 AND \"<b>\" <> 'mum\"><img src=x>'");
    cluster
}

#[test]
fn a_report_marks_the_cells_that_differ_and_keeps_text_as_text() {
    let cluster = disagree_over_secrets("");
    let path = cluster.directory.path().join("report.html");
    let page = |more: &[&str]| {
        cluster.hrdb(&[&["findings", "--html", path.to_str().unwrap()], more].concat());
        std::fs::read_to_string(&path).unwrap()
    };
    let whole = page(&[]);
    assert!(
        !["<script", "<img", "<b>", "://"].iter().any(|markup| whole.contains(markup)),
        "{whole}"
    );
    assert!(
        whole.contains(r#"<td class="">4711</td><td class="differs">&lt;/td&gt;shush</td>"#),
        "{whole}"
    );
    let redacted = page(&["--redact"]) + &cluster.hrdb(&["findings", "--redact", "--json"]).1;
    assert!(
        SECRETS.iter().all(|secret| whole.contains(secret) && !redacted.contains(secret)),
        "{redacted}"
    );
}

#[test]
fn redacted_values_never_reach_the_disk() {
    let cluster = disagree_over_secrets("[findings]\nredact = true");
    let finding = the_finding(&cluster);
    let stored = std::fs::read_to_string(
        cluster.config().data_dir.join(format!("findings/{}.json", finding.id)),
    )
    .unwrap();
    assert!(finding.sql.starts_with("SELECT * FROM t WHERE id = ?"), "{finding:#?}");
    assert!(!SECRETS.iter().any(|secret| stored.contains(secret)), "{stored}");
}

#[test]
fn only_so_many_are_kept_and_bad_files_are_told_apart() {
    let mut cluster = Cluster::start_with(
        &[Postgres, Mariadb],
        &format!("{HUNT}[findings]\nkeep = 2\nredact = true"),
    );
    cluster.psql(&format!("{STOCK} SELECT id FROM stock WHERE qty = 6.5"));
    let muted = the_finding(&cluster).id;
    cluster.hrdb(&["findings", &muted, "--mute"]);
    cluster.psql("SELECT qty FROM stock WHERE qty = 6.5; SELECT 1 FROM stock WHERE qty = 6.5");
    let (kept, directory) = (cluster.findings(), cluster.config().data_dir.join("findings"));
    assert!(
        kept.len() == 2
            && kept.iter().any(|it| it.id == muted)
            && kept.iter().any(|it| it.sql.starts_with("SELECT ?"))
    );
    assert_eq!(std::fs::read_dir(&directory).unwrap().count(), 2);

    cluster.kill();
    std::fs::write(directory.join("torn.json"), "{\"form").unwrap();
    cluster.serve();
    assert_eq!(cluster.findings().len(), 2);
    cluster.kill();
    std::fs::write(directory.join("new.json"), r#"{"format": 2, "finding": []}"#).unwrap();
    let (exit, message) = cluster.hrdb(&["serve"]);
    assert!(exit == 2 && message.contains("new.json is from a newer version"), "{message}");
}
