//! One ODBC connection, as its own thread sees it. Every call here blocks.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use hrdb_translators::{Role, Step, Task, Type, Value};
use odbc_api::buffers::Indicator;
use odbc_api::handles::StatementImpl;
use odbc_api::parameter::{InputParameter, VarCharBox};
use odbc_api::{Connection as Link, Error, Prepared};

use super::cancel::Interrupt;
use super::errors::{self, Diagnostic};
use super::profile::{Bound, Profile};
use super::rows::{self, Fault, Sink};
use crate::answer::Collector;
use crate::{Failure, MAX_PREPARED, Ran, Settings, Stop, Work};

/// Shows whether text of one to four bytes a character, and all that a driver might take for its
/// own syntax, gets through unharmed.
const SAMPLE: &str = "a é € 𝄞 \\' ?{d};\r\n\\";

pub(super) struct Session<'c> {
    link: &'c Link<'static>,
    profile: &'static dyn Profile,
    settings: Settings,
    interrupt: Arc<Interrupt>,
    /// Each with the columns that it was prepared for, which DDL may have changed since.
    prepared: HashMap<String, (Vec<Type>, Prepared<StatementImpl<'c>>)>,
    in_transaction: bool,
    lock_wait: Option<Duration>,
}

#[derive(Default)]
struct Request<'a> {
    sql: &'a str,
    parameters: Vec<Box<dyn InputParameter>>,
    columns: &'a [Type],
    reusable: bool,
    /// The shepherd's own statements never are: a commit must not be reported as declined.
    interruptible: bool,
}

impl<'c> Session<'c> {
    pub(super) fn new(
        link: &'c Link<'static>,
        profile: &'static dyn Profile,
        settings: Settings,
        interrupt: Arc<Interrupt>,
    ) -> Self {
        let prepared = HashMap::new();
        Self {
            link,
            profile,
            settings,
            interrupt,
            prepared,
            in_transaction: false,
            lock_wait: None,
        }
    }

    pub(super) fn set_up(&mut self) -> Result<(), Failure> {
        let product = self.link.database_management_system_name().map_err(lost)?;
        if !product.to_lowercase().contains(self.profile.product()) {
            return Err(Failure::Lost(format!(
                "it is {product}, which is not the engine that is configured for it"
            )));
        }
        for sql in self.profile.setup(&self.settings) {
            self.query(&sql)?;
        }
        self.wait_for_locks(Duration::from_secs(1))?;
        let literal = self.profile.literal(&Value::Text(SAMPLE.into()));
        let measured = self.query(&self.profile.measure(&literal.map_err(Failure::Declined)?))?;
        if measured != [[SAMPLE.len().to_string(), SAMPLE.into()]] {
            return Err(Failure::lost(
                "its ODBC driver alters text: make the database and the driver use UTF-8 (for Db2, set DB2CODEPAGE=1208)",
            ));
        }
        Ok(())
    }

    /// `is_wanted` is asked before each task, and before the commit.
    pub(super) fn run(
        &mut self,
        work: &Work,
        is_wanted: &dyn Fn() -> bool,
    ) -> Result<Ran, Failure> {
        let proceed = || if is_wanted() { Ok(()) } else { Err(Failure::lost("it was given up")) };
        self.wait_for_locks(work.lock_wait(self.profile.target(), &self.settings))?;
        if work.begin {
            self.begin()?;
        }
        // First, so that a second attempt at a commit stops before it does anything.
        for barrier in work.barriers() {
            let sql = format!("INSERT INTO {} VALUES (?)", self.profile.log_table());
            let parameters: Vec<Box<dyn InputParameter>> = vec![Box::new(barrier as i64)];
            let request = Request { sql: &sql, parameters, reusable: true, ..Request::default() };
            self.execute(request, &mut |_| {}).map_err(|stop| match stop {
                Stop::Answer(error) => Failure::unrecorded(&error),
                Stop::Failure(failure) => failure,
            })?;
        }
        let settings = self.settings.clone();
        let mut collector = Collector::new(work, &settings);
        for task in &work.tasks {
            proceed()?;
            let script = task.script(self.profile.target()).ok_or_else(Failure::misrouted)?;
            match script.iter().try_for_each(|step| self.step(task, step, &mut collector)) {
                Ok(()) => collector.succeed(),
                Err(Stop::Answer(error)) => return Ok(collector.fail(error)),
                Err(Stop::Failure(failure)) => return Err(failure),
            }
        }
        if work.commit.is_some() {
            proceed()?;
            self.end("COMMIT", Link::commit)?;
        }
        Ok(collector.finish())
    }

    pub(super) fn query(&mut self, sql: &str) -> Result<Vec<Vec<String>>, Failure> {
        let text = |cell: &Option<&[u8]>| String::from_utf8_lossy(cell.unwrap_or_default()).into();
        let mut rows = Vec::new();
        let mut sink = |cells: &[Option<&[u8]>]| rows.push(cells.iter().map(text).collect());
        self.execute(Request { sql, ..Request::default() }, &mut sink)
            .map_err(Stop::into_failure)?;
        Ok(rows)
    }

    /// Runs the shepherd's own statements in one transaction.
    pub(super) fn transact(&mut self, statements: &[String]) -> Result<(), Failure> {
        self.wait_for_locks(crate::UNOPPOSED_LOCK_WAIT)?;
        self.begin()?;
        match statements.iter().try_for_each(|sql| self.query(sql).map(drop)) {
            Ok(()) => self.end("COMMIT", Link::commit),
            Err(failure) => self.rollback().and(Err(failure)),
        }
    }

    pub(super) fn rollback(&mut self) -> Result<(), Failure> {
        if let Some(sql) = self.profile.reopen().filter(|_| self.in_transaction) {
            self.query(sql).map_err(Failure::lost)?;
        }
        self.end("ROLLBACK", Link::rollback)
    }

    fn begin(&mut self) -> Result<(), Failure> {
        match self.profile.begin() {
            Some(sql) => drop(self.query(sql)?),
            None => self.link.set_autocommit(false).map_err(lost)?,
        }
        self.in_transaction = true;
        Ok(())
    }

    fn end(
        &mut self,
        sql: &str,
        call: fn(&Link<'static>) -> Result<(), Error>,
    ) -> Result<(), Failure> {
        if !std::mem::take(&mut self.in_transaction) {
            return Ok(());
        }
        if self.profile.begin().is_some() {
            return self.query(sql).map(drop).map_err(Failure::lost);
        }
        // Going back to autocommit would commit whatever had failed to end.
        call(self.link).and_then(|()| self.link.set_autocommit(true)).map_err(lost)
    }

    fn wait_for_locks(&mut self, wait: Duration) -> Result<(), Failure> {
        if let Some(sql) = self.profile.lock_wait(wait).filter(|_| self.lock_wait != Some(wait)) {
            self.query(&sql)?;
        }
        self.lock_wait = Some(wait);
        Ok(())
    }

    fn step(&mut self, task: &Task, step: &Step, collector: &mut Collector) -> Result<(), Stop> {
        let profile = self.profile;
        if step.role == Role::Load {
            let loads = task.loads(step, profile.rows_per_load(), |value| profile.literal(value));
            for sql in loads.map_err(Failure::Declined)? {
                let request = Request { sql: &sql, interruptible: true, ..Request::default() };
                collector.results().count += self.execute(request, &mut |_| {})?;
            }
            return Ok(());
        }
        let (mut parameters, mut literals) = (Vec::<Box<dyn InputParameter>>::new(), Vec::new());
        for (position, value) in step.values(task).enumerate() {
            match profile.bind(value).map_err(Failure::Declined)? {
                Bound::Null => parameters.push(Box::new(VarCharBox::null())),
                Bound::Integer(number) => parameters.push(Box::new(number)),
                Bound::Text(text) => parameters.push(Box::new(text_parameter(text))),
                Bound::Spliced(sql) => literals.push((position, sql)),
            }
        }
        let is_answer = step.role == Role::Answer;
        let columns = match step.role {
            Role::Answer => &task.output.columns[..],
            Role::InsertId => &[Type::Int8],
            _ => &[],
        };
        let mut sql = step.spliced(&literals);
        if !columns.is_empty() && ["INSERT", "UPDATE", "DELETE"].iter().any(|w| sql.starts_with(w))
        {
            sql = profile.returning(sql);
        }
        let request = Request {
            sql: &sql,
            parameters,
            columns,
            reusable: step.reusable && literals.is_empty(),
            interruptible: true,
        };
        let affected = self.execute(request, &mut |cells| {
            if is_answer {
                collector.values(&profile.read(columns, cells));
            } else {
                profile.read(columns, cells).into_iter().for_each(|id| collector.insert_id(id));
            }
        })?;
        if is_answer && columns.is_empty() {
            collector.results().count += affected;
        }
        Ok(())
    }

    /// Returns how many rows it has affected, if it gave none.
    fn execute(&mut self, request: Request, sink: Sink) -> Result<u64, Stop> {
        let stop = match self.attempt(&request, sink) {
            Ok(Some(affected)) => return Ok(affected),
            Ok(None) => errors::interrupted().into(),
            Err(Fault::Unsound(what)) => Failure::lost(what).into(),
            Err(Fault::Odbc(error)) => errors::classify(self.profile, &error),
        };
        // Drivers differ in the state in which that leaves a statement.
        self.prepared.remove(request.sql);
        Err(stop)
    }

    /// `None` if it was interrupted.
    fn attempt(&mut self, request: &Request, sink: Sink) -> Result<Option<u64>, Fault> {
        let Request { sql, ref parameters, columns, .. } = *request;
        let unwatched = Interrupt::default();
        let interrupt = if request.interruptible { &*self.interrupt } else { &unwatched };
        let counted = |rows: Option<usize>| match columns {
            [] => Ok(rows),
            _ => Err(Fault::Unsound("its ODBC driver has withheld a result")),
        };
        let affected = if request.reusable {
            if self.prepared.len() >= MAX_PREPARED {
                self.prepared.clear();
            }
            if self.prepared.get(sql).is_none_or(|(known, _)| known != columns) {
                self.prepared.insert(sql.into(), (columns.into(), self.link.prepare(sql)?));
            }
            let (_, statement) = self.prepared.get_mut(sql).expect("it has just been prepared");
            interrupt.watch(statement, |statement| {
                if let Some(rows) = statement.execute(&parameters[..])? {
                    return rows::fetch(rows, columns, sink).map(|()| None);
                }
                counted(statement.row_count()?)
            })
        } else {
            interrupt.watch(&mut self.link.preallocate()?, |statement| {
                if let Some(rows) = statement.execute(sql, &parameters[..])? {
                    return rows::fetch(rows, columns, sink).map(|()| None);
                }
                counted(statement.row_count()?)
            })
        };
        Ok(affected.transpose()?.map(|rows| rows.unwrap_or(0) as u64))
    }
}

/// With a byte to spare, since a driver may refuse a buffer, or a column, of no length.
fn text_parameter(text: String) -> VarCharBox {
    let length = Indicator::Length(text.len());
    VarCharBox::from_buffer((text + "\0").into_bytes().into(), length)
}

fn lost(error: Error) -> Failure {
    Diagnostic::of(&error).lost()
}
