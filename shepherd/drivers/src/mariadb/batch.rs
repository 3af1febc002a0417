//! One batch: joining its statements, then matching the results to them.

use hrdb_protocol::Barrier;
use hrdb_translators::mariadb::{literal, text_literal};
use hrdb_translators::{Role, SqlError, Step, Task, Type, Value};
use mysql_async::Row;
use mysql_async::prelude::Queryable;

use super::{Mariadb, cell, errors};
use crate::answer::{Collector, stored};
use crate::{Connection, Failure, MAX_PREPARED, Ran, Work};

/// Statements are sent once they add up to this much.
const SEND_BYTES: usize = 1 << 20;

/// What the result of one statement is to us.
enum Purpose {
    /// The shepherd's own.
    Control,
    /// Prepares this text under this number.
    Prepare(String, usize),
    /// Its rows, or the rows it affects, belong to the task's answer.
    Answer,
    Aside,
    /// No statement: the task is complete.
    End,
}

/// Why a batch stopped early.
enum Stop {
    Answer(SqlError),
    Failure(Failure),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failure(failure)
    }
}

struct Batch<'a> {
    connection: &'a mut Mariadb,
    collector: Collector<'a>,
    sql: String,
    purposes: Vec<Purpose>,
}

pub(super) async fn run(connection: &mut Mariadb, work: &Work) -> Result<Ran, Failure> {
    let has_ddl = work
        .tasks
        .iter()
        .flat_map(|task| task.mariadb.iter().flat_map(|script| script.iter()))
        .any(|step| step.role == Role::Schema);
    let resumption = match work.commit {
        Some(barrier) if has_ddl => Some((barrier, steps_done(connection, barrier).await?)),
        None if has_ddl => return Err(Failure::lost("it was given DDL that is not decided yet")),
        _ => None,
    };
    let settings = connection.settings.clone();
    let mut batch = Batch {
        connection,
        collector: Collector::new(work, &settings),
        sql: String::new(),
        purposes: Vec::new(),
    };
    match batch.run(work, resumption).await {
        Ok(resumed) => Ok(Ran { resumed, ..batch.collector.finish() }),
        Err(Stop::Answer(error)) => Ok(batch.collector.fail(error)),
        // Part of it may be there for good, so only a replay can take it up again.
        Err(Stop::Failure(Failure::Blocked)) if has_ddl => {
            Err(Failure::lost("its DDL waited too long for a lock"))
        }
        Err(Stop::Failure(failure)) => Err(failure),
    }
}

/// How many steps of this commit an earlier attempt has made permanent. Waits for that to end.
async fn steps_done(connection: &mut Mariadb, Barrier(barrier): Barrier) -> Result<usize, Failure> {
    let locked = connection.query("SELECT GET_LOCK(MD5(CONCAT('hrdb ', DATABASE())), 60)").await?;
    let sql = format!(
        "SELECT (SELECT count(*) FROM hrdb_log WHERE barrier = {barrier}), (SELECT steps FROM hrdb_progress WHERE barrier = {barrier})"
    );
    match &connection.query(&sql).await?.concat()[..] {
        [committed, steps] if committed == "0" && locked == [["1"]] => {
            Ok(steps.parse().unwrap_or(0))
        }
        _ => Err(Failure::lost("an earlier attempt at this commit got there first")),
    }
}

impl Batch<'_> {
    /// Returns how many tasks an earlier attempt had begun.
    async fn run(
        &mut self,
        work: &Work,
        resumption: Option<(Barrier, usize)>,
    ) -> Result<usize, Stop> {
        let record = |Barrier(barrier): Barrier| format!("INSERT INTO hrdb_log VALUES ({barrier})");
        if work.begin {
            self.push("BEGIN", Purpose::Control);
        }
        // First, so that a second attempt at a commit stops before it does anything.
        if let (Some(barrier), None) = (work.commit, resumption) {
            self.push(&record(barrier), Purpose::Control);
        }
        let (mut position, mut resumed) = (0, 0);
        for (index, task) in work.tasks.iter().enumerate() {
            for step in task.mariadb.as_deref().ok_or_else(Failure::misrouted)? {
                match resumption {
                    Some((_, done)) if position < done => resumed = index + 1,
                    Some((Barrier(barrier), _)) if step.role == Role::Schema => {
                        let reached = |steps: usize| {
                            format!("REPLACE INTO hrdb_progress VALUES ({barrier}, {steps})")
                        };
                        [&reached(position), "COMMIT"]
                            .iter()
                            .for_each(|sql| self.push(sql, Purpose::Control));
                        self.step(task, step)?;
                        [&reached(position + 1), "BEGIN"]
                            .iter()
                            .for_each(|sql| self.push(sql, Purpose::Control));
                    }
                    _ => self.step(task, step)?,
                }
                position += 1;
                if self.sql.len() >= SEND_BYTES {
                    self.send().await?;
                }
            }
            self.purposes.push(Purpose::End);
        }
        match resumption {
            Some((barrier, _)) => {
                let ending = [
                    &record(barrier),
                    "DELETE FROM hrdb_progress",
                    "COMMIT",
                    "DO RELEASE_ALL_LOCKS()",
                ];
                ending.iter().for_each(|sql| self.push(sql, Purpose::Control));
            }
            None if work.commit.is_some() => self.push("COMMIT", Purpose::Control),
            None => {}
        }
        self.send().await?;
        Ok(resumed)
    }

    fn push(&mut self, sql: &str, purpose: Purpose) {
        self.sql.extend([if self.sql.is_empty() { "" } else { ";\n" }, sql]);
        self.purposes.push(purpose);
    }

    fn step(&mut self, task: &Task, step: &Step) -> Result<(), Failure> {
        let list = |values: &mut dyn Iterator<Item = &Value>| {
            Ok(values.map(literal).collect::<Result<Vec<String>, SqlError>>()?.join(", "))
        };
        let sql = if step.role == Role::Load {
            let rows = task.rows().map(|row| Ok(format!("({})", list(&mut row?.iter())?)));
            let rows =
                rows.collect::<Result<Vec<String>, SqlError>>().map_err(Failure::Declined)?;
            if rows.is_empty() {
                return Ok(());
            }
            format!("{} {}", step.sql, rows.join(", "))
        } else if step.slots.is_empty() {
            step.sql.clone()
        } else {
            let arguments = list(&mut step.slots.iter().filter_map(|slot| task.slots.get(*slot)))
                .map_err(Failure::Declined)?;
            format!("EXECUTE {} USING {arguments}", self.prepare(step))
        };
        self.push(
            &sql,
            if matches!(step.role, Role::Answer | Role::Load) {
                Purpose::Answer
            } else {
                Purpose::Aside
            },
        );
        Ok(())
    }

    /// Returns what EXECUTE calls the statement.
    fn prepare(&mut self, step: &Step) -> String {
        let pending = self.purposes.iter().filter_map(|purpose| match purpose {
            Purpose::Prepare(sql, number) => Some((sql, number)),
            _ => None,
        });
        let known = self.connection.prepared.get(&step.sql).or_else(|| {
            pending.clone().find(|(sql, _)| **sql == step.sql).map(|(_, number)| number)
        });
        let next = self.connection.prepared.len() + pending.count();
        match known {
            Some(number) => format!("s{number}"),
            None if step.reusable && next < MAX_PREPARED => {
                self.push(
                    &format!("PREPARE s{next} FROM {}", text_literal(&step.sql)),
                    Purpose::Prepare(step.sql.clone(), next),
                );
                format!("s{next}")
            }
            None => format!("IMMEDIATE {}", text_literal(&step.sql)),
        }
    }

    async fn send(&mut self) -> Result<(), Stop> {
        let Self { connection: Mariadb { conn, prepared, .. }, collector, sql, purposes } = self;
        let (mut unsent, mut results) = (Some(conn.query_iter(std::mem::take(sql))), None);
        for purpose in purposes.drain(..) {
            if matches!(purpose, Purpose::End) {
                collector.succeed();
                continue;
            }
            let stop = |error| match (errors::classify(error), &purpose) {
                (Ok(error), Purpose::Control) => Failure::unrecorded(&error).into(),
                (Ok(error), _) => Stop::Answer(error),
                (Err(failure), _) => failure.into(),
            };
            if let Some(query) = unsent.take() {
                results = Some(query.await.map_err(stop)?);
            }
            let result = results.as_mut().expect("the statements have just been sent");
            let is_answer = matches!(purpose, Purpose::Answer);
            if is_answer && result.columns_ref().is_empty() {
                collector.results().count += result.affected_rows();
            }
            while let Some(row) = result.next().await.map_err(stop)? {
                if is_answer {
                    collect(&row, collector);
                }
            }
            if let Purpose::Prepare(sql, number) = purpose {
                prepared.insert(sql, number);
            }
        }
        // Names are used again from the start, which replaces the statements that had them.
        if prepared.len() >= MAX_PREPARED {
            prepared.clear();
        }
        Ok(())
    }
}

/// MariaDB gives a decimal as many places as any value of its expression could need. The scale
/// that it has in PostgreSQL is that of its type, or else follows the row's other columns.
fn collect(row: &Row, collector: &mut Collector) {
    let Some(task) = collector.task() else { return };
    let mut companions = task.output.columns.len()..;
    let values = task.output.columns.iter().enumerate().map(|(index, ty)| {
        let scale = match ty.scale() {
            None if *ty == Type::NUMERIC => companions
                .next()
                .and_then(|index| std::str::from_utf8(cell(row, index)?).ok()?.parse::<u8>().ok())
                .map(i64::from),
            fixed => fixed.map(i64::from),
        };
        match (cell(row, index).map_or(Value::Null, |bytes| stored(bytes, *ty)), scale) {
            (Value::Decimal(number), Some(scale))
                if number.round(scale).compare(&number).is_eq() =>
            {
                Value::Decimal(number.round(scale))
            }
            (value, _) => value,
        }
    });
    collector.values(&values.collect::<Vec<Value>>());
}
