//! A plan with its values.

use std::sync::Arc;

use hrdb_protocol::{Claim, Footprint, Mode, Sight, TableId};

use super::{Access, Plan, Suspects, Timing, deal};
use crate::bind::Origin;
use crate::catalog::ObjectId;
use crate::counters::{Dealer, Drawn, Loan};
use crate::eval::Evaluator;
use crate::native::postgres::KEEP_ORDER;
use crate::syntax::Source;
use crate::value::time;
use crate::{
    Argument, Call, Catalog, Description, Dialect, Format, InsertId, Moment, Output, PostgresForm,
    Result, SqlError, Target, Task, Type, Value, code, erase_user_types, fail,
};

/// All that the coordinator needs.
#[derive(Debug)]
pub struct Execution {
    pub task: Task,
    pub access: Access,
    /// It reads one row by its key, and can share a batch with other clients' look-ups.
    pub is_look_up: bool,
    pub footprint: Footprint,
    /// It takes locks, unless its session knows better.
    pub sight: Sight,
    /// `None` if it is the shepherd's own, or a part of a COPY.
    pub wording: Option<Wording>,
    /// What stops every replica that is not of the client's vendor.
    pub(crate) untranslated: Option<SqlError>,
    /// What stops some of them.
    pub(crate) obstacles: Vec<(Target, SqlError)>,
    pub next_catalog: Option<Arc<Catalog>>,
    pub keys: Drawn,
    /// It has to be run with the counters lent.
    pub loan: Option<Loan>,
    pub(crate) has_late_failure: bool,
    /// See [`super::Deferrals`].
    pub(crate) unchecked: Vec<(ObjectId, Suspects)>,
    pub(crate) timing: Option<Timing>,
}

/// A statement as its client knows it.
#[derive(Clone, Debug)]
pub struct Wording {
    pub sql: Arc<str>,
    /// How many of the task's arguments are the client's.
    pub parameters: usize,
    pub description: Option<Arc<Description>>,
}

impl Execution {
    /// Why replicas with this target cannot run it.
    pub fn obstacle(&self, target: Target) -> Option<&SqlError> {
        let own =
            self.obstacles.iter().find(|(stopped, _)| *stopped == target).map(|(_, reason)| reason);
        own.or(self.untranslated.as_ref().filter(|_| target != Target::Native))
    }

    fn new(
        task: Task,
        access: Access,
        footprint: Footprint,
        untranslated: Option<SqlError>,
    ) -> Self {
        Self {
            task,
            access,
            is_look_up: false,
            footprint,
            sight: Sight::Latest,
            wording: None,
            untranslated,
            obstacles: Vec::new(),
            next_catalog: None,
            keys: Drawn::default(),
            loan: None,
            has_late_failure: false,
            unchecked: Vec::new(),
            timing: None,
        }
    }

    /// Makes DDL into an intent: it is logged first and run afterwards, and the catalog stays as it
    /// was `before` until the replicas have agreed on how that went.
    pub fn into_intent(mut self, before: &Catalog, id: u64) -> Result<Self> {
        if self.has_late_failure && self.task.script(Target::Mariadb).is_some() {
            let because =
                "MariaDB could not undo the first if a later one failed; make one at a time";
            return Err(SqlError::refused("DDL with several changes that check the rows", because));
        }
        self.task.intent = Some(id);
        self.next_catalog = self.next_catalog.map(|after| Arc::new(before.intending(id, after)));
        Ok(self)
    }
}

impl Plan {
    /// Asks the client's vendor what the statement takes and gives, without running it.
    pub fn describe(&self, moment: Moment) -> Execution {
        let call = Call { text: self.text.clone(), describe_only: true, ..Call::default() };
        let reason = self
            .translation
            .as_ref()
            .err()
            .cloned()
            .unwrap_or_else(|| SqlError::unsupported("a description"));
        Execution::new(
            Task { call: Some(call), moment, ..Task::default() },
            Access::Catalog,
            schema_footprint(),
            Some(reason),
        )
    }

    /// `source` supplies the lifted literals. An error is one that the client's vendor would give too.
    pub fn execution(
        &self,
        source: &Source,
        given: &[Argument],
        formats: &[Format],
        moment: Moment,
        dealer: &mut Dealer,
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
        if self.access == Access::Write && self.translation.is_err() {
            screen_arguments(given, &self.text.parameters)?;
        }
        if self.access != Access::Catalog
            && given.iter().zip(&self.text.parameters).any(names_user_type)
        {
            return Err(SqlError::refused(
                "a binary array or record of a user's type",
                "send it as text",
            ));
        }
        let mut inputs = self.read_inputs(source, given, &moment)?;
        deal(self.dialect, &self.inputs, &mut inputs, (&moment, 0), dealer)?;
        let keys = self.draw_keys(&mut inputs, &moment, dealer)?;
        let arguments = self.arguments(source, given, &inputs, &moment)?;
        let evaluator = Evaluator { inputs: &inputs, moment: &moment };
        let slots: Vec<Result<Value>> =
            self.slots.iter().map(|slot| evaluator.eval(slot)).collect();
        if let Some(error) = inputs
            .iter()
            .chain(&slots)
            .find_map(|value| value.as_ref().err().filter(|error| self.is_certain(error)))
        {
            return Err(error.clone());
        }
        let footprint = match (&self.accesses, self.access) {
            (Some(accesses), _) => {
                let mut footprint = accesses.footprint(&evaluator, self.dialect);
                // A value from a sequence is only good while that is not restarted.
                if self.draws() {
                    footprint.add(Claim::table(TableId::SCHEMA, Mode::Read));
                }
                footprint
            }
            (None, Access::Catalog) => schema_footprint(),
            (None, Access::Read) => Footprint::database(Mode::Read),
            (None, Access::Write) => Footprint::database(Mode::Write),
        };
        let call = Call {
            text: self.text.clone(),
            arguments,
            reads_clock: self.reads_clock,
            wants_fields: self.translation.is_err(),
            is_ddl: self.changes_schema(),
            insert_id: keys.first_generated,
            before: Vec::from_iter(self.visits_in_order.then(|| KEEP_ORDER[0].into())),
            after: self
                .visits_in_order
                .then(|| KEEP_ORDER[1].into())
                .into_iter()
                .chain(self.sequel.clone())
                .collect(),
            ..Call::default()
        };
        let output = Output {
            formats: formats.into(),
            ordered: self.ordered,
            folded: self.folded.clone(),
            insert_id: match self
                .inputs
                .iter()
                .filter(|it| matches!(it.origin, Origin::Key(_)))
                .count()
            {
                _ if !self.reports_insert_id => InsertId::Known,
                1 => InsertId::Whole,
                _ => InsertId::Only(keys.first_generated.unwrap_or(0) as u64),
            },
            ..Output::default()
        };
        let mut execution = Execution {
            is_look_up: self.is_look_up,
            next_catalog: self.next_catalog.clone(),
            wording: Some(Wording {
                sql: source.text().into(),
                parameters: self.parameters,
                description: self.description().cloned(),
            }),
            keys,
            loan: self.loan.clone(),
            has_late_failure: self.has_late_failure,
            unchecked: self.accesses.iter().flat_map(|own| own.unchecked(&evaluator)).collect(),
            timing: self.timing.clone(),
            ..Execution::new(
                Task { call: Some(call), moment, output, fragile: self.fragile, ..Task::default() },
                self.access,
                footprint,
                None,
            )
        };
        match (&self.translation, slots.into_iter().collect::<Result<Vec<Value>>>()) {
            (Ok(translation), Ok(slots)) => translation.supply(&mut execution, slots),
            (Err(reason), _) => execution.untranslated = Some(reason.clone()),
            (_, Err(reason)) if reason.is_unsupported() => execution.untranslated = Some(reason),
            (_, Err(reason)) => {
                execution.untranslated =
                    Some(SqlError::unsupported(format_args!("this value: {}", reason.message)))
            }
        }
        Ok(execution)
    }

    /// Whether an error of the evaluator's is the statement's own.
    ///
    /// PostgreSQL would meet it early or late, depending on each replica's plan, so it is always
    /// raised here. MariaDB is lenient in many ways, and is left to judge unless others run it too.
    fn is_certain(&self, error: &SqlError) -> bool {
        const STRICT: [&str; 4] =
            [code::BAD_TEXT, code::OUT_OF_RANGE, code::STRING_TOO_LONG, code::DIVISION_BY_ZERO];
        match self.dialect {
            Dialect::Postgres => !error.is_unsupported(),
            Dialect::Mysql => {
                self.translation.as_ref().is_ok_and(|translation| translation.is_needed())
                    && !self.is_lenient
                    && STRICT.contains(&&*error.code)
            }
        }
    }
}

fn names_user_type((argument, oid): (&Argument, &u32)) -> bool {
    let may_have_parts =
        argument.format == Format::Binary && !(1..PostgresForm::FIRST_USER_OID).contains(oid);
    may_have_parts
        && argument.value.as_ref().is_some_and(|value| erase_user_types(&mut value.to_vec()))
}

/// A parameter whose type is left to PostgreSQL might be read as a time.
fn screen_arguments(given: &[Argument], oids: &[u32]) -> Result<()> {
    let untyped = given.iter().zip(oids).filter(|(_, oid)| !Type::from_oid(**oid).is_text());
    let mut texts = untyped.filter_map(|(argument, _)| {
        std::str::from_utf8(argument.value.as_deref().filter(|_| argument.format == Format::Text)?)
            .ok()
    });
    texts
        .find(|text| time::reads_the_clock(text))
        .map_or(Ok(()), |text| Err(time::moving_time(text)))
}

fn schema_footprint() -> Footprint {
    Footprint::from_iter([Claim::table(TableId::SCHEMA, Mode::Read)])
}
