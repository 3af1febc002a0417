//! The names of a MySQL table's keys, indexes and checks, and the indexes that foreign keys imply.

use sqlparser::ast::{self, TableConstraint};

use crate::bind::ddl::{Ddl, key_columns};
use crate::bind::forbid;
use crate::catalog::{Constraint, Implied, ObjectId, Rule, Table};
use crate::error::unsupported;
use crate::{Result, SqlError, code, fail};

const MAX_NAME_CHARS: usize = 64;

/// What a statement adds to a table once its columns are in place.
#[derive(Default)]
pub(super) struct Additions {
    pub(super) constraints: Vec<TableConstraint>,
    /// Each with the column in whose definition it stands.
    column_checks: Vec<(usize, TableConstraint)>,
}

impl Additions {
    pub(super) fn is_empty(&self) -> bool {
        self.constraints.is_empty() && self.column_checks.is_empty()
    }

    pub(super) fn of_column(&mut self, column: usize, own: Vec<TableConstraint>) {
        for constraint in own {
            match constraint {
                TableConstraint::Check(_) => self.column_checks.push((column, constraint)),
                key => self.constraints.push(key),
            }
        }
    }
}

/// An index, whether the table has it already or not.
struct Index {
    name: Option<String>,
    columns: Vec<usize>,
    origin: Origin,
}

enum Origin {
    Existing,
    Implied,
    New(Rule),
}

/// What one of the dropping clauses looks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Index,
    ForeignKey,
    Constraint,
}

/// MariaDB's error. Replicas that all get the client's text are left to find it themselves.
fn rejection(ddl: &Ddl, number: u16, state: &'static str, message: String) -> SqlError {
    match ddl.binder.locale.translates {
        true => SqlError::new(code::BAD_TABLE_DEFINITION, message).numbered(number, state),
        false => SqlError::unsupported(message),
    }
}

pub(super) fn check_name(name: &str) -> Result<()> {
    let is_odd = name.ends_with(char::is_whitespace) || name.chars().any(|c| c.len_utf8() == 4);
    if is_odd || !(1..=MAX_NAME_CHARS).contains(&name.chars().count()) {
        unsupported!("the name `{name}`");
    }
    Ok(())
}

fn same(a: &str, b: &str) -> bool {
    a.to_lowercase() == b.to_lowercase()
}

/// `before` is the table as the statement has found it.
pub(super) fn add(ddl: &mut Ddl, id: ObjectId, before: &Table, new: Additions) -> Result<()> {
    let Additions { mut constraints, column_checks } = new;
    for (column, check) in column_checks {
        let TableConstraint::Check(check) = check else { continue };
        let name = Some(ddl.catalog.table(id).column(column).name.as_str().into());
        ddl.add_constraints(id, vec![ast::CheckConstraint { name, ..check }.into()])?;
        let table = ddl.catalog.edit(id);
        table.innodb.column_checks.extend(table.constraints.last().map(|own| (column, own.id)));
    }
    constraints
        .sort_by_key(|constraint| named_columns(constraint).first().map(|name| name.span.start));
    let mut indexes = indexes(ddl.catalog.table(id));
    let (mut others, mut number) = (Vec::new(), highest_number(before));
    for constraint in constraints {
        indexes.extend(index_for(ddl, id, &constraint)?);
        match constraint {
            TableConstraint::ForeignKey(key) => {
                forbid(&[(key.referred_columns.is_empty(), "REFERENCES without columns")])?;
                let name = key.name.clone().or(key.index_name.clone()).unwrap_or_else(|| {
                    number += 1;
                    format!("{}_ibfk_{number}", ddl.catalog.table(id).name).as_str().into()
                });
                others.push(ast::ForeignKeyConstraint { name: Some(name), ..key }.into());
            }
            TableConstraint::Index(_)
            | TableConstraint::Unique(_)
            | TableConstraint::PrimaryKey(_) => {}
            other => others.push(other),
        }
    }
    add_indexes(ddl, id, without_redundant(indexes))?;
    ddl.add_constraints(id, others)?;
    ddl.catalog.edit(id).order_keys(before);
    check_names(ddl, id)?;
    check_needed_indexes(ddl, id, before)
}

fn named_columns(constraint: &TableConstraint) -> Vec<&ast::Ident> {
    let columns = match constraint {
        TableConstraint::ForeignKey(key) => return key.columns.iter().collect(),
        TableConstraint::Index(index) => &index.columns,
        TableConstraint::Unique(key) => &key.columns,
        TableConstraint::PrimaryKey(key) => &key.columns,
        _ => return Vec::new(),
    };
    let names = columns.iter().filter_map(|column| match &column.column.expr {
        ast::Expr::Identifier(name) => Some(name),
        _ => None,
    });
    names.collect()
}

fn indexes(table: &Table) -> Vec<Index> {
    let own = table.constraints.iter().filter(|key| key.is_index());
    let own = own.map(|key| (&key.name, &key.columns, Origin::Existing));
    let implied = table.innodb.implied.iter().map(|it| (&it.name, &it.columns, Origin::Implied));
    let index = |(name, columns, origin): (&String, &Vec<usize>, Origin)| Index {
        name: Some(name.clone()),
        columns: columns.clone(),
        origin,
    };
    own.chain(implied).map(index).collect()
}

fn index_for(ddl: &Ddl, id: ObjectId, constraint: &TableConstraint) -> Result<Option<Index>> {
    let table = ddl.catalog.table(id);
    if let Some(name) =
        named_columns(constraint).iter().find(|it| table.position(&it.value).is_err())
    {
        let message = format!("Key column '{}' doesn't exist in table", name.value);
        return Err(rejection(ddl, 1072, "42000", message));
    }
    let (name, columns, origin) = match constraint {
        TableConstraint::Index(index) => {
            let rule = Rule::Index { unique: false };
            (index.name.as_ref(), key_columns(table, &index.columns)?, Origin::New(rule))
        }
        TableConstraint::Unique(key) => {
            forbid(&[(ddl.binder.source.mentions("using hash"), "a unique key USING HASH")])?;
            let name = key.index_name.as_ref().or(key.name.as_ref());
            (name, key_columns(table, &key.columns)?, Origin::New(Rule::Unique))
        }
        TableConstraint::PrimaryKey(key) => {
            (None, key_columns(table, &key.columns)?, Origin::New(Rule::PrimaryKey))
        }
        TableConstraint::ForeignKey(key) => {
            let columns =
                table.positions(&Vec::from_iter(key.columns.iter().map(|it| &it.value)))?;
            (key.name.as_ref().or(key.index_name.as_ref()), columns, Origin::Implied)
        }
        _ => return Ok(None),
    };
    Ok(Some(Index { name: name.map(|name| name.value.clone()), columns, origin }))
}

/// An implied index gives way to any that starts with its columns, and of two alike the earlier does.
fn without_redundant(indexes: Vec<Index>) -> Vec<Index> {
    let yields = |own: &Index, other: &Index| {
        matches!(own.origin, Origin::Implied) && other.columns.starts_with(&own.columns)
    };
    let mut kept: Vec<Index> = Vec::new();
    for index in indexes {
        kept.retain(|earlier| !yields(earlier, &index));
        if !kept.iter().any(|earlier| yields(&index, earlier)) {
            kept.push(index);
        }
    }
    kept
}

fn add_indexes(ddl: &mut Ddl, id: ObjectId, indexes: Vec<Index>) -> Result<()> {
    let (mut taken, mut implied) = (Vec::<String>::new(), Vec::new());
    for Index { name, columns, origin } in indexes {
        let is_free = |name: &String| !taken.iter().any(|other| same(other, name));
        let name = match (name, &origin) {
            (_, Origin::New(Rule::PrimaryKey)) if !is_free(&"PRIMARY".into()) => {
                return Err(rejection(ddl, 1068, "42000", "Multiple primary key defined".into()));
            }
            (_, Origin::New(Rule::PrimaryKey)) => "PRIMARY".into(),
            (Some(name), Origin::Existing) => name,
            (Some(name), _) => check_index_name(ddl, &name, is_free(&name)).map(|()| name)?,
            (None, _) => {
                let first = &ddl.catalog.table(id).column(columns[0]).name;
                let numbered = (2..).map(|number| format!("{first}_{number}"));
                let mut names = [first.clone()].into_iter().chain(numbered);
                names.find(|name| is_free(name) && !same(name, "primary")).unwrap_or_default()
            }
        };
        match origin {
            Origin::Existing => {}
            Origin::Implied => implied.push(Implied { name: name.clone(), columns }),
            Origin::New(Rule::PrimaryKey) => {
                let table = ddl.catalog.table(id);
                // MariaDB would put the time in the place of each NULL.
                let is_filled = |at: &usize| {
                    table.column(*at).ty.is_zoned() && !table.column(*at).not_null && !ddl.creating
                };
                forbid(&[(columns.iter().any(is_filled), "a primary key on a TIMESTAMP NULL")])?;
                ddl.add(id, Some(&name), columns.clone(), Rule::PrimaryKey)?;
                columns.into_iter().try_for_each(|column| ddl.set_not_null(id, column, true))?;
            }
            Origin::New(rule) => ddl.add(id, Some(&name), columns, rule)?,
        }
        taken.push(name);
    }
    ddl.catalog.edit(id).innodb.implied = implied;
    Ok(())
}

fn check_index_name(ddl: &Ddl, name: &str, is_free: bool) -> Result<()> {
    if same(name, "primary") || same(name, "gen_clust_index") {
        return Err(rejection(ddl, 1280, "42000", format!("Incorrect index name '{name}'")));
    }
    if !is_free {
        return Err(rejection(ddl, 1061, "42000", format!("Duplicate key name '{name}'")));
    }
    check_name(name)
}

/// The highest number among the foreign keys that InnoDB has named.
fn highest_number(table: &Table) -> u64 {
    let prefix = format!("{}_ibfk_", table.name);
    let numbers = table.foreign_keys().filter_map(|(key, _)| {
        key.name
            .strip_prefix(&prefix)
            .filter(|digits| !digits.starts_with('0'))?
            .parse::<u32>()
            .ok()
    });
    numbers.max().unwrap_or(0).into()
}

/// A foreign key's name is the database's, and stays taken until the statement that drops it ends.
fn check_names(ddl: &Ddl, id: ObjectId) -> Result<()> {
    let table = ddl.catalog.table(id);
    for (key, _) in table.foreign_keys() {
        check_name(&key.name)?;
        let mut all = ddl.catalog.constraints().chain(ddl.binder.catalog.constraints());
        if all.any(|(_, other)| {
            other.id != key.id && other.reference().is_some() && same(&other.name, &key.name)
        }) {
            let message = format!("Can't create table `{}`: duplicate `{}`", table.name, key.name);
            return Err(rejection(ddl, 1005, "HY000", message));
        }
    }
    let is_check = |key: &Constraint| matches!(key.rule, Rule::Check(_));
    for check in table.constraints.iter().filter(|key| is_check(key)) {
        check_name(&check.name)?;
        let is_rival = |other: &Constraint| {
            is_check(other)
                || !table.is_column_check(check) && other.rule != Rule::Index { unique: false }
        };
        let mut others = table.constraints.iter().filter(|other| other.id != check.id);
        if others.any(|other| is_rival(other) && same(&other.name, &check.name)) {
            let message = format!("Duplicate CHECK constraint name '{}'", check.name);
            return Err(rejection(ddl, 1826, "HY000", message));
        }
    }
    Ok(())
}

fn check_needed_indexes(ddl: &Ddl, id: ObjectId, before: &Table) -> Result<()> {
    let table = ddl.catalog.table(id);
    let leads = |table: &Table, columns: &[usize]| {
        indexes(table).iter().any(|index| index.columns.starts_with(columns))
    };
    let counted = table.live_columns().filter(|(_, column)| column.draws_keys);
    let counted = Vec::from_iter(counted.map(|(index, _)| index));
    if counted.len() > 1 || !counted.is_empty() && !leads(table, &counted) {
        let message = "there can be only one auto column, and it must be defined as a key";
        return Err(rejection(ddl, 1075, "42000", message.into()));
    }
    let is_bared = |key: &Constraint| leads(before, &key.columns) && !leads(table, &key.columns);
    match table.foreign_keys().find(|(key, _)| is_bared(key)) {
        Some((key, _)) => {
            let message = format!("Cannot drop an index that foreign key '{}' needs", key.name);
            Err(rejection(ddl, 1553, "HY000", message))
        }
        None => Ok(()),
    }
}

pub(super) fn drop_named(ddl: &mut Ddl, id: ObjectId, name: &str, kind: Kind) -> Result<()> {
    let table = ddl.catalog.table(id).clone();
    let is_meant = |key: &&Constraint| match kind {
        _ if !same(&key.name, name) => false,
        Kind::Index => key.is_index(),
        Kind::ForeignKey => key.reference().is_some(),
        Kind::Constraint => {
            key.rule != Rule::Index { unique: false } && !table.is_column_check(key)
        }
    };
    let meant = table.constraints.iter().filter(is_meant);
    if let Some(found) = meant.min_by_key(|key| key.reference().is_none()) {
        return ddl.drop_constraint(id, found, false);
    }
    match table.innodb.implied.iter().position(|index| same(&index.name, name)) {
        Some(at) if kind == Kind::Index => drop(ddl.catalog.edit(id).innodb.implied.remove(at)),
        _ => fail!(UNDEFINED_OBJECT, "Can't DROP `{name}`; check that it exists"),
    }
    Ok(())
}

pub(super) fn rename_index(ddl: &mut Ddl, id: ObjectId, from: &str, to: &str) -> Result<()> {
    let table = ddl.catalog.table(id).clone();
    let has = |name: &str| indexes(&table).iter().flat_map(|it| &it.name).any(|it| same(it, name));
    if !has(from) {
        let message = format!("Key '{from}' doesn't exist in table '{}'", table.name);
        return Err(rejection(ddl, 1176, "42000", message));
    }
    check_index_name(ddl, from, true)?;
    check_index_name(ddl, to, same(from, to) || !has(to))?;
    match table.innodb.implied.iter().position(|index| same(&index.name, from)) {
        // From now on it gives way to no other.
        Some(at) => {
            let Implied { columns, .. } = ddl.catalog.edit(id).innodb.implied.remove(at);
            ddl.add(id, Some(to), columns, Rule::Index { unique: false })?;
        }
        None => {
            let own = ddl.catalog.edit(id).constraints.iter_mut();
            own.filter(|key| key.is_index() && same(&key.name, from))
                .for_each(|key| key.name = to.into());
        }
    }
    check_names(ddl, id)
}

/// The foreign keys that are named after a table follow its name.
pub(super) fn follow_rename(ddl: &mut Ddl, id: ObjectId, from: &str) -> Result<()> {
    let (table, prefix) = (ddl.catalog.edit(id), format!("{from}_ibfk_"));
    for key in table.constraints.iter_mut().filter(|key| key.reference().is_some()) {
        if let Some(rest) = key.name.strip_prefix(&prefix).filter(|rest| !rest.is_empty()) {
            key.name = format!("{}_ibfk_{rest}", table.name);
        }
    }
    check_names(ddl, id)
}
