//! Changing a column's type.

use super::Ddl;
use super::constraints::equal_alike;
use crate::bind::compose::{concat, is_null, null_if, text};
use crate::bind::draws::Evaluated;
use crate::bind::forbid;
use crate::catalog::{Constraint, ObjectId, Rule};
use crate::tree::{Change, Edit, Expr, Func, Node};
use crate::types::Family;
use crate::{Dialect, Result, Type, fail};

impl Ddl<'_, '_> {
    /// `using` computes the new value from the old row.
    pub(in crate::bind) fn retype(
        &mut self,
        (id, column): (ObjectId, usize),
        ty: Type,
        using: Option<&str>,
    ) -> Result<()> {
        let table = self.catalog.table(id).clone();
        let (old, is_mysql) = (table.column(column).ty, table.dialect == Dialect::Mysql);
        let mut ties: Vec<(ObjectId, Constraint)> = Vec::new();
        for (owner, key) in self.catalog.constraints() {
            let refers =
                key.reference().is_some_and(|it| it.table == id && it.columns.contains(&column));
            if refers || owner.id == id && key.columns.contains(&column) {
                ties.push((owner.id, key.clone()));
            }
        }
        // A foreign key comes after the key that it refers to.
        ties.sort_by_key(|(_, key)| key.reference().is_some());
        let has_foreign_key = ties.iter().any(|(_, key)| key.reference().is_some());
        forbid(&[(
            has_foreign_key && old.family() != ty.family(),
            "changing the type of a foreign key",
        )])?;
        if !self.binder.locale.translates {
            self.catalog.edit(id).column_mut(column).ty = ty;
            self.binder.keep_native("a change of a column's type");
            return Ok(());
        }
        if !is_mysql && self.catalog.views.values().any(|view| view.reads.contains(&(id, column))) {
            fail!(NOT_SUPPORTED, "cannot alter type of a column used by a view or rule");
        }
        if old == ty && using.is_none() {
            return Ok(());
        }
        let value = match using {
            Some(sql) => self.binder.stored(sql, Some(&table), ty)?,
            None => {
                self.binder.assign(Expr::new(old, Node::Column(Change::RELATION, column)), ty)?
            }
        };
        let is_same = value.relabelled().node == Node::Column(Change::RELATION, column);
        // MariaDB's ALTER TABLE converts by rules of its own, and not at all under a foreign key.
        let converts_plainly = is_same || old.family() == Family::Number && !ty.is_float();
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
        ])?;
        let value =
            if is_mysql && !is_same && old.is_text() { checking_spaces(value) } else { value };
        let is_checked = ties.iter().any(|(_, key)| matches!(key.rule, Rule::Check(_)));
        if is_same && old == Type::Int4 && !is_checked {
            ties.clear();
        }
        for (owner, key) in ties.iter().rev() {
            self.catalog.edit(*owner).constraints.retain(|other| other.id != key.id);
            self.record(*owner, Edit::DropConstraint(key.clone()))?;
        }
        self.catalog.edit(id).column_mut(column).ty = ty;
        if let Some(sql) = table.column(column).default.as_ref().filter(|_| !is_mysql) {
            forbid(&[(old.family() != ty.family(), "converting a column's default")])?;
            self.binder.evaluating(Evaluated::Never, |binder| binder.stored(sql, None, ty))?;
        }
        self.record(id, Edit::Retype { column, value })?;
        for (owner, key) in ties {
            let constraints = &mut self.catalog.edit(owner).constraints;
            constraints.insert(constraints.partition_point(|other| other.id < key.id), key.clone());
            self.record(owner, Edit::AddConstraint(key))?;
        }
        Ok(())
    }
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
