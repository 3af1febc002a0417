//! Queries whose columns have given kinds.

use hrdb_translators::Dialect;

use super::Generator;
use super::expressions::Scope;
use super::schema::{Column, Kind, Relation};

const JOINS: [&str; 7] =
    ["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "CROSS JOIN"];

/// `label` is how many aliases there were when its SELECT began, so that none is like an inner one's.
fn column_name(label: usize, index: usize) -> String {
    format!("x{label}_{index}")
}

impl Generator {
    pub(super) fn statement(&mut self) -> String {
        self.aliases = 0;
        let (kinds, depth) = (self.kinds(), *self.pick(&[0, 1, 1, 1, 1, 2]));
        self.query(&Scope { depth, ..Scope::default() }, &kinds)
    }

    fn kinds(&mut self) -> Vec<Kind> {
        let kind = |own: &mut Self| {
            let table = own.any_table();
            own.pick(&table.columns).kind
        };
        self.several(3, kind)
    }

    /// `around` has no columns of its own.
    pub(super) fn query(&mut self, around: &Scope, kinds: &[Kind]) -> String {
        match self.rng.u32(..100) {
            0..76 => self.select(around, kinds),
            76..90 => {
                let operators = ["UNION ALL", "UNION", "EXCEPT", "INTERSECT"];
                let operator =
                    if self.can_tell_apart(kinds) { self.pick(&operators) } else { operators[0] };
                let simple = &around.closed().flat();
                format!("{} {operator} {}", self.select(simple, kinds), self.select(around, kinds))
            }
            // MariaDB has LIMIT after IN only in a derived table, which cannot be correlated.
            _ => match self.select(&around.closed(), kinds) + &self.limit(kinds.len(), 3) {
                sql if around.outer.is_empty() => sql,
                sql => format!("SELECT * FROM ({sql}) AS {}", self.alias()),
            },
        }
    }

    /// In MySQL, texts can be equal without being the same, and which of them is kept is left open.
    fn can_tell_apart(&self, kinds: &[Kind]) -> bool {
        self.dialect == Dialect::Postgres || !kinds.contains(&Kind::Text)
    }

    fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("a{}", self.aliases)
    }

    /// Gives at most one row.
    pub(super) fn scalar(&mut self, scope: &Scope, kind: Kind) -> String {
        let mut inner = scope.inner();
        if self.chance(35) {
            return format!("({}{})", self.select(&inner, &[kind]), self.limit(1, 1));
        }
        let rows = self.rows(&mut inner);
        format!("(SELECT {} {rows})", self.aggregate(&inner, kind))
    }

    fn limit(&mut self, columns: usize, most: u32) -> String {
        let keys =
            (1..=columns).map(|position| format!("{position}{}", self.pick(&["", "", " DESC"])));
        let order = Vec::from_iter(keys).join(", ");
        format!(
            " ORDER BY {order} LIMIT {}{}",
            self.rng.u32(1..=most),
            self.pick(&["", "", " OFFSET 1", " OFFSET 2"])
        )
    }

    fn select(&mut self, around: &Scope, kinds: &[Kind]) -> String {
        let (mut scope, label) = (around.clone(), self.aliases);
        let distinct = if self.can_tell_apart(kinds) && self.chance(18) { "DISTINCT " } else { "" };
        let mut rest = self.rows(&mut scope);
        let style = self.rng.u32(..100);
        let items = match style {
            0..22 => {
                let groups = self.group(&scope, kinds, &mut rest);
                kinds.iter().map(|kind| self.grouped(&scope, &groups, *kind)).collect()
            }
            22..26 => kinds.iter().map(|kind| self.windowed(&scope, *kind)).collect(),
            _ => Vec::from_iter(kinds.iter().map(|kind| self.value(&scope, *kind))),
        };
        let items = items
            .iter()
            .enumerate()
            .map(|(index, item)| format!("{item} AS {}", column_name(label, index)));
        format!("SELECT {distinct}{} {rest}", Vec::from_iter(items).join(", "))
    }

    /// Adds GROUP BY, if any, and HAVING. Returns the scope of one group.
    fn group(&mut self, rows: &Scope, kinds: &[Kind], sql: &mut String) -> Scope {
        let mut groups = rows.clone();
        groups.own = if self.chance(80) {
            self.several(3, |own| own.pick(&rows.own).clone())
        } else {
            Vec::new()
        };
        // MariaDB's HAVING finds neither of two columns with one name, which would be found over and over.
        let mut names = std::collections::BTreeSet::new();
        let mut is_fresh = |sql: &str| names.insert(sql.rsplit('.').next().map(str::to_owned));
        groups.own.retain(|(sql, _)| self.dialect == Dialect::Postgres || is_fresh(sql));
        if !groups.own.is_empty() {
            *sql += &format!(
                " GROUP BY {}",
                Vec::from_iter(groups.own.iter().map(|(sql, _)| &**sql)).join(", ")
            );
        }
        if self.chance(55) && !groups.own.is_empty() {
            let mut having = groups.clone();
            for kind in self.several(2, |own| *own.pick(kinds)).into_iter().skip(1) {
                // In a subquery, an aggregate would be taken for that subquery's.
                having = having.flat();
                having.own.push((self.aggregate(rows, kind), kind));
            }
            *sql += &format!(" HAVING {}", self.condition(&having));
        }
        groups
    }

    fn grouped(&mut self, rows: &Scope, groups: &Scope, kind: Kind) -> String {
        let has_key = groups.own.iter().any(|(_, own)| *own == kind);
        if has_key && self.chance(60) {
            self.value(groups, kind)
        } else {
            self.aggregate(rows, kind)
        }
    }

    fn windowed(&mut self, scope: &Scope, kind: Kind) -> String {
        let (value, [partition, order]) =
            (self.column(&scope.closed(), kind), [(); 2].map(|()| &self.pick(&scope.own).0));
        match (self.rng.u32(..4), kind) {
            (0, Kind::Integer) => {
                format!("{}() OVER (ORDER BY {order})", self.pick(&["RANK", "DENSE_RANK"]))
            }
            (1, Kind::Integer) => {
                format!("COUNT({value}) OVER (PARTITION BY {partition} ORDER BY {order})")
            }
            (0..3, _) => {
                format!("{}({value}) OVER (PARTITION BY {partition})", self.pick(&["MIN", "MAX"]))
            }
            _ => value,
        }
    }

    /// FROM and WHERE. Brings their columns into the scope.
    fn rows(&mut self, scope: &mut Scope) -> String {
        let mut sql = format!("FROM {}", self.relation(scope));
        let joins = if scope.outer.is_empty() {
            *self.pick(&[0, 0, 1, 1, 1, 2])
        } else {
            *self.pick(&[0, 0, 0, 1])
        };
        for _ in 0..joins {
            let (join, before) = (*self.pick(&JOINS), scope.closed());
            sql += &format!(" {join} {}", self.relation(scope));
            if join != "CROSS JOIN" {
                sql += &format!(" ON {}", self.link(&before, &scope.closed()));
            }
        }
        if self.chance(70) {
            sql += &format!(" WHERE {}", self.condition(scope));
        }
        sql
    }

    /// Mostly an equality between the last relation and an earlier one.
    fn link(&mut self, before: &Scope, all: &Scope) -> String {
        let (right, kind) = self.pick(&all.own[before.own.len()..]).clone();
        let other = self.comparable(kind);
        let equality = format!("{} = {right}", self.column(before, other));
        let all = &if self.chance(85) { all.flat() } else { all.clone() };
        match self.rng.u32(..10) {
            0..6 => equality,
            6..8 => format!("{equality} AND {}", self.test(all)),
            _ => self.condition(all),
        }
    }

    fn relation(&mut self, scope: &mut Scope) -> String {
        let relation = if scope.depth > 0 && self.chance(25) {
            self.aliases += 1;
            let (kinds, label) = (self.kinds(), self.aliases);
            let column = |(index, kind): (usize, &Kind)| Column {
                name: column_name(label, index),
                kind: *kind,
                ty: None,
                is_key: false,
                not_null: false,
            };
            let name = format!("({})", self.query(&scope.inner().closed(), &kinds));
            Relation { name, columns: kinds.iter().enumerate().map(column).collect() }
        } else {
            self.any_table()
        };
        let alias = self.alias();
        scope.add(&alias, &relation);
        format!("{} AS {alias}", relation.name)
    }
}
