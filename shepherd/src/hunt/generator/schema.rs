//! Tables, indexes and values. Values come from a few, so that joins find matches, and from the
//! edges of each type.

use hrdb_translators::Dialect;

use super::{Generator, TABLES, table_name};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Integer,
    /// All have two places, since a mix has no fixed scale and cannot be grouped.
    Decimal,
    Text,
    Date,
}

/// A table, or a derived one.
#[derive(Clone)]
pub(super) struct Relation {
    pub(super) name: String,
    pub(super) columns: Vec<Column>,
}

#[derive(Clone)]
pub(super) struct Column {
    pub(super) name: String,
    pub(super) kind: Kind,
    /// `None` in a derived table.
    pub(super) ty: Option<&'static ColumnType>,
    pub(super) is_key: bool,
    pub(super) not_null: bool,
}

pub(super) struct ColumnType {
    name: &'static str,
    kind: Kind,
    edges: &'static [&'static str],
}

const fn of(name: &'static str, kind: Kind, edges: &'static [&'static str]) -> ColumnType {
    ColumnType { name, kind, edges }
}

const INT: ColumnType =
    of("INT", Kind::Integer, &["2147483647", "-2147483648", "50000", "32768", "256"]);
static TYPES: [ColumnType; 12] = [
    INT,
    INT,
    INT,
    INT,
    of("SMALLINT", Kind::Integer, &["32767", "-32768", "255", "128"]),
    of(
        "BIGINT",
        Kind::Integer,
        &["9223372036854775807", "-9223372036854775807", "4294967296", "2147483648"],
    ),
    of("DECIMAL(5,2)", Kind::Decimal, &["999.99", "-999.99", "0.01", "1.25"]),
    of("DECIMAL(13,2)", Kind::Decimal, &["99999999999.99", "32767.50", "-0.10"]),
    of("VARCHAR(8)", Kind::Text, &["'abcdefgh'", "'a''b'", "'%'", "'é'", "'a '", "' '"]),
    of("VARCHAR(2)", Kind::Text, &["'zz'", "'_'", "'É'", "'a '"]),
    of("VARCHAR(300)", Kind::Text, &["'abc'", "' a'", "'ß'"]),
    of("DATE", Kind::Date, &["'9999-12-31'", "'1000-01-01'"]),
];

impl Kind {
    fn usual(self) -> &'static [&'static str] {
        match self {
            Self::Integer => &["0", "1", "1", "2", "2", "3", "4", "5", "7", "-1"],
            Self::Decimal => &["0.00", "1.00", "2.00", "0.50", "1.50", "2.50", "6.50", "-0.50"],
            Self::Text => &["''", "'a'", "'a'", "'A'", "'b'", "'ab'", "'0'", "'1'"],
            Self::Date => &["'2000-01-01'", "'2000-02-29'", "'1999-12-31'", "'1970-01-01'"],
        }
    }

    pub(super) fn is_number(self) -> bool {
        matches!(self, Self::Integer | Self::Decimal)
    }
}

impl Generator {
    pub(super) fn schema(&mut self) -> Vec<String> {
        (self.tables, self.indexes) = ((0..TABLES).map(|index| self.table(index)).collect(), 0);
        let mut statements = Vec::new();
        for table in self.tables.clone() {
            let define = |(index, column): (usize, &Column)| {
                let rule = match (column.is_key, column.not_null) {
                    (true, true) if index == 0 => " PRIMARY KEY",
                    (true, _) => " UNIQUE",
                    (_, true) => " NOT NULL",
                    _ => "",
                };
                format!("{} {}{rule}", column.name, column.ty.map_or("", |ty| ty.name))
            };
            let columns = Vec::from_iter(table.columns.iter().enumerate().map(define));
            statements.push(format!("CREATE TABLE {} ({})", table.name, columns.join(", ")));
            // An optimiser takes a table of one row or none for a constant.
            let mut keys = Vec::from_iter(0..*self.pick(&[0, 1, 2, 2, 3, 3, 4, 5, 6, 8, 10, 16]));
            keys.sort_by_cached_key(|_| self.rng.u32(..));
            let rows = Vec::from_iter(keys.into_iter().map(|key| self.row(&table, key)));
            statements.extend(
                (!rows.is_empty())
                    .then(|| format!("INSERT INTO {} VALUES {}", table.name, rows.join(", "))),
            );
        }
        statements.extend(self.several(6, Self::index));
        // PostgreSQL takes a table that it knows nothing of for a large one, and compiles its queries.
        statements.extend((0..TABLES).filter_map(|index| match self.dialect {
            Dialect::Postgres => Some(format!("ANALYZE {}", table_name(index))),
            Dialect::Mysql => {
                self.chance(30).then(|| format!("ANALYZE TABLE {}", table_name(index)))
            }
        }));
        statements
    }

    fn table(&mut self, index: usize) -> Relation {
        let column = |position: u32| {
            let is_key = self.chance(if position == 0 { 40 } else { 5 });
            let ty =
                if is_key || position == 0 { self.pick(&TYPES[..6]) } else { self.pick(&TYPES) };
            let not_null = self.chance(if is_key && position == 0 { 85 } else { 20 });
            Column { name: format!("c{position}"), kind: ty.kind, ty: Some(ty), is_key, not_null }
        };
        Relation {
            name: table_name(index),
            columns: (0..[2, 3, 4, 5][index]).map(column).collect(),
        }
    }

    pub(super) fn index(&mut self) -> String {
        let table = self.any_table();
        let mut columns = self.several(3, |own| own.pick(&table.columns).name.clone());
        let mut seen = std::collections::BTreeSet::new();
        columns.retain(|name| seen.insert(name.clone()));
        self.indexes += 1;
        format!(
            "CREATE INDEX hrdbhunt_i{} ON {} ({})",
            self.indexes,
            table.name,
            columns.join(", ")
        )
    }

    pub(super) fn any_table(&mut self) -> Relation {
        let index = *self.pick(&[0, 1, 2, 3]);
        self.tables[index].clone()
    }

    pub(super) fn row(&mut self, table: &Relation, key: u32) -> String {
        let value = |column: &Column| match column.ty {
            _ if !column.not_null && self.chance(20) => "NULL".into(),
            _ if column.is_key => key.to_string(),
            Some(ty) if self.chance(12) => self.pick(ty.edges).to_string(),
            _ => self.pick(column.kind.usual()).to_string(),
        };
        format!("({})", Vec::from_iter(table.columns.iter().map(value)).join(", "))
    }

    /// It may be beyond the range of the column that it meets.
    pub(super) fn literal(&mut self, kind: Kind) -> String {
        let ty = self.pick(&TYPES);
        let text = if ty.kind == kind && self.chance(40) {
            self.pick(ty.edges)
        } else {
            self.pick(kind.usual())
        };
        match kind {
            Kind::Date => format!("DATE {text}"),
            _ if text.starts_with('-') => format!("({text})"),
            _ => text.to_string(),
        }
    }

    pub(super) fn null(&mut self, kind: Kind) -> String {
        let ty = match kind {
            _ if self.dialect == Dialect::Mysql => {
                return format!("NULLIF({0}, {0})", self.literal(kind));
            }
            Kind::Integer => "INTEGER",
            Kind::Decimal => "DECIMAL(5,2)",
            Kind::Text => "TEXT",
            Kind::Date => "DATE",
        };
        format!("CAST(NULL AS {ty})")
    }
}
