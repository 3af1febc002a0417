//! The shepherd as systemd runs it: the unit, its messages, credentials, reloads and logs.

use std::os::unix::net::UnixDatagram;
use std::process::Command;

use crate::certificates::Certificates;
use crate::fixture::*;

#[test]
fn systemd_accepts_the_unit_and_finds_it_well_confined() {
    let directory = tempfile::tempdir().unwrap();
    let unit = directory.path().join("hrdb.service");
    std::fs::write(&unit, include_str!("../deploy/hrdb.service").replace("/usr/bin/hrdb", HRDB))
        .unwrap();
    let analyze =
        |words: &[&str]| output_of(Command::new("systemd-analyze").args(words).arg(&unit));
    let complaints = analyze(&["verify", "--man=no"]);
    assert!(!complaints.contains("hrdb.service"), "{complaints}");
    // In tenths.
    analyze(&["security", "--offline=true", "--threshold=25"]);
}

#[test]
fn it_says_when_it_is_ready_alive_and_stopping() {
    let mut cluster = Cluster::start(&[Sqlite; 3]);
    cluster.psql("CREATE TABLE t (n int); INSERT INTO t VALUES (1)");
    cluster.kill();
    let path = cluster.directory.path().join("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear_until = |wanted: &str| {
        let (mut heard, mut buffer) = (String::new(), [0; 512]);
        while !heard.contains(wanted) {
            let length = socket.recv(&mut buffer).unwrap();
            heard += str::from_utf8(&buffer[..length]).unwrap();
        }
        heard
    };

    // Two of them cannot be read, so they cannot recover.
    let rename = |cluster: &Cluster, from: &str, to: &str| {
        for replica in 0..2 {
            cluster.tamper(replica, &format!("ALTER TABLE {from} RENAME TO {to}"));
        }
    };
    rename(&cluster, "hrdb_log", "hrdb_away");
    cluster.serve_with(&[("NOTIFY_SOCKET", path.to_str().unwrap()), ("WATCHDOG_USEC", "400000")]);
    let early =
        hear_until("STATUS=unavailable") + &hear_until("WATCHDOG=1") + &hear_until("WATCHDOG=1");
    assert!(!early.contains("READY"), "{early}");
    rename(&cluster, "hrdb_away", "hrdb_log");
    hear_until("READY=1");
    assert_eq!(cluster.psql("SELECT n FROM t"), "1");
    hear_until("WATCHDOG=1");

    cluster.signal(Signal::SIGTERM);
    hear_until("STOPPING=1");
    assert_eq!(cluster.ended(), Some(0));
}

#[test]
fn passwords_come_from_credentials_and_the_log_can_be_json() {
    let url = database(Postgres);
    let secret = url::Url::parse(&url).unwrap().password().unwrap().to_owned();
    let mut cluster = Cluster::configure(&[url], "");
    let credentials = tempfile::tempdir().unwrap();
    std::fs::write(credentials.path().join("app"), format!("{PASSWORD}\n")).unwrap();
    std::fs::write(cluster.directory.path().join("r0.password"), format!("{secret}\r\n")).unwrap();
    cluster.edit(&format!(":{secret}@"), "@");
    cluster.edit("[[replica]]", "[[replica]]\npassword_file = 'r0.password'");
    let own = format!("password = \"{PASSWORD}\"");
    cluster.serve_with(&[("HRDB_LOG_FORMAT", "json")]);
    assert_eq!(cluster.psql("SELECT 1"), "1");
    let lines = Vec::from_iter(
        cluster.log().lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()),
    );
    assert!(
        lines.iter().any(|line| line["message"] == "in service" && line["replica"] == "r0"),
        "{lines:?}"
    );
    cluster.kill();

    cluster.edit(&own, "password_credential = 'app'");
    let (exit, advice) = cluster.hrdb(&["check"]);
    assert!(
        exit == 2 && advice.contains("line 11") && advice.contains("LoadCredential=app"),
        "{advice}"
    );
    let mut check = Command::new(HRDB);
    output_of(
        check
            .args(["check", "--config"])
            .arg(cluster.config_path())
            .env("CREDENTIALS_DIRECTORY", credentials.path()),
    );
}

#[tokio::test]
async fn a_hangup_reloads_users_limits_and_certificates() {
    for dialect in [Dialect::Postgres, Dialect::Mysql] {
        let cluster = Cluster::start_in(dialect, &[Sqlite], "[limits]\nnesting = 100\n");
        let reload = |outcome: &str| {
            let count = || cluster.log().matches(outcome).count();
            let before = count();
            cluster.signal(Signal::SIGHUP);
            eventually(outcome, || (count() > before).then_some(()));
        };
        let run = |url: &str, sql: &str| match dialect {
            Dialect::Postgres => psql(url, &["-tq"], sql),
            Dialect::Mysql => mariadb(url, &["-N"], sql),
        };
        let (mut early, renewed) =
            (cluster.session().await, cluster.url.replace(PASSWORD, "renewed"));
        const NESTED: &str = "SELECT (((((((((1)))))))))";

        cluster.edit(PASSWORD, "renewed");
        cluster.edit("nesting = 100", "nesting = 7");
        reload("the old settings stay in force");
        assert!(cluster.log().contains("line 6: use a number from 8 to 500"));
        assert_eq!(run(&cluster.url, NESTED), "1");

        cluster.edit("nesting = 7", "nesting = 8");
        reload("reloaded");
        assert!(!cluster.log().contains("restart"));
        assert_eq!(run(&renewed, "SELECT 1"), "1");
        assert_ne!(run(&cluster.url, "SELECT 1"), "1");
        assert!(run(&renewed, NESTED).starts_with("ERROR"));
        assert!(early.run(NESTED).await.is_err());

        let certificates = Certificates::new();
        let tls =
            "nesting = 8\nlocks = 5\n[tls]\ncertificate = '~/stranger.crt'\nkey = '~/stranger.key'";
        cluster.edit("nesting = 8", &certificates.fill(tls));
        let trusting_ca = || match dialect {
            Dialect::Postgres => psql(
                &certificates.fill(&format!("{renewed}?sslmode=verify-full&sslrootcert=~/ca.crt")),
                &["-tq"],
                "SELECT 1",
            ),
            Dialect::Mysql => mariadb(
                &renewed,
                &["-N", "--ssl-verify-server-cert", &certificates.fill("--ssl-ca=~/ca.crt")],
                "SELECT 1",
            ),
        };
        reload("reloaded");
        assert!(cluster.log().contains("wait for a restart keys=\"limits.locks\""));
        assert_ne!(trusting_ca(), "1");
        for kind in ["crt", "key"] {
            let [from, to] =
                ["server", "stranger"].map(|name| certificates.path(&format!("{name}.{kind}")));
            std::fs::copy(from, to).unwrap();
        }
        reload("reloaded");
        assert_eq!(trusting_ca(), "1");
        assert_eq!(early.run("SELECT 2").await.unwrap(), ["2"]);
    }
}
