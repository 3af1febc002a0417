//! The protocol itself: logins, prepared statements, portals, and packets that are broken.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, SystemTime};

use postgres_protocol::authentication::sasl::{ChannelBinding, ScramSha256};
use tokio_postgres::NoTls;
use tokio_postgres::types::Type;

use crate::fixture::*;

fn packet(tag: &[u8], body: &[u8]) -> Vec<u8> {
    [tag, &(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

/// A connection that has logged in, for messages that no stock client would send.
pub struct Raw(TcpStream);

impl Raw {
    pub fn open(url: &str) -> Self {
        let config: tokio_postgres::Config = url.parse().unwrap();
        let mut raw = Self(TcpStream::connect(("127.0.0.1", config.get_ports()[0])).unwrap());
        let (user, database) = (config.get_user().unwrap(), config.get_dbname().unwrap());
        raw.send(b"", format!("\0\x03\0\0user\0{user}\0database\0{database}\0\0").as_bytes());
        raw.next();
        let mut scram =
            ScramSha256::new(config.get_password().unwrap(), ChannelBinding::unsupported());
        raw.send(
            b"p",
            &[
                b"SCRAM-SHA-256\0",
                &(scram.message().len() as u32).to_be_bytes()[..],
                scram.message(),
            ]
            .concat(),
        );
        scram.update(&raw.next().unwrap().1[4..]).unwrap();
        raw.send(b"p", scram.message());
        raw.replies();
        raw
    }

    pub fn send(&mut self, tag: &[u8], body: &[u8]) {
        self.0.write_all(&packet(tag, body)).unwrap();
    }

    pub fn next(&mut self) -> Option<(u8, Vec<u8>)> {
        let mut header = [0; 5];
        self.0.read_exact(&mut header).ok()?;
        let mut body = vec![0; u32::from_be_bytes(header[1..].try_into().unwrap()) as usize - 4];
        self.0.read_exact(&mut body).ok().map(|()| (header[0], body))
    }

    /// Each message's tag, with what matters of its body, until the server is ready or gone.
    fn replies(&mut self) -> String {
        let mut seen = Vec::new();
        while let Some((tag, body)) = self.next() {
            let text = String::from_utf8_lossy(&body);
            let detail = match tag {
                b'E' | b'N' => text.split('\0').find(|field| field.starts_with('C')).unwrap(),
                b'C' | b'Z' | b'D' | b't' | b'S' => &text,
                _ => "",
            };
            seen.push(format!("{}:{}", tag as char, detail.escape_debug()));
            if tag == b'Z' {
                break;
            }
        }
        seen.join(" ")
    }
}

#[test]
fn message_sequences_get_the_replies_that_postgres_gives() {
    const SYNC: &str = "S";
    const BIND: &str = "B\0\0\0\0\0\0\0\0";
    const EXECUTE: &str = "E\0\0\0\0\0";
    let exchanges: &[&[&str]] = &[
        &["QCREATE TABLE t (n int PRIMARY KEY); INSERT INTO t VALUES (1), (2), (3)\0"],
        &["Q ; -- nothing\0"],
        &["P\0\0\0\0", BIND, "DP\0", EXECUTE, SYNC],
        &["Ps\0SELECT n FROM t WHERE n >= $1 ORDER BY n\0\0\0", "DSs\0", "H", SYNC],
        &["Ps\0SELECT 1\0\0\0", SYNC],
        &[
            "Bp\0s\0\0\0\0\x01\0\0\0\x011\0\x01\0\x01",
            "Ep\0\0\0\0\x02",
            "Ep\0\0\0\0\x01",
            "Ep\0\0\0\0\x01",
            "Ep\0\0\0\0\0",
            SYNC,
        ],
        &["Ep\0\0\0\0\0", SYNC],
        &["B\0s\0\0\0\0\0\0\0", EXECUTE, SYNC],
        &[
            "P\0INSERT INTO t VALUES (4)\0\0\0",
            BIND,
            EXECUTE,
            BIND,
            EXECUTE,
            "P\0SELECT 1\0\0\0",
            SYNC,
        ],
        &["QSELECT count(*) FROM t\0"],
        &["P\0SELECT 1; SELECT 2\0\0\0", SYNC],
        &["P\0SELECT nothing FROM t\0\0\0", BIND, EXECUTE, SYNC],
        &[
            "P\0BEGIN\0\0\0",
            BIND,
            EXECUTE,
            "Bq\0s\0\0\0\0\x01\0\0\0\x012\0\0",
            "Eq\0\0\0\0\x01",
            SYNC,
        ],
        &["QSET application_name = 'inside'; BEGIN\0"],
        &["Eq\0\0\0\0\0", "CPq\0", "CSnone\0", SYNC],
        &["B\0s\0\0", SYNC],
        &["QSELECT 1\0"],
        &["QCOMMIT\0"],
        &["P\0COPY t FROM STDIN\0\0\0", BIND, EXECUTE, SYNC, "d7\n8", "d\n", "c", SYNC],
        &["QCOPY t FROM STDIN\0", "d9\n", "fchanged my mind\0"],
        &["dstray", "c", "QSHOW TimeZone; SELECT max(n) FROM t; DEALLOCATE s; DEALLOCATE s\0"],
    ];
    let cluster = Cluster::start(&EACH_PRIMARY[2]);
    let mut connections = [Raw::open(&database(Postgres)), Raw::open(&cluster.url)];
    for raw in &mut connections {
        raw.send(b"Q", b"SET TIME ZONE 'Asia/Tokyo'\0");
        raw.replies();
    }
    for messages in exchanges {
        let [plain, shepherd] = connections.each_mut().map(|raw| {
            messages
                .iter()
                .map(|message| message.as_bytes())
                .for_each(|message| raw.send(&message[..1], &message[1..]));
            raw.replies()
        });
        assert_eq!(shepherd, plain, "{messages:?}");
    }
}

#[test]
fn a_broken_packet_ends_its_own_connection_with_a_reason() {
    let cluster = Cluster::start(&[Sqlite; 3]);
    cluster.psql("CREATE TABLE t (n int)");
    for (bytes, expected) in [
        (&b"?\0\0\0\x04"[..], "E:C08P01"),
        (b"Q\0\0\0\x03", "E:C08P01"),
        (b"Q\x7f\xff\xff\xff", "E:C54000"),
    ] {
        let mut raw = Raw::open(&cluster.url);
        raw.send(b"Q", b"BEGIN; INSERT INTO t VALUES (1)\0");
        raw.replies();
        raw.0.write_all(bytes).unwrap();
        assert_eq!(raw.replies(), expected);
    }
    for (greeting, expected) in [
        (&b"GET / HTTP/1.1\r\n\r\n"[..], "E:C08P01"),
        (b"\0\0\0\x08\0\x02\0\0", "E:C0A000"),
        (b"\0\0\0\x09\0\x03\0\0\0", "E:C28000"),
    ] {
        let mut raw = Raw(TcpStream::connect(cluster.status().listen).unwrap());
        raw.0.write_all(greeting).unwrap();
        assert_eq!(raw.replies(), expected);
    }
    let mut raw = Raw::open(&cluster.url);
    raw.send(b"Q", b"INSERT INTO t VALUES ('\xff')\0");
    assert_eq!(raw.replies(), "E:C22021 Z:I");
    assert_eq!(cluster.psql("SELECT count(*) FROM t"), "0");
}

#[tokio::test]
async fn a_login_needs_the_password_the_database_and_a_free_seat() {
    let cluster = Cluster::start_with(
        &[Sqlite],
        "[limits]\nconnections = 1\n[[user]]\nname = 'viewer'\npassword = 'look'\nread_only = true",
    );
    let refusal = async |url: String| code(tokio_postgres::connect(&url, NoTls).await.map(drop));
    assert_eq!(refusal(cluster.url.replace(PASSWORD, "wrong")).await, "28P01");
    assert_eq!(refusal(cluster.url.replace("//app", "//nobody")).await, "28P01");
    assert_eq!(refusal(format!("{}x", cluster.url)).await, "3D000");
    let viewer = connect(&cluster.url.replace(&format!("app:{PASSWORD}"), "viewer:look")).await;
    assert_eq!(
        code(viewer.batch_execute("BEGIN READ WRITE; CREATE TABLE t (n int)").await),
        "25006"
    );
    assert_eq!(refusal(cluster.url.clone()).await, "53300");
    assert!(!cluster.log().contains(PASSWORD));
}

#[tokio::test]
async fn parameters_keep_their_values_on_every_engine() {
    const TEXT: &str = "x\\'; DROP TABLE t; -- ? $1 \"é😀\" \n";
    let cluster = Cluster::start(&EACH_PRIMARY[1]);
    let client = cluster.connect().await;
    client.batch_execute("CREATE TABLE t (a smallint, b bigint, s text, f boolean, at timestamptz, p numeric(6,2))").await.unwrap();
    let insert =
        client.prepare("INSERT INTO t VALUES ($1, $2, $3, $4, $5, $6::int / 8.0)").await.unwrap();
    assert_eq!(
        insert.params(),
        [Type::INT2, Type::INT8, Type::TEXT, Type::BOOL, Type::TIMESTAMPTZ, Type::INT4]
    );
    let at = SystemTime::UNIX_EPOCH + Duration::from_micros(1_700_000_000_000_001);
    client.execute(&insert, &[&i16::MIN, &i64::MIN, &TEXT, &true, &at, &1_i32]).await.unwrap();
    client
        .execute(
            &insert,
            &[
                &None::<i16>,
                &None::<i64>,
                &None::<&str>,
                &None::<bool>,
                &None::<SystemTime>,
                &None::<i32>,
            ],
        )
        .await
        .unwrap();
    assert_eq!(
        cluster.on_every_replica("SELECT s, b, p FROM t WHERE f").await,
        [[TEXT, &i64::MIN.to_string(), "0.13"]]
    );

    let select = client
        .prepare("SELECT * FROM t WHERE s = $1 AND at >= $2 ORDER BY a LIMIT $3")
        .await
        .unwrap();
    let row = client.query_one(&select, &[&TEXT, &at, &5_i64]).await.unwrap();
    assert_eq!(
        (row.get(0), row.get(1), row.get(2), row.get(3), row.get(4)),
        (i16::MIN, i64::MIN, TEXT, true, at)
    );
    client.batch_execute("ALTER TABLE t DROP COLUMN b").await.unwrap();
    assert_eq!(code(client.query(&select, &[&TEXT, &at, &5_i64]).await), "0A000");
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn a_batch_of_reads_is_not_failed_by_a_writer() {
    let cluster = Cluster::start(&[Sqlite; 3]);
    cluster.psql("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 1)");
    let (mut raw, writer) = (Raw::open(&cluster.url), cluster.connect().await);
    let read = |raw: &mut Raw, end: &[u8]| {
        raw.send(b"P", b"\0SELECT n FROM t WHERE id = 1\0\0\0");
        raw.send(b"B", &[0; 8]);
        raw.send(b"E", &[0; 5]);
        raw.send(end, b"");
    };
    read(&mut raw, b"H");
    while raw.next().unwrap().0 != b'C' {}
    let mut writing = std::pin::pin!(writer.batch_execute("UPDATE t SET n = 2"));
    assert!(tokio::time::timeout(Duration::from_millis(200), &mut writing).await.is_err());
    read(&mut raw, b"S");
    assert!(raw.replies().ends_with("1 C:SELECT 1\\0 Z:I"));
    writing.await.unwrap();
}
