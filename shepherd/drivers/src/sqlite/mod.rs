//! Embedded SQLite, in WAL mode so that readers do not wait for its one writer.

mod errors;
mod functions;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use hrdb_translators::sqlite::literal;
use hrdb_translators::{Role, SqlError, Step, Target, Task, Type, Value, code};
use rusqlite::types::{Value as Stored, ValueRef};
use rusqlite::{Connection as Database, InterruptHandle, Statement, params_from_iter};

use crate::answer::{Collector, stored};
use crate::{Cancel, Connection, Failure, MAX_PREPARED, Ran, Settings, Survey, Work};

/// The coordinator hands out the writer, so a wait is only for a rollback that is under way, a
/// checkpoint, or an outsider.
const BUSY_WAIT: Duration = Duration::from_secs(1);

pub(crate) struct Sqlite {
    /// Away while a blocking thread is using it.
    database: Option<Database>,
    interrupt: Arc<InterruptHandle>,
    settings: Settings,
    path: PathBuf,
    inode: Option<u64>,
}

fn inode(path: &Path) -> Option<u64> {
    path.metadata().ok().map(|metadata| metadata.ino())
}

pub(crate) async fn connect(path: &Path, settings: &Settings) -> Result<Sqlite, Failure> {
    let file = path.to_owned();
    let open = move || {
        let database = Database::open(file)?;
        database.busy_timeout(BUSY_WAIT)?;
        database.set_prepared_statement_cache_capacity(MAX_PREPARED);
        // A name in double quotes that matches no column must be an error, not a string.
        database.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_DQS_DML, false)?;
        functions::register(&database)?;
        // The shepherd's log gives the durability.
        database.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA foreign_keys = ON",
        )?;
        Ok::<Database, rusqlite::Error>(database)
    };
    let database =
        tokio::task::spawn_blocking(open).await.map_err(Failure::lost)?.map_err(Failure::lost)?;
    Ok(Sqlite {
        interrupt: Arc::new(database.get_interrupt_handle()),
        database: Some(database),
        settings: settings.clone(),
        path: path.into(),
        inode: inode(path),
    })
}

impl Sqlite {
    async fn blocking<T: Send + 'static>(
        &mut self,
        job: impl FnOnce(&Database) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let database =
            self.database.take().ok_or_else(|| Failure::lost("an earlier call was cut short"))?;
        let (result, database) = tokio::task::spawn_blocking(move || (job(&database), database))
            .await
            .map_err(Failure::lost)?;
        self.database = Some(database);
        result
    }
}

#[async_trait]
impl Connection for Sqlite {
    async fn run(&mut self, work: Work) -> Result<Ran, Failure> {
        let settings = self.settings.clone();
        self.blocking(move |database| run(database, &work, &settings)).await
    }

    async fn open_snapshot(&mut self) -> Result<(), Failure> {
        self.query("BEGIN").await?;
        self.query("SELECT count(*) FROM hrdb_meta").await.map(drop)
    }

    async fn rollback(&mut self) -> Result<(), Failure> {
        self.blocking(rollback).await
    }

    async fn query(&mut self, sql: &str) -> Result<Vec<Vec<String>>, Failure> {
        // The connection would go on working, on a file that nothing else can see.
        if inode(&self.path) != self.inode {
            return Err(Failure::lost("its file has been removed or replaced"));
        }
        let sql = sql.to_owned();
        let query = move |database: &Database| {
            let mut statement = database.prepare(&sql)?;
            let columns = statement.column_count();
            let text = |row: &rusqlite::Row, index: usize| {
                Ok(read(row.get_ref(index)?, Type::Text).stored_text())
            };
            statement
                .query_map([], |row| (0..columns).map(|index| text(row, index)).collect())?
                .collect::<rusqlite::Result<_>>()
        };
        self.blocking(move |database| query(database).map_err(errors::failure)).await
    }

    async fn commit_durably(&mut self, statements: &[String]) -> Result<(), Failure> {
        let sql = format!(
            "PRAGMA synchronous = FULL; BEGIN IMMEDIATE; {}; COMMIT",
            statements.join("; ")
        );
        self.blocking(move |database| {
            let committed = database.execute_batch(&sql).map_err(errors::failure);
            rollback(database)?;
            database
                .execute_batch("PRAGMA synchronous = NORMAL")
                .map_err(errors::failure)
                .and(committed)
        })
        .await
    }

    fn canceller(&self) -> Box<dyn Cancel> {
        Box::new(self.interrupt.clone())
    }

    async fn survey(&mut self) -> Result<Survey, Failure> {
        let tables = self.query(r"SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite\_%' ESCAPE '\'").await?;
        let (own, tables): (Vec<String>, Vec<String>) =
            tables.concat().into_iter().partition(|table| table.starts_with("hrdb_"));
        let mut problems = Vec::new();
        if self.query("PRAGMA encoding").await? != [["UTF-8"]] {
            problems.push("its encoding is not UTF-8: start from a new file".into());
        }
        let has_ledger = own.iter().any(|table| table == "hrdb_meta");
        Ok(Survey {
            version: format!("SQLite {}", rusqlite::version()),
            problems,
            locale: None,
            tables,
            has_ledger,
        })
    }
}

#[async_trait]
impl Cancel for Arc<InterruptHandle> {
    async fn cancel(&self) -> Result<(), Failure> {
        self.interrupt();
        Ok(())
    }
}

fn rollback(database: &Database) -> Result<(), Failure> {
    if database.is_autocommit() {
        Ok(())
    } else {
        database.execute_batch("ROLLBACK").map_err(Failure::lost)
    }
}

fn run(database: &Database, work: &Work, settings: &Settings) -> Result<Ran, Failure> {
    let control = |sql: &str, values: &[u64]| {
        let executed = database
            .prepare_cached(sql)
            .and_then(|mut statement| statement.execute(params_from_iter(values)));
        executed.map_err(|error| {
            errors::classify(error)
                .map_or_else(|failure| failure, |error| Failure::unrecorded(&error))
        })
    };
    if work.begin {
        control("BEGIN IMMEDIATE", &[])?;
    }
    for barrier in work.barriers() {
        control("INSERT INTO hrdb_log VALUES (?)", &[barrier])?;
    }
    let mut collector = Collector::new(work, settings);
    for task in &work.tasks {
        let script = task.script(Target::Sqlite).ok_or_else(Failure::misrouted)?;
        if let Err(error) =
            script.iter().try_for_each(|step| run_step(database, task, step, &mut collector))
        {
            if work.tap.is_some()
                && error.sqlite_error_code() == Some(rusqlite::ErrorCode::DatabaseCorrupt)
            {
                return Ok(collector.fail(SqlError::new(code::DATA_CORRUPTED, error.to_string())));
            }
            return errors::classify(error).map(|error| collector.fail(error));
        }
        collector.succeed();
    }
    if work.commit.is_some() {
        control("COMMIT", &[])?;
    }
    Ok(collector.finish())
}

fn run_step(
    database: &Database,
    task: &Task,
    step: &Step,
    collector: &mut Collector,
) -> rusqlite::Result<()> {
    match step.role {
        // One statement, so that foreign keys are checked after the last row, as in PostgreSQL.
        Role::Load => {
            let sql = task.load(step, |value| Ok(literal(value))).map_err(errors::raise)?;
            sql.map_or(Ok(0), |sql| database.execute(&sql, []))
                .map(|rows| collector.results().count = rows as u64)
        }
        _ if step.reusable => {
            execute(database, &mut *database.prepare_cached(&step.sql)?, task, step, collector)
        }
        _ => execute(database, &mut database.prepare(&step.sql)?, task, step, collector),
    }
}

fn execute(
    database: &Database,
    statement: &mut Statement,
    task: &Task,
    step: &Step,
    collector: &mut Collector,
) -> rusqlite::Result<()> {
    let mut rows = statement.query(params_from_iter(step.values(task).map(store)))?;
    while let Some(row) = rows.next()? {
        if step.role == Role::InsertId {
            collector.insert_id(read(row.get_ref(0)?, Type::Int8));
        } else if step.role == Role::Answer {
            let values = task
                .output
                .columns
                .iter()
                .enumerate()
                .map(|(index, ty)| Ok(read(row.get_ref(index)?, *ty)));
            collector.values(&values.collect::<rusqlite::Result<Vec<Value>>>()?);
        }
    }
    if step.role == Role::Answer && task.output.columns.is_empty() {
        collector.results().count += database.changes();
    }
    Ok(())
}

fn store(value: &Value) -> Stored {
    match value {
        Value::Null => Stored::Null,
        Value::Bool(truth) => Stored::Integer((*truth).into()),
        Value::Int(number) => Stored::Integer(*number),
        Value::Bytes(bytes) => Stored::Blob(bytes.to_vec()),
        Value::Float(number) => Stored::Real(*number),
        other => Stored::Text(other.stored_text()),
    }
}

fn read(value: ValueRef, ty: Type) -> Value {
    match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) if ty.is_integer() => Value::Int(number),
        ValueRef::Integer(number) => stored(number.to_string().as_bytes(), ty),
        ValueRef::Real(number) if ty.is_float() && number.is_normal() => Value::Float(number),
        ValueRef::Real(number) => stored(number.to_string().as_bytes(), ty),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => stored(bytes, ty),
    }
}
