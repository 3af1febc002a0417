//! A client's connection to the shepherd, through a stock driver. Every failure passes through
//! here, and is a finding unless the documentation tells clients to expect it.

use std::sync::Arc;

use hrdb_translators::Dialect;
use mysql_async::prelude::Queryable;
use tokio::time::{Instant, sleep, timeout};
use tokio_postgres::{NoTls, SimpleQueryMessage};

use super::witness::{Endpoint, Witness};
use super::{Broken, PATIENCE, POLL};

pub(super) type Rows = Vec<Vec<String>>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Failure {
    /// The code is a SQLSTATE, or MySQL's number.
    #[error("error {code}: {message}")]
    Refused { code: String, message: String },
    #[error("{0}")]
    Lost(String),
}

impl Failure {
    /// A serialization failure or a deadlock.
    pub(super) fn is_conflict(&self) -> bool {
        self.is_one_of(&["40001", "40P01", "1213"])
    }

    /// There is no such table or column.
    pub(super) fn is_undefined(&self) -> bool {
        self.is_one_of(&["42P01", "42703", "1146", "1054"])
    }

    pub(super) fn is_unavailable(&self) -> bool {
        self.is_one_of(&["57P03", "1047"])
    }

    fn is_one_of(&self, codes: &[&str]) -> bool {
        matches!(self, Self::Refused { code, .. } if codes.contains(&code.as_str()))
    }

    /// Whether a client with correct SQL has to expect it.
    fn is_documented(&self, was_shepherd_killed: bool) -> bool {
        match self {
            Self::Refused { .. } => self.is_conflict() || self.is_unavailable(),
            Self::Lost(_) => was_shepherd_killed,
        }
    }
}

pub(super) struct Connection {
    witness: Arc<Witness>,
    open: Option<(Endpoint, Driver)>,
}

impl Connection {
    pub(super) fn new(witness: &Arc<Witness>) -> Self {
        Self { witness: witness.clone(), open: None }
    }

    /// Connects if need be, once there is a shepherd.
    pub(super) async fn ensure_open(&mut self) -> Result<(), Failure> {
        let mut endpoints = self.witness.endpoint.subscribe();
        while self.open.is_none() {
            let Some(endpoint) = *endpoints.borrow_and_update() else {
                drop(endpoints.changed().await);
                continue;
            };
            match in_time(Driver::connect(&self.witness, endpoint)).await {
                Ok(driver) => self.open = Some((endpoint, driver)),
                Err(failure) => {
                    self.judge(endpoint, "logging in", &failure);
                    sleep(POLL).await;
                    return Err(failure);
                }
            }
        }
        Ok(())
    }

    pub(super) fn close(&mut self) {
        self.open = None;
    }

    /// It never connects by itself, which would split a transaction in two.
    pub(super) async fn run(&mut self, sql: &str) -> Result<Rows, Failure> {
        self.run_expecting(sql, |_| false).await
    }

    /// Runs a read until it has an answer, which may be an error that `is_answer`.
    pub(super) async fn insist(
        &mut self,
        sql: &str,
        is_answer: fn(&Failure) -> bool,
    ) -> Result<Result<Rows, Failure>, Broken> {
        let began = Instant::now();
        loop {
            let result = match self.ensure_open().await {
                Ok(()) => self.run_expecting(sql, is_answer).await,
                Err(failure) => Err(failure),
            };
            match result {
                Err(failure) if !is_answer(&failure) && began.elapsed() > PATIENCE => {
                    return Err(Broken(format!("{sql} keeps failing, last with {failure}")));
                }
                Err(failure) if !is_answer(&failure) => sleep(POLL).await,
                answer => return Ok(answer),
            }
        }
    }

    async fn run_expecting(
        &mut self,
        sql: &str,
        is_answer: fn(&Failure) -> bool,
    ) -> Result<Rows, Failure> {
        let Some((endpoint, driver)) = &mut self.open else {
            return Err(Failure::Lost("the connection is closed".into()));
        };
        let (endpoint, result) = (*endpoint, in_time(driver.run(sql)).await);
        match &result {
            Err(failure) if !is_answer(failure) => self.judge(endpoint, sql, failure),
            _ => {}
        }
        result
    }

    fn judge(&mut self, endpoint: Endpoint, what: &str, failure: &Failure) {
        tracing::debug!(at = ?self.witness.now(), what, %failure);
        match failure {
            Failure::Refused { code, .. } => self.witness.count_error(code),
            Failure::Lost(_) => {
                self.witness.count_error("disconnected");
                self.close();
            }
        }
        if !failure.is_documented(*self.witness.endpoint.borrow() != Some(endpoint)) {
            let second = self.witness.now().as_secs();
            self.witness.find(format_args!("unexpected at {second} s: {failure}, from {what}"));
        }
    }
}

async fn in_time<T>(call: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let silence = |_| Failure::Lost(format!("no answer in {} s", PATIENCE.as_secs()));
    timeout(PATIENCE, call).await.map_err(silence)?
}

enum Driver {
    Postgres(tokio_postgres::Client),
    Mysql(mysql_async::Conn),
}

impl Driver {
    async fn connect(witness: &Witness, endpoint: Endpoint) -> Result<Self, Failure> {
        let place = format!("app:{}@{}/app", witness.password, endpoint.address);
        if witness.dialect == Dialect::Mysql {
            let url = format!("mysql://{place}?prefer_socket=false");
            return Ok(Self::Mysql(mysql_async::Conn::from_url(url).await?));
        }
        let (client, connection) =
            tokio_postgres::connect(&format!("postgres://{place}"), NoTls).await?;
        tokio::spawn(connection);
        Ok(Self::Postgres(client))
    }

    async fn run(&mut self, sql: &str) -> Result<Rows, Failure> {
        match self {
            Self::Postgres(client) => {
                let cells = |message| match message {
                    SimpleQueryMessage::Row(row) => Some(Vec::from_iter(
                        (0..row.len()).map(|index| row.get(index).unwrap_or("NULL").to_owned()),
                    )),
                    _ => None,
                };
                Ok(client.simple_query(sql).await?.into_iter().filter_map(cells).collect())
            }
            Self::Mysql(connection) => {
                let text = |cell| match cell {
                    mysql_async::Value::Bytes(bytes) => String::from_utf8_lossy(&bytes).into(),
                    other => other.as_sql(false),
                };
                let cells = |row: mysql_async::Row| row.unwrap().into_iter().map(text).collect();
                Ok(connection.query_map(sql, cells).await?)
            }
        }
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        match error.as_db_error() {
            Some(error) => {
                Self::Refused { code: error.code().code().into(), message: error.message().into() }
            }
            None => Self::Lost(error.to_string()),
        }
    }
}

impl From<mysql_async::Error> for Failure {
    fn from(error: mysql_async::Error) -> Self {
        match error {
            mysql_async::Error::Server(error) => {
                Self::Refused { code: error.code.to_string(), message: error.message }
            }
            other => Self::Lost(other.to_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_retryable_errors_and_the_loss_of_a_killed_shepherd_are_expected() {
        let refused = |code: &str| Failure::Refused { code: code.into(), message: String::new() };
        for code in ["40001", "40P01", "57P03", "1213", "1047"] {
            assert!(refused(code).is_documented(false), "{code}");
        }
        for code in ["XX001", "23505", "57014", "42P01", "1105", "1205"] {
            assert!(!refused(code).is_documented(true), "{code}");
        }
        assert!(Failure::Lost(String::new()).is_documented(true));
        assert!(!Failure::Lost(String::new()).is_documented(false));
    }
}
