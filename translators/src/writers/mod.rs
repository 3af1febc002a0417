//! SQL for engines other than the client's, written from the typed tree.
//!
//! [`Writer`] knows the SQL that they share, and a [`Vendor`] supplies the rest. What an engine
//! cannot be made to compute exactly is "unsupported": a writer never approximates.

pub mod bare_sqlite;
pub mod db2;
mod logic;
pub mod mariadb;
mod markers;
pub mod postgres;
mod query;
mod schema;
pub mod sqlite;
mod vendor;
mod window;

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::Arc;

use self::vendor::{Construct, Vendor};
use crate::catalog::{Catalog, Table};
use crate::error::unsupported;
use crate::syntax::quote_text;
use crate::tree::{
    Aggregate, Body, Comparison, Expr, Func, Node, Query, RelationId, Rounding, SortKey, Statement,
    Write,
};
use crate::{Result, Role, Script, Step, Target, Type, Value, code};

/// Some translations repeat an operand, and repeats can nest.
const MAX_EXPRESSION_BYTES: usize = 4 << 20;
/// Longer binary strings go as parameters, so that they count towards no expression's length.
const MAX_LITERAL_BYTES: usize = 4096;
/// SQLite's limit, which is the lower.
const MAX_PARAMETERS: usize = 32_766;

/// Stands on both sides of a slot's number until a step is finished. No text can contain it.
const SLOT_MARK: char = '\0';

/// How the columns of a relation are written.
#[derive(Clone, Debug)]
enum Binding {
    /// The qualifier ends in a dot, or is empty.
    Table {
        qualifier: String,
        table: Arc<Table>,
    },
    Derived,
}

pub(crate) struct Writer<'a, V> {
    catalog: &'a Catalog,
    slots: &'a mut Vec<Expr>,
    bindings: BTreeMap<RelationId, Binding>,
    /// What the SELECT that is being written groups by.
    groups: Vec<Expr>,
    steps: Vec<Step>,
    /// If a query turns out to be beyond the engine, another replica answers it. A write has to run.
    may_decline: bool,
    /// DDL can have no parameters.
    is_ddl: bool,
    vendor: PhantomData<V>,
}

/// May add to `slots`.
pub(crate) fn write(
    target: Target,
    statement: &Statement,
    catalog: &Catalog,
    slots: &mut Vec<Expr>,
) -> Result<Script> {
    match target {
        Target::Postgres => script::<postgres::Postgres>(statement, catalog, slots),
        Target::Mariadb => script::<mariadb::Mariadb>(statement, catalog, slots),
        Target::Sqlite => script::<sqlite::Sqlite>(statement, catalog, slots),
        Target::BareSqlite => script::<bare_sqlite::BareSqlite>(statement, catalog, slots),
        Target::Db2 => script::<db2::Db2>(statement, catalog, slots),
        Target::Native => unsupported!("a translation"),
    }
}

fn script<V: Vendor>(
    statement: &Statement,
    catalog: &Catalog,
    slots: &mut Vec<Expr>,
) -> Result<Script> {
    let mut writer = Writer::<V> {
        catalog,
        slots,
        bindings: BTreeMap::new(),
        groups: Vec::new(),
        steps: Vec::new(),
        may_decline: matches!(statement, Statement::Query(_)),
        is_ddl: matches!(statement, Statement::Schema(_)),
        vendor: PhantomData,
    };
    match statement {
        Statement::Query(query) => {
            let sql = writer.query(query, query::Use::Result)?;
            writer.step(Role::Answer, &sql)?;
        }
        Statement::Write(write) => writer.write(write)?,
        Statement::Steps(steps) => {
            for query in &steps.insert_id {
                let sql = writer.query(query, query::Use::Values)?;
                writer.step(Role::InsertId, &sql)?;
            }
            if let Some(query) = &steps.violation {
                let rows =
                    format!("FROM ({}) AS hrdb_rows", writer.query(query, query::Use::Values)?);
                V::fail_if_any(&mut writer, code::FOREIGN_KEY_VIOLATION, &rows)?;
            }
            steps.writes.iter().try_for_each(|write| writer.write(write))?;
        }
        Statement::Orphans(all) => all.iter().try_for_each(|each| writer.forbid(catalog, each))?,
        Statement::Truncate(tables) => V::truncate(&mut writer, tables)?,
        Statement::Schema(changes) => {
            for change in changes {
                schema::check_names(change)?;
                writer.change(change)?;
            }
            writer.steps.iter_mut().for_each(|step| step.reusable = false);
        }
    }
    Ok(writer.steps.into())
}

impl<V: Vendor> Writer<'_, V> {
    fn step(&mut self, role: Role, marked: &str) -> Result<()> {
        let pieces = || marked.split(SLOT_MARK);
        let slots: Vec<usize> =
            pieces().skip(1).step_by(2).filter_map(|number| number.parse().ok()).collect();
        if slots.len() > MAX_PARAMETERS {
            unsupported!("a statement with more than {MAX_PARAMETERS} parameters");
        }
        let sql = Vec::from_iter(pieces().step_by(2)).join("?");
        let holes = pieces()
            .step_by(2)
            .scan(0, |end, piece| {
                Some(std::mem::replace(end, *end + piece.len() + 1) + piece.len())
            })
            .take(slots.len())
            .collect();
        // Engines have bugs of their own in running a prepared subquery for a second time.
        let reusable = sql.len() < 8192
            && sql.matches("SELECT").count() == usize::from(sql.starts_with("SELECT"));
        self.steps.push(Step {
            role,
            reusable: reusable && !sql.starts_with("PRAGMA"),
            sql,
            slots,
            holes,
        });
        Ok(())
    }

    fn write(&mut self, write: &Write) -> Result<()> {
        self.bind_table(write.relation, &write.table, &format!("{}.", V::name(&write.table.name)));
        V::write(self, write)
    }

    fn bind_table(&mut self, relation: RelationId, table: &Arc<Table>, qualifier: &str) {
        self.bindings
            .insert(relation, Binding::Table { qualifier: qualifier.into(), table: table.clone() });
    }

    fn binding(&self, relation: RelationId) -> Result<&Binding> {
        self.bindings
            .get(&relation)
            .map_or_else(|| unsupported!("a derived table that refers to an outer query"), Ok)
    }

    fn expr(&mut self, expr: &Expr) -> Result<String> {
        let sql = self.node(expr)?;
        if V::HAS_TRUTH_VALUES || !logic::is_predicate(expr) {
            return Ok(sql);
        }
        bounded(format!("(CASE {} END)", logic::truth_branches(&sql)))
    }

    /// As a condition or as a value, whichever it is by nature.
    fn node(&mut self, expr: &Expr) -> Result<String> {
        if let Some(sql) = V::own_form(self, expr.relabelled())? {
            return bounded(sql);
        }
        let sql = match &expr.relabelled().node {
            Node::Const(Value::Bytes(bytes)) if bytes.len() > MAX_LITERAL_BYTES && !self.is_ddl => {
                self.slots.push(expr.relabelled().clone());
                V::typed(marker(self.slots.len() - 1), expr.ty)
            }
            Node::Const(value) => V::typed(V::literal(value)?, expr.ty),
            Node::Slot(index) => V::typed(marker(*index), expr.ty),
            Node::Column(relation, index) => match self.binding(*relation)? {
                Binding::Table { qualifier, table } => {
                    format!("{qualifier}{}", V::name(&table.column(*index).name))
                }
                Binding::Derived => format!("{}.c{index}", alias(*relation)),
            },
            Node::Call(func, operands) => self.call(*func, operands, expr.relabelled().ty)?,
            Node::Aggregate { func, distinct, argument } => {
                self.aggregate(*func, *distinct, argument.as_deref(), expr.relabelled().ty)?
            }
            Node::Window(window) => self.window(window, expr.relabelled().ty)?,
            Node::Scalar(query) => V::scalar(self, query)?,
            Node::Exists(query) => format!("(EXISTS ({}))", self.query(query, query::Use::Values)?),
            Node::InQuery(needle, query) => {
                format!("({} IN ({}))", self.comparable(needle)?, V::members(self, query)?)
            }
            Node::Input(_)
            | Node::TransactionTime
            | Node::StatementTime
            | Node::Ordered(_)
            | Node::Opaque(_) => unsupported!("this expression"),
        };
        bounded(sql)
    }

    fn comparable(&mut self, expr: &Expr) -> Result<String> {
        Ok(V::comparable(self.expr(expr)?, expr))
    }

    fn each<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<Vec<String>> {
        exprs.into_iter().map(|expr| self.expr(expr)).collect()
    }

    fn call(&mut self, func: Func, operands: &[Expr], ty: Type) -> Result<String> {
        Ok(match (func, operands) {
            (Func::Not, [operand]) => format!("(NOT {})", self.condition(operand)?),
            (Func::And | Func::Or, _) => self.connect(func, operands)?,
            (Func::Key, [text]) => V::key(&self.expr(text)?)?,
            (Func::IsNull, [operand]) => format!("({} IS NULL)", self.expr(operand)?),
            (Func::Compare(comparison), [left, right]) => {
                format!(
                    "({} {} {})",
                    self.comparable(left)?,
                    symbol(comparison),
                    self.comparable(right)?
                )
            }
            (Func::In, [needle, list @ ..]) => {
                format!("({} IN ({}))", self.comparable(needle)?, self.each(list)?.join(", "))
            }
            (Func::Shown, _) => V::call(self, Func::Round(Rounding::Nearest), operands, ty)?,
            (Func::Case, _) => self.case(operands, Self::expr)?,
            (Func::Coalesce, _) => format!("COALESCE({})", self.each(operands)?.join(", ")),
            _ => V::call(self, func, operands, ty)?,
        })
    }

    fn aggregate(
        &mut self,
        func: Aggregate,
        distinct: bool,
        argument: Option<&Expr>,
        ty: Type,
    ) -> Result<String> {
        let Some(argument) = argument else { return Ok("COUNT(*)".into()) };
        if let Node::Ordered(input) = &argument.node {
            return self.joined(input, distinct);
        }
        if matches!(func, Aggregate::Min | Aggregate::Max) || func == Aggregate::Sum && distinct {
            check_representative([argument.ty])?;
        }
        if distinct {
            V::check_distinct(argument.ty)?;
        }
        let argument =
            format!("({}{})", if distinct { "DISTINCT " } else { "" }, self.comparable(argument)?);
        Ok(V::aggregate(func, &argument, ty))
    }

    /// `INSERT INTO table (columns)`.
    fn insert_into(table: &Table) -> String {
        let columns: Vec<usize> = table.live_columns().map(|(index, _)| index).collect();
        format!("INSERT INTO {} ({})", V::name(&table.name), Self::column_list(table, &columns))
    }

    fn column_list(table: &Table, columns: &[usize]) -> String {
        Vec::from_iter(columns.iter().map(|index| V::name(&table.column(*index).name))).join(", ")
    }

    fn insert(&mut self, table: &Table, source: &Query) -> Result<String> {
        let source = match &source.body {
            Body::Values(rows) => {
                let rows = rows.iter().map(|row| Ok(format!("({})", self.each(row)?.join(", "))));
                format!("VALUES {}", rows.collect::<Result<Vec<String>>>()?.join(", "))
            }
            _ => self.query(source, query::Use::Values)?,
        };
        Ok(format!("{} {source}", Self::insert_into(table)))
    }

    fn update(&mut self, write: &Write, assignments: &[(usize, Expr)]) -> Result<String> {
        let assignments = assignments.iter().map(|(column, value)| {
            Ok(format!("{} = {}", V::name(&write.table.column(*column).name), self.expr(value)?))
        });
        let assignments = assignments.collect::<Result<Vec<String>>>()?.join(", ");
        Ok(format!(
            "UPDATE {} SET {assignments}{}",
            V::name(&write.table.name),
            self.clause("WHERE", write.filter.as_ref())?
        ))
    }

    fn delete(&mut self, write: &Write) -> Result<String> {
        Ok(format!(
            "DELETE FROM {}{}",
            V::name(&write.table.name),
            self.clause("WHERE", write.filter.as_ref())?
        ))
    }

    fn returning(&mut self, write: &Write) -> Result<String> {
        if write.returning.is_empty() {
            return Ok(String::new());
        }
        let items: Vec<&Expr> = write.returning.iter().map(|(_, item)| item).collect();
        Ok(format!(" RETURNING {}", self.select_list(&items, query::Use::Result)?))
    }

    fn clause(&mut self, keyword: &str, condition: Option<&Expr>) -> Result<String> {
        condition.map_or(Ok(String::new()), |condition| {
            Ok(format!(" {keyword} {}", self.condition(condition)?))
        })
    }
}

fn marker(slot: usize) -> String {
    format!("{SLOT_MARK}{slot}{SLOT_MARK}")
}

fn bounded(sql: String) -> Result<String> {
    if sql.len() > MAX_EXPRESSION_BYTES && !sql.starts_with('\'') {
        unsupported!("an expression whose translation is this long");
    }
    Ok(sql)
}

/// Applications cannot name a table like this.
fn alias(relation: RelationId) -> String {
    format!("hrdb_{}", relation.0)
}

fn symbol(comparison: Comparison) -> &'static str {
    match comparison {
        Comparison::Eq => "=",
        Comparison::Ne => "<>",
        Comparison::Lt => "<",
        Comparison::Le => "<=",
        Comparison::Gt => ">",
        Comparison::Ge => ">=",
    }
}

/// `1.0` and `1.00` are equal but print differently, and engines may keep either for both.
fn check_representative(types: impl IntoIterator<Item = Type>) -> Result<()> {
    if types.into_iter().any(|ty| ty == Type::NUMERIC) {
        unsupported!(
            "DISTINCT, GROUP BY, min or max on decimals of no fixed scale; round them first"
        );
    }
    Ok(())
}

fn ansi_sort_key(key: &SortKey, sql: &str) -> String {
    let nulls =
        key.nulls_first.map_or("", |first| if first { " NULLS FIRST" } else { " NULLS LAST" });
    format!("{sql}{}{nulls}", if key.descending { " DESC" } else { "" })
}

fn quote_bytes(bytes: &[u8]) -> String {
    format!("x'{}'", hex::encode(bytes))
}
