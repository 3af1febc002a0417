//! What each engine's writer supplies.

use std::sync::Arc;

use super::{Writer, query};
use crate::catalog::Table;
use crate::error::unsupported;
use crate::tree::{Aggregate, Change, Expr, Func, Query, SortKey, Write};
use crate::{Result, Type, Value};

pub(crate) trait Vendor: Sized {
    /// Whether a derived table can see the queries around it.
    const CORRELATES_DERIVED_TABLES: bool;

    /// Whether ORDER BY and GROUP BY can.
    const CORRELATES_KEYS: bool = true;

    /// A constant that may be grouped on. A bare number would be taken for the position of a column.
    const ONE_GROUP: &str = "NULL";

    /// Whether a condition can stand where a value does. If not, truths are stored as 1 and 0.
    const HAS_TRUTH_VALUES: bool = true;

    /// The FROM clause of a SELECT that has no table.
    const NO_TABLE: &str = "";

    fn name(name: &str) -> String;
    fn literal(value: &Value) -> Result<String>;
    /// Gives a literal or parameter its type.
    fn typed(sql: String, ty: Type) -> String;
    /// Makes an expression compare, sort and group as in PostgreSQL.
    fn comparable(sql: String, expr: &Expr) -> String;
    /// [`Func::Key`], in the one form that queries and indexes share.
    fn key(_: &str) -> Result<String> {
        unsupported!("text under MySQL's collation")
    }
    /// Asked first about every expression, so that it can refuse or replace the shared form.
    fn own_form(_: &mut Writer<Self>, _: &Expr) -> Result<Option<String>> {
        Ok(None)
    }
    /// Any function beyond logic, comparison, CASE and COALESCE.
    fn call(writer: &mut Writer<Self>, func: Func, operands: &[Expr], ty: Type) -> Result<String>;
    /// `rest` follows the function's name: its parentheses, and any window.
    fn aggregate(func: Aggregate, rest: &str, ty: Type) -> String;
    /// [`Aggregate::Join`]. `order` is the whole clause.
    fn join(_text: &str, _distinct: bool, _separator: &str, _order: &str) -> Result<String> {
        unsupported!("an aggregate that joins texts")
    }
    /// A column of a recursive query, in a type that holds all of its values.
    fn widest(_: String, _: Type) -> Result<String> {
        unsupported!("a recursive query")
    }
    fn scalar(writer: &mut Writer<Self>, query: &Query) -> Result<String>;
    /// The subquery after IN.
    fn members(writer: &mut Writer<Self>, query: &Query) -> Result<String> {
        writer.query(query, query::Use::Values)
    }
    /// An operand of UNION, INTERSECT or EXCEPT.
    fn set_operand(sql: String) -> String;
    /// Further result columns that carry what the engine's own values cannot.
    fn companions(_: &mut Writer<Self>, _: &[&Expr]) -> Result<Vec<String>> {
        Ok(Vec::new())
    }
    /// `sql` is the key, and `repeat` writes it as an expression.
    fn sort_key(
        key: &SortKey,
        sql: String,
        repeat: impl FnOnce() -> Result<String>,
    ) -> Result<String>;
    /// What to sort by, where the value itself would sort wrongly.
    fn sorted_by(_: &mut Writer<Self>, _: &Expr) -> Result<Option<String>> {
        Ok(None)
    }
    /// What to group by, for a key that is not constant.
    fn grouped_by(writer: &mut Writer<Self>, key: &Expr) -> Result<String> {
        writer.comparable(key)
    }
    /// The condition after HAVING.
    fn having(writer: &mut Writer<Self>, condition: &Expr) -> Result<String> {
        writer.condition(condition)
    }
    /// Refuses a type whose equal values DISTINCT or a set operation would not find exactly.
    fn check_distinct(_: Type) -> Result<()> {
        Ok(())
    }
    fn limit(writer: &mut Writer<Self>, query: &Query) -> Result<String> {
        let limit = query.limit.as_ref().map_or(Ok(i64::MAX.to_string()), |n| writer.expr(n))?;
        Ok(format!(" LIMIT {limit}{}", writer.clause("OFFSET", query.offset.as_ref())?))
    }
    /// A key that changes no order, but fails if the engine could not sort by this one exactly.
    fn sort_guard(_: &mut Writer<Self>, _: &Expr) -> Result<Option<String>> {
        Ok(None)
    }
    /// Refuses what the engine's queries lack.
    fn check(construct: Construct) -> Result<()>;

    /// A step that fails with `code` if `rows`, which starts with FROM, has any.
    fn fail_if_any(_: &mut Writer<Self>, _code: &str, _rows: &str) -> Result<()> {
        unsupported!("this check of a foreign key")
    }
    fn write(writer: &mut Writer<Self>, write: &Write) -> Result<()>;
    fn truncate(writer: &mut Writer<Self>, tables: &[Arc<Table>]) -> Result<()>;
    fn change(writer: &mut Writer<Self>, change: &Change) -> Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Construct {
    FullJoin,
    /// INTERSECT ALL or EXCEPT ALL.
    Multiset,
    Window,
    /// A foreign key that is checked at the commit.
    Deferral,
}
