//! From a parse tree to a typed tree, by the dialect's rules for names and types.
//!
//! The binder is an allow-list with three outcomes. What it understands in full, every engine can
//! be given. What it can bound but not compute becomes [`Node::Opaque`]: the client's vendor alone runs
//! such a statement, though still under locks on single rows. Anything else is an error, which
//! the planner takes as "not understood".

mod aggregates;
mod arrays;
mod calendar;
mod coerce;
mod compose;
mod ddl;
mod draws;
mod expr;
mod formats;
mod from;
mod functions;
mod grouping;
mod input;
mod insert;
mod joined;
mod labels;
mod lookup;
mod mysql;
mod operators;
mod order;
mod query;
mod recursion;
mod rows;
mod rules;
mod scope;
mod size;
mod strings;
mod type_names;
mod upsert;
mod views;
mod windows;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::sync::Arc;

use hrdb_protocol::Columns;
use sqlparser::ast;
use sqlparser::tokenizer::Span;

pub(crate) use self::ddl::recreate;
use self::draws::Evaluated;
pub(crate) use self::draws::{Draw, Splice};
pub(crate) use self::input::{Input, Origin};
pub(crate) use self::lookup::{find_table, table};
use self::lookup::{name_parts, public_name};
use self::rules::Rules;
use self::scope::Scope;
use self::size::measure;
use crate::catalog::{Basis, Catalog, ObjectId, Table, View};
use crate::counters::Counter;
use crate::error::unsupported;
use crate::footprint::{Accesses, Rows};
use crate::plan::{Staging, Timing};
use crate::syntax::{Cursor, Rewrite, Source, parse};
use crate::tree::{Expr, Node, Query, RelationId, Statement};
use crate::{Dialect, Locale, Result, SqlError, Type, fail};

/// A statement with more tokens is unlikely to come again, so its literals stay literals.
const MAX_TOKENS_TO_LIFT: usize = 2_000;

/// The protocols' limit.
const MAX_INPUTS: usize = u16::MAX as usize;

pub(crate) struct Binder<'a> {
    source: &'a Source,
    catalog: &'a Catalog,
    rules: &'static dyn Rules,
    locale: Locale,
    /// The client's parameters first.
    pub(crate) inputs: Vec<Input>,
    /// The tie-breakers that PostgreSQL's text needs.
    pub(crate) rewrite: Rewrite<'a>,
    pub(crate) accesses: Accesses,
    /// The first construct that only PostgreSQL can run.
    pub(crate) native: Option<SqlError>,
    pub(crate) reads_clock: bool,
    /// The AUTO_INCREMENT that it draws on.
    pub(crate) counter: Option<Counter>,
    pub(crate) moves_sequence: bool,
    /// Its result may show any of several texts that compare equal.
    pub(crate) folds_text: bool,
    /// It has a recursive query.
    pub(crate) recurses: bool,
    /// It is an INSERT IGNORE, which stores what it makes of a bad value.
    pub(crate) is_lenient: bool,
    /// Only the replicas can tell its insert id.
    pub(crate) reports_insert_id: bool,
    pub(crate) staging: Option<Staging>,
    pub(crate) timing: Option<Timing>,
    /// What `current_user` and its kin give, where no replica can be asked.
    pub(crate) identity: BTreeMap<&'static str, String>,
    /// The schema after a DDL statement.
    pub(crate) next_catalog: Option<Catalog>,
    /// Innermost last.
    scopes: Vec<Scope>,
    ctes: Vec<(String, Query)>,
    /// How often a recursive query has referred to itself.
    rounds_read: usize,
    /// The views whose queries are being bound, innermost last.
    views: Vec<&'a View>,
    /// What the names in FROM have meant, for a view that is being created.
    bases: BTreeMap<String, Basis>,
    /// The primary keys on which its GROUP BY clauses rely.
    grouping_keys: BTreeSet<ObjectId>,
    /// In a write, the tables of the last query's first SELECT, unless that is grouped.
    last_from: Scope,
    /// Something that would mean another thing in a query than it does in this write.
    strict: Option<&'static str>,
    /// MySQL's divisors that a write is sure to reach.
    sure_divisors: Vec<Span>,
    /// The aggregate at hand is over a window.
    is_windowed: bool,
    /// The client's statement only reads.
    is_query: bool,
    /// The rows and columns that are read of each table.
    scans: Vec<(RelationId, Arc<Table>, Rows)>,
    columns_read: BTreeMap<RelationId, Columns>,
    relations: usize,
    /// Literals stay where they are, since PostgreSQL compares or counts them in this clause.
    frozen: bool,
    copied_nodes: usize,
    evaluated: Evaluated,
    /// The source is the client's statement, rather than something from the catalog.
    is_own_text: bool,
}

impl<'a> Binder<'a> {
    pub(crate) fn new(
        source: &'a Source,
        catalog: &'a Catalog,
        locale: Locale,
        parameters: &[Type],
    ) -> Self {
        Self {
            source,
            catalog,
            rules: rules_of(source.dialect),
            locale,
            inputs: parameters
                .iter()
                .map(|ty| Input { ty: *ty, origin: Origin::Parameter })
                .collect(),
            rewrite: Rewrite::new(source),
            accesses: Accesses::default(),
            native: None,
            reads_clock: false,
            counter: None,
            moves_sequence: false,
            folds_text: false,
            recurses: false,
            is_lenient: false,
            reports_insert_id: false,
            staging: None,
            timing: None,
            identity: BTreeMap::new(),
            next_catalog: None,
            rounds_read: 0,
            views: Vec::new(),
            bases: BTreeMap::new(),
            grouping_keys: BTreeSet::new(),
            last_from: Scope::default(),
            strict: None,
            sure_divisors: Vec::new(),
            is_windowed: false,
            is_query: source.is_any(0, &["select", "with", "values", "("]),
            scopes: Vec::new(),
            ctes: Vec::new(),
            scans: Vec::new(),
            columns_read: BTreeMap::new(),
            relations: 0,
            frozen: source.len() > MAX_TOKENS_TO_LIFT || parameters.len() > MAX_TOKENS_TO_LIFT,
            copied_nodes: 0,
            evaluated: Evaluated::Often,
            is_own_text: true,
        }
    }

    pub(crate) fn bind(&mut self) -> Result<Statement> {
        let source = self.source;
        if self.locale.unusual && !source.is_ddl() && !source.starts_with(&["select setval ("]) {
            unsupported!("the connection's present settings");
        }
        if !self.locale.finds_public && !source.names_only_public() {
            unsupported!("a name under this search_path");
        }
        let mut statement = if source.is_ddl() && source.is(1, "sequence") {
            ddl::bind(self, |ddl| ddl.sequence_statement())?
        } else if source.reads(0, "set constraints") {
            self.set_constraints()?
        } else if let Some(statement) = self.rules.unparsed_statement(self)? {
            statement
        } else {
            self.rules.statement(self, &parse::statement(source)?)?
        };
        measure(statement.exprs())?;
        self.check_triggers()?;
        if self.inputs.len() > MAX_INPUTS {
            unsupported!("a statement that needs more than {MAX_INPUTS} parameters");
        }
        for (relation, table, rows) in std::mem::take(&mut self.scans) {
            self.accesses.read(
                &table,
                self.columns_read.get(&relation).copied().unwrap_or_default(),
                rows,
            );
        }
        if self.inputs.iter().any(|input| matches!(input.ty, Type::Unknown | Type::Other)) {
            self.keep_native("a value whose type is unknown or has no translation");
        }
        Ok(statement)
    }

    fn set_constraints(&mut self) -> Result<Statement> {
        self.only_to_translate("SET CONSTRAINTS")?;
        let cursor = &mut Cursor::new(self.source, 2);
        let name = |cursor: &mut Cursor| {
            cursor.eat("public .");
            cursor.name()
        };
        let names = if cursor.eat("all") { None } else { Some(cursor.list(",", name)?) };
        let is_immediate = cursor.eat("immediate");
        if !is_immediate {
            cursor.expect("deferred")?;
        }
        let mut keys = Vec::new();
        for name in cursor.finish(&names)?.iter().flatten() {
            let named = || self.catalog.constraints().filter(|(_, key)| key.name == *name);
            if named().next().is_none() {
                fail!(UNDEFINED_OBJECT, "constraint \"{name}\" does not exist");
            }
            if !is_immediate && named().any(|(_, key)| !key.is_deferred()) {
                fail!(WRONG_OBJECT, "constraint \"{name}\" is not deferrable");
            }
            keys.extend(named().map(|(_, key)| key.id));
        }
        self.timing = Some(Timing { keys: names.map(|_| keys), is_immediate });
        Ok(Statement::Schema(Vec::new()))
    }

    /// For what is bound only so that other vendors can run it. Among replicas of the client's
    /// vendor alone, its tokens serve as well, and cover more of its forms.
    fn only_to_translate(&self, construct: &str) -> Result<()> {
        forbid(&[(!self.locale.translates, construct)])
    }

    pub(crate) fn check_triggers(&self) -> Result<()> {
        match self
            .accesses
            .written()
            .map(|id| self.catalog.table(id))
            .find(|table| !table.triggers.is_empty())
        {
            Some(table) => unsupported!("a write to {}, which has triggers", table.name),
            None => Ok(()),
        }
    }

    /// Binds an expression that the catalog keeps as text: a default, or a CHECK over `table`.
    fn stored(&mut self, sql: &str, table: Option<&Table>, ty: Type) -> Result<Expr> {
        let source = Source::whole(sql, self.source.dialect)?;
        if source.parameter_count() > 0 || source.find("select").is_some() {
            unsupported!("a parameter or subquery in a table's definition");
        }
        let mut inner = Binder::new(&source, self.catalog, self.locale, &[]);
        (inner.frozen, inner.is_own_text, inner.evaluated) = (true, false, self.evaluated);
        inner.inputs = std::mem::take(&mut self.inputs);
        let relation = inner.new_relation();
        let names = table.map(|table| Scope::of_table(relation, table, &table.name));
        // A CHECK outlives this connection and its time zone.
        inner.locale.utc &= table.is_none();
        let bound = inner
            .within(names.unwrap_or_default(), |inner| inner.expr(&parse::expression(&source)?));
        self.inputs = std::mem::take(&mut inner.inputs);
        let mut bound = inner.assign(bound?, ty)?;
        let mut zoned_literal = false;
        bound.walk(&mut |expr| {
            zoned_literal |= expr.ty.is_zoned()
                && matches!(&expr.node, Node::Call(_, operands) if !operands[0].ty.is_zoned());
        });
        if zoned_literal && !self.locale.utc {
            unsupported!("a fixed time in a table's definition, in a time zone other than UTC");
        }
        if inner.reads_clock && table.is_some() {
            unsupported!("a CHECK that reads the clock");
        }
        self.reads_clock |= inner.reads_clock;
        self.native = self.native.take().or(inner.native);
        Ok(bound)
    }

    fn expr(&mut self, expr: &ast::Expr) -> Result<Expr> {
        self.rules.expr(self, expr)
    }

    fn condition(&mut self, expr: &ast::Expr) -> Result<Expr> {
        let value = self.expr(expr)?;
        self.rules.truth(self, value)
    }

    fn assign(&mut self, value: Expr, ty: Type) -> Result<Expr> {
        self.rules.assign(self, value, ty)
    }

    fn new_relation(&mut self) -> RelationId {
        self.relations += 1;
        RelationId(self.relations - 1)
    }

    fn keep_native(&mut self, construct: impl Display) {
        self.native.get_or_insert_with(|| SqlError::unsupported(construct));
    }

    fn opaque(
        &mut self,
        construct: impl Display,
        ty: Type,
        operands: impl Into<Vec<Expr>>,
    ) -> Expr {
        self.keep_native(construct);
        Expr::new(ty, Node::Opaque(operands.into()))
    }

    fn freezing<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = std::mem::replace(&mut self.frozen, true);
        let bound = bind(self);
        self.frozen = outer;
        bound
    }
}

/// Fails on the first clause that is present.
fn forbid(clauses: &[(bool, &str)]) -> Result<()> {
    match clauses.iter().find(|(present, _)| *present) {
        Some((_, clause)) => unsupported!("{clause}"),
        None => Ok(()),
    }
}

/// How an error names a clause that PostgreSQL's grammar does not have.
const FOREIGN_SYNTAX: &str = "syntax of another dialect";

/// The type of a column that is declared so.
pub(crate) fn declared_type(text: &str, dialect: Dialect) -> Result<Type> {
    rules_of(dialect).column_type(&parse::data_type(&Source::whole(text, dialect)?)?)
}

fn rules_of(dialect: Dialect) -> &'static dyn Rules {
    match dialect {
        Dialect::Postgres => &rules::Postgres,
        Dialect::Mysql => &mysql::Mysql,
    }
}
