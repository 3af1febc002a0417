//! One batch: writing all of its messages, then matching the replies to them.

use std::collections::VecDeque;
use std::error::Error;
use std::sync::{Arc, LazyLock};

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use hrdb_translators::postgres::literal;
use hrdb_translators::{
    Argument, Call, Description, Dialect, FORWARDED_SETTINGS, Field, Form, Format, Moment,
    PostgresForm, Role, Step, Target, Task, Text, Type, Value, Zone,
};
use postgres_protocol::IsNull;
use postgres_protocol::message::backend::{Message, RowDescriptionBody};
use postgres_protocol::message::frontend;

use super::{Postgres, errors, messages};
use crate::answer::{Collector, cells, printed};
use crate::{Failure, MAX_PREPARED, Ran, Work};

const MAX_NOTICES: usize = 100;

type Encoded = Result<(), Box<dyn Error + Send + Sync>>;

static BEGIN: LazyLock<Arc<Text>> = LazyLock::new(|| own("BEGIN"));
static COMMIT: LazyLock<Arc<Text>> = LazyLock::new(|| own("COMMIT"));
static RECORD: LazyLock<Arc<Text>> = LazyLock::new(|| own("INSERT INTO hrdb.log VALUES ($1)"));
static RECORD_MANY: LazyLock<Arc<Text>> = LazyLock::new(|| {
    own(
        "INSERT INTO hrdb.log SELECT pg_catalog.generate_series($1::pg_catalog.int8, $2::pg_catalog.int8)",
    )
});
static SET_MOMENT: LazyLock<Arc<Text>> = LazyLock::new(|| {
    own("SELECT pg_catalog.set_config('hrdb.transaction_time', $1, true),
        pg_catalog.set_config('hrdb.statement_time', $2, true), pg_catalog.set_config('TimeZone', $3, true),
        pg_catalog.set_config('hrdb.seed', $4, true), pg_catalog.set_config('hrdb.draws', '0', true),
        pg_catalog.set_config('hrdb.settings', $5, true)")
});
/// One that is not in the object goes back to its default.
static SET_SETTINGS: LazyLock<Arc<Text>> = LazyLock::new(|| {
    let each = FORWARDED_SETTINGS.map(|name| format!("pg_catalog.set_config('{name}', $1::pg_catalog.json OPERATOR(pg_catalog.->>) '{name}', true)"));
    own(&format!("SELECT {}", each.join(", ")))
});

fn own(sql: &str) -> Arc<Text> {
    Arc::new(Text { sql: sql.into(), parameters: Vec::new(), context: Some(Default::default()) })
}

pub(super) async fn run(connection: &mut Postgres, work: &Work) -> Result<Ran, Failure> {
    let mut pipeline = Pipeline { connection, steps: VecDeque::new(), parses: VecDeque::new() };
    pipeline.write(work).map_err(Failure::lost)?;
    pipeline.read(work).await
}

struct Pipeline<'a> {
    connection: &'a mut Postgres,
    /// Whose statements have yet to complete.
    steps: VecDeque<Owner>,
    /// Texts that have been sent to be parsed, and not confirmed.
    parses: VecDeque<Arc<Text>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Owner {
    Shepherd,
    /// The client's own text.
    Call,
    Step(Role),
    /// No statement: the task is complete.
    End,
}

impl Pipeline<'_> {
    fn out(&mut self) -> &mut BytesMut {
        &mut self.connection.socket.outgoing
    }

    fn write(&mut self, work: &Work) -> Encoded {
        if self.connection.prepared.len() >= MAX_PREPARED {
            for name in std::mem::take(&mut self.connection.prepared).into_values() {
                frontend::close(b'S', &name, self.out())?;
            }
        }
        if work.begin {
            self.own(&BEGIN, [])?;
        }
        // First, so that a second attempt at a commit waits for the first and then does nothing.
        match (work.commit.map(|barrier| barrier.0), work.riders) {
            (None, _) => {}
            (Some(barrier), 0) => self.own(&RECORD, [barrier.to_string()])?,
            (Some(first), riders) => {
                self.own(&RECORD_MANY, [first, first + riders].map(|it| it.to_string()))?
            }
        }
        for task in &work.tasks {
            match (task.script(Target::Postgres), &task.call, self.connection.settings.dialect) {
                (_, Some(call), Dialect::Postgres) => self.call(task, call)?,
                (Some(script), ..) => script.iter().try_for_each(|step| self.step(task, step))?,
                _ => return Err(Failure::misrouted().into()),
            }
            self.steps.push_back(Owner::End);
        }
        if work.commit.is_some() {
            self.own(&COMMIT, [])?;
        }
        frontend::sync(self.out());
        Ok(())
    }

    fn step(&mut self, task: &Task, step: &Step) -> Encoded {
        let sql = if step.role == Role::Load {
            task.load(step, |value| Ok(literal(value)))?
        } else {
            Some(step.numbered())
        };
        let Some(sql) = sql else { return Ok(()) };
        let context = task
            .call
            .as_ref()
            .and_then(|call| call.text.context.clone())
            .filter(|_| step.role == Role::Answer);
        let name = self.prepare(&Arc::new(Text { sql, parameters: Vec::new(), context }))?;
        let argument = |value: &Value| Argument {
            format: Format::Text,
            value: (*value != Value::Null).then(|| value.stored_text().into()),
        };
        self.bind(&name, &Vec::from_iter(step.values(task).map(argument)), &[])?;
        self.steps.push_back(Owner::Step(step.role));
        Ok(frontend::execute("", 0, self.out())?)
    }

    fn call(&mut self, task: &Task, call: &Call) -> Encoded {
        let Moment { transaction, statement, zone, seed } = &task.moment;
        if call.reads_clock || zone.name() != self.connection.zone.name() {
            let time =
                |micros: &i64| Value::Timestamp(*micros).print(Type::TIMESTAMPTZ, &Zone::UTC);
            self.own(
                &SET_MOMENT,
                [
                    time(transaction),
                    time(statement),
                    zone.name().into(),
                    hex::encode(seed),
                    call.visible.to_string(),
                ],
            )?;
            self.connection.zone = zone.clone();
        }
        if call.assignments != self.connection.assignments {
            self.own(
                &SET_SETTINGS,
                [if call.assignments.is_empty() { "{}" } else { &call.assignments }.into()],
            )?;
            self.connection.assignments = call.assignments.clone();
        }
        call.before.iter().try_for_each(|sql| self.once(sql))?;
        let name = self.prepare(&call.text)?;
        self.steps.push_back(Owner::Call);
        if call.describe_only {
            return Ok(frontend::describe(b'S', &name, self.out())?);
        }
        self.bind(&name, &call.arguments, &task.output.formats)?;
        if call.wants_fields {
            frontend::describe(b'P', "", self.out())?;
        }
        frontend::execute("", 0, self.out())?;
        if let Some(data) = &call.copy_data {
            frontend::CopyData::new(data.clone())?.write(self.out());
            frontend::copy_done(self.out());
        }
        call.after.iter().try_for_each(|sql| self.once(sql))
    }

    fn once(&mut self, sql: &str) -> Encoded {
        self.own(&Arc::new(Text { sql: sql.into(), ..Text::default() }), [])
    }

    fn own<const N: usize>(&mut self, text: &Arc<Text>, values: [String; N]) -> Encoded {
        let name = self.prepare(text)?;
        self.bind(
            &name,
            &values.map(|value| Argument { format: Format::Text, value: Some(value.into()) }),
            &[],
        )?;
        self.steps.push_back(Owner::Shepherd);
        Ok(frontend::execute("", 0, self.out())?)
    }

    /// Returns the statement's name, which is empty if it is not kept.
    fn prepare(&mut self, text: &Arc<Text>) -> std::io::Result<Arc<str>> {
        let Postgres { prepared, statements_named, socket, .. } = &mut *self.connection;
        if let Some(name) = prepared.get(text) {
            return Ok(name.clone());
        }
        let mut name = Arc::default();
        if text.context.is_some() && prepared.len() < MAX_PREPARED {
            *statements_named += 1;
            name = Arc::from(statements_named.to_string());
            prepared.insert(text.clone(), Arc::clone(&name));
        }
        // The client has the OID of a user's type from some other replica, so this one has to infer it.
        let types = text
            .parameters
            .iter()
            .map(|oid| if *oid < PostgresForm::FIRST_USER_OID { *oid } else { 0 });
        frontend::parse(&name, &text.sql, types, &mut socket.outgoing)?;
        self.parses.push_back(text.clone());
        Ok(name)
    }

    fn bind(&mut self, statement: &str, arguments: &[Argument], results: &[Format]) -> Encoded {
        let code = |format: &Format| i16::from(*format == Format::Binary);
        let serialize = |argument: &Argument, out: &mut BytesMut| {
            out.extend_from_slice(argument.value.as_deref().unwrap_or_default());
            Ok(if argument.value.is_some() { IsNull::No } else { IsNull::Yes })
        };
        let formats = arguments.iter().map(|argument| code(&argument.format));
        frontend::bind(
            "",
            statement,
            formats,
            arguments,
            serialize,
            results.iter().map(code),
            self.out(),
        )
        .map_err(|_| "a statement's parameters could not be sent".into())
    }

    async fn read(mut self, work: &Work) -> Result<Ran, Failure> {
        let mut collector = Collector::new(work, &self.connection.settings);
        let mut error = None;
        let status = loop {
            while self.steps.pop_front_if(|owner| *owner == Owner::End).is_some() {
                collector.succeed();
            }
            match messages::next(&mut self.connection.socket).await? {
                Message::ReadyForQuery(body) => break body.status(),
                Message::ErrorResponse(body) => error = Some(errors::classify(&body)?),
                Message::ParseComplete => drop(self.parses.pop_front()),
                message => {
                    if let Some(owner) = self.steps.front()
                        && collect(message, *owner, &mut collector)?
                    {
                        self.steps.pop_front();
                    }
                }
            }
        };
        let ran = match (error, self.steps.front()) {
            (None, None) => Ok(collector.finish()),
            (None, Some(_)) => Err(Failure::lost("it left a statement unanswered")),
            (Some(Err(failure)), _) => Err(failure),
            (Some(Ok(error)), Some(Owner::Call | Owner::Step(_))) => Ok(collector.fail(error)),
            (Some(Ok(error)), _) if work.commit.is_none() => Err(Failure::Declined(error)),
            (Some(Ok(error)), _) => Err(Failure::unrecorded(&error)),
        };
        self.connection.on_ready(status);
        self.connection.socket.shrink();
        for text in &self.parses {
            self.connection.prepared.remove(text);
        }
        ran
    }
}

/// Takes one message about a statement. Returns whether it was the last.
fn collect(message: Message, owner: Owner, collector: &mut Collector) -> Result<bool, Failure> {
    let describe_only =
        collector.task().and_then(|task| task.call.as_ref()).is_some_and(|call| call.describe_only);
    let has_rows = collector.task().is_some_and(|task| !task.output.columns.is_empty());
    let is_kept = collector.keeps_rows();
    let results = collector.results();
    match message {
        _ if matches!(owner, Owner::Shepherd | Owner::Step(Role::Aside)) => {
            return Ok(matches!(message, Message::CommandComplete(_)));
        }
        Message::DataRow(row) => {
            let width = row.ranges().count().map_err(Failure::lost)? as u16;
            let row = [&width.to_be_bytes(), row.buffer()].concat();
            match (owner, collector.task()) {
                (Owner::Step(Role::InsertId), _) => (cells(&row).into_iter().flatten())
                    .for_each(|id| collector.insert_id(printed(id, Type::Int8))),
                (Owner::Step(_), Some(task)) => {
                    let values = cells(&row).into_iter().zip(task.output.columns.iter());
                    collector.values(&Vec::from_iter(
                        values.map(|(cell, ty)| {
                            cell.map_or(Value::Null, |bytes| printed(bytes, *ty))
                        }),
                    ));
                }
                _ => collector.row(&row),
            }
        }
        Message::ParameterDescription(body) => {
            results.description.get_or_insert_default().parameters =
                body.parameters().collect().map_err(Failure::lost)?;
        }
        Message::RowDescription(body) => {
            results.description.get_or_insert_with(Description::default).fields =
                Some(fields(&body)?);
            return Ok(describe_only);
        }
        Message::NoData => return Ok(describe_only),
        Message::NoticeResponse(body)
            if owner == Owner::Call && results.notices.len() < MAX_NOTICES =>
        {
            results.notices.push(errors::notice(&body)?)
        }
        Message::CommandComplete(body) => {
            let tag = body.tag().map_err(Failure::lost)?;
            let count = tag.rsplit(' ').next().and_then(|count| count.parse().ok()).unwrap_or(0);
            results.count = match owner {
                Owner::Step(Role::Answer | Role::Load) if !has_rows => results.count + count,
                Owner::Step(_) => results.count,
                _ => results.count.max(count),
            };
            results.tag = is_kept.then(|| tag.into());
            return Ok(true);
        }
        _ => {}
    }
    Ok(false)
}

fn fields(body: &RowDescriptionBody) -> Result<Vec<Field>, Failure> {
    let fields = body.fields().map(|field| {
        Ok(Field {
            name: field.name().into(),
            form: Form::Postgres(PostgresForm {
                oid: field.type_oid(),
                size: field.type_size(),
                modifier: field.type_modifier(),
                origin: (field.table_oid(), field.column_id()),
            }),
        })
    });
    fields.collect().map_err(Failure::lost)
}
