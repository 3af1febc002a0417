//! A connection in either dialect, through a stock driver's text protocol.

use std::sync::LazyLock;

use anyhow::{Context, Result};
use mysql_async::prelude::Queryable;
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::{NoTls, SimpleQueryMessage};

pub type Rows = Vec<Vec<String>>;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(client_threads()).enable_all().build().expect("threads can be started")
});

/// The clients get half of the cores: more threads would only wake each other.
pub fn client_threads() -> usize {
    std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2))
}

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    RUNTIME.block_on(future)
}

pub enum Connection {
    Postgres(tokio_postgres::Client),
    Mysql(mysql_async::Conn),
}

impl Connection {
    pub async fn open(url: &str) -> Result<Self> {
        if url.starts_with("mysql:") {
            let url = format!("{url}?prefer_socket=false");
            return Ok(Self::Mysql(mysql_async::Conn::from_url(url).await?));
        }
        let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
        tokio::spawn(connection);
        Ok(Self::Postgres(client))
    }

    pub async fn run(&mut self, sql: &str) -> Result<Rows> {
        let rows = match self {
            Self::Postgres(client) => postgres_rows(client, sql).await,
            Self::Mysql(connection) => mysql_rows(connection, sql).await,
        };
        rows.with_context(|| format!("in {sql:.300}"))
    }

    pub async fn row(&mut self, sql: &str) -> Result<Vec<String>> {
        self.run(sql).await?.pop().with_context(|| format!("no row from {sql}"))
    }
}

async fn postgres_rows(client: &tokio_postgres::Client, sql: &str) -> Result<Rows> {
    let cells = |message| match message {
        SimpleQueryMessage::Row(row) => Some(Vec::from_iter(
            (0..row.len()).map(|index| row.get(index).unwrap_or("NULL").to_owned()),
        )),
        _ => None,
    };
    Ok(client.simple_query(sql).await?.into_iter().filter_map(cells).collect())
}

async fn mysql_rows(connection: &mut mysql_async::Conn, sql: &str) -> Result<Rows> {
    let text = |cell| match cell {
        mysql_async::Value::Bytes(bytes) => String::from_utf8_lossy(&bytes).into(),
        other => other.as_sql(false),
    };
    let cells = |row: mysql_async::Row| row.unwrap().into_iter().map(text).collect();
    Ok(connection.query_map(sql, cells).await?)
}

/// Runs one statement on a connection of its own.
pub fn query(url: &str, sql: &str) -> Result<Rows> {
    block_on(async { Connection::open(url).await?.run(sql).await })
}

/// A serialization failure or a deadlock.
pub fn is_conflict(error: &anyhow::Error) -> bool {
    let state = error.downcast_ref().and_then(tokio_postgres::Error::code);
    state.is_some_and(|state| ["40001", "40P01"].contains(&state.code()))
        || matches!(error.downcast_ref(), Some(mysql_async::Error::Server(it)) if it.code == 1213)
}

/// The same database and account, behind another loopback port.
pub fn at_port(url: &str, port: u16) -> Result<String> {
    let mut url = url::Url::parse(url)?;
    url.set_port(Some(port)).ok().context("the URL has no host")?;
    Ok(url.into())
}
