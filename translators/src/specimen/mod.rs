//! A statement with all that it needs, cut loose from the application's database so that it can be
//! made smaller.
//!
//! A [`Specimen`] is in the client's dialect, and is edited as tokens. Most edits make nonsense:
//! a [`Sandbox`] plans each one, and the replicas judge what is left. Foreign keys, triggers,
//! routines and counters are not carried.

mod declared;
mod engines;
mod rephrasing;
mod sandbox;
mod shrinking;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use self::engines::Handling;
pub use self::sandbox::{SCRATCH_PREFIX, Sandbox};
use crate::catalog::{Rule, Table};
use crate::error::unsupported;
use crate::syntax::{Rewrite, Source};
use crate::transfer::Row;
use crate::{Catalog, Dialect, Result, Type};

const ROWS_TO_A_STATEMENT: usize = 500;

#[derive(Clone, Debug, PartialEq)]
pub struct Specimen {
    pub dialect: Dialect,
    pub tables: Vec<Slice>,
    /// Each one's name, and what follows that in CREATE VIEW. None uses a later one.
    views: Vec<(String, String)>,
    /// The writes that came first in its transaction, and then the statement itself.
    pub statements: Vec<String>,
}

/// Some of a table's columns, keys and rows.
#[derive(Clone, Debug, PartialEq)]
pub struct Slice {
    pub name: String,
    columns: Vec<Column>,
    keys: Vec<Key>,
    checks: Vec<String>,
    /// A literal for each column that the table had.
    pub rows: Vec<Arc<[String]>>,
}

#[derive(Clone, Debug, PartialEq)]
struct Column {
    name: String,
    ty: Type,
    not_null: bool,
    default: Option<String>,
    /// In a row.
    position: usize,
}

#[derive(Clone, Debug, PartialEq)]
struct Key {
    kind: KeyKind,
    columns: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum KeyKind {
    Primary,
    Unique,
    Index,
}

impl Catalog {
    /// The tables and views that a statement names, and those that these views do. A view comes
    /// after all that it uses.
    fn named_by(&self, source: &Source) -> Vec<String> {
        fn visit(
            catalog: &Catalog,
            name: &str,
            seen: &mut BTreeSet<String>,
            all: &mut Vec<String>,
        ) {
            if catalog.has_relation(name) && seen.insert(name.into()) {
                catalog.relations_used_by(name).for_each(|used| visit(catalog, used, seen, all));
                all.push(name.into());
            }
        }
        let (mut seen, mut all) = (BTreeSet::new(), Vec::new());
        source.names().for_each(|(_, name)| visit(self, &name, &mut seen, &mut all));
        all
    }

    /// The tables on whose rows a statement's answer may depend. `None` if that could be any.
    pub fn tables_behind(&self, source: &Source, writes: bool) -> Option<BTreeSet<String>> {
        let named = self.named_by(source);
        let calls = |(_, name): (usize, std::borrow::Cow<str>)| {
            self.routines.contains(&*name) || self.routines.contains(&name.to_lowercase())
        };
        let is_opaque = |name: &String| match self.find(name) {
            Some(table) => writes && !table.triggers.is_empty(),
            None => !self.views.contains_key(name),
        };
        if source.names().any(calls) || named.iter().any(is_opaque) || !self.schemas.is_empty() {
            return None;
        }
        let mut pending = Vec::from_iter(named.iter().filter_map(|name| self.find(name)));
        let mut tables = BTreeSet::new();
        while let Some(table) = pending.pop() {
            if tables.insert(table.name.clone()) && writes {
                pending.extend(self.dependents(table.id).map(|child| child.table));
                pending.extend(table.foreign_keys().map(|(_, parent)| self.table(parent.table)));
            }
        }
        Some(tables)
    }
}

impl Specimen {
    /// Its tables have no rows yet. The error says what cannot be carried.
    pub fn new(catalog: &Catalog, dialect: Dialect, statements: Vec<String>) -> Result<Self> {
        let mut specimen = Self { dialect, tables: Vec::new(), views: Vec::new(), statements };
        let whole = Source::whole(&specimen.statements.join("\n;"), dialect)?;
        let is_plain = |sql: &String| {
            Source::whole(sql, dialect).is_ok_and(|source| {
                source.is_any(0, &["select", "with", "values", "table", "("])
                    || source.is_any(0, &["insert", "replace", "update", "delete", "merge"])
            })
        };
        if !specimen.statements.iter().all(is_plain) {
            unsupported!("only queries, INSERT, UPDATE and DELETE can be reduced");
        } else if catalog.tables_behind(&whole, false).is_none() {
            unsupported!(
                "it may use a routine, a sequence, a schema or a table that is not understood"
            );
        }
        for name in catalog.named_by(&whole) {
            if let Some(view) = catalog.views.get(&name) {
                let columns = Vec::from_iter(view.columns.iter().map(|it| spelled(it, dialect)));
                specimen.views.push((name, format!("({}) AS {}", columns.join(", "), view.sql)));
            } else {
                specimen.tables.extend(catalog.find(&name).map(|it| Slice::of(it)).transpose()?);
            }
        }
        Ok(specimen)
    }

    /// CREATE TABLE, and then each CREATE INDEX.
    pub fn definition(&self, index: usize) -> Vec<String> {
        let (table, name) = (&self.tables[index], |name: &String| spelled(name, self.dialect));
        let list = |key: &Key| Vec::from_iter(key.columns.iter().map(name)).join(", ");
        let columns = table.columns.iter().map(|column| {
            let ty = declared::name(column.ty, self.dialect).unwrap_or_default();
            let default = column.default.as_ref().map(|sql| format!(" DEFAULT {sql}"));
            let null = if column.not_null { " NOT NULL" } else { "" };
            format!("{} {ty}{null}{}", name(&column.name), default.unwrap_or_default())
        });
        let (mut parts, mut indexes) = (Vec::from_iter(columns), Vec::new());
        for key in &table.keys {
            match key.kind {
                KeyKind::Primary => parts.push(format!("PRIMARY KEY ({})", list(key))),
                KeyKind::Unique => parts.push(format!("UNIQUE ({})", list(key))),
                KeyKind::Index if self.dialect == Dialect::Mysql => {
                    parts.push(format!("KEY ({})", list(key)))
                }
                KeyKind::Index => {
                    indexes.push(format!("CREATE INDEX ON {} ({})", name(&table.name), list(key)))
                }
            }
        }
        parts.extend(table.checks.iter().map(|check| format!("CHECK ({check})")));
        let create = format!("CREATE TABLE {} ({})", name(&table.name), parts.join(", "));
        [vec![create], indexes].concat()
    }

    pub fn inserts(&self, index: usize) -> Vec<String> {
        let table = &self.tables[index];
        let row = |row: &Arc<[String]>| {
            let values = Vec::from_iter(table.columns.iter().map(|column| &*row[column.position]));
            format!("({})", values.join(", "))
        };
        let insert = |rows: &[Arc<[String]>]| {
            let (name, rows) = (spelled(&table.name, self.dialect), rows.iter().map(row));
            format!("INSERT INTO {name} VALUES {}", Vec::from_iter(rows).join(", "))
        };
        table.rows.chunks(ROWS_TO_A_STATEMENT).map(insert).collect()
    }

    pub fn view_definitions(&self) -> Vec<String> {
        let define = |(name, rest): &(String, String)| {
            format!("CREATE VIEW {} {rest}", spelled(name, self.dialect))
        };
        self.views.iter().map(define).collect()
    }

    /// All of it, as a client would send it.
    pub fn script(&self) -> Vec<String> {
        let tables = (0..self.tables.len()).flat_map(|at| [self.definition(at), self.inserts(at)]);
        tables.chain([self.view_definitions(), self.statements.clone()]).flatten().collect()
    }

    /// The names of its tables, and then of its views.
    pub fn relations(&self) -> impl Iterator<Item = &String> {
        self.tables.iter().map(|table| &table.name).chain(self.views.iter().map(|(name, _)| name))
    }

    /// Whether only rows and statements differ.
    pub fn has_schema_of(&self, other: &Self) -> bool {
        let is_alike = |(a, b): (&Slice, &Slice)| {
            (&a.name, &a.columns, &a.keys, &a.checks) == (&b.name, &b.columns, &b.keys, &b.checks)
        };
        self.views == other.views
            && self.tables.len() == other.tables.len()
            && self.tables.iter().zip(&other.tables).all(is_alike)
    }

    /// One of its statements, with the scratch name in place of each table's and view's. A column
    /// or alias of such a name is renamed wherever it stands, which changes nothing.
    pub fn on_scratch(&self, sql: &str) -> Result<String> {
        let source = Source::whole(sql, self.dialect)?;
        let mut rewrite = Rewrite::new(&source);
        let is_defined = |at: usize| source.is(at.wrapping_sub(1), "view");
        for (at, name) in source.names().filter(|(at, _)| !source.is_call(*at) || is_defined(*at)) {
            let Some(index) = self.relations().position(|own| *own == name) else { continue };
            let start = if source.reads(at.wrapping_sub(2), "public .") { at - 2 } else { at };
            rewrite.replace(start..at + 1, format!("{SCRATCH_PREFIX}{index}"));
        }
        Ok(rewrite.finish())
    }
}

impl Slice {
    fn of(table: &Table) -> Result<Self> {
        let mut columns = Vec::new();
        for (index, column) in table.listed_columns() {
            if declared::name(column.ty, table.dialect).is_none() {
                unsupported!("the type of {}.{} is not understood", table.name, column.name);
            }
            columns.push(Column {
                name: column.name.clone(),
                ty: column.ty,
                not_null: column.not_null,
                default: column.default.clone().filter(|_| !column.may_draw()),
                position: table.live_columns().take_while(|(other, _)| *other < index).count(),
            });
        }
        let (mut keys, mut checks) = (Vec::new(), Vec::new());
        for constraint in &table.constraints {
            let kind = match &constraint.rule {
                Rule::PrimaryKey => KeyKind::Primary,
                Rule::Unique | Rule::Index { unique: true } => KeyKind::Unique,
                // MariaDB makes an index for a foreign key.
                Rule::Index { .. } | Rule::ForeignKey(_) => KeyKind::Index,
                Rule::Check(condition) => {
                    checks.push(condition.clone());
                    continue;
                }
            };
            let names = constraint.columns.iter().map(|at| table.column(*at).name.clone());
            keys.push(Key { kind, columns: names.collect() });
        }
        Ok(Self { name: table.name.clone(), columns, keys, checks, rows: Vec::new() })
    }

    /// `row` is in its canonical form, and has the table's columns as they were created.
    pub fn push(&mut self, row: &Row, dialect: Dialect) {
        let mut literals = vec![String::new(); self.columns.len()];
        for Column { ty, position, .. } in &self.columns {
            literals[*position] =
                declared::literal(row.get(*position).copied().flatten(), *ty, dialect);
        }
        self.rows.push(literals.into());
    }
}

/// In quotes, unless it plainly needs none.
pub fn spelled(name: &str, dialect: Dialect) -> String {
    let is_plain = name.starts_with(|first: char| first.is_ascii_lowercase())
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
        && sqlparser::keywords::ALL_KEYWORDS.binary_search(&&*name.to_uppercase()).is_err();
    match dialect {
        _ if is_plain => name.into(),
        Dialect::Postgres => crate::syntax::quote_name(name),
        Dialect::Mysql => crate::mysql::quote_name(name),
    }
}
