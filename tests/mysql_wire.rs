//! MySQL's protocol: a stock driver where one can do it, and packets by hand where not.

use std::io::{Read, Write};
use std::net::TcpStream;

use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Row, Value};
use sha2::{Digest, Sha256};

use crate::fixture::*;

struct Raw(TcpStream);

impl Raw {
    /// With the nonce of the server's greeting.
    fn greeted(cluster: &Cluster) -> (Self, Vec<u8>) {
        let mut raw = Self(TcpStream::connect(cluster.status().listen).unwrap());
        let greeting = raw.packet().unwrap();
        let rest = &greeting[greeting.iter().position(|byte| *byte == 0).unwrap() + 5..];
        (raw, [&rest[..8], &rest[27..39]].concat())
    }

    fn log_in(cluster: &Cluster, password: &str) -> Result<Self, u16> {
        Self::log_in_with(cluster, password, 45)
    }

    /// By `caching_sha2_password`.
    fn log_in_with(cluster: &Cluster, password: &str, collation: u8) -> Result<Self, u16> {
        let (mut raw, nonce) = Self::greeted(cluster);
        let once = Sha256::digest(password);
        let mask = Sha256::new().chain_update(Sha256::digest(once)).chain_update(nonce).finalize();
        let proof = Vec::from_iter(once.iter().zip(mask).map(|(a, b)| a ^ b));
        let wishes = 0x000a_8208_u32.to_le_bytes();
        raw.send(
            1,
            &[
                &wishes[..],
                &[0, 0, 0, 1, collation],
                &[0; 23],
                b"app\0\x20",
                &proof,
                b"app\0caching_sha2_password\0",
            ]
            .concat(),
        );
        assert_eq!(raw.reply()?, [1, 3]);
        raw.reply().map(|_| raw)
    }

    fn send(&mut self, sequence: u8, payload: &[u8]) {
        let [a, b, c, _] = (payload.len() as u32).to_le_bytes();
        self.0.write_all(&[&[a, b, c, sequence], payload].concat()).unwrap();
    }

    fn packet(&mut self) -> Option<Vec<u8>> {
        let mut header = [0; 4];
        self.0.read_exact(&mut header).ok()?;
        let mut payload = vec![0; u32::from_le_bytes(header) as usize & 0xff_ffff];
        self.0.read_exact(&mut payload).ok().map(|()| payload)
    }

    /// A packet, or the number of an error.
    fn reply(&mut self) -> Result<Vec<u8>, u16> {
        match self.packet().unwrap()[..] {
            [0xff, low, high, ..] => Err(u16::from_le_bytes([low, high])),
            ref payload => Ok(payload.into()),
        }
    }

    fn ask(&mut self, command: &[u8]) -> Result<Vec<u8>, u16> {
        self.send(0, command);
        self.reply()
    }

    /// The packets before an EOF, and its status.
    fn until_eof(&mut self) -> (Vec<Vec<u8>>, u8) {
        let mut packets = Vec::new();
        loop {
            match self.reply().unwrap()[..] {
                [0xfe, _, _, status, _] => return (packets, status),
                ref payload => packets.push(payload.into()),
            }
        }
    }
}

#[tokio::test]
async fn a_wrong_password_or_database_is_named() {
    let cluster = Cluster::mysql(&[Sqlite]);
    assert_eq!(number(Conn::new(mysql_options(&cluster.url).pass(Some("guess"))).await), 1045);
    assert_eq!(number(Conn::new(mysql_options(&cluster.url).db_name(Some("other"))).await), 1049);
    assert_eq!(Raw::log_in(&cluster, "guess").err(), Some(1045));
    assert!(Raw::log_in(&cluster, PASSWORD).is_ok());
}

#[test]
fn bad_packets_get_an_error_and_the_stream_stays_in_step_or_closes() {
    let cluster = Cluster::mysql(&[Sqlite]);
    let mut raw = Raw::log_in(&cluster, PASSWORD).unwrap();
    raw.ask(b"\x16DELETE FROM nowhere").unwrap_err();
    raw.ask(b"\x16SET @a = ?").unwrap();
    raw.until_eof();
    for (command, number) in [
        (&b"\x63"[..], 1047),
        (b"", 1835),
        (b"\x17\x01", 1835),
        (b"\x17\x01\0\0\0\0\x01\0\0\0\0\x01\x08\0\x01", 1835),
        (b"\x17\x09\0\0\0\0\x01\0\0\0", 1243),
        (b"\x1c\x01\0\0\0\x01\0\0\0", 1421),
        (b"\x03SELECT \xff", 1300),
        (b"\x03SELECT 'open", 1064),
        (b"\x03SELECT 1; SELECT 2", 1064),
        (b"\x03 ", 1065),
        (b"\x02other", 1049),
        (b"\x04nowhere\0", 1146),
    ] {
        assert_eq!(raw.ask(command), Err(number), "{command:?}");
        assert_eq!(raw.ask(b"\x0e").unwrap()[0], 0);
    }
    raw.send(5, b"\x0e");
    assert_eq!((raw.reply(), raw.packet()), (Err(1156), None));
    let (mut stranger, _) = Raw::greeted(&cluster);
    stranger.send(1, b"GET / HTTP/1.1");
    assert_eq!((stranger.reply(), stranger.packet()), (Err(1043), None));
    assert_eq!(cluster.script("SELECT 1"), "1");
}

#[test]
fn the_collation_of_the_handshake_compares_literals() {
    let equalities = |raw: &mut Raw| {
        raw.ask("\x03SELECT 'a' = 'A', 'ß' = 'ss'".as_bytes()).unwrap();
        raw.until_eof();
        raw.until_eof().0.concat()
    };
    let cluster = Cluster::mysql(&[Mariadb; 3]);
    let log_in = |cluster: &Cluster, id: u8| Raw::log_in_with(cluster, PASSWORD, id);
    let (general, binary, unicode) = (b"\x011\x010", b"\x010\x010", b"\x011\x011");
    for (id, expected) in
        [(33, general), (45, general), (255, general), (46, binary), (224, unicode)]
    {
        let raw = &mut log_in(&cluster, id).unwrap();
        assert_eq!(equalities(raw), expected, "{id}");
        raw.ask(b"\x03SET NAMES utf8mb4").unwrap();
        assert_eq!(equalities(raw), general, "{id}");
        raw.ask(b"\x1f").unwrap();
        assert_eq!(equalities(raw), expected, "{id}");
    }
    const ICELANDIC: u8 = 225;
    assert_eq!(log_in(&cluster, ICELANDIC).err(), Some(1235));
    let mixed = Cluster::mysql(&MIXED);
    assert_eq!(equalities(&mut log_in(&mixed, 224).unwrap()), general);
}

#[test]
fn long_data_reset_and_cursors() {
    const EXECUTE: &[u8] = b"\x17\x01\0\0\0\x01\x01\0\0\0\0\x01\xfd\0";
    let (cursor_exists, last_row_sent) = (0x40, 0x80);
    let cluster = Cluster::mysql(&MIXED);
    cluster.script("CREATE TABLE t (n int, s text); INSERT INTO t VALUES (1, 'ab'), (2, 'ab'), (3, 'ab'), (4, 'b')");
    let mut raw = Raw::log_in(&cluster, PASSWORD).unwrap();
    raw.ask(b"\x16SELECT n FROM t WHERE s = ? ORDER BY n").unwrap();
    assert_eq!([raw.until_eof().0.len(), raw.until_eof().0.len()], [1, 1]);
    raw.send(0, b"\x18\x01\0\0\0\0\0junk");
    raw.ask(b"\x1a\x01\0\0\0").unwrap();
    raw.send(0, b"\x18\x01\0\0\0\0\0a");
    raw.send(0, b"\x18\x01\0\0\0\0\0b");
    assert_eq!(raw.ask(EXECUTE), Ok(vec![1]));
    assert_ne!(raw.until_eof().1 & cursor_exists, 0);
    for (expected, flag) in [(&[1, 2][..], cursor_exists), (&[3], last_row_sent)] {
        raw.send(0, b"\x1c\x01\0\0\0\x02\0\0\0");
        let (rows, status) = raw.until_eof();
        assert_eq!(
            (&Vec::from_iter(rows.iter().map(|row| row[2]))[..], status & 0xc0),
            (expected, flag)
        );
    }
    raw.send(0, b"\x19\x01\0\0\0");
    assert_eq!(raw.ask(EXECUTE), Err(1243));
}

#[tokio::test]
async fn prepared_values_come_back_as_from_a_plain_server() {
    const TABLE: &str = "CREATE TABLE t (a tinyint, b bigint, c int unsigned, d decimal(8,3), e varchar(9) CHARACTER SET utf8mb4, f date, g datetime(6))";
    let rows: [[Value; 7]; 3] = [
        [
            (-128).into(),
            i64::MIN.into(),
            u32::MAX.into(),
            "-1.5".into(),
            "'\\?😀".into(),
            Value::Date(2024, 2, 29, 0, 0, 0, 0),
            Value::Date(1999, 12, 31, 23, 59, 59, 1),
        ],
        [
            true.into(),
            0.into(),
            1_u8.into(),
            7.into(),
            "".into(),
            Value::Date(2000, 1, 1, 0, 0, 0, 0),
            Value::Date(2000, 1, 1, 0, 0, 0, 0),
        ],
        [(); 7].map(|()| Value::NULL),
    ];
    let clusters =
        [Cluster::mysql(&[Mariadb; 3]), Cluster::mysql(&MIXED), Cluster::mysql(&[Sqlite])];
    let mut seen = Vec::new();
    for url in [&database(Mariadb)].into_iter().chain(clusters.iter().map(|cluster| &cluster.url)) {
        let mut conn = connect_mysql(url).await;
        conn.query_drop(TABLE).await.unwrap();
        for row in &rows {
            conn.exec_drop("INSERT INTO t VALUES (?, ?, ?, ?, ?, ?, ?)", row.to_vec())
                .await
                .unwrap();
        }
        let found: Vec<Row> = conn
            .exec("SELECT * FROM t WHERE a <> ? OR a IS NULL ORDER BY a LIMIT ?", (5, 9))
            .await
            .unwrap();
        seen.push(Vec::from_iter(found.into_iter().map(Row::unwrap)));
        assert_eq!(seen.last(), seen.first());
    }
    assert_eq!(seen[0].len(), 3);
    clusters.iter().for_each(Cluster::assert_no_disagreement);
}

#[tokio::test]
async fn several_results_a_reset_and_the_version() {
    let cluster = Cluster::mysql(&[Mariadb; 3]);
    let mut conn = connect_mysql(&cluster.url).await;
    conn.query_drop("CREATE TABLE t (n int); INSERT INTO t VALUES (1)").await.unwrap();
    conn.query_drop("CREATE PROCEDURE two() BEGIN SELECT n FROM t; SELECT n + 1 FROM t; END")
        .await
        .unwrap();
    let mut sets = conn
        .query_iter("CALL two(); SELECT 3; SELECT * FROM nowhere; DELETE FROM t")
        .await
        .unwrap();
    for expected in [&[1][..], &[2], &[], &[3]] {
        assert_eq!(sets.collect::<i32>().await.unwrap(), expected);
    }
    assert_eq!(number(sets.collect::<i32>().await), 1146);

    conn.query_drop("SET @a = 1, autocommit = 0; DELETE FROM t").await.unwrap();
    assert!(conn.reset().await.unwrap());
    let after: Option<(Option<i32>, i32, i32)> =
        conn.query_first("SELECT @a, @@autocommit, count(*) FROM t").await.unwrap();
    assert_eq!(after, Some((None, 1, 1)));
    let (major, minor, patch) = conn.server_version();
    let announced = format!("{major}.{minor}.{patch}-MariaDB-HRDB");
    assert_eq!(
        cluster.script("SELECT version(), @@version; SHOW VARIABLES LIKE 'version'"),
        format!("{announced}|{announced}\nversion|{announced}")
    );
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn a_message_may_span_packets_in_both_directions() {
    let cluster = Cluster::mysql(&[Sqlite; 3]);
    let mut conn = connect_mysql(&cluster.url).await;
    conn.query_drop("CREATE TABLE t (s longtext)").await.unwrap();
    // The first fills one packet exactly, on its way back.
    for length in [0xff_ffff - 4, 17 << 20] {
        let text = "x".repeat(length);
        conn.query_drop(format!("DELETE FROM t; INSERT INTO t VALUES ('{text}')")).await.unwrap();
        assert!(conn.query_first("SELECT s FROM t").await.unwrap() == Some(text));
    }
}
