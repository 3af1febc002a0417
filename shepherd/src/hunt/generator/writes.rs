//! Writes that keep the tables about as large as they are. Some break a constraint.

use super::Generator;
use super::expressions::Scope;

impl Generator {
    pub(super) fn write(&mut self) -> String {
        let (table, mut scope) = (self.any_table(), Scope { depth: 1, ..Scope::default() });
        let name = &table.name;
        self.aliases = 0;
        let column = self.pick(&table.columns).clone();
        match self.rng.u32(..10) {
            0..2 => {
                let kinds = Vec::from_iter(table.columns.iter().map(|column| column.kind));
                let order = Vec::from_iter((1..=kinds.len()).map(|position| position.to_string()));
                let query = self.query(&scope, &kinds);
                format!(
                    "INSERT INTO {name} SELECT * FROM ({query}) AS q ORDER BY {} LIMIT 2",
                    order.join(", ")
                )
            }
            2..6 if !column.is_key => {
                scope.add(name, &table);
                let value = self.value(&scope, column.kind);
                format!(
                    "UPDATE {name} SET {} = {value} WHERE {}",
                    column.name,
                    self.condition(&scope)
                )
            }
            6..8 => {
                scope.add(name, &table);
                format!(
                    "DELETE FROM {name} WHERE {} AND {}",
                    self.test(&scope),
                    self.condition(&scope)
                )
            }
            _ => {
                let key = self.rng.u32(..40);
                format!("INSERT INTO {name} VALUES {}", self.row(&table, key))
            }
        }
    }
}
