//! What the catalog says that a replica has. On mixed replicas it knows every table.

use std::sync::Arc;

use super::inventory::{Facts, Object, flaws};
use super::{Flaw, Inventory, Sheet, Site, TableName, mariadb, sqlite};
use crate::bind::{self, Binder};
use crate::catalog::{Action, Constraint, Rule, Table};
use crate::error::unsupported;
use crate::plan::hoist;
use crate::syntax::Source;
use crate::{
    Catalog, Context, Dialect, Environment, Moment, Planner, Result, Target, Type, writers,
};

/// Stands for a part of an index that is not a plain column.
const EXPRESSION: &str = "?";

impl Catalog {
    pub fn sheets(&self) -> Vec<Sheet> {
        let sheet = |table: &Arc<Table>| {
            let mut sheet = Sheet::new(name_of(&table.name), false);
            table.live_columns().for_each(|(_, column)| sheet.add_column(&column.name, column.ty));
            sheet.set_key(&table.key_names());
            sheet
        };
        let mut sheets = Vec::from_iter(self.tables().map(sheet));
        sheets.sort_by(|a, b| a.name.cmp(&b.name));
        sheets
    }

    pub fn flaws(&self, inventory: &Inventory, site: Site) -> Vec<Flaw> {
        let mut expected = Expected { site, facts: Facts::new(), allowed: Vec::new() };
        self.tables().for_each(|table| expected.table(self, table));
        for view in self.native.keys().filter(|_| site.target == Target::Native) {
            expected.facts.insert((name_of(view), "view".into()), vec![String::new()]);
        }
        let mut found = Facts::new();
        for object in &inventory.objects {
            if let Some((label, definition)) = self.fact(object, site) {
                found.entry((object.owner.clone(), label)).or_default().push(definition);
            }
        }
        found.retain(|key, _| expected.facts.contains_key(key) || !expected.allowed.contains(key));
        for facts in [&mut found, &mut expected.facts] {
            facts.iter_mut().for_each(|((_, label), definitions)| tidy(label, definitions));
        }
        flaws(&found, &expected.facts)
    }

    /// `None` for what the catalog keeps no account of.
    fn fact(&self, object: &Object, site: Site) -> Option<(String, String)> {
        let label = object.label().to_lowercase();
        Some(match &*object.kind {
            "primary key" => (label.replacen("primary", "unique", 1), String::new()),
            "foreign key" => (label, object.plain.replace("RESTRICT", "NO ACTION")),
            "column" => {
                let table = self.find(&object.owner.name);
                let ty = table
                    .and_then(|table| Some(table.column(table.position(&object.name).ok()?).ty));
                let is_right = ty.is_some_and(|ty| {
                    (site.manual.grammar.holds)(&object.parts[0], ty, site.target)
                });
                (
                    label,
                    column_definition(
                        if is_right { "its type" } else { &object.parts[0] },
                        &object.plain,
                    ),
                )
            }
            "partial index" => ("partial index".into(), String::new()),
            "table" => (label, object.plain.clone()),
            "view" | "generated column" | "unique key" | "index" | "check" | "trigger" | "rule" => {
                (label, String::new())
            }
            _ => return None,
        })
    }
}

impl Planner {
    /// The statements that give an empty database of another vendor the catalog's tables.
    pub fn blueprint(
        &self,
        catalog: &Arc<Catalog>,
        dialect: Dialect,
        target: Target,
    ) -> Result<Vec<String>> {
        let tables = catalog.native.iter().filter(|(_, outline)| !outline.is_view);
        let is_opaque = |table: &&Arc<Table>| {
            let mut types = table.live_columns().map(|(_, column)| column.ty);
            !table.triggers.is_empty() || types.any(|ty| matches!(ty, Type::Other | Type::Interval))
        };
        let opaque = catalog.tables().filter(is_opaque);
        if let Some(name) = tables.map(|(name, _)| name).chain(opaque.map(|it| &it.name)).next() {
            unsupported!("table \"{name}\", which only the client's vendor can keep");
        }
        let source = Source::whole("CREATE", dialect)?;
        let locale = self.locale(Context { catalog, environment: &Environment::default() });
        let mut binder = Binder::new(&source, catalog, locale, &[]);
        let mut statement = bind::recreate(&mut binder)?;
        binder.native.map_or(Ok(()), Err)?;
        let mut slots = Vec::new();
        statement.exprs().into_iter().for_each(|expr| hoist(expr, &mut slots, &Moment::default()));
        let script = writers::write(target, &statement, catalog, &mut slots)?;
        Ok(script.iter().map(|step| step.sql.clone()).collect())
    }
}

struct Expected {
    site: Site,
    facts: Facts,
    /// What it may have besides.
    allowed: Vec<(TableName, String)>,
}

impl Expected {
    fn table(&mut self, catalog: &Catalog, table: &Table) {
        let columns = table.live_columns().map(|(_, column)| {
            let nullability = if column.not_null { "NOT NULL" } else { "" };
            (format!("column {}", column.name), column_definition("its type", nullability))
        });
        let keys = table.constraints.iter().filter_map(|key| self.constraint(catalog, table, key));
        let all = Vec::from_iter(
            [("table".into(), String::new())].into_iter().chain(columns).chain(keys),
        );
        for (label, definition) in all {
            let key = (name_of(&table.name), label.to_lowercase());
            self.facts.entry(key).or_default().push(definition);
        }
        // MariaDB has indexes for foreign keys, and for unique keys that it can only hash.
        if std::ptr::eq(self.site.manual, &mariadb::MANUAL) {
            let implied = table.innodb.implied.iter().map(|index| &index.columns);
            for columns in table.constraints.iter().map(|key| &key.columns).chain(implied) {
                let label = format!("index ({})", self.columns(table, columns));
                self.allowed.push((name_of(&table.name), label.to_lowercase()));
            }
        }
    }

    fn constraint(
        &self,
        catalog: &Catalog,
        table: &Table,
        key: &Constraint,
    ) -> Option<(String, String)> {
        let is_native = self.site.target == Target::Native;
        let kind = match &key.rule {
            // SQLite does not list them.
            Rule::Check(_) if std::ptr::eq(self.site.manual, &sqlite::MANUAL) => return None,
            Rule::Check(_) => return Some(("checks".into(), String::new())),
            Rule::ForeignKey(reference) if is_native || !reference.is_deferred => {
                let parent = catalog.table(reference.table);
                let pairs = key.columns.iter().zip(&reference.columns).map(|(ours, theirs)| {
                    let (ours, theirs) = (table.column(*ours), parent.column(*theirs));
                    format!("{} to {}.{}", ours.name, parent.name, theirs.name)
                });
                let [on_delete, on_update] = [reference.on_delete, reference.on_update].map(action);
                let label = format!("foreign key ({})", Vec::from_iter(pairs).join(", "));
                return Some((label, format!("ON DELETE {on_delete} ON UPDATE {on_update}")));
            }
            _ if is_native && table.partial_indexes.contains_key(&key.id) => {
                return Some(("partial index".into(), String::new()));
            }
            _ if key.is_unique() => "unique key",
            _ => "index",
        };
        Some((format!("{kind} ({})", self.columns(table, &key.columns)), String::new()))
    }

    fn columns(&self, table: &Table, columns: &[usize]) -> String {
        let folds_text =
            table.dialect == Dialect::Mysql && !std::ptr::eq(self.site.manual, &mariadb::MANUAL);
        let columns = columns.iter().map(|column| table.column(*column));
        let names =
            columns.map(|it| if folds_text && it.ty.is_text() { EXPRESSION } else { &it.name });
        Vec::from_iter(names).join(", ")
    }
}

/// Checks are counted. Of equal indexes, one is as good as several.
fn tidy(label: &str, definitions: &mut Vec<String>) {
    if label == "checks" {
        *definitions = vec![definitions.len().to_string()];
    }
    definitions.sort();
    definitions.dedup();
}

fn name_of(table: &str) -> TableName {
    TableName { schema: String::new(), name: table.into() }
}

fn column_definition(ty: &str, nullability: &str) -> String {
    format!("{ty} {nullability}").trim_end().into()
}

fn action(action: Action) -> &'static str {
    match action {
        Action::Forbid => "NO ACTION",
        Action::Cascade => "CASCADE",
        Action::SetNull => "SET NULL",
    }
}
