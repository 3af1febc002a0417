//! One batch: joining its statements, then matching the results to them.

use std::sync::Arc;

use hrdb_translators::mariadb::{literal, text_literal};
use hrdb_translators::{Call, Dialect, Role, SqlError, Step, Target, Task, code, mysql};

use super::{Mariadb, errors, packet, results};
use crate::answer::Collector;
use crate::{Connection, Failure, MAX_PREPARED, Ran, Stop, Work};

/// Statements are sent once they add up to this much.
const SEND_BYTES: usize = 1 << 20;
/// The modulus of RAND()'s generator.
const RAND_STATES: u128 = 0x3fff_ffff;
const MAX_WARNINGS: usize = 64;

/// What the result of one statement is to us.
enum Purpose {
    /// The shepherd's own.
    Control,
    /// Prepares this text under this number.
    Prepare(String, usize),
    /// Its rows, or the rows it affects, belong to the task's answer.
    Answer,
    Aside,
    /// It is the client's own text.
    Native,
    /// No statement: the task is complete.
    End,
}

impl Stop {
    fn of(error: packet::Error, dialect: Dialect) -> Self {
        errors::classify(error, dialect).map_or_else(Self::Failure, Self::Answer)
    }
}

struct Batch<'a> {
    connection: &'a mut Mariadb,
    collector: Collector<'a>,
    sql: String,
    purposes: Vec<Purpose>,
}

pub(super) async fn run(connection: &mut Mariadb, work: &Work) -> Result<Ran, Failure> {
    let settings = connection.settings.clone();
    let mut batch = Batch {
        connection,
        collector: Collector::new(work, &settings),
        sql: String::new(),
        purposes: Vec::new(),
    };
    let ended = batch.run(work).await;
    let Batch { connection, collector, .. } = batch;
    if ended.is_err() {
        // The statements that would have set these may not have been reached.
        (connection.variables, connection.lock_wait) = (Arc::default(), None);
    }
    let mut ran = match ended {
        Ok(()) => collector.finish(),
        Err(Stop::Answer(mut error)) => {
            let own = &*connection.server.database;
            for [start, end] in [["'", "."], ["`", "`."]] {
                let [from, to] =
                    [own, &settings.database].map(|name| format!("{start}{name}{end}"));
                error.message = error.message.replace(&from, &to);
            }
            return Ok(collector.fail(error));
        }
        Err(Stop::Failure(failure)) => return Err(failure),
    };
    connection.in_transaction &= work.commit.is_none();
    if let Some(Ok(results)) = &mut ran.answer
        && settings.dialect == Dialect::Mysql
        && connection.link.warnings > 0
    {
        let rows = connection.query(&format!("SHOW WARNINGS LIMIT {MAX_WARNINGS}")).await?;
        results.notices = rows.iter().filter_map(|row| results::warning(row)).collect();
    }
    Ok(ran)
}

impl Batch<'_> {
    async fn run(&mut self, work: &Work) -> Result<(), Stop> {
        let wait = work.lock_wait(Target::Mariadb, &self.connection.settings).as_secs();
        // A commit alone waits for no client's lock.
        let is_moot = work.tasks.is_empty() && self.connection.lock_wait.is_some();
        if !is_moot && self.connection.lock_wait.replace(wait) != Some(wait) {
            self.push(&format!("SET innodb_lock_wait_timeout = {wait}"), Purpose::Control);
        }
        if work.begin {
            self.connection.in_transaction = true;
            self.push(
                &self
                    .connection
                    .xid
                    .as_ref()
                    .map_or("BEGIN".into(), |xid| format!("XA START '{xid}'")),
                Purpose::Control,
            );
        }
        // First, so that a second attempt at a commit stops before it does anything.
        if work.commit.is_some() {
            let rows = Vec::from_iter(work.barriers().map(|barrier| format!("({barrier})")));
            self.push(
                &format!("INSERT INTO hrdb_log VALUES {}", rows.join(", ")),
                Purpose::Control,
            );
        }
        for task in &work.tasks {
            match (task.script(Target::Mariadb), &task.call) {
                (_, Some(call)) if self.is_native() && call.describe_only => {
                    self.describe(call).await?
                }
                (_, Some(call)) if self.is_native() => self.call(task, call).await?,
                (Some(script), _) => {
                    for step in script {
                        self.step(task, step).await?;
                    }
                }
                _ => return Err(Failure::misrouted().into()),
            }
            self.purposes.push(Purpose::End);
        }
        match (work.commit, self.connection.xid.clone()) {
            (None, _) => {}
            (Some(_), None) => self.push("COMMIT", Purpose::Control),
            (Some(_), Some(xid)) => {
                [format!("XA END '{xid}'"), format!("XA COMMIT '{xid}' ONE PHASE")]
                    .iter()
                    .for_each(|sql| self.push(sql, Purpose::Control))
            }
        }
        self.send().await
    }

    fn is_native(&self) -> bool {
        self.connection.settings.dialect == Dialect::Mysql
    }

    fn push(&mut self, sql: &str, purpose: Purpose) {
        self.sql.extend([if self.sql.is_empty() { "" } else { ";\n" }, sql]);
        self.purposes.push(purpose);
    }

    /// For a statement that may be large.
    async fn push_large(&mut self, sql: &str, purpose: Purpose) -> Result<(), Stop> {
        if sql.len() + SEND_BYTES / 16 > self.connection.packet_bytes {
            let error = SqlError::new(
                code::LIMIT_EXCEEDED,
                "the statement is larger than a replica's max_allowed_packet",
            );
            return Err(Failure::Declined(error.numbered(1153, "08S01")).into());
        }
        if self.sql.len() + sql.len() >= SEND_BYTES {
            self.send().await?;
        }
        self.push(sql, purpose);
        Ok(())
    }

    async fn step(&mut self, task: &Task, step: &Step) -> Result<(), Stop> {
        let sql = if step.role == Role::Load {
            let Some(sql) = task.load(step, literal).map_err(Failure::Declined)? else {
                return Ok(());
            };
            sql
        } else if step.slots.is_empty() {
            step.sql.clone()
        } else {
            let arguments: Vec<String> = step
                .values(task)
                .map(literal)
                .collect::<Result<_, SqlError>>()
                .map_err(Failure::Declined)?;
            format!(
                "EXECUTE {} USING {}",
                self.prepare(&step.sql, step.reusable, text_literal),
                arguments.join(", ")
            )
        };
        self.push_large(
            &sql,
            if matches!(step.role, Role::Answer | Role::Load) {
                Purpose::Answer
            } else {
                Purpose::Aside
            },
        )
        .await
    }

    /// EXECUTE takes exactly one statement, so no text of a client's can add another to the batch.
    async fn call(&mut self, task: &Task, call: &Call) -> Result<(), Stop> {
        let mut variables = Vec::new();
        if !call.assignments.is_empty() && call.assignments != self.connection.variables {
            self.connection.variables = call.assignments.clone();
            variables.push(call.assignments.to_string());
        }
        if call.reads_clock {
            let seed = u128::from_be_bytes(task.moment.seed);
            let [first, second] = [seed, seed >> 64].map(|half| half % RAND_STATES);
            variables.push(format!(
                "timestamp = {}, rand_seed1 = {first}, rand_seed2 = {second}",
                task.moment.unix_seconds()
            ));
        }
        call.before.iter().for_each(|sql| self.push(sql, Purpose::Aside));
        variables.extend(call.insert_id.map(|key| format!("insert_id = {key}")));
        if !variables.is_empty() {
            self.push(&format!("SET {}", variables.join(", ")), Purpose::Aside);
        }
        let sql = &call.text.sql;
        let arguments = Vec::from_iter(call.arguments.iter().map(|argument| {
            String::from_utf8_lossy(argument.value.as_deref().unwrap_or_default())
        }));
        // MariaDB has bugs of its own in running a prepared subquery for a second time.
        let is_plain =
            !sql.as_bytes().windows(6).skip(1).any(|word| word.eq_ignore_ascii_case(b"select"));
        let statement = self.prepare(
            sql,
            call.text.context.is_some() && !call.wants_fields && is_plain && !arguments.is_empty(),
            mysql::quote,
        );
        let using = if arguments.is_empty() { "" } else { " USING " };
        self.push_large(
            &format!("EXECUTE {statement}{using}{}", arguments.join(", ")),
            Purpose::Native,
        )
        .await
    }

    async fn describe(&mut self, call: &Call) -> Result<(), Stop> {
        self.send().await?;
        let fields = self.connection.link.describe(&call.text.sql).await;
        let fields = fields.map_err(|error| Stop::of(error, Dialect::Mysql))?;
        self.collector.results().description = Some(results::description(fields));
        Ok(())
    }

    /// Returns what EXECUTE calls the statement.
    fn prepare(&mut self, sql: &str, reusable: bool, quote: fn(&str) -> String) -> String {
        let pending = self.purposes.iter().filter_map(|purpose| match purpose {
            Purpose::Prepare(sql, number) => Some((sql, number)),
            _ => None,
        });
        let known = self.connection.prepared.get(sql).or_else(|| {
            pending.clone().find(|(pending, _)| *pending == sql).map(|(_, number)| number)
        });
        let next = self.connection.prepared.len() + pending.count();
        match known {
            Some(number) if reusable => format!("s{number}"),
            None if reusable && next < MAX_PREPARED => {
                self.push(
                    &format!("PREPARE s{next} FROM {}", quote(sql)),
                    Purpose::Prepare(sql.into(), next),
                );
                format!("s{next}")
            }
            _ => format!("IMMEDIATE {}", quote(sql)),
        }
    }

    async fn send(&mut self) -> Result<(), Stop> {
        let Self { connection: Mariadb { link, prepared, settings, .. }, collector, sql, purposes } =
            self;
        if !sql.is_empty() {
            link.query(&std::mem::take(sql)).map_err(Failure::from)?;
        }
        for purpose in purposes.drain(..) {
            let read = match &purpose {
                Purpose::End => {
                    collector.succeed();
                    continue;
                }
                Purpose::Answer => results::read_translated(link, collector).await,
                Purpose::Native => results::read_native(link, collector).await,
                _ => link.skip_result().await,
            };
            match (read.map_err(|error| Stop::of(error, settings.dialect)), purpose) {
                (Ok(()), Purpose::Prepare(sql, number)) => drop(prepared.insert(sql, number)),
                (Ok(()), _) => {}
                (Err(Stop::Answer(error)), Purpose::Control) => {
                    return Err(Failure::unrecorded(&error).into());
                }
                (Err(stop), _) => return Err(stop),
            }
        }
        Ok(link.skip_rest().await.map_err(Failure::from)?)
    }
}
