//! Changing the types of columns.

use std::collections::{BTreeMap, BTreeSet};

use super::Ddl;
use super::constraints::equal_alike;
use crate::bind::compose::{concat, is_null, null_if, text};
use crate::bind::draws::Evaluated;
use crate::bind::forbid;
use crate::catalog::{Constraint, ObjectId, Rule, Table};
use crate::error::unsupported;
use crate::tree::{Change, Edit, Expr, Func, Node};
use crate::types::Family;
use crate::{Dialect, Result, Type, fail};

pub(in crate::bind) struct Retyping {
    pub(in crate::bind) column: usize,
    pub(in crate::bind) ty: Type,
    /// The new value, from the old row.
    pub(in crate::bind) using: Option<Expr>,
}

/// Constraints with their tables. A foreign key comes after the key that it refers to.
type Ties = BTreeMap<(bool, ObjectId), (ObjectId, Constraint)>;

impl Ddl<'_, '_> {
    /// All at once: each sees the old row, and the constraints see only the new one.
    pub(in crate::bind) fn retype(&mut self, id: ObjectId, all: Vec<Retyping>) -> Result<()> {
        let table = self.catalog.table(id).clone();
        let (mut ties, mut pending) = (Ties::new(), Vec::new());
        for retyping in all {
            let (column, ty) = (retyping.column, retyping.ty);
            let value = self.conversion(&table, retyping, &mut ties)?;
            pending.extend(value.map(|value| (column, ty, value)));
        }
        for (owner, key) in ties.values().rev() {
            self.catalog.edit(*owner).constraints.retain(|other| other.id != key.id);
            self.record(*owner, Edit::DropConstraint(key.clone()))?;
        }
        while !pending.is_empty() {
            let is_read = |column: usize| {
                let mut others = pending.iter().filter(|(other, ..)| *other != column);
                others.any(|(_, _, value)| reads(value, column))
            };
            let Some(next) = pending.iter().position(|(column, ..)| !is_read(*column)) else {
                unsupported!("USING clauses that read each other's columns")
            };
            let (column, ty, value) = pending.remove(next);
            self.catalog.edit(id).column_mut(column).ty = ty;
            self.record(id, Edit::Retype { column, value })?;
        }
        for (owner, key) in ties.into_values() {
            let constraints = &mut self.catalog.edit(owner).constraints;
            constraints.insert(constraints.partition_point(|other| other.id < key.id), key.clone());
            self.record(owner, Edit::AddConstraint(key))?;
        }
        Ok(())
    }

    fn ties(&self, id: ObjectId, column: usize) -> Ties {
        let tied = self.catalog.constraints().filter(|(owner, key)| {
            key.reference().is_some_and(|it| it.table == id && it.columns.contains(&column))
                || owner.id == id && key.columns.contains(&column)
        });
        tied.map(|(owner, key)| ((key.reference().is_some(), key.id), (owner.id, key.clone())))
            .collect()
    }

    /// The column's new value, if other engines have work to do. Notes what has to make way.
    fn conversion(
        &mut self,
        table: &Table,
        Retyping { column, ty, using }: Retyping,
        all_ties: &mut Ties,
    ) -> Result<Option<Expr>> {
        let (id, ties) = (table.id, self.ties(table.id, column));
        let (old, is_mysql) = (table.column(column).ty, table.dialect == Dialect::Mysql);
        let has = |wanted: &dyn Fn(&Constraint) -> bool| ties.values().any(|(_, key)| wanted(key));
        let has_foreign_key = has(&|key| key.reference().is_some());
        forbid(&[(
            has_foreign_key && old.family() != ty.family(),
            "changing the type of a foreign key",
        )])?;
        if !self.binder.locale.translates {
            self.catalog.edit(id).column_mut(column).ty = ty;
            self.binder.keep_native("a change of a column's type");
            return Ok(None);
        }
        if !is_mysql && self.catalog.views.values().any(|view| view.reads.contains(&(id, column))) {
            fail!(NOT_SUPPORTED, "cannot alter type of a column used by a view or rule");
        }
        if old == ty && using.is_none() {
            return Ok(None);
        }
        let own = Expr::new(old, Node::Column(Change::RELATION, column));
        let value = using.map_or_else(|| self.binder.assign(own.clone(), ty), Ok)?;
        let is_same = value.relabelled().node == own.node;
        // MariaDB's ALTER TABLE converts by rules of its own, and not at all under a foreign key.
        let converts_plainly = is_same || old.family() == Family::Number && !ty.is_float();
        // PostgreSQL keeps the casts and the types of literals that it chose for the old type.
        let is_checked = has(&|key| matches!(key.rule, Rule::Check(_)));
        let keeps_meaning = old.base() == ty.base()
            || old.is_integer() && ty.is_integer()
            || old.is_text() && equal_alike(old, ty);
        let is_widened = old.is_integer() && matches!(ty, Type::Numeric(_));
        let mut is_misread = table.partial_indexes.values().any(|used| used.contains(&column));
        for (_, key) in ties.values().filter(|_| !is_widened && !is_mysql) {
            if let Rule::Check(sql) = &key.rule {
                let mut check = self.binder.stored(sql, Some(table), Type::Bool)?;
                is_misread |= used_columns(&mut check).contains(&column);
            }
        }
        forbid(&[
            (value.is_column() && !is_same, "USING another column as it is"),
            (
                has_foreign_key && (is_mysql || !is_same || !equal_alike(old, ty)),
                "this change to a foreign key's column",
            ),
            (
                is_mysql && !converts_plainly && !(old.is_text() && ty.is_text()),
                "this change of a column's type",
            ),
            (
                is_misread && !keeps_meaning,
                "this change of type under a CHECK or a partial index; drop that first",
            ),
        ])?;
        if let Some(sql) = table.column(column).default.as_ref().filter(|_| !is_mysql) {
            forbid(&[(old.family() != ty.family(), "converting a column's default")])?;
            self.binder.evaluating(Evaluated::Never, |binder| binder.stored(sql, None, ty))?;
        }
        if !is_same || old != Type::Int4 || is_checked {
            all_ties.extend(ties);
        }
        Ok(Some(if is_mysql && !is_same && old.is_text() { checking_spaces(value) } else { value }))
    }
}

/// The columns of which a condition asks more than whether they are NULL.
pub(super) fn used_columns(condition: &mut Expr) -> BTreeSet<usize> {
    match &condition.node {
        Node::Column(_, column) => [*column].into(),
        Node::Call(Func::IsNull, operands) if matches!(operands[0].node, Node::Column(..)) => {
            [].into()
        }
        _ => condition.children().into_iter().flat_map(used_columns).collect(),
    }
}

pub(super) fn reads(value: &Expr, column: usize) -> bool {
    value.clone().has(|part| part.node == Node::Column(Change::RELATION, column))
}

/// Storing text cuts off the spaces that do not fit, but MariaDB's ALTER TABLE fails on them. So the
/// length is checked with a character after them.
fn checking_spaces(value: Expr) -> Expr {
    let (Type::Varchar(Some(length)), Node::Call(_, operands)) = (value.ty, &value.node) else {
        return value;
    };
    let marked = concat([operands[0].clone(), text(".")]);
    let cast = Func::Cast { explicit: false };
    null_if(is_null(Expr::call(Type::Varchar(Some(length + 1)), cast, [marked])), value)
}
