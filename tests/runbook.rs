//! Follows `docs/runbook.md`, step by step.

use hrdb::admin::ReplicaState;
use hrdb::private;

use crate::fixture::*;

fn reconfigure(cluster: &mut Cluster, replicas: &[(&str, String)]) {
    cluster.kill();
    let configuration =
        private::configuration("postgres", PASSWORD, "repair.auto = false", replicas);
    std::fs::write(cluster.config_path(), configuration).unwrap();
}

#[track_caller]
fn succeed(cluster: &Cluster, arguments: &[&str]) {
    let (exit, output) = cluster.hrdb(arguments);
    assert_eq!(exit, 0, "{arguments:?}: {output}");
}

fn takes_a_write(cluster: &Cluster, id: &str) {
    assert_eq!(cluster.psql("INSERT INTO t (v) VALUES ('next') RETURNING id"), id);
    succeed(cluster, &["verify"]);
    succeed(cluster, &["status"]);
}

#[test]
fn replace_a_replica_grow_to_five_then_back_up_and_restore() {
    let mut replicas = Vec::from(["r0", "r1", "r2"].map(|name| (name, database(Postgres))));
    let mut cluster = Cluster::configure(&[], "");
    reconfigure(&mut cluster, &replicas);
    cluster.serve();
    cluster.psql("CREATE TABLE t (id serial PRIMARY KEY, v varchar(9) CHECK (v <> ''), at timestamp DEFAULT now())");
    takes_a_write(&cluster, "1");

    replicas[0] = ("maria", database(Mariadb));
    reconfigure(&mut cluster, &replicas);
    succeed(&cluster, &["check"]);
    cluster.serve();
    let (_, status) = cluster.hrdb(&["status"]);
    assert!(status.contains("needs hrdb repair maria"), "{status}");
    succeed(&cluster, &["repair", "maria"]);
    takes_a_write(&cluster, "2");

    replicas.extend([("lite", database(Sqlite)), ("pg", database(Postgres))]);
    reconfigure(&mut cluster, &replicas);
    succeed(&cluster, &["check"]);
    cluster.serve();
    succeed(&cluster, &["repair", "lite"]);
    succeed(&cluster, &["repair", "pg"]);
    cluster.wait_for(4, ReplicaState::Healthy);
    takes_a_write(&cluster, "3");

    let dump = client_program("pg_dump").args(["--no-owner", &cluster.url]).output().unwrap();
    assert!(dump.status.success(), "{}", printed(&dump));
    let urls = MIXED.map(database);
    let restoring = psql(&urls[0], &["-tq"], &String::from_utf8(dump.stdout).unwrap());
    assert!(!restoring.contains("ERROR"), "{restoring}");
    let mut restored = Cluster::configure(&urls, "");
    succeed(&restored, &["import", "--from", "r0"]);
    restored.serve();
    assert_eq!(
        restored.psql("SELECT * FROM t ORDER BY id"),
        cluster.psql("SELECT * FROM t ORDER BY id")
    );
    takes_a_write(&restored, "4");
}

#[test]
fn a_new_vendor_that_cannot_hold_the_schema_is_refused() {
    let mut replicas = Vec::from(["r0", "r1", "r2"].map(|name| (name, database(Postgres))));
    let mut cluster = Cluster::configure(&[], "");
    reconfigure(&mut cluster, &replicas);
    cluster.serve();
    cluster.psql("CREATE TABLE document (j jsonb)");
    replicas[2].1 = database(Sqlite);
    reconfigure(&mut cluster, &replicas);
    let (exit, refusal) = cluster.hrdb(&["serve"]);
    assert!(exit == 2 && refusal.contains("replica \"r2\" cannot hold"), "{refusal}");
}
