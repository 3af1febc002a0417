//! Values that go into the text of a step, for drivers that cannot bind them.

use crate::{Result, Step, Task, Value};

impl Step {
    /// The text, with SQL in place of some placeholders. These are counted from zero, and in order.
    pub fn spliced(&self, literals: &[(usize, String)]) -> String {
        let (mut sql, mut start) = (String::new(), 0);
        for (position, literal) in literals {
            let hole = self.holes[*position];
            sql.extend([&self.sql[start..hole], literal]);
            start = hole + 1;
        }
        sql + &self.sql[start..]
    }
}

impl Task {
    /// The INSERTs of a [`crate::Role::Load`] step, of at most `most` rows each.
    pub fn loads(
        &self,
        step: &Step,
        most: usize,
        literal: impl Fn(&Value) -> Result<String>,
    ) -> Result<Vec<String>> {
        let mut statements: Vec<String> = Vec::new();
        for (index, row) in self.rows().enumerate() {
            let values = row?.iter().map(&literal).collect::<Result<Vec<String>>>()?.join(", ");
            match statements.last_mut().filter(|_| !index.is_multiple_of(most)) {
                Some(sql) => sql.extend([", (", &values, ")"]),
                None => statements.push(format!("{} ({values})", step.sql)),
            }
        }
        Ok(statements)
    }
}
