//! Taking the values out of a finding. What cannot be read as SQL is left out whole.

use std::collections::HashMap;

use hrdb_translators::{Dialect, Engine, Source};

use super::Finding;

const HIDDEN: &str = "?";

impl Finding {
    pub(crate) fn redact(&mut self, dialect: Dialect) {
        if std::mem::replace(&mut self.redacted, true) {
            return;
        }
        let hide = |text: &mut String| *text = HIDDEN.into();
        self.sql = redacted(&self.sql, dialect);
        self.parameters.iter_mut().for_each(hide);
        // Equal cells get equal labels, so that it still shows which differ.
        let mut labels = HashMap::new();
        for replica in &mut self.replicas {
            // Every translation quotes text as PostgreSQL does.
            let is_mariadb = replica.version.starts_with(&Engine::Mariadb.to_string());
            let spelling = if is_mariadb { dialect } else { Dialect::Postgres };
            for sent in &mut replica.runs {
                sent.sql = redacted(&sent.sql, spelling);
                sent.values.iter_mut().for_each(hide);
            }
            // A text with a line break in it would leave half a quote on each line.
            let lines = replica.plan.iter().map(|line| {
                let indent = &line[..line.len() - line.trim_start().len()];
                Some(format!("{indent}{}", Source::whole(line, Dialect::Postgres).ok()?.redacted()))
            });
            replica.plan = lines.collect::<Option<_>>().unwrap_or_default();
            if let Some(error) = &mut replica.error {
                error.truncate(error.find(':').unwrap_or(0));
            }
            for cell in replica.rows.iter_mut().flatten().flatten() {
                let next = labels.len() + 1;
                *cell = format!("{HIDDEN}{}", labels.entry(std::mem::take(cell)).or_insert(next));
            }
        }
        for difference in &mut self.differences {
            // A definition, or an engine's error, can follow.
            if difference.rows.is_empty() {
                difference.problem = "it differs".into();
            }
            for row in &mut difference.rows {
                row.found.iter_mut().chain(&mut row.expected).chain([&mut row.key]).for_each(hide);
            }
        }
        if self.reduction.take().is_some() || self.not_reduced.is_some() {
            self.not_reduced = Some("a script would show values".into());
        }
    }
}

fn redacted(sql: &str, dialect: Dialect) -> String {
    Source::whole(sql, dialect).map_or_else(|_| HIDDEN.into(), |source| source.redacted())
}
