//! MariaDB's own sequences cannot be set back, so they cannot be lent. A statement that the
//! shepherd cannot deal values to counts in variables instead.

use super::routines;
use crate::catalog::Catalog;
use crate::counters::sequence_variables;
use crate::syntax::mysql::quote_name;
use crate::syntax::{Rewrite, Source};
use crate::{Result, SqlError};

fn next_value(sequence: &str) -> String {
    let [position, step, current] = sequence_variables(sequence);
    format!("({current} := ({position} := {position} + {step}))")
}

fn refused(construct: &str) -> SqlError {
    SqlError::refused(construct, "each replica would use its own sequence")
}

pub(super) fn pin(rewrite: &mut Rewrite, catalog: &Catalog) -> Result<()> {
    let source = rewrite.source;
    for at in (0..source.len())
        .filter(|at| source.is_any(*at, &["nextval", "lastval", "setval"]) && source.is_call(*at))
    {
        let name = source
            .name(at + 2)
            .filter(|_| source.is(at + 3, ")"))
            .ok_or_else(|| refused("SETVAL() here"))?;
        rewrite.replace(
            at..at + 4,
            if source.is(at, "nextval") {
                next_value(&name)
            } else {
                sequence_variables(&name)[2].clone()
            },
        );
    }
    if source
        .relations()
        .into_iter()
        .any(|at| source.name(at).is_some_and(|name| catalog.sequences.contains_key(&*name)))
    {
        return Err(refused("reading a sequence as a table"));
    }
    routines::inserts(source, 0).try_for_each(|(at, table)| {
        match catalog.sequence_users.get(&table) {
            Some(defaults) => splice_defaults(rewrite, at, defaults),
            None => Ok(()),
        }
    })
}

/// `defaults` has each column whose default is a sequence's next value, and that sequence.
fn splice_defaults(
    rewrite: &mut Rewrite,
    insert: usize,
    defaults: &[(String, String)],
) -> Result<()> {
    let source = rewrite.source;
    let (end, values) =
        (source.until(insert, &[";"]), source.until(insert, &["values", "value", ";"]));
    let list = Some(source.until(insert, &["("])).filter(|list| *list < values);
    let is_listed = |column: &str| {
        list.is_none_or(|list| {
            (list..source.skip(list))
                .any(|at| source.name(at).is_some_and(|name| name.eq_ignore_ascii_case(column)))
        })
    };
    let omitted = Vec::from_iter(defaults.iter().filter(|(column, _)| !is_listed(column)));
    let is_vague = (insert..end).any(|at| {
        source.is_any(at, &["default", "set"]) || source.reads(at, "( )") && at <= values + 1
    });
    if is_vague || values == end && !omitted.is_empty() {
        return Err(refused("this form of INSERT, where a default draws on a sequence,")
            .hint("Write NEXTVAL() in the statement."));
    }
    for (column, sequence) in omitted {
        list.into_iter().for_each(|list| {
            rewrite.insert(source.skip(list) - 1, &format!(", {}", quote_name(column)))
        });
        for row in source.level(values + 1).step_by(2).take_while(|at| source.is(*at, "(")) {
            rewrite.insert(source.skip(row) - 1, &format!(", {}", next_value(sequence)));
        }
    }
    Ok(())
}

/// The columns that these definitions give a sequence's next value by default, and those sequences.
pub(super) fn declared_defaults(
    source: &Source,
    definitions: &[std::ops::Range<usize>],
) -> Result<Vec<(String, String)>> {
    let declared = definitions.iter().filter_map(|tokens| {
        let call = tokens.clone().find(|at| source.reads(*at, "nextval ("))?;
        let column =
            tokens.clone().find(|at| !source.is_any(*at, &["alter", "modify", "column"]))?;
        let is_whole = source.is(call - 1, "default")
            || source.reads(call - 2, "default (") && source.is(call + 4, ")");
        let names = source.name(column).zip(source.name(call + 2)).filter(|_| is_whole);
        Some(
            names
                .map(|(column, sequence)| (column.into(), sequence.into()))
                .ok_or_else(|| refused("a default that computes with NEXTVAL()")),
        )
    });
    declared.collect()
}
