//! All that can be worked out about a statement before its values are known.

mod deferrals;
mod execution;
mod explain;
mod inputs;
mod stages;
mod translation;

use std::sync::{Arc, OnceLock};

use hrdb_protocol::ReplicaId;

pub use self::deferrals::Deferrals;
pub(crate) use self::deferrals::{Suspects, Timing};
pub use self::execution::{Execution, Wording};
pub(crate) use self::inputs::deal;
pub use self::stages::Stages;
pub(crate) use self::stages::Staging;
pub use self::translation::Tag;
use self::translation::Translation;
use crate::bind::{Binder, Input, Origin};
use crate::counters::{Counter, Loan};
use crate::eval::Evaluator;
use crate::footprint::{Accesses, Rows};
use crate::native::{Classified, definitions, mentioned};
use crate::syntax::{Kind, Rewrite, Source};
use crate::tree::{Body, Change, Expr, Node, Relation, Statement};
use crate::value::array;
use crate::{
    Catalog, Context, Description, Dialect, Field, Moment, Planner, Result, SqlError, Target, Text,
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
    dialect: Dialect,
    access: Access,
    is_look_up: bool,
    /// For replicas of the client's vendor.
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
    /// For other vendors, or why the client's alone can run it.
    translation: Result<Translation>,
    /// It may be described, but must not run.
    refusal: Option<SqlError>,
    ordered: bool,
    /// Result columns in which text that compares equal is the same answer.
    folded: Arc<[usize]>,
    /// The AUTO_INCREMENT that it is dealt keys from.
    counter: Option<Counter>,
    loan: Option<Loan>,
    visits_in_order: bool,
    /// What the client's vendor runs after it, to edit older routines again.
    sequel: Vec<String>,
    /// A value that does not fit is no error.
    is_lenient: bool,
    /// Only the replicas can tell its insert id.
    reports_insert_id: bool,
    staging: Option<Staging>,
    timing: Option<Timing>,
    next_catalog: Option<Arc<Catalog>>,
    /// As DDL, it could fail after a part of it has been done.
    has_late_failure: bool,
    /// Replicas of different vendors run it, and may differ in whether it fails.
    fragile: bool,
    needs_vetting: bool,
    /// What a replica of the client's vendor has said of it, having found nothing wrong.
    vetted: OnceLock<(Option<ReplicaId>, Description)>,
}

impl Plan {
    /// For a statement that only the client's vendor understands.
    pub(crate) fn native(
        rewrite: &Rewrite,
        oids: Vec<u32>,
        Classified { access, next_catalog: next, loan, is_ordered, visits_in_order, folded }: Classified,
        reason: SqlError,
        context: Context,
    ) -> Self {
        let (source, sql) = (rewrite.source, rewrite.finish());
        let reusable = sql.len() <= MAX_PREPARED_BYTES && next.is_none();
        // A read that names no view, routine or native table reads at most the tables that it names.
        let is_bounded = access == Access::Read
            && context.finds_public()
            && context.catalog.schemas.is_empty()
            && !source.names().any(|(_, name)| {
                context.catalog.native.contains_key(&*name)
                    || context.catalog.routines.contains(&*name)
                    || context.catalog.routines.contains(&name.to_lowercase())
            });
        let tables = Some(mentioned(source, context.catalog))
            .filter(|tables| is_bounded && !tables.is_empty());
        let context = reusable.then(|| context.fingerprint());
        let literals = (0..source.len()).filter(|at| {
            matches!(
                source.kind(*at),
                Some(Kind::String | Kind::Number | Kind::Bytes | Kind::Float)
            )
        });
        Self {
            dialect: source.dialect,
            access,
            is_look_up: false,
            parameters: oids.len(),
            text: Arc::new(Text { sql, parameters: oids, context }),
            reads_clock: true,
            inputs: Vec::new(),
            fixed: literals.map(|at| (at, source.raw(at).into())).collect(),
            slots: Vec::new(),
            accesses: tables.map(Accesses::reading),
            translation: Err(reason),
            refusal: None,
            ordered: is_ordered,
            folded: folded.into(),
            counter: None,
            loan,
            visits_in_order,
            sequel: Vec::new(),
            is_lenient: false,
            reports_insert_id: false,
            staging: None,
            timing: None,
            next_catalog: next.map(Arc::new),
            has_late_failure: false,
            fragile: false,
            needs_vetting: false,
            vetted: OnceLock::new(),
        }
    }

    pub(crate) fn bound(
        planner: &Planner,
        binder: Binder,
        mut statement: Statement,
        mut oids: Vec<u32>,
        context: Context,
    ) -> Result<Self> {
        let Binder {
            inputs,
            mut rewrite,
            accesses,
            native,
            reads_clock,
            next_catalog,
            counter,
            moves_sequence,
            folds_text,
            recurses,
            is_lenient,
            reports_insert_id,
            staging,
            timing,
            ..
        } = binder;
        let (source, parameters) = (rewrite.source, oids.len());
        for (oid, input) in oids.iter_mut().zip(&inputs).filter(|(_, input)| input.ty.oid() != 0) {
            *oid = match input.origin {
                Origin::Array { element, is_cast, .. } => {
                    array::settle_oid(*oid, element, is_cast)?
                }
                _ => input.ty.oid(),
            };
        }
        let lifted: Vec<usize> = inputs.iter().filter_map(Input::lifted).collect();
        for input in inputs
            .iter()
            .filter(|input| input.lifted().is_some() || matches!(input.origin, Origin::Spliced(..)))
        {
            oids.push(input.ty.oid());
            let placeholder = source.dialect.placeholder(oids.len());
            match &input.origin {
                Origin::Spliced(_, splice) => splice.apply(&mut rewrite, &placeholder),
                _ => input
                    .lifted()
                    .into_iter()
                    .for_each(|at| rewrite.replace(at..at + 1, &placeholder)),
            }
        }
        if native.is_some() {
            source.dialect.screen().untranslated(&mut rewrite, &lifted)?;
        }

        // Other engines cannot stop where MariaDB would.
        if recurses && source.dialect == Dialect::Mysql && !source.is_ddl() {
            let lift = format!("SET STATEMENT max_recursive_iterations = {} FOR", u32::MAX);
            rewrite.replace(0..1, format!("{lift} {}", source.raw(0)));
        }
        let staging = staging.filter(|_| native.is_none());

        // MariaDB keeps the warnings of only the last statement of a batch.
        let is_look_up = source.dialect == Dialect::Postgres
            && native.is_none()
            && !moves_sequence
            && reads_one_row(&mut statement);

        let mut slots = Vec::new();
        let moment = Moment { zone: context.environment.zone.clone(), ..Moment::default() };
        statement.exprs().into_iter().for_each(|expr| hoist(expr, &mut slots, &moment));
        let translation = native.map_or_else(
            || {
                Ok(Translation::new(
                    planner,
                    &statement,
                    context.catalog,
                    &mut slots,
                    &oids[..parameters],
                    source,
                ))
            },
            Err,
        );
        let access = if matches!(statement, Statement::Query(_)) && !moves_sequence {
            Access::Read
        } else {
            Access::Write
        };
        let is_translated = translation.as_ref().is_ok_and(Translation::is_needed);
        let columns = statement.columns().unwrap_or_default().into_iter().enumerate();
        let accesses = next_catalog.is_none().then_some(accesses);
        let mut plan = Self::native(
            &rewrite,
            oids,
            Classified { next_catalog, ..access.into() },
            SqlError::unsupported(""),
            context,
        );
        plan.fixed.retain(|(at, _)| !lifted.contains(at));
        Ok(Self {
            is_look_up,
            reads_clock: reads_clock || translation.is_err(),
            ordered: matches!(&statement, Statement::Query(query) if query.totally_ordered),
            folded: columns
                .filter(|(_, (_, ty))| folds_text && ty.is_text())
                .map(|(index, _)| index)
                .collect(),
            has_late_failure: matches!(&statement, Statement::Schema(changes) if Change::has_late_failure(changes)),
            fragile: is_translated
                && planner.targets.len() > 1
                && statement.is_fragile(context.catalog),
            // A long list of rows has no syntax that a short one lacks.
            needs_vetting: is_translated
                && planner.targets.contains(&Target::Native)
                && !(plan.text.sql.len() > MAX_PREPARED_BYTES && source.is(0, "insert")),
            parameters,
            inputs,
            slots,
            accesses,
            translation,
            counter,
            is_lenient,
            reports_insert_id,
            staging,
            timing,
            ..plan
        })
    }

    /// Has DDL take account of the routines and views that are older than it.
    pub(crate) fn with_review(mut self, source: &Source, context: Context) -> Result<Self> {
        if let Some(next) = &mut self.next_catalog {
            self.sequel = definitions::follow(source, context, Arc::make_mut(next))?;
        }
        Ok(self)
    }

    pub(crate) fn refusing(self, refusal: SqlError) -> Self {
        Self { refusal: Some(refusal), ..self }
    }

    /// Whether it holds for a statement of the same shape.
    pub(crate) fn suits(&self, source: &Source) -> bool {
        self.fixed.iter().all(|(at, literal)| source.raw(*at) == &**literal)
    }

    /// The binder accepts more than the client's vendor does. If the other vendors then agreed on
    /// an answer, they would outvote its error. So it is asked first, once for each plan.
    pub fn needs_vetting(&self) -> bool {
        self.needs_vetting && self.vetted.get().is_none()
    }

    pub fn set_vetted(&self, replica: Option<ReplicaId>, description: Description) {
        drop(self.vetted.set((replica, description)));
    }

    /// What this replica has said of it.
    pub fn described_by(&self, replica: Option<ReplicaId>) -> Option<&Description> {
        self.vetted.get().filter(|(own, _)| *own == replica).map(|(_, description)| description)
    }

    /// The columns of its result. MySQL's have flags and lengths that the binder does not know.
    pub fn fields(&self) -> Option<&Vec<Field>> {
        let vendors = self
            .vetted
            .get()
            .filter(|_| self.dialect == Dialect::Mysql)
            .map(|(_, description)| description);
        // MariaDB does not describe RETURNING.
        let own = || self.description()?.fields.as_ref();
        vendors.and_then(|vendors| vendors.fields.as_ref()).or_else(own)
    }

    pub fn changes_schema(&self) -> bool {
        self.next_catalog.is_some()
    }

    pub fn access(&self) -> Access {
        self.access
    }

    /// Whether the keys that it is dealt tell its insert id.
    pub fn knows_insert_id(&self) -> bool {
        self.translation.is_ok() && !self.reports_insert_id
    }

    /// Whether it is dealt values from the counters.
    pub fn draws(&self) -> bool {
        self.counter.is_some()
            || self.inputs.iter().any(|input| matches!(input.origin, Origin::Draw(_)))
    }

    /// How many parameters the client has to supply.
    pub fn parameters(&self) -> usize {
        self.parameters
    }

    /// `None` if the client's vendor has to be asked: see [`Self::describe`].
    pub fn description(&self) -> Option<&Arc<Description>> {
        self.translation.as_ref().ok().map(|translation| &translation.description)
    }

    /// `None` if it has to be taken from PostgreSQL's answer.
    pub fn tag(&self) -> Option<Tag> {
        self.translation.as_ref().ok().map(|translation| translation.tag)
    }

    /// What the binder takes to be wrong with the statement. The client's vendor has the last word.
    pub fn mistake(&self) -> Option<&SqlError> {
        self.translation.as_ref().err().filter(|reason| !reason.is_unsupported())
    }
}

impl Source {
    /// Whether it can have mistakes that the client's vendor finds only by running it.
    pub fn is_checked_late(&self) -> bool {
        self.is_ddl()
            || self.starts_with(&["comment", "set constraints"])
            || self.mentions("on conflict")
    }
}

fn reads_one_row(statement: &mut Statement) -> bool {
    let Statement::Query(query) = statement else { return false };
    let Body::Select(select) = &query.body else { return false };
    let [Relation::Table(relation, table)] = &select.from[..] else { return false };
    Rows::matching(select.filter.as_ref(), *relation).is_single(table)
        && !query.exprs().into_iter().any(|expr| expr.has(Expr::has_subquery))
}

/// Replaces each part that needs no row: by its value, or by a slot if that varies or is an error.
pub(crate) fn hoist(expr: &mut Expr, slots: &mut Vec<Expr>, moment: &Moment) {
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
