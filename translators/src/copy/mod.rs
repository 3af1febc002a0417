//! COPY. The shepherd reads the client's data itself, and runs it as a series of ordinary writes of
//! a few thousand rows each.

mod nulls;
mod options;
mod out;
mod records;

use std::sync::Arc;

use bytes::Bytes;

use self::nulls::ForcedNulls;
use self::options::CopyFormat;
pub use self::options::CopyIn;
pub(crate) use self::options::parse;
pub use self::out::CopyOut;
use self::records::{Record, Records};
use crate::bind::{self, Binder, Input};
use crate::catalog::Table;
use crate::error::unsupported;
use crate::eval::{Evaluator, cast, indexable};
use crate::native::postgres::{opaque_write, pinned_copy, screen};
use crate::plan::{Plan, deal};
use crate::syntax::{Source, quote_name};
use crate::tree::{Expr, Statement};
use crate::types::Family;
use crate::value::{time, utf8};
use crate::{
    Context, Dealer, Dialect, Execution, Format, Moment, Planner, Result, SqlError, Target, Value,
    code, fail,
};

const CHUNK_BYTES: usize = 256 << 10;

pub struct Loader {
    plan: Plan,
    source: Source,
    moment: Moment,
    records: Records,
    nulls: ForcedNulls,
    /// What PostgreSQL is given.
    format: CopyFormat,
    /// `None` if the table is not understood.
    layout: Option<Layout>,
    has_postgres: bool,
}

struct Layout {
    table: Arc<Table>,
    /// The column that each field of a record fills.
    targets: Vec<usize>,
    /// For each of the other columns, what it holds, and whether that is drawn for each row.
    defaults: Vec<(usize, Expr, bool)>,
    draws: Vec<Input>,
}

impl Planner {
    pub fn loader(&self, copy: &CopyIn, context: Context, moment: Moment) -> Result<Loader> {
        let named = copy.statement(&copy.columns)?;
        screen(&named, false)?;
        let (source, plan, layout) = match self.bind_copy(copy, &named, context) {
            Ok((source, plan, layout)) => (source, plan, Some(layout)),
            Err(reason) if reason.is_unsupported() => {
                let plan = Plan::native(
                    &pinned_copy(&named, context.catalog)?,
                    Vec::new(),
                    opaque_write(&named, context.catalog),
                    reason,
                    context,
                );
                (named, plan, None)
            }
            Err(error) => return Err(error),
        };
        let (records, format) =
            (Records::new(copy.format.clone()), CopyFormat::plain(copy.format.values));
        Ok(Loader {
            plan,
            source,
            moment,
            records,
            nulls: ForcedNulls::new(copy, layout.as_ref())?,
            format,
            layout,
            has_postgres: self.targets.contains(&Target::Native),
        })
    }

    fn bind_copy(
        &self,
        copy: &CopyIn,
        named: &Source,
        context: Context,
    ) -> Result<(Source, Plan, Layout)> {
        let table = match &copy.table[..] {
            _ if !copy.filter.is_empty() => unsupported!("COPY with WHERE"),
            _ if context.environment.unusual => {
                unsupported!("COPY under the connection's present settings")
            }
            [name] if context.finds_public() => bind::table(context.catalog, name)?,
            [schema, name] if schema == "public" => bind::table(context.catalog, name)?,
            _ => unsupported!("a table outside schema public"),
        };
        let (targets, mut defaults) = (table.positions(&copy.columns)?, Vec::new());
        let mut filler = Binder::new(named, context.catalog, self.locale(context), &[]);
        for (index, _) in table.live_columns().filter(|(index, _)| !targets.contains(index)) {
            let (value, is_drawn) = filler.copied_default(table, index)?;
            defaults.push((index, value, is_drawn));
        }
        let drawn = defaults.iter().filter(|(.., is_drawn)| *is_drawn).map(|(index, ..)| index);
        let source = copy.statement(&Vec::from_iter(
            targets.iter().chain(drawn).map(|index| table.column(*index).name.clone()),
        ))?;
        let mut binder = Binder::new(&source, context.catalog, self.locale(context), &[]);
        (binder.native, binder.reads_clock) = (filler.native, filler.reads_clock);
        let statement = Statement::Write(binder.load(table));
        binder.check_triggers()?;
        let plan = Plan::bound(self, binder, statement, Vec::new(), context)?;
        Ok((
            source.clone(),
            plan,
            Layout { table: table.clone(), targets, defaults, draws: filler.inputs },
        ))
    }
}

impl CopyIn {
    fn statement(&self, columns: &[String]) -> Result<Source> {
        let quoted = |names: &[String]| Vec::from_iter(names.iter().map(|name| quote_name(name)));
        let columns = if columns.is_empty() {
            String::new()
        } else {
            format!("({})", quoted(columns).join(", "))
        };
        let format = if self.format.values == Format::Binary { "(FORMAT binary)" } else { "" };
        Source::whole(
            &format!(
                "COPY {} {columns} FROM STDIN {format} {}",
                quoted(&self.table).join("."),
                self.filter
            ),
            Dialect::Postgres,
        )
    }
}

impl Loader {
    /// How many fields a record has, or zero if that is not known.
    pub fn width(&self) -> usize {
        self.layout.as_ref().map_or(0, |layout| layout.targets.len())
    }

    pub fn format(&self) -> Format {
        self.format.values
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
    pub fn chunk(&mut self, done: bool, dealer: &mut Dealer) -> Result<(Execution, usize)> {
        let mut moment = self.moment.clone();
        // The replicas count their draws from the start of each chunk.
        moment.seed =
            u128::from_be_bytes(moment.seed).wrapping_add(self.records.line().into()).to_be_bytes();
        let mut execution = self.plan.execution(&self.source, &[], &[], moment, dealer)?;
        let (is_translated, format) = (!execution.task.scripts.is_empty(), self.format.values);
        let (head, tail) = if format == Format::Binary {
            (records::SIGNATURE, records::TRAILER)
        } else {
            Default::default()
        };
        let (mut data, mut rows, mut count) = (head.to_vec(), Vec::new(), 0);
        while data.len().max(rows.len()) < 2 * CHUNK_BYTES
            && let Some(mut record) = self.records.next(done)?
        {
            self.nulls.apply(&mut record);
            let line = self.records.line();
            let at_line = |error: SqlError| error.detail(format!("COPY data, line {line}."));
            if let Some(layout) = &self.layout {
                layout.check(&record, format).map_err(at_line)?;
                let defaults = layout.fill(&mut record, format, (&self.moment, line), dealer)?;
                match is_translated.then(|| layout.row(&record, format, defaults, &self.moment)) {
                    Some(Ok(row)) => {
                        rows = postcard::to_extend(&row, rows)
                            .map_err(|error| SqlError::new(code::INTERNAL, error.to_string()))?
                    }
                    Some(Err(reason)) if reason.is_unsupported() => {
                        execution.untranslated = Some(reason)
                    }
                    Some(Err(error)) => return Err(at_line(error)),
                    None => {}
                }
            }
            records::write(record.iter().map(Option::as_deref), &self.format, &mut data);
            count += 1;
        }
        data.extend_from_slice(tail);
        execution.task.rows = Bytes::from(rows.into_boxed_slice());
        execution.task.call = execution.task.call.filter(|_| self.has_postgres);
        if let Some(call) = &mut execution.task.call {
            call.copy_data = Some(data.into_boxed_slice().into());
        }
        Ok((execution, count))
    }
}

impl Layout {
    fn check(&self, record: &Record, format: Format) -> Result<()> {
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
        let is_time = |column: usize| {
            format == Format::Text && self.table.column(column).ty.family() == Family::Time
        };
        let times = record.iter().zip(&self.targets).filter(|(_, column)| is_time(**column));
        times
            .filter_map(|(field, _)| utf8(field.as_deref()?).ok())
            .find(|text| time::reads_the_clock(text))
            .map_or(Ok(()), |text| Err(time::moving_time(text)))
    }

    /// Returns the defaults for one record, and adds to it those that are drawn.
    fn fill(
        &self,
        record: &mut Record,
        format: Format,
        when @ (moment, _): (&Moment, u64),
        dealer: &mut Dealer,
    ) -> Result<Vec<Result<Value>>> {
        let mut inputs = vec![Ok(Value::Null); self.draws.len()];
        dealer.hand.start_statement();
        deal(Dialect::Postgres, &self.draws, &mut inputs, when, dealer)?;
        let mut values = Vec::new();
        for (_, default, is_drawn) in &self.defaults {
            let value = values.push_mut(Evaluator { inputs: &inputs, moment }.eval(default));
            if *is_drawn {
                let (value, mut field) = (value.clone()?, Vec::new());
                value.encode(format, default.ty, &moment.zone, &mut field);
                record.push((value != Value::Null).then_some(field));
            }
        }
        Ok(values)
    }

    fn row(
        &self,
        record: &Record,
        format: Format,
        defaults: Vec<Result<Value>>,
        moment: &Moment,
    ) -> Result<Vec<Value>> {
        let mut defaults = defaults.into_iter();
        let values = self.table.live_columns().map(|(index, column)| {
            let Some(field) = self.targets.iter().position(|target| *target == index) else {
                return defaults.next().unwrap_or(Ok(Value::Null));
            };
            let Some(bytes) = &record[field] else { return Ok(Value::Null) };
            let value = Value::decode(bytes, format, column.ty, &moment.zone)?;
            if let (Value::Text(text), true) = (&value, self.table.is_indexed(index)) {
                indexable(text)?;
            }
            cast(value, column.ty.base(), column.ty, false, &moment.zone)
        });
        values.collect()
    }
}
