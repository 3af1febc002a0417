//! PostgreSQL's client encodings. A plain server is the judge: the shepherd must send the same bytes.

use crate::fixture::*;
use crate::wire::Raw;

/// One client of a plain server, and one of a shepherd.
struct Pair {
    clients: [Raw; 2],
    cluster: Cluster,
}

impl Pair {
    fn new(engines: &[Engine]) -> Self {
        let cluster = Cluster::start(engines);
        Self { clients: [Raw::open(&database(Postgres)), Raw::open(&cluster.url)], cluster }
    }

    /// Sends messages, each with its tag first, and returns what both were answered.
    #[track_caller]
    fn send(&mut self, messages: &[&[u8]]) -> String {
        let [plain, ours] = self.clients.each_mut().map(|client| {
            messages.iter().for_each(|message| client.send(&message[..1], &message[1..]));
            replies(client)
        });
        assert_eq!(ours, plain, "{}", messages.concat().escape_ascii());
        ours
    }

    #[track_caller]
    fn query(&mut self, sql: impl AsRef<[u8]>) -> String {
        self.send(&[&[b"Q", sql.as_ref(), b"\0"].concat()])
    }

    /// With one parameter, whose type the server decides. `binary` applies to it and to the results.
    #[track_caller]
    fn execute(&mut self, sql: &str, binary: bool, value: &[u8]) -> String {
        let (formats, length) = ([0, 1, 0, binary.into()], (value.len() as u32).to_be_bytes());
        let bind = [&b"B\0\0"[..], &formats, &[0, 1], &length, value, &formats].concat();
        self.send(&[format!("P\0{sql}\0\0\0").as_bytes(), &bind, b"E\0\0\0\0\0", b"S"])
    }
}

/// What holds text, until the server is ready. Of an error that is its code, and its message if
/// that is about an encoding or is not ASCII.
fn replies(client: &mut Raw) -> String {
    let mut seen: Vec<String> = Vec::new();
    loop {
        let (tag, body) = client.next().unwrap();
        let mut parts = body.split(|byte| *byte == 0);
        let shown = match tag {
            b'Z' => return seen.join(" "),
            b'D' | b'C' | b'S' => body.clone(),
            b'T' => body[2..].split(|byte| *byte == 0).next().unwrap().into(),
            b'E' | b'N' => {
                let code = parts.find(|part| part.starts_with(b"C")).unwrap();
                let message = parts.find(|part| part.starts_with(b"M")).unwrap();
                [code, if code == b"C22P05" || !message.is_ascii() { message } else { b"" }]
                    .concat()
            }
            _ => continue,
        };
        if tag == b'E' {
            // A plain server describes the rows before it has any, and the shepherd after.
            seen.pop_if(|last| last.starts_with("T:"));
        }
        seen.push(format!("{}:{}", tag as char, shown.escape_ascii()));
    }
}

#[test]
fn every_byte_of_every_encoding_means_what_it_does_to_postgres() {
    let mut pair = Pair::new(&[Sqlite]);
    let latin = (1..=10).map(|number| format!("latin{number}"));
    let iso = (5..=8).map(|number| format!("ISO-8859-{number}"));
    let windows = (1250..=1258).chain([866, 874]).map(|number| format!("win{number}"));
    let others = ["KOI8-R", "koi8u"].map(String::from);
    for name in latin.chain(iso).chain(windows).chain(others) {
        let mut known = Vec::new();
        pair.query(format!("SET client_encoding = '{name}'"));
        for byte in 0x80..=0xff {
            if pair.query([b"SELECT '", &[byte][..], b"' AS c"].concat()).starts_with("T:") {
                known.push(byte);
            }
        }
        assert!(known.len() > 80, "{name}");
        // It is read in one encoding, and answered in the other.
        pair.query([b"SET NAMES 'UTF8'; SELECT '", &known[..], b"' AS c"].concat());
    }
}

#[tokio::test]
async fn text_is_converted_wherever_it_passes() {
    let mut pair = Pair::new(&MIXED);
    pair.query(
        "CREATE TABLE t (n int PRIMARY KEY, é text); INSERT INTO t VALUES (1, '€'), (2, 'ж')",
    );
    pair.query("CREATE TABLE u (s text); INSERT INTO u VALUES ('ж')");
    pair.query("SET client_encoding = 'windows-1252'");
    assert!(pair.query(b"SELECT \xe9 FROM t WHERE n = 1").contains("\\x80"));
    pair.query(b"INSERT INTO t VALUES (3, '\xe4\x80') RETURNING \xe9, length(\xe9), NULL");
    pair.execute("INSERT INTO t VALUES (4, $1) RETURNING *", false, b"\xf6");
    pair.execute("INSERT INTO t VALUES (5, $1) RETURNING *", true, b"\xfc");
    pair.execute("INSERT INTO t VALUES ($1, 'x') RETURNING *", true, b"\0\0\0\xe9");
    pair.send(&[b"QCOPY t FROM STDIN\0", b"d6\t\xdf", b"d\x80\n", b"c"]);
    pair.send(&[b"QCOPY t FROM STDIN (ENCODING 'UTF8')\0", "d7\tñ\n".as_bytes(), b"c"]);
    pair.send(&[b"P\xe9\0SELECT \xe9 FROM t\0\0\0", b"DS\xe9\0", b"S"]);
    pair.query(b"DEALLOCATE \xe9");
    assert!(pair.query(b"SELECT * FROM \xe9t\xe9").contains("\\xe9t\\xe9"));

    // What cannot be translated, either way, fails its statement, and nothing is written.
    for refused in [
        pair.query(b"UPDATE t SET n = 20 WHERE n = 2 RETURNING \xe9"),
        pair.query(b"INSERT INTO t VALUES (8, '\x81')"),
        pair.execute("INSERT INTO t VALUES (8, $1)", false, b"\x81"),
        pair.execute("UPDATE t SET n = 20 WHERE n = $1 RETURNING *", true, b"\0\0\0\x02"),
        pair.send(&[b"QCOPY t FROM STDIN\0", b"d8\tx\n9\t\x81\n", b"c"]),
    ] {
        assert!(refused.starts_with("E:C22P05"), "{refused}");
    }

    // The setting is undone with its transaction.
    for sql in ["BEGIN; SET client_encoding = 'WIN1251'", "SELECT s FROM u", "ROLLBACK"] {
        assert!(!pair.query(sql).contains("E:"));
    }
    pair.query("SET LOCAL client_encoding = 'LATIN9'; SELECT * FROM t WHERE n = 1");
    pair.query("SELECT * FROM t WHERE n = 1");

    let rows = pair.cluster.on_every_replica("SELECT * FROM t").await;
    assert_eq!(rows.concat().join(" "), "1 € 2 ж 233 x 3 ä€ 4 ö 5 ü 6 ß€ 7 ñ");
    pair.cluster.assert_no_disagreement();
}

#[test]
fn the_vendors_own_types_and_reports_are_converted() {
    let mut pair = Pair::new(&[Postgres]);
    pair.query("CREATE TABLE t (s text, ж int); INSERT INTO t VALUES ('ж')");
    pair.query("SET client_encoding = 'LATIN1'");
    let array = b"\0\0\0\x01\0\0\0\x01\0\0\0\x19\0\0\0\x02\0\0\0\x01\0\0\0\x01\xe9\xff\xff\xff\xff";
    for (sql, value) in [
        ("SELECT $1::bytea, length($1::bytea)", &b"\xe9\xff"[..]),
        ("SELECT $1::varchar, $1::varchar::name, $1::varchar::char(3)", b"\xe9"),
        ("SELECT $1::jsonb, $1::jsonb::json, $1::jsonb::text", b"\x01[\"\xe9\"]"),
        ("SELECT $1::text[], octet_length(($1::text[])[1])", array),
        ("SELECT ROW($1::text, -1, ARRAY[$1::text]), ARRAY[ROW($1::text)], ARRAY[-1]", b"\xe9"),
    ] {
        assert!(pair.execute(sql, true, value).starts_with("D:"), "{sql}");
    }
    assert!(pair.query(b"DROP TABLE IF EXISTS \xe9").contains("\\xe9"));
    assert!(pair.execute("SELECT (s || $1)::int FROM t", false, b"").starts_with("E:C22P05"));
    assert!(pair.query("SELECT * FROM t").starts_with("E:C22P05"));
    assert!(pair.send(&[b"P\0SELECT * FROM t\0\0\0", b"DS\0", b"S"]).starts_with("E:C22P05"));

    let [_, ours] = &mut pair.clients;
    ours.send(b"P", b"\0SELECT '\xe9'::tsvector\0\0\0");
    ours.send(b"B", b"\0\0\0\0\0\0\0\x01\0\x01");
    ours.send(b"E", b"\0\0\0\0\0");
    ours.send(b"S", b"");
    assert_eq!(replies(ours), "E:C0A000");
}

#[test]
fn psql_names_its_encoding_as_it_connects() {
    let cluster = Cluster::start(&[Sqlite]);
    cluster.psql("CREATE TABLE t (s text); INSERT INTO t VALUES ('é€')");
    let select = |encoding: &str| {
        let mut psql = client_program("psql");
        psql.env("PGCLIENTENCODING", encoding).args([&cluster.url, "-XAtc", "SELECT s FROM t"]);
        psql.output().unwrap()
    };
    assert_eq!(select("LATIN9").stdout, b"\xe9\xa4\n");
    assert_eq!(select("SQL_ASCII").stdout, "é€\n".as_bytes());
    assert!(printed(&select("LATIN1")).contains("has no equivalent in encoding \"LATIN1\""));
    assert!(printed(&select("SJIS")).contains("is not supported"));
}
