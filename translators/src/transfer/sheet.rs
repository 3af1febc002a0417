//! One table, as rows in their canonical form: the text that the client's vendor gives, in UTC.

use super::{Site, TableName};
use crate::error::unsupported;
use crate::eval::indexable;
use crate::{
    Catalog, Dialect, Output, Result, Role, SqlError, Step, Target, Task, Type, Value, Zone, code,
};

/// A statement is complete once it is this long.
const STATEMENT_BYTES: usize = 256 << 10;

pub type Row<'r> = [Option<&'r [u8]>];

#[derive(Clone, Debug)]
pub struct Sheet {
    pub name: TableName,
    /// It is a materialized view, whose rows cannot be written.
    pub is_derived: bool,
    /// Without those that are generated.
    columns: Vec<(String, Type)>,
    /// The primary key, or else nothing.
    key: Vec<usize>,
}

impl Sheet {
    pub(super) fn new(name: TableName, is_derived: bool) -> Self {
        Self { name, is_derived, columns: Vec::new(), key: Vec::new() }
    }

    pub(super) fn add_column(&mut self, name: &str, ty: Type) {
        self.columns.push((name.into(), ty));
    }

    pub(super) fn set_key(&mut self, names: &[String]) {
        let position = |name: &String| self.column_names().position(|own| own == name);
        self.key = names.iter().map(position).collect::<Option<_>>().unwrap_or_default();
    }

    pub fn column_names(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().map(|(name, _)| name.as_str())
    }

    pub fn key(&self) -> &[usize] {
        &self.key
    }

    pub fn has_columns_of(&self, other: &Self) -> bool {
        let names = |sheet: &Self| {
            std::collections::BTreeSet::from_iter(sheet.column_names().map(str::to_lowercase))
        };
        names(self) == names(other)
    }

    /// Reads all of its rows, in no order.
    pub fn scan(&self, site: Site) -> Task {
        let grammar = &site.manual.grammar;
        let item =
            |(name, ty): &(String, Type)| (grammar.item)((grammar.name)(name), *ty, site.target);
        let items = Vec::from_iter(self.columns.iter().map(item)).join(", ");
        let sql = format!("SELECT {items} FROM {}{}", grammar.only, self.quoted(site));
        if site.target == Target::Native {
            return Task::of_text(sql);
        }
        let step =
            Step { role: Role::Answer, sql, slots: Vec::new(), holes: Vec::new(), reusable: false };
        let columns = self.columns.iter().map(|(_, ty)| carried(*ty, site.dialect)).collect();
        Task {
            scripts: vec![(site.target, [step].into())],
            output: Output { columns, ..Output::default() },
            ..Task::default()
        }
    }

    /// Deletes all of its rows. A derived table is computed anew instead.
    pub fn clear(&self, site: Site) -> String {
        let verb =
            if self.is_derived { "REFRESH MATERIALIZED VIEW" } else { site.manual.grammar.clear };
        format!("{verb} {}", self.quoted(site))
    }

    pub fn inserts(&self, site: Site) -> Writes {
        let grammar = &site.manual.grammar;
        let (table, all) = (self.quoted(site), Vec::from_iter(0..self.columns.len()));
        let head = format!("INSERT INTO {table} ({}) {} ", self.list(&all, site), grammar.values);
        Writes::new(self, site, all, [head, String::new()])
    }

    /// Deletes the rows that have the keys of those that it is given.
    pub fn deletes(&self, site: Site) -> Writes {
        let (only, table) = (site.manual.grammar.only, self.quoted(site));
        let head = format!("DELETE FROM {only}{table} WHERE ({}) IN (", self.list(&self.key, site));
        Writes::new(self, site, self.key.clone(), [head, ")".into()])
    }

    /// Finds the first value that this replica could not hold just as it is. The error names its column.
    pub fn check(&self, row: &Row, site: Site, catalog: &Catalog) -> Result<()> {
        let table = catalog.find(&self.name.name);
        self.columns.iter().zip(row).try_for_each(|((name, ty), cell)| {
            let check = || {
                let value = value_of(*cell, *ty, site)?;
                let is_indexed =
                    || table.is_some_and(|it| it.position(name).is_ok_and(|at| it.is_indexed(at)));
                if let Value::Text(text) = &value
                    && let Err(too_long) = indexable(text)
                    && site.dialect == Dialect::Postgres
                    && is_indexed()
                {
                    return Err(too_long);
                }
                (site.manual.grammar.literal)(&value, site.target, &mut Vec::new()).map(drop)
            };
            check().map_err(|error| {
                SqlError::new(error.code, format!("column {name}: {}", error.message))
            })
        })
    }

    fn quoted(&self, site: Site) -> String {
        let parts =
            [&self.name.schema, &self.name.name].into_iter().filter(|part| !part.is_empty());
        Vec::from_iter(parts.map(|part| (site.manual.grammar.name)(part))).join(".")
    }

    fn list(&self, columns: &[usize], site: Site) -> String {
        let names = columns.iter().map(|index| (site.manual.grammar.name)(&self.columns[*index].0));
        Vec::from_iter(names).join(", ")
    }
}

/// Makes rows into statements of a moderate size.
pub struct Writes {
    site: Site,
    table: String,
    columns: Vec<(usize, Type)>,
    /// What comes before and after the list of rows.
    frame: [String; 2],
    list: String,
}

impl Writes {
    fn new(sheet: &Sheet, site: Site, columns: Vec<usize>, frame: [String; 2]) -> Self {
        let columns = columns.into_iter().map(|index| (index, sheet.columns[index].1)).collect();
        Self { site, table: sheet.quoted(site), columns, frame, list: String::new() }
    }

    /// Returns the statements that are ready.
    pub fn push(&mut self, row: &Row) -> Result<Vec<String>> {
        if self.columns.is_empty() {
            return Ok(vec![format!("INSERT INTO {} DEFAULT VALUES", self.table)]);
        }
        let (site, mut ready) = (self.site, Vec::new());
        let mut literal = |(index, ty): &(usize, Type)| {
            let value = value_of(row.get(*index).copied().flatten(), *ty, site)?;
            (site.manual.grammar.literal)(&value, site.target, &mut ready)
        };
        let literals: Vec<String> = self.columns.iter().map(&mut literal).collect::<Result<_>>()?;
        self.list.extend([
            if self.list.is_empty() { "(" } else { ", (" },
            &literals.join(", "),
            ")",
        ]);
        // A row with statements of its own must be written before the next row's are run.
        if self.list.len() >= STATEMENT_BYTES || !ready.is_empty() {
            ready.extend(self.finish());
        }
        Ok(ready)
    }

    pub fn finish(&mut self) -> Option<String> {
        let ([head, tail], list) = (&self.frame, std::mem::take(&mut self.list));
        (!list.is_empty()).then(|| format!("{head}{list}{tail}"))
    }
}

/// MariaDB prints only six digits of a FLOAT.
fn carried(ty: Type, dialect: Dialect) -> Type {
    if ty == Type::Float4 && dialect == Dialect::Mysql { Type::Float8 } else { ty }
}

/// The client's vendor reads its own text. For the others, a value must print as that text again.
fn value_of(cell: Option<&[u8]>, ty: Type, site: Site) -> Result<Value> {
    let Some(cell) = cell else { return Ok(Value::Null) };
    if ty.is_bytes() && site.dialect == Dialect::Mysql {
        return Ok(Value::Bytes(cell.to_vec().into()));
    }
    let text = std::str::from_utf8(cell)
        .map_err(|_| SqlError::new(code::BAD_ENCODING, "text that is not UTF-8"))?;
    if site.target == Target::Native {
        return Ok(Value::Text(text.into()));
    }
    let ty = carried(ty, site.dialect);
    let value = Value::parse(text, ty, &Zone::UTC)?;
    let is_exact = match site.dialect {
        Dialect::Postgres => value.print(ty, &Zone::UTC) == text,
        Dialect::Mysql => value.print_mysql(ty) == cell,
    };
    if !is_exact {
        unsupported!("a value that other vendors cannot hold exactly");
    }
    Ok(value)
}
