//! TLS, to clients and to replicas.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Stdio;
use std::sync::Arc;

use hrdb::private::{Durability, Server};
use hrdb_drivers::{Address, Settings, pem};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::certificates::{Certificates, P256};
use crate::fixture::*;

const TABLE: &str = "[tls]\ncertificate = '~/server.crt'\nkey = '~/server.key'\n";
const VERIFIED: &str = "sslmode=verify-full&sslrootcert=~/ca.crt";
const TLS_REQUEST: &[u8] = b"\0\0\0\x08\x04\xd2\x16\x2f";

fn start(dialect: Dialect, files: &Certificates, extra: &str) -> Cluster {
    Cluster::start_in(dialect, &[dialect.engine()], &files.fill(&format!("{TABLE}{extra}")))
}

fn psql_with(cluster: &Cluster, files: &Certificates, options: &str, script: &str) -> String {
    psql(&files.fill(&format!("{}?{options}", cluster.url)), &["-tq"], script)
}

fn mariadb_with(cluster: &Cluster, files: &Certificates, flags: &str, script: &str) -> String {
    let flags = files.fill(flags);
    mariadb(&cluster.url, &Vec::from_iter(flags.split(' ').chain(["-N"])), script)
}

#[track_caller]
fn assert_says(text: &str, expected: &str) {
    assert!(text.contains(expected), "no \"{expected}\" in: {text}");
}

/// Larger than any buffer on the way.
fn long_text() -> String {
    "0123456789".repeat(300_000)
}

#[test]
fn psql_verifies_the_shepherd_and_binds_its_login() {
    let files = Certificates::new();
    let cluster = start(Dialect::Postgres, &files, "");
    let run = |options: &str, script: &str| psql_with(&cluster, &files, options, script);
    for options in
        ["channel_binding=require", "channel_binding=disable", "ssl_max_protocol_version=TLSv1.2"]
    {
        assert_eq!(run(&format!("{VERIFIED}&{options}"), "SELECT 1"), "1");
    }
    let echoed = run(VERIFIED, &format!("SELECT '{}' AS s", long_text()));
    assert!(echoed == long_text(), "{echoed:.300}");
    assert_says(&run("sslmode=disable", "SELECT 1"), "requires TLS");
    assert_says(&run("sslmode=verify-full&sslrootcert=~/other.crt", "SELECT 1"), "verify failed");
    let wrong = files.fill(&format!("{}?{VERIFIED}", cluster.url.replace(PASSWORD, "guess")));
    assert_says(&psql(&wrong, &[], "SELECT 1"), "password authentication failed");
}

#[test]
fn a_login_is_bound_by_the_hash_of_the_certificates_signature() {
    let files = Certificates::new();
    files.issue("rsa", "ca", "IP:127.0.0.1", "-newkey rsa:2048");
    for (authority, hash) in [("ca", "sha384"), ("rsa", "sha256"), ("rsa", "sha512")] {
        files.issue("server", authority, "IP:127.0.0.1", &format!("{P256} -{hash}"));
        let cluster = start(Dialect::Postgres, &files, "");
        assert_eq!(psql_with(&cluster, &files, "channel_binding=require", "SELECT 1"), "1");
    }
}

#[test]
fn mariadb_verifies_the_shepherd() {
    let files = Certificates::new();
    let cluster = start(Dialect::Mysql, &files, "");
    let run = |flags: &str, script: &str| mariadb_with(&cluster, &files, flags, script);
    let verified = "--ssl-verify-server-cert --ssl-ca=~/ca.crt";
    for flag in
        ["--tls-version=TLSv1.2", "--tls-version=TLSv1.3", "--default-auth=caching_sha2_password"]
    {
        assert_eq!(run(&format!("{verified} {flag}"), "SELECT 1"), "1");
    }
    let echoed = run(verified, &format!("SELECT '{}' AS s", long_text()));
    assert!(echoed == long_text(), "{echoed:.300}");
    assert_eq!(run("--skip-ssl", "SELECT 1"), "ERROR 3159");
    assert_eq!(run("--ssl-verify-server-cert --ssl-ca=~/other.crt", "SELECT 1"), "ERROR 2026");
}

#[test]
fn tls_may_be_optional_or_need_a_clients_certificate() {
    let files = Certificates::new();
    let admits = |cluster: &Cluster, identity: Option<&str>| {
        let printed = match (cluster.config().dialect, identity) {
            (Dialect::Postgres, None) => psql_with(cluster, &files, "sslmode=disable", "SELECT 1"),
            (Dialect::Mysql, None) => mariadb_with(cluster, &files, "--skip-ssl", "SELECT 1"),
            (Dialect::Postgres, Some(name)) => {
                let options = format!("{VERIFIED}&sslcert=~/{name}.crt&sslkey=~/{name}.key");
                psql_with(cluster, &files, &options, "SELECT 1")
            }
            (Dialect::Mysql, Some("")) => {
                mariadb_with(cluster, &files, "--ssl-ca=~/ca.crt", "SELECT 1")
            }
            (Dialect::Mysql, Some(name)) => {
                let flags = format!("--ssl-cert=~/{name}.crt --ssl-key=~/{name}.key");
                mariadb_with(cluster, &files, &flags, "SELECT 1")
            }
        };
        printed == "1"
    };
    // Plain text, TLS with no certificate, with one from another authority, and with a good one.
    let clients = [None, Some(""), Some("stranger"), Some("client")];
    for dialect in [Dialect::Postgres, Dialect::Mysql] {
        let cluster = start(dialect, &files, "required = false");
        assert_eq!(clients.map(|client| admits(&cluster, client)), [true; 4]);
        let cluster = start(dialect, &files, "client_ca = '~/ca.crt'");
        assert_eq!(clients.map(|client| admits(&cluster, client)), [false, false, false, true]);
        assert_says(&cluster.log(), "the TLS handshake failed");
    }
}

/// A PostgreSQL connection that has changed to TLS, and sent nothing since.
fn encrypted(cluster: &Cluster, files: &Certificates) -> impl Read + Write + use<> {
    let mut stream = TcpStream::connect(cluster.status().listen).unwrap();
    let mut answer = [0];
    stream.write_all(TLS_REQUEST).and_then(|()| stream.read_exact(&mut answer)).unwrap();
    assert_eq!(&answer, b"S");
    let roots = pem::roots(&files.path("ca.crt")).unwrap();
    let config = rustls::ClientConfig::builder_with_provider(pem::provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let client = rustls::ClientConnection::new(Arc::new(config), "127.0.0.1".try_into().unwrap());
    rustls::StreamOwned::new(client.unwrap(), stream)
}

/// All that comes back, until the shepherd hangs up.
fn exchange(mut stream: impl Read + Write, bytes: &[u8]) -> Vec<u8> {
    let mut replies = Vec::new();
    stream.write_all(bytes).and_then(|()| stream.read_to_end(&mut replies)).unwrap();
    replies
}

#[test]
fn psql_cancels_a_statement_where_tls_is_required() {
    let files = Certificates::new();
    let cluster = start(Dialect::Postgres, &files, "");
    let url = files.fill(&format!("{}?{VERIFIED}", cluster.url));
    let spawn = |arguments: &[&str]| {
        let mut psql = client_program("psql");
        psql.args([&url, "-XAtq"]).args(arguments);
        psql.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    };
    let hears_one = |psql: &mut std::process::Child| {
        let mut line = [0; 2];
        psql.stdout.as_mut().unwrap().read_exact(&mut line).unwrap();
        assert_eq!(&line, b"1\n");
    };
    psql(&url, &[], "CREATE TABLE t (n int); INSERT INTO t VALUES (1)");
    let mut holder = spawn(&["-c", "BEGIN; UPDATE t SET n = 1 RETURNING n", "-f", "-"]);
    hears_one(&mut holder);

    let mut waiter = spawn(&["-c", "SELECT 1", "-c", "DELETE FROM t"]);
    hears_one(&mut waiter);
    eventually("psql's statement is cancelled", || {
        kill(Pid::from_raw(waiter.id() as i32), Signal::SIGINT).unwrap();
        waiter.try_wait().unwrap()
    });
    assert_says(&printed(&waiter.wait_with_output().unwrap()), "canceling statement");
    holder.wait_with_output().unwrap();
}

/// As newer clients do. The request is a stock driver's, which has no TLS of its own here.
#[tokio::test]
async fn a_request_to_cancel_may_come_over_tls() {
    let files = Certificates::new();
    let cluster = start(Dialect::Postgres, &files, "required = false");
    let (holder, waiter) = (cluster.connect().await, cluster.connect().await);
    holder.batch_execute("CREATE TABLE t (n int)").await.unwrap();
    holder.batch_execute("BEGIN; INSERT INTO t VALUES (1)").await.unwrap();
    let mut request = Vec::new();
    let recorder = tokio::io::join(tokio::io::empty(), &mut request);
    waiter.cancel_token().cancel_query_raw(recorder, tokio_postgres::NoTls).await.unwrap();
    let cancelling = async {
        loop {
            assert_eq!(exchange(encrypted(&cluster, &files), &request), b"");
            tokio::task::yield_now().await;
        }
    };
    tokio::select! {
        deleted = waiter.batch_execute("DELETE FROM t") => assert_eq!(code(deleted), "57014"),
        () = cancelling => {}
    }
}

#[test]
fn what_is_sent_before_the_handshake_is_never_taken_for_encrypted() {
    let files = Certificates::new();
    let connect = |cluster: &Cluster| TcpStream::connect(cluster.status().listen).unwrap();
    let cluster = start(Dialect::Postgres, &files, "");
    let startup = b"\0\0\0\x12\0\x03\0\0user\0app\0\0";
    let replies = exchange(connect(&cluster), &[TLS_REQUEST, startup].concat());
    assert_eq!(replies[0], b'E');
    assert_says(&String::from_utf8_lossy(&replies), "unencrypted data");
    let replies = exchange(encrypted(&cluster, &files), &TLS_REQUEST.repeat(2));
    assert_says(&String::from_utf8_lossy(&replies), "too many requests for encryption");

    // MySQL's clients do not wait for an answer, so what follows their request is a handshake or nothing.
    let cluster = start(Dialect::Mysql, &files, "");
    let request = [&b"\x20\0\0\x01\0\x8a\0\0\0\0\0\x01\x2d"[..], &[0; 23]].concat();
    let login = [b"\x25\0\0\x02", &request[4..], b"app\0\0"].concat();
    let replies = exchange(connect(&cluster), &[request, login].concat());
    const ALERT: u8 = 21;
    assert_eq!(replies[4 + usize::from(replies[0])], ALERT);
    eventually("the failure is logged", || cluster.log().find("the TLS handshake failed"));
}

#[test]
fn a_mistake_in_the_files_is_named_with_its_line_and_its_fix() {
    let files = Certificates::new();
    let key = std::fs::read_to_string(files.path("server.key")).unwrap();
    let refusal = |urls: &[String], table: &str| {
        let (exit, message) = Cluster::configure(urls, &files.fill(table)).hrdb(&["check"]);
        assert!(exit == 2 && !message.contains("hunter2"), "{message}");
        assert!(!message.contains(key.lines().nth(1).unwrap()), "{message}");
        message
    };
    let pasted = format!("'''{key}'''");
    for (from, to, line, expected) in [
        ("server.crt", "absent.crt", 6, "cannot read"),
        ("server.crt", "server.key", 6, "no whole certificate in PEM form"),
        ("server.key", "server.crt", 7, "no private key in PEM form"),
        ("server.key", "client.key", 7, "does not match the certificate"),
        ("'~/server.key'", &pasted, 7, "put the PEM text in a file"),
        ("key = '~/server.key'", "", 5, "needs both"),
        ("key'\n", "key'\nclient_ca = '~/ca.key'", 8, "no whole certificate"),
        ("key'\n", "key'\nrequired = false\nclient_ca = '~/ca.crt'", 8, "would escape client_ca"),
        ("key'\n", "key'\nrequire = true", 8, "unknown key"),
    ] {
        let message = refusal(&[database(Sqlite)], &TABLE.replace(from, to));
        assert_says(&message, &format!("line {line}: "));
        assert_says(&message, expected);
    }
    for (options, expected) in [
        ("sslmode=prefer", "could fall back to plain text"),
        ("sslmode=hunter2", "sslmode is not valid"),
        ("hunter2", "may have only sslmode"),
        ("sslmode=disable&sslrootcert=~/ca.crt", "disables TLS"),
        ("sslmode=verify-full&ssl-mode=DISABLED", "twice"),
        ("sslrootcert=~/absent.crt", "cannot read"),
        ("sslrootcert=~/ca.crt&sslcert=~/client.crt", "go together"),
    ] {
        let url = files.fill(&format!("postgres://u:hunter2@127.0.0.1:1/app?{options}"));
        let message = refusal(&[url], "");
        assert_says(&message, "line 15: ");
        assert_says(&message, expected);
    }
}

/// What `hrdb check` finds wrong with one replica.
fn problems(url: String) -> String {
    let (exit, json) = Cluster::configure(&[url], "").hrdb(&["check", "--json"]);
    let report: serde_json::Value = serde_json::from_str(&json).unwrap();
    assert_eq!(exit, 1, "{json}");
    report["replicas"][0]["problems"].to_string()
}

/// The server takes nothing but TLS, and needs a client's certificate too.
async fn a_replica_is_verified(engine: Engine, options: &str, sleep: &str) {
    let files = Certificates::new();
    let mut server = Server::start(engine, Durability::Off).unwrap();
    let plain = server.create_database().unwrap();
    let url = files.fill(&format!("{plain}?{options}"));
    assert_says(&problems(url.clone()), "which the server does not offer");
    if engine == Mariadb {
        server.administer("ALTER USER app0@'127.0.0.1' REQUIRE X509").unwrap();
    }
    let [certificate, key, authority] =
        ["server.crt", "server.key", "ca.crt"].map(|file| files.path(file));
    server.require_tls(&certificate, &key, &authority).unwrap();

    assert_says(&problems(plain.clone()), "cannot be reached");
    assert_says(&problems(url.replace("ca.crt", "other.crt")), "name the authority that signed it");
    assert_says(&problems(format!("{plain}?sslmode=require")), "does not verify");
    assert_says(&problems(url.replace("127.0.0.1", "localhost")), "subjectAltNames");

    let mut cluster = Cluster::configure(&[url.clone(), database(Sqlite), database(Sqlite)], "");
    let (exit, report) = cluster.hrdb(&["check"]);
    assert!(exit == 0 && report.matches("over TLS").count() == 1, "{report}");
    cluster.serve();
    let script = format!("CREATE TABLE t (s text); INSERT INTO t VALUES ('{}');", long_text());
    assert_eq!(cluster.psql(&script), "");
    assert!(cluster.on_every_replica("SELECT s FROM t").await == [[long_text()]]);
    cluster.assert_no_disagreement();

    let mut connection = Address::parse(&url).unwrap().connect(&Settings::default()).await.unwrap();
    let canceller = connection.canceller();
    let cancelling = async {
        loop {
            canceller.cancel().await.unwrap();
        }
    };
    tokio::select! {
        slept = connection.query(sleep) => assert!(slept.is_err(), "{slept:?}"),
        () = cancelling => {}
    }
}

#[tokio::test]
async fn a_postgres_replica_is_verified() {
    let options = format!("{VERIFIED}&sslcert=~/client.crt&sslkey=~/client.key");
    a_replica_is_verified(Postgres, &options, "SELECT pg_sleep(100)").await;
}

#[tokio::test]
async fn a_mariadb_replica_is_verified() {
    let options =
        "ssl-mode=VERIFY_IDENTITY&ssl-ca=~/ca.crt&ssl-cert=~/client.crt&ssl-key=~/client.key";
    a_replica_is_verified(Mariadb, options, "SELECT SLEEP(100) FROM t").await;
}
