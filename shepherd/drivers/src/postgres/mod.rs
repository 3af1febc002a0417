//! PostgreSQL, over its extended protocol: a whole batch goes out in one write, under one Sync.

mod errors;
mod messages;
mod pipeline;
mod startup;

use std::sync::Arc;

use async_trait::async_trait;
use fallible_iterator::FallibleIterator;
use foldhash::HashMap;
use hrdb_translators::{Text, Zone, pinning_functions};
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;

use self::startup::Canceller;
pub(crate) use self::startup::SETTINGS;
use crate::address::Server;
use crate::socket::Socket;
use crate::{Cancel, Connection, Failure, OwnRows, Ran, Settings, Survey, Work};

const OLDEST_VERSION: u32 = 14;

pub(crate) struct Postgres {
    socket: Socket,
    canceller: Canceller,
    settings: Settings,
    /// The name of each prepared statement.
    prepared: HashMap<Arc<Text>, Arc<str>>,
    statements_named: u64,
    /// The time zone and other settings of the open transaction.
    zone: Zone,
    assignments: Arc<str>,
    in_transaction: bool,
}

pub(crate) async fn connect(server: &Server, settings: &Settings) -> Result<Postgres, Failure> {
    let (socket, canceller) = startup::connect(server).await?;
    Ok(Postgres {
        socket,
        canceller,
        settings: settings.clone(),
        prepared: HashMap::default(),
        statements_named: 0,
        zone: Zone::UTC,
        assignments: Arc::default(),
        in_transaction: false,
    })
}

/// The schema, and the functions that pinned statements and our writer's SQL call.
pub(crate) fn bookkeeping() -> Vec<String> {
    [
        vec!["CREATE SCHEMA IF NOT EXISTS hrdb".into()],
        pinning_functions(),
        hrdb_translators::postgres::functions(),
    ]
    .concat()
}

#[async_trait]
impl Connection for Postgres {
    async fn run(&mut self, work: Work) -> Result<Ran, Failure> {
        pipeline::run(self, &work).await
    }

    async fn open_snapshot(&mut self) -> Result<(), Failure> {
        self.query("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT").await.map(drop)
    }

    async fn rollback(&mut self) -> Result<(), Failure> {
        if self.in_transaction {
            self.query("ROLLBACK").await?;
        }
        Ok(())
    }

    async fn query(&mut self, sql: &str) -> Result<Vec<Vec<String>>, Failure> {
        frontend::query(sql, &mut self.socket.outgoing).map_err(Failure::lost)?;
        let mut result = Ok(OwnRows::default());
        loop {
            match (messages::next(&mut self.socket).await?, &mut result) {
                (Message::DataRow(row), Ok(rows)) => {
                    let text = |range: Option<std::ops::Range<usize>>| {
                        String::from_utf8_lossy(&row.buffer()[range.unwrap_or(0..0)]).into()
                    };
                    rows.push(
                        row.ranges()
                            .map(|range| Ok(text(range)))
                            .collect()
                            .map_err(Failure::lost)?,
                    )?;
                }
                (Message::ErrorResponse(body), _) => {
                    result =
                        Err(errors::classify(&body)?
                            .map_or_else(|failure| failure, Failure::Declined))
                }
                (Message::ReadyForQuery(body), _) => {
                    self.on_ready(body.status());
                    return result.map(|own| own.rows);
                }
                _ => {}
            }
        }
    }

    async fn commit_durably(&mut self, statements: &[String]) -> Result<(), Failure> {
        self.query(&format!("SET LOCAL synchronous_commit = on; {}", statements.join("; ")))
            .await
            .map(drop)
    }

    fn canceller(&self) -> Box<dyn Cancel> {
        Box::new(self.canceller.clone())
    }

    async fn survey(&mut self) -> Result<Survey, Failure> {
        const FACTS: &str = "SELECT current_setting('server_version'), current_setting('server_version_num')::int / 10000,
            pg_encoding_to_char(encoding), datcollate, datctype, coalesce(to_jsonb(d) ->> 'datlocprovider', 'c'),
            has_database_privilege(oid, 'CREATE') AND has_schema_privilege(to_regnamespace('public'), 'CREATE') IS NOT FALSE, pg_is_in_recovery(),
            EXISTS (SELECT FROM pg_tables WHERE schemaname = 'hrdb' AND tablename = 'meta')
            FROM pg_database d WHERE datname = current_database()";
        const TABLES: &str = "SELECT tablename FROM pg_tables WHERE schemaname NOT IN ('hrdb', 'pg_catalog', 'information_schema')";
        let facts = self.query(FACTS).await?.concat();
        let [
            version,
            major,
            encoding,
            collate,
            ctype,
            provider,
            may_create,
            is_standby,
            has_ledger,
        ] = &facts[..]
        else {
            return Err(Failure::lost("it does not describe its database"));
        };
        let checks = [
            (
                major.parse::<u32>().is_ok_and(|major| major >= OLDEST_VERSION),
                format!("version {version} is too old: use {OLDEST_VERSION} or later"),
            ),
            (
                encoding == "UTF8",
                format!(
                    "its encoding is {encoding}: create the database with ENCODING 'UTF8' LOCALE 'C' TEMPLATE template0"
                ),
            ),
            (
                may_create == "t",
                "the account may not create tables and schemas: make it the owner of the database"
                    .into(),
            ),
            (is_standby == "f", "it is a standby, which takes no writes".into()),
        ];
        Ok(Survey {
            version: format!("PostgreSQL {}", version.split(' ').next().unwrap_or_default()),
            problems: checks
                .into_iter()
                .filter(|(holds, _)| !holds)
                .map(|(_, problem)| problem)
                .collect(),
            locale: Some((
                if provider == "i" { "ICU".into() } else { collate.clone() },
                ctype.clone(),
            )),
            tables: self.query(TABLES).await?.concat(),
            has_ledger: has_ledger == "t",
        })
    }
}

impl Postgres {
    fn on_ready(&mut self, status: u8) {
        self.in_transaction = status != b'I';
        if !self.in_transaction {
            (self.zone, self.assignments) = Default::default();
        }
    }
}
