//! All that can be worked out about a statement before its values are known.

use std::sync::Arc;

use bytes::Bytes;
use hrdb_protocol::{Claim, Footprint, Mode, TableId};

use crate::bind::{Binder, Input};
use crate::eval::Evaluator;
use crate::footprint::Accesses;
use crate::native;
use crate::syntax::{Kind, Rewrite, Source};
use crate::tree::{Expr, Node, Operation, Statement};
use crate::writers::mariadb::{self, Mariadb};
use crate::writers::script;
use crate::writers::sqlite::Sqlite;
use crate::{
    Argument, Call, Catalog, Context, Description, Engine, Field, Format, Moment, Output, Planner,
    Result, Script, SqlError, Task, Text, Type, Value, fail,
};

/// Longer statements are not kept prepared on the replicas.
const MAX_PREPARED_BYTES: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// A question about the server, which one replica answers.
    Catalog,
}

#[derive(Debug)]
pub struct Plan {
    access: Access,
    text: Arc<Text>,
    reads_clock: bool,
    /// How many parameters the client supplies.
    parameters: usize,
    inputs: Vec<Input>,
    /// Literals that were not lifted out, so that the plan holds only for these.
    fixed: Vec<(usize, Box<str>)>,
    slots: Vec<Expr>,
    /// `None` locks the whole database.
    accesses: Option<Accesses>,
    /// For other engines, or why PostgreSQL alone can run it.
    translation: Result<Translation>,
    /// It may be described, but must not run.
    refusal: Option<SqlError>,
    ordered: bool,
    next_catalog: Option<Arc<Catalog>>,
}

#[derive(Debug)]
struct Translation {
    /// For each engine in use, but PostgreSQL.
    scripts: Vec<(Engine, Result<Script>)>,
    columns: Arc<[Type]>,
    description: Arc<Description>,
    tag: Tag,
}

/// A command tag, less its count of rows.
#[derive(Clone, Copy, Debug)]
pub enum Tag {
    Counted(&'static str),
    Plain(&'static str),
}

/// A plan with its values: all that the coordinator needs.
#[derive(Debug)]
pub struct Execution {
    pub task: Task,
    pub access: Access,
    pub footprint: Footprint,
    /// The engines that cannot run it, and what stops each.
    pub obstacles: Vec<(Engine, SqlError)>,
    pub next_catalog: Option<Arc<Catalog>>,
}

impl Execution {
    /// A statement of the shepherd's own, for a transaction that has the whole database.
    pub fn check_deferred_constraints() -> Self {
        let text =
            Arc::new(Text { sql: "SET CONSTRAINTS ALL IMMEDIATE".into(), ..Text::default() });
        Self {
            task: Task { postgres: Some(Call { text, ..Call::default() }), ..Task::default() },
            access: Access::Write,
            footprint: Footprint::database(Mode::Write),
            obstacles: obstacles(&SqlError::unsupported("a deferred constraint")),
            next_catalog: None,
        }
    }
}

impl Plan {
    /// For a statement that only PostgreSQL understands.
    pub(crate) fn native(
        rewrite: &Rewrite,
        oids: Vec<u32>,
        access: Access,
        reason: SqlError,
        next: Option<Catalog>,
        context: Context,
    ) -> Self {
        let (source, sql) = (rewrite.source, rewrite.finish());
        let reusable = sql.len() <= MAX_PREPARED_BYTES && next.is_none();
        let context = reusable.then(|| (context.catalog.stamp(), context.zone.name().into()));
        let literals = (0..source.len())
            .filter(|at| matches!(source.kind(*at), Some(Kind::String | Kind::Number)));
        Self {
            access,
            parameters: oids.len(),
            text: Arc::new(Text { sql, parameters: oids, context }),
            reads_clock: true,
            inputs: Vec::new(),
            fixed: literals.map(|at| (at, source.raw(at).into())).collect(),
            slots: Vec::new(),
            accesses: None,
            translation: Err(reason),
            refusal: None,
            ordered: false,
            next_catalog: next.map(Arc::new),
        }
    }

    pub(crate) fn bound(
        planner: &Planner,
        binder: Binder,
        mut statement: Statement,
        mut oids: Vec<u32>,
        context: Context,
    ) -> Result<Self> {
        let Binder { inputs, mut rewrite, accesses, native, reads_clock, next_catalog, .. } =
            binder;
        let parameters = oids.len();
        for (oid, input) in oids.iter_mut().zip(&inputs).filter(|(_, input)| input.ty.oid() != 0) {
            *oid = input.ty.oid();
        }
        let lifted: Vec<usize> = inputs.iter().filter_map(Input::lifted).collect();
        for input in &inputs {
            if let Some(at) = input.lifted() {
                oids.push(input.ty.oid());
                rewrite.replace(at..at + 1, format!("${}", oids.len()));
            }
        }
        if native.is_some() {
            native::screen_literals(rewrite.source, |at| lifted.contains(&at))?;
            native::order_sums(&mut rewrite)?;
        }

        let mut slots = Vec::new();
        let moment = Moment { zone: context.zone.clone(), ..Moment::default() };
        statement.exprs().into_iter().for_each(|expr| hoist(expr, &mut slots, &moment));
        let translation = match native {
            Some(reason) => Err(reason),
            None => Ok(Translation::new(
                planner,
                &statement,
                context.catalog,
                &mut slots,
                &oids[..parameters],
                rewrite.source,
            )),
        };
        let access =
            if matches!(statement, Statement::Query(_)) { Access::Read } else { Access::Write };
        let accesses = next_catalog.is_none().then_some(accesses);
        let mut plan =
            Self::native(&rewrite, oids, access, SqlError::unsupported(""), next_catalog, context);
        plan.fixed.retain(|(at, _)| !lifted.contains(at));
        Ok(Self {
            reads_clock: reads_clock || translation.is_err(),
            ordered: matches!(statement, Statement::Query(query) if query.totally_ordered),
            parameters,
            inputs,
            slots,
            accesses,
            translation,
            ..plan
        })
    }

    pub(crate) fn refusing(self, refusal: SqlError) -> Self {
        Self { refusal: Some(refusal), ..self }
    }

    /// Whether it holds for a statement of the same shape.
    pub(crate) fn suits(&self, source: &Source) -> bool {
        self.fixed.iter().all(|(at, literal)| source.raw(*at) == &**literal)
    }

    pub(crate) fn changes_schema(&self) -> bool {
        self.next_catalog.is_some()
    }

    /// How many parameters the client has to supply.
    pub fn parameters(&self) -> usize {
        self.parameters
    }

    /// `None` if PostgreSQL has to be asked: see [`Self::describe`].
    pub fn description(&self) -> Option<&Arc<Description>> {
        self.translation.as_ref().ok().map(|translation| &translation.description)
    }

    /// `None` if it has to be taken from PostgreSQL's answer.
    pub fn tag(&self) -> Option<Tag> {
        self.translation.as_ref().ok().map(|translation| translation.tag)
    }

    /// What the binder takes to be wrong with the statement. PostgreSQL has the last word.
    pub fn mistake(&self) -> Option<&SqlError> {
        self.translation.as_ref().err().filter(|reason| !reason.is_unsupported())
    }

    /// Asks PostgreSQL what the statement takes and gives, without running it.
    pub fn describe(&self, moment: Moment) -> Execution {
        let call = Call { text: self.text.clone(), describe_only: true, ..Call::default() };
        let reason = self
            .translation
            .as_ref()
            .err()
            .cloned()
            .unwrap_or_else(|| SqlError::unsupported("a description"));
        Execution {
            task: Task { postgres: Some(call), moment, ..Task::default() },
            access: Access::Catalog,
            footprint: schema_footprint(),
            obstacles: obstacles(&reason),
            next_catalog: None,
        }
    }

    /// `source` supplies the lifted literals. An error is one that PostgreSQL would give too.
    pub fn execution(
        &self,
        source: &Source,
        given: &[Argument],
        formats: &[Format],
        moment: Moment,
    ) -> Result<Execution> {
        if let Some(refusal) = &self.refusal {
            return Err(refusal.clone());
        }
        if given.len() != self.parameters {
            fail!(
                UNDEFINED_PARAMETER,
                "the statement needs {} parameters, but was given {}",
                self.parameters,
                given.len()
            );
        }
        let mut arguments = given.to_vec();
        let mut inputs: Vec<Result<Value>> = Vec::with_capacity(self.inputs.len());
        for (index, input) in self.inputs.iter().enumerate() {
            if let Some(at) = input.lifted() {
                let value = Some(Bytes::from(source.literal(at)?.into_owned()));
                arguments.push(Argument { format: Format::Text, value });
            }
            let argument = if input.literal.is_some() {
                &arguments[arguments.len().saturating_sub(1)..]
            } else {
                &arguments[index..]
            };
            inputs.push(match argument.first() {
                _ if input.ty.oid() == 0 => {
                    Err(SqlError::unsupported("a value whose type has no translation"))
                }
                Some(Argument { format, value: Some(bytes) }) => {
                    Value::decode(bytes, *format, input.ty, &moment.zone)
                }
                _ => Ok(Value::Null),
            });
        }

        let evaluator = Evaluator { inputs: &inputs, moment: &moment };
        let slots: Vec<Result<Value>> =
            self.slots.iter().map(|slot| evaluator.eval(slot)).collect();
        if let Some(error) = inputs
            .iter()
            .chain(&slots)
            .find_map(|value| value.as_ref().err().filter(|error| !error.is_unsupported()))
        {
            return Err(error.clone());
        }
        let footprint = match (&self.accesses, self.access) {
            (Some(accesses), _) => accesses.footprint(&evaluator),
            (None, Access::Catalog) => schema_footprint(),
            (None, Access::Read) => Footprint::database(Mode::Read),
            (None, Access::Write) => Footprint::database(Mode::Write),
        };
        let call = Call {
            text: self.text.clone(),
            arguments,
            reads_clock: self.reads_clock,
            wants_fields: self.translation.is_err(),
            ..Call::default()
        };
        let output = Output { formats: formats.into(), ordered: self.ordered, ..Output::default() };
        let task = Task { postgres: Some(call), moment, output, ..Task::default() };
        let mut execution = Execution {
            task,
            access: self.access,
            footprint,
            obstacles: Vec::new(),
            next_catalog: self.next_catalog.clone(),
        };
        match (&self.translation, slots.into_iter().collect::<Result<Vec<Value>>>()) {
            (Ok(translation), Ok(slots)) => translation.supply(&mut execution, slots),
            (Err(reason), _) => execution.obstacles = obstacles(reason),
            (_, Err(reason)) => execution.obstacles = obstacles(&reason),
        }
        Ok(execution)
    }
}

impl Translation {
    fn new(
        planner: &Planner,
        statement: &Statement,
        catalog: &Catalog,
        slots: &mut Vec<Expr>,
        oids: &[u32],
        source: &Source,
    ) -> Self {
        let mut scripts = Vec::new();
        if planner.engines.contains(&Engine::Mariadb) {
            scripts.push((Engine::Mariadb, script::<Mariadb>(statement, catalog, slots)));
        }
        if planner.engines.contains(&Engine::Sqlite) {
            scripts.push((Engine::Sqlite, script::<Sqlite>(statement, catalog, slots)));
        }
        let columns = statement.columns();
        let fields = columns
            .as_ref()
            .map(|columns| columns.iter().map(|(name, ty)| Field::new(name, *ty)).collect());
        Self {
            scripts,
            columns: columns.iter().flatten().map(|(_, ty)| *ty).collect(),
            description: Arc::new(Description { parameters: oids.into(), fields }),
            tag: Tag::of(statement, source),
        }
    }

    fn supply(&self, execution: &mut Execution, slots: Vec<Value>) {
        for (engine, script) in &self.scripts {
            let fits = |script: Script| {
                if *engine == Engine::Mariadb {
                    mariadb::check_size(&script, &slots).map(|()| script)
                } else {
                    Ok(script)
                }
            };
            match (engine, script.clone().and_then(fits)) {
                (_, Err(reason)) => execution.obstacles.push((*engine, reason)),
                (Engine::Mariadb, Ok(script)) => execution.task.mariadb = Some(script),
                (_, Ok(script)) => execution.task.sqlite = Some(script),
            }
        }
        if !self.scripts.is_empty() {
            execution.task.slots = slots;
            execution.task.output.columns = self.columns.clone();
        }
    }
}

impl Tag {
    fn of(statement: &Statement, source: &Source) -> Self {
        match statement {
            Statement::Query(_) => Self::Counted("SELECT"),
            Statement::Write(write) => Self::Counted(match write.operation {
                Operation::Insert(_) => "INSERT 0",
                Operation::Update(_) => "UPDATE",
                Operation::Delete => "DELETE",
                Operation::Load => "COPY",
            }),
            Statement::Truncate(_) => Self::Plain("TRUNCATE TABLE"),
            Statement::Schema(_) => {
                let tags = ["CREATE TABLE", "ALTER TABLE", "DROP TABLE", "DROP INDEX"];
                Self::Plain(
                    tags.into_iter().find(|tag| source.reads(0, tag)).unwrap_or("CREATE INDEX"),
                )
            }
        }
    }

    pub fn with(self, rows: u64) -> String {
        match self {
            Self::Counted(verb) => format!("{verb} {rows}"),
            Self::Plain(tag) => tag.into(),
        }
    }
}

impl Input {
    /// The position of the literal that PostgreSQL gets as a parameter instead.
    fn lifted(&self) -> Option<usize> {
        self.literal.filter(|_| self.ty.oid() != 0)
    }
}

/// Replaces each part that needs no row: by its value, or by a slot if that varies or is an error.
fn hoist(expr: &mut Expr, slots: &mut Vec<Expr>, moment: &Moment) {
    /// A default that is used in many rows takes one slot.
    const RECENT_SLOTS: usize = 16;
    if !expr.is_closed() {
        return expr.children().into_iter().for_each(|child| hoist(child, slots, moment));
    }
    let mut varies = false;
    expr.walk(&mut |part| {
        varies |= matches!(part.node, Node::Input(_) | Node::TransactionTime | Node::StatementTime)
    });
    if !varies && let Ok(value) = (Evaluator { inputs: &[], moment }).eval(expr) {
        expr.node = Node::Const(value);
        return;
    }
    let recent = (slots.len().saturating_sub(RECENT_SLOTS)..slots.len())
        .find(|index| slots[*index] == *expr);
    let original =
        std::mem::replace(expr, Expr::new(expr.ty, Node::Slot(recent.unwrap_or(slots.len()))));
    slots.extend(recent.is_none().then_some(original));
}

fn schema_footprint() -> Footprint {
    Footprint::from_iter([Claim::table(TableId::SCHEMA, Mode::Read)])
}

pub(crate) fn obstacles(reason: &SqlError) -> Vec<(Engine, SqlError)> {
    vec![(Engine::Mariadb, reason.clone()), (Engine::Sqlite, reason.clone())]
}
