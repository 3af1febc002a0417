//! All that a PostgreSQL client can send: its login, its messages and its parameters' values.
//!
//! A fuzzer cannot answer a random challenge, so the messages are read whether or not it logs in.

#![no_main]

use std::sync::LazyLock;

use hrdb_fuzz::{connection, seeds};
use hrdb_translators::{Dialect, SqlError, Type, Value, Zone, erase_user_types};
use hrdb_wire::postgres::{Bind, Client, Encoding, Greeting, Message, Severity, Verifier};
use hrdb_wire::{Hangup, Peer};

static VERIFIER: LazyLock<Verifier> = LazyLock::new(|| Verifier::decoy("app", &[0; 32]));

libfuzzer_sys::fuzz_target!(init: seeds::plant(seed_inputs), |input: &[u8]| {
    let mut client: Client = connection::client(input);
    if let Err(Hangup::Fatal(error)) = connection::serve(converse(&mut client)) {
        client.fatal(&error);
    }
});

async fn converse(client: &mut Client) -> Result<(), Hangup> {
    let Greeting::Startup(settings) = client.greeting().await? else { return Ok(()) };
    for (name, value) in settings {
        match &*name {
            "user" => assert!(client.authenticate(&value, &VERIFIER).await.is_err()),
            "client_encoding" => {
                client.replies.encoding = Encoding::named(&value).unwrap_or_default()
            }
            _ => client.replies.parameter_status(&name, &value),
        }
    }
    let mut types = Vec::new();
    loop {
        let encoding = client.replies.encoding;
        let outcome = client.receive().await?.and_then(|message| match message {
            Message::Parse { parameter_types, .. } => {
                types = parameter_types;
                Ok(())
            }
            Message::Bind(bind) => read_values(bind, &types, encoding),
            Message::CopyData(data) => encoding.decode(data).map(drop),
            Message::Query(text) => text.map(|text| client.replies.complete(&text)),
            _ => Ok(()),
        });
        if let Err(error) = outcome {
            client.replies.report(Severity::Error, &error);
        }
        client.flush().await?;
    }
}

fn read_values(mut bind: Bind, types: &[u32], encoding: Encoding) -> Result<(), SqlError> {
    encoding.decode_arguments(&mut bind.arguments, types)?;
    for (argument, oid) in bind.arguments.iter().zip(types) {
        let (Some(bytes), ty) = (&argument.value, Type::from_oid(*oid)) else { continue };
        erase_user_types(&mut bytes.to_vec());
        let value = Value::decode(bytes, argument.format, ty, &Zone::UTC)?;
        for format in &bind.result_formats {
            value.encode(*format, ty, &Zone::UTC, &mut Vec::new());
        }
    }
    Ok(())
}

fn seed_inputs() -> Vec<Vec<u8>> {
    let int = |number: usize| (number as u32).to_be_bytes();
    let framed = |tag: &[u8], body: &[u8]| [tag, &int(body.len() + 4), body].concat();
    let startup = |settings: &[u8]| framed(b"", &[b"\0\x03\0\0", settings, b"\0"].concat());
    let first = b"n,,n=,r=abc";
    let login = [
        framed(b"", &int(1234 << 16 | 5679)),
        startup(b"user\0app\0_pq_.x\0y\0"),
        framed(b"p", &[&b"SCRAM-SHA-256\0"[..], &int(first.len()), first].concat()),
        framed(b"p", b"c=biws,r=abc,p=AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="),
    ];
    let cancel = framed(b"", &[int(1234 << 16 | 5678), int(1), int(2)].concat());
    let queries = seeds::sample(Dialect::Postgres).map(|sql| {
        let query = framed(b"Q", &[sql.as_bytes(), b"\0"].concat());
        [startup(b""), query, framed(b"d", b"1\t2\n"), framed(b"c", b"")].concat()
    });
    let array = b"\0\0\0\x01\0\0\0\0\0\0\0\x19\0\0\0\x01\0\0\0\x01\0\0\0\x02\xe9x";
    let values: [(usize, u8, &[u8]); 14] = [
        (16, 1, b"\x01"),
        (17, 0, b"\\x00ff"),
        (20, 1, &[1; 8]),
        (23, 0, b"-12"),
        (701, 0, b"1.5e10"),
        (1009, 1, array),
        (1082, 1, &[0; 4]),
        (1114, 1, &[0; 8]),
        (1184, 0, b"2024-02-29 23:59:59.5+01:30"),
        (1186, 0, b"1 year 2 days 03:04:05"),
        (1700, 0, b"12.50e3"),
        (1700, 1, b"\0\x02\0\0\0\0\0\x02\0\x0c\x13\x88"),
        (2249, 1, b"\0\0\0\x01\0\0\0\x19\0\0\0\x01\xe9"),
        (2950, 0, b"a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
    ];
    let extended = values.map(|(oid, format, value)| {
        let head = [0, b's', 0, 0, 1, 0, format, 0, 1];
        [
            startup(b"client_encoding\0LATIN1\0"),
            framed(b"P", &[&b"s\0SELECT $1\0\0\x01"[..], &int(oid)].concat()),
            framed(b"B", &[&head[..], &int(value.len()), value, b"\0\x02\0\0\0\x01"].concat()),
            framed(b"D", b"P\0"),
            framed(b"E", &[0; 5]),
            framed(b"S", b""),
        ]
        .concat()
    });
    [login.concat(), cancel].into_iter().chain(queries).chain(extended).collect()
}
