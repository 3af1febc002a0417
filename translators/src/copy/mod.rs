//! COPY FROM STDIN. The shepherd reads the client's data itself, and runs it as a series of
//! ordinary writes of a few thousand rows each.

mod options;
mod records;

use std::sync::Arc;

use bytes::Bytes;

pub use self::options::CopyIn;
use self::records::{Record, Records};
use crate::bind::{self, Binder};
use crate::catalog::Table;
use crate::eval::{Evaluator, cast, indexable};
use crate::plan::Plan;
use crate::syntax::{Rewrite, Source, quote_name};
use crate::tree::Statement;
use crate::types::Family;
use crate::value::time;
use crate::{
    Access, Context, Counters, Dialect, Execution, Moment, Planner, Result, SqlError, Target, Type,
    Value, code, fail,
};

const CHUNK_BYTES: usize = 256 << 10;

pub struct Loader {
    plan: Plan,
    source: Source,
    moment: Moment,
    records: Records,
    /// `None` if the table is native.
    layout: Option<Layout>,
    has_postgres: bool,
}

struct Layout {
    table: Arc<Table>,
    /// The column that each field of a record fills.
    targets: Vec<usize>,
    /// What each column holds if no field fills it.
    defaults: Vec<Result<Value>>,
}

impl Planner {
    pub fn loader(&self, copy: &CopyIn, context: Context, moment: Moment) -> Result<Loader> {
        let quoted = |names: &[String]| Vec::from_iter(names.iter().map(|name| quote_name(name)));
        let columns = if copy.columns.is_empty() {
            String::new()
        } else {
            format!("({})", quoted(&copy.columns).join(", "))
        };
        let source = Source::whole(
            &format!("COPY {} {columns} FROM STDIN", quoted(&copy.table).join(".")),
            Dialect::Postgres,
        )?;
        crate::native::postgres::screen(&source, false)?;
        let found = match &copy.table[..] {
            [name] => bind::table(context.catalog, name),
            [schema, name] if schema == "public" => bind::table(context.catalog, name),
            _ => Err(SqlError::unsupported("a table outside schema public")),
        };
        let (plan, layout) = match found {
            Ok(table) => {
                let mut binder = Binder::new(&source, context.catalog, self.locale(context), &[]);
                let (layout, statement) = (
                    Layout::new(&mut binder, table, copy, &moment)?,
                    Statement::Write(binder.load(table)),
                );
                (Plan::bound(self, binder, statement, Vec::new(), context)?, Some(layout))
            }
            Err(reason) if reason.is_unsupported() => (
                Plan::native(
                    &Rewrite::new(&source),
                    Vec::new(),
                    Access::Write,
                    reason,
                    None,
                    context,
                ),
                None,
            ),
            Err(error) => return Err(error),
        };
        Ok(Loader {
            plan,
            source,
            moment,
            records: Records::new(copy.format.clone()),
            layout,
            has_postgres: self.targets.contains(&Target::Native),
        })
    }
}

impl Loader {
    /// How many fields a record has, or zero if that is not known.
    pub fn width(&self) -> usize {
        self.layout.as_ref().map_or(0, |layout| layout.targets.len())
    }

    pub fn feed(&mut self, data: &[u8]) -> Result<()> {
        self.records.feed(data)
    }

    /// Whether enough data has come to be worth a [`Self::chunk`].
    pub fn is_full(&self) -> bool {
        self.records.pending() >= CHUNK_BYTES
    }

    /// A write of whole records that have been fed, and how many. If the client is `done`, the
    /// last needs no line end.
    pub fn chunk(&mut self, done: bool) -> Result<(Execution, usize)> {
        let mut execution = self.plan.execution(
            &self.source,
            &[],
            &[],
            self.moment.clone(),
            &Counters::default(),
        )?;
        let is_translated = !execution.task.scripts.is_empty();
        let (mut data, mut rows, mut count) = (Vec::new(), Vec::new(), 0);
        while data.len().max(rows.len()) < 2 * CHUNK_BYTES
            && let Some(record) = self.records.next(done)?
        {
            let line = self.records.line();
            let at_line = |error: SqlError| error.detail(format!("COPY data, line {line}."));
            records::write(&record, &mut data);
            count += 1;
            let Some(layout) = &self.layout else { continue };
            layout.check(&record).map_err(at_line)?;
            if is_translated {
                match layout.row(&record, &self.moment) {
                    Ok(row) => {
                        rows = postcard::to_extend(&row, rows)
                            .map_err(|error| SqlError::new(code::INTERNAL, error.to_string()))?
                    }
                    Err(reason) if reason.is_unsupported() => execution.untranslated = Some(reason),
                    Err(error) => return Err(at_line(error)),
                }
            }
        }
        execution.task.rows = Bytes::from(rows.into_boxed_slice());
        execution.task.call = execution.task.call.filter(|_| self.has_postgres);
        if let Some(call) = &mut execution.task.call {
            call.copy_data = Some(data.into_boxed_slice().into());
        }
        Ok((execution, count))
    }
}

impl Layout {
    fn new(
        binder: &mut Binder,
        table: &Arc<Table>,
        copy: &CopyIn,
        moment: &Moment,
    ) -> Result<Self> {
        let targets = table.positions(&copy.columns)?;
        let mut defaults = vec![Ok(Value::Null); table.columns.len()];
        for (index, column) in table.live_columns().filter(|(index, _)| !targets.contains(index)) {
            defaults[index] = Evaluator { inputs: &[], moment }.eval(&binder.default_of(column)?);
        }
        Ok(Self { table: table.clone(), targets, defaults })
    }

    fn check(&self, record: &Record) -> Result<()> {
        if let Some(missing) = self.targets.get(record.len()) {
            fail!(
                BAD_COPY_DATA,
                "missing data for column \"{}\"",
                self.table.column(*missing).name
            );
        }
        if record.len() > self.targets.len() {
            fail!(BAD_COPY_DATA, "extra data after last expected column");
        }
        let is_time = |column: usize| self.table.column(column).ty.family() == Family::Time;
        let times = record.iter().zip(&self.targets).filter(|(_, column)| is_time(**column));
        times
            .filter_map(|(field, _)| field.as_deref())
            .find(|text| time::reads_the_clock(text))
            .map_or(Ok(()), |text| Err(time::moving_time(text)))
    }

    fn row(&self, record: &Record, moment: &Moment) -> Result<Vec<Value>> {
        let values = self.table.live_columns().map(|(index, column)| {
            let Some(field) = self.targets.iter().position(|target| *target == index) else {
                return self.defaults[index].clone();
            };
            record[field]
                .as_deref()
                .filter(|_| self.table.is_indexed(index))
                .map(indexable)
                .transpose()?;
            cast(
                record[field].clone().map_or(Value::Null, Value::Text),
                Type::Text,
                column.ty,
                false,
                &moment.zone,
            )
        });
        values.collect()
    }
}
