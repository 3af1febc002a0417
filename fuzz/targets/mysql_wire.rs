//! All that a MySQL client can send: its login, its commands and its binary parameters.
//!
//! A fuzzer cannot answer a random challenge, so the commands are read whether or not it logs in.

#![no_main]

use hrdb_fuzz::{connection, seeds};
use hrdb_translators::{Dialect, Source, SqlError};
use hrdb_wire::mysql::{Charset, Client, Command, Parameters};
use hrdb_wire::{Hangup, Peer};

libfuzzer_sys::fuzz_target!(init: seeds::plant(seed_inputs), |input: &[u8]| {
    let mut client: Client = connection::client(input);
    if let Err(Hangup::Fatal(error)) = connection::serve(converse(&mut client)) {
        client.fatal(&error);
    }
});

async fn converse(client: &mut Client) -> Result<(), Hangup> {
    let password_of = |user: &str| match user {
        "app" => Some("secret"),
        "old" => Some("*14E65567ABDB5135D0CFD9A70B3032C179A49EE7"),
        _ => None,
    };
    assert!(client.log_in("10.11", 1, password_of).await.is_err());
    let mut statement = Prepared::default();
    loop {
        let charset = &mut { client.replies.charset };
        if let Err(error) = client.receive().await?.and_then(|it| statement.serve(it, charset)) {
            client.replies.error(&error);
        }
        client.replies.charset = *charset;
        client.flush().await?;
    }
}

/// The statement that was last prepared, whatever id a command gives.
#[derive(Default)]
struct Prepared {
    count: usize,
    parameters: Parameters,
}

impl Prepared {
    fn serve(&mut self, command: Command, charset: &mut Charset) -> Result<(), SqlError> {
        match command {
            // This stands for SET NAMES.
            Command::InitDb(name) => *charset = Charset::named(&name).unwrap_or_default(),
            Command::Query(text) => drop(charset.decode(&text)?),
            Command::Prepare(text) => {
                let count = text.iter().filter(|byte| **byte == b'?').count();
                *self = Self { count, ..Self::default() };
            }
            Command::LongData(Some((_, index, data))) => {
                self.parameters.long_data.entry(index).or_default().extend_from_slice(&data);
            }
            Command::Execute { rest, .. } => {
                let execute = self.parameters.decode(rest, self.count, *charset)?;
                execute.literals.iter().for_each(|literal| check_is_one_value(literal));
            }
            _ => {}
        }
        Ok(())
    }
}

/// A parameter is spliced into its statement, so it must not be able to end early or run on.
fn check_is_one_value(literal: &str) {
    let sql = format!("SELECT {literal}; SELECT ?");
    let statements = Source::split(&sql, Dialect::Mysql).expect("a literal can be read");
    assert_eq!(Vec::from_iter(statements.iter().map(Source::parameter_count)), [0, 1], "{sql}");
}

fn seed_inputs() -> Vec<Vec<u8>> {
    let packet = |sequence: u8, payload: &[u8]| {
        [&(payload.len() as u32).to_le_bytes()[..3], &[sequence], payload].concat()
    };
    let response = |user: &[u8], proof: &[u8], plugin: &[u8]| {
        let head = b"\x0f\xa2\x2f\0\0\0\0\x01\x2d";
        let counted = [&[proof.len() as u8], proof].concat();
        packet(1, &[head, &[0; 23][..], user, b"\0", &counted, b"shop\0", plugin, b"\0"].concat())
    };
    let login = response(b"app", &[1; 20], b"mysql_native_password");
    let logins = [
        response(b"app", &[1; 32], b"caching_sha2_password"),
        [response(b"old", b"", b"caching_sha2_password"), packet(3, &[1; 20])].concat(),
    ];
    let queries = seeds::sample(Dialect::Mysql)
        .map(|sql| [login.clone(), packet(0, &[b"\x03", sql.as_bytes()].concat())].concat());
    let values: [(u8, &[u8]); 8] = [
        (1, b"\xff"),
        (5, b"\0\0\0\0\0\0\xf8\x3f"),
        (8, &[0x80; 8]),
        (11, b"\x0c\x01\x02\0\0\0\x03\x04\x05\x06\0\0\0"),
        (12, b"\x07\xe8\x07\x02\x1d\x17\x3b\x3b"),
        (246, b"\x0512.50"),
        (252, b"\xfc\x02\0\xff\0"),
        (253, b"\x04a'\\\xe9"),
    ];
    let prepared = values.map(|(code, value)| {
        let head = [0x17, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, code, 0, 253, 0];
        [
            login.clone(),
            packet(0, b"\x02latin1"),
            packet(0, b"\x16SELECT ?, ?"),
            packet(0, b"\x18\x01\0\0\0\x01\0long"),
            packet(0, &[&head, value].concat()),
            packet(0, b"\x1c\x01\0\0\0\x01\0\0\0"),
        ]
        .concat()
    });
    logins.into_iter().chain(queries).chain(prepared).collect()
}
