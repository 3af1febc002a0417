//! The command line, the configuration and the admin port.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use hrdb::admin::ReplicaState;
use hrdb::config::Config;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::fixture::*;

/// An address on which we listen and never answer.
fn silent_postgres() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("postgres://u:hunter2@{}/app", listener.local_addr().unwrap());
    (listener, url)
}

#[test]
fn a_mistake_in_the_configuration_is_named_with_its_line() {
    let cluster = Cluster::configure(&[Sqlite; 3].map(database), "");
    let good = std::fs::read_to_string(cluster.config_path()).unwrap().replace(NO_AUTO_REPAIR, "");
    for (from, to, expected) in [
        ("\n\n", "\n[repair]\nscrub_interval_seconds = 0\n", "line 6: use a number from 1"),
        (
            "database",
            "databse",
            "line 3: unknown key `databse`, expected one of `dialect`, `listen`, `database`",
        ),
        ("database = \"app\"", "", "database is missing"),
        ("\"postgres\"", "\"oracle\"", "use \"postgres\" or \"mysql\""),
        ("\n\n", "\nlocks = \"native\"\n", "line 5: "),
        ("\n\n", "\nmode = \"seek\"\n", "line 5: mode = \"seek\" is not valid"),
        ("\n\n", "\n[findings]\nkeep = 0\n", "line 6: use a number from 1 to 10000"),
        ("\n\n", "\nanswers = \"sure\"\n", "use \"tentative\" or \"verified\""),
        ("\n\n", "\n[tls]\ncertificate = 'a'\n", "line 5: [tls] needs both certificate"),
        ("\n\n", "\n[limits]\nreplica_connections = 1\n", "line 6: use a number from 2 to 1000"),
        ("127.0.0.1:0", "6543", "line 2: listen needs an address and a port"),
        ("\"127.0.0.1:0\"", "6543", "line 2: expected a string: put it in straight quotes"),
        ("\"127.0.0.1:0\"", "127.0.0.1:0", "line 2: expected a string: put it in straight quotes"),
        ("\"app\"", "finance", "line 3: expected a string: put it in straight quotes"),
        ("\"app\"", "“app”", "line 3: expected a string: put it in straight quotes"),
        ("\n\n", "\n[repair]\nauto = 'no'\n", "line 6: write true or false"),
        ("\n\n", "\n[timeouts]\nlock_seconds = '5s'\n", "line 6: write a whole number"),
        ("\n\n", "\n[timeouts]\nlock_seconds = 5s\n", "a whole number with no unit"),
        ("\n\n", "\n[repair]\nauto = no\n", "or true or false"),
        ("\n\n", "\n[[limits]]\nlocks = 50\n", "line 5: expected key = value, or a heading"),
        ("\"correct-horse\"", "20242024", "line 11: expected a string"),
        ("\"correct-horse\"", "\"correct-horse", "line 11"),
        ("\"r1\"", "\"r0\"", "line 18: give each replica a name of its own"),
        (
            "sqlite://",
            "oracle://u:correct-horse@",
            "line 15: the url of replica \"r0\" cannot work",
        ),
        (
            "[[replica]]",
            "[[replica]]\nname = 'x'\nurl = 'sqlite://x'\n[[replica]]",
            "4 replicas, but voting needs an odd number",
        ),
    ] {
        std::fs::write(cluster.config_path(), good.replacen(from, to, 1)).unwrap();
        for command in ["serve", "check"] {
            let (exit, message) = cluster.hrdb(&[command]);
            assert!(exit == 2 && message.contains(expected), "{to}: {message}");
            assert!(!message.contains(PASSWORD) && !message.contains("20242024"), "{message}");
        }
    }
}

#[test]
fn the_example_configuration_loads_as_editors_save_it() {
    let directory = tempfile::tempdir().unwrap();
    let (path, text) = (
        directory.path().join("hrdb.toml"),
        format!("\u{feff}{}", include_str!("../deploy/hrdb.toml").replace('\n', "\r\n")),
    );
    for bytes in
        [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()]
    {
        std::fs::write(&path, bytes).unwrap();
        assert_eq!(Config::load(&path).unwrap().replicas.len(), 3);
    }
}

#[tokio::test]
async fn check_names_what_is_wrong_with_each_replica() {
    let (_listener, silent) = silent_postgres();
    let urls = [
        database(Postgres),
        database(Mariadb).replacen('@', "x@", 1),
        silent,
        database(Mariadb),
        database(Sqlite),
    ];
    let cluster = Cluster::configure(&urls, "[timeouts]\nreplica_seconds = 2");
    cluster.directly(0, "CREATE TABLE theirs (n int)").await;
    let (exit, json) = cluster.hrdb(&["check", "--json"]);
    let report: serde_json::Value = serde_json::from_str(&json).unwrap();
    let problems =
        Vec::from_iter((0..5).map(|index| report["replicas"][index]["problems"].to_string()));
    for (problems, expected) in
        problems.iter().zip(["already has tables", "Access denied", "did not answer", "[]", "[]"])
    {
        assert!(problems.contains(expected), "{json}");
    }
    assert!(exit == 1 && !json.contains("hunter2"));
    let (exit, message) = cluster.hrdb(&["serve"]);
    assert!(exit == 2 && message.contains("theirs"), "{message}");
    assert_eq!(cluster.directly(3, "SHOW TABLES").await.len(), 0);
    assert_eq!(Cluster::configure(&MIXED.map(database), "").hrdb(&["check"]).0, 0);
}

#[test]
fn the_shepherd_serves_without_one_replica_and_refuses_without_two() {
    const QUICK: &str = "[timeouts]\nreplica_seconds = 2\nquorum_seconds = 1";
    let [(_first, one), (_second, two)] = [silent_postgres(), silent_postgres()];
    let mut cluster = Cluster::configure(&[one.clone(), database(Sqlite), database(Sqlite)], QUICK);
    cluster.serve();
    assert_eq!(cluster.psql("CREATE TABLE t (n int); INSERT INTO t VALUES (1) RETURNING n"), "1");
    let replica = cluster.status().replicas.remove(0);
    assert_eq!((replica.state, replica.lag), (ReplicaState::Down, 2));
    assert!(
        replica.error.unwrap().contains("did not answer") && !cluster.log().contains("hunter2")
    );

    let mut cluster = Cluster::configure(&[one, two, database(Sqlite)], QUICK);
    cluster.serve();
    assert_eq!(cluster.psql("CREATE TABLE t (n int)"), "ERROR 57P03");
}

#[test]
fn a_second_shepherd_and_a_wrong_data_directory_are_refused() {
    let mut cluster = Cluster::start(&MIXED);
    let (data, copy) = (cluster.config().data_dir, cluster.directory.path().join("copy"));
    let refusal = |cluster: &Cluster| {
        Some(cluster.hrdb(&["serve"])).filter(|(exit, _)| *exit == 2).unwrap().1
    };
    assert!(refusal(&cluster).contains("another shepherd is using the log"));
    cluster.kill();
    assert!(Command::new("cp").arg("-r").args([&data, &copy]).status().unwrap().success());
    cluster.serve();
    cluster.kill();

    std::fs::remove_dir_all(&data).unwrap();
    assert!(refusal(&cluster).contains("belongs to another cluster"));
    std::fs::remove_dir_all(&data).unwrap();
    std::fs::rename(copy, data).unwrap();
    assert!(refusal(&cluster).contains("an old copy"));
}

#[test]
fn status_needs_the_token_and_health_does_not() {
    let mut cluster = Cluster::start(&[Sqlite; 3]);
    cluster.psql("CREATE TABLE t (n int)");
    cluster.settled();
    let (exit, json) = cluster.hrdb(&["status", "--json"]);
    let status: serde_json::Value = serde_json::from_str(&json).unwrap();
    assert_eq!(
        (exit, &status["view"], &status["primary"], &status["barrier"]),
        (0, &0.into(), &"r0".into(), &1.into())
    );
    assert_eq!(
        ["name", "state", "lag", "disagreements"].map(|key| status["replicas"][2][key].to_string()),
        ["\"r2\"", "\"healthy\"", "0", "0"]
    );

    let data = cluster.config().data_dir;
    assert_eq!(data.join("admin.token").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let address = std::fs::read_to_string(data.join("admin.address")).unwrap();
    let get = |route: &str| {
        let request = ureq::get(format!("http://{}/{route}", address.trim()))
            .config()
            .proxy(None)
            .http_status_as_error(false)
            .build();
        request.header("Authorization", "Bearer guess").call().unwrap().status().as_u16()
    };
    assert_eq!((get("healthz"), get("status")), (200, 401));
    cluster.kill();
    std::fs::remove_file(data.join("admin.address")).unwrap();
    let (exit, message) = cluster.hrdb(&["status"]);
    assert!(exit == 2 && message.contains("running"), "{message}");
}

#[test]
fn with_no_configuration_it_serves_three_sqlite_and_keeps_their_data() {
    let directory = tempfile::tempdir().unwrap();
    let hrdb = |arguments: &str| {
        let mut command = Command::new(HRDB);
        command
            .args(arguments.split(' '))
            .current_dir(&directory)
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        command
    };
    for (sql, expected) in [
        (
            "CREATE TABLE t (n int); INSERT INTO t VALUES (7); SELECT version() > '', current_schema()",
            "t|public",
        ),
        ("SELECT n FROM t", "7"),
    ] {
        let mut shepherd =
            hrdb("serve --listen 127.0.0.1:0 --admin-listen 127.0.0.1:0").spawn().unwrap();
        let mut lines = BufReader::new(shepherd.stdout.take().unwrap()).lines();
        let url = lines
            .find_map(|line| Some(line.unwrap().trim().strip_prefix("psql ")?.to_owned()))
            .unwrap();
        let (output, status) = (psql(&url, &["-tq"], sql), hrdb("status").output().unwrap());
        kill(Pid::from_raw(shepherd.id() as i32), Signal::SIGTERM).unwrap();
        assert!(shepherd.wait().unwrap().success());
        assert_eq!((output.as_str(), printed(&status).matches("SQLite").count()), (expected, 3));
    }
}

#[test]
fn the_demo_outvotes_a_damaged_replica_and_leaves_nothing_behind() {
    let scratch = tempfile::tempdir().unwrap();
    std::fs::set_permissions(&scratch, PermissionsExt::from_mode(0o755)).unwrap();
    let output =
        Command::new(HRDB).args(["demo", "--exit"]).env("TMPDIR", scratch.path()).output().unwrap();
    let text = printed(&output);
    assert!(
        output.status.success()
            && text.contains("outvoted")
            && text.contains("suspect")
            && !text.contains("stands in"),
        "{text}"
    );
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
}

#[test]
fn it_serves_on_as_many_threads_as_it_is_told() {
    let mut cluster = Cluster::configure(&[Sqlite; 3].map(database), "");
    let [few, many] = ["1", "200"].map(|threads| {
        cluster.serve_with(&[("HRDB_THREADS", threads)]);
        assert_eq!(cluster.psql("SELECT 1 + 1"), "2");
        let running = std::fs::read_dir(format!("/proc/{}/task", cluster.pid())).unwrap().count();
        cluster.kill();
        running
    });
    assert!(few < 200 && many > 200, "{few}, {many}");
    let (status, printed) = cluster.hrdb(&["serve", "--threads", "0"]);
    assert!(status == 2 && printed.contains("1..=256"), "{printed}");
}
