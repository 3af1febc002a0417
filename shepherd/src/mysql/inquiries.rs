//! SHOW and its kin: what the shepherd answers itself, and what it corrects in a replica's answer.

use std::ops::Range;

use hrdb_drivers::{Results, cells};
use hrdb_translators::{Catalog, Field, Form, MysqlForm, Source, SqlError, Type};
use hrdb_wire::mysql::number_and_state;

use super::Variables;
use crate::session::{Completion, Session};

const TABLES_IN: &str = "Tables_in_";
const NAME: Type = Type::Varchar(Some(64));

pub(super) fn warnings(warnings: &[SqlError]) -> Completion {
    let row = |warning: &SqlError| {
        let level = warning.fields.first().map_or("Warning", |(_, level)| level);
        [level.into(), number_and_state(warning).0.to_string(), warning.message.clone()]
    };
    Completion::table(
        [
            Field::new("Level", NAME),
            Field::new("Code", Type::Int4),
            Field::new("Message", Type::Text),
        ],
        warnings.iter().map(row),
    )
}

pub(super) fn databases(database: &str) -> Completion {
    Completion::table(
        [Field::new("Database", NAME)],
        [[database.into()], ["information_schema".into()]],
    )
}

pub(super) fn tables(catalog: &Catalog) -> Completion {
    Completion::table(
        [Field::new(TABLES_IN, NAME)],
        catalog.table_names().into_iter().map(|name| [name.into()]),
    )
}

/// The connection's counts and variables are big integers, though the literals that stand for them
/// may be small. `source` is the statement as the client wrote it.
pub(super) fn widened(mut completion: Completion, source: &Source) -> Completion {
    let asks_for_id = source.mentions("last_insert_id");
    if !asks_for_id
        && !source.mentions("row_count")
        && !source.mentions("found_rows")
        && !source.has_variables()
    {
        return completion;
    }
    for field in completion.fields.iter_mut().flatten() {
        let form = field.mysql();
        if form.code == MysqlForm::LONG && form.origin[1].is_empty() {
            let is_id = field.name.eq_ignore_ascii_case("last_insert_id()");
            let flags = form.flags | if is_id { MysqlForm::UNSIGNED_FLAG } else { 0 };
            field.form =
                Form::Mysql(MysqlForm { code: MysqlForm::LONGLONG, length: 21, flags, ..form });
        }
    }
    completion
}

/// `sql_select_limit`.
pub(super) fn limited(completion: Completion, source: &Source, most: u64) -> Completion {
    let applies = completion.results.count > most
        && source.starts_with(&["select", "with", "("])
        && !source.mentions("limit");
    if applies { only(completion, 0..most) } else { completion }
}

pub(super) fn only(mut completion: Completion, rows: Range<u64>) -> Completion {
    let mut shown = Results::default();
    let wanted = completion.results.rows().take(rows.end as usize).skip(rows.start as usize);
    wanted.for_each(|row| shown.push_cells(cells(row).into_iter()));
    completion.results.take_rows_from(shown);
    completion
}

/// A replica's answer shows the bookkeeping, its own name for the database, and the variables of a
/// pooled connection.
pub(super) fn as_the_client_sees_it(
    mut completion: Completion,
    source: &Source,
    session: &Session<Variables>,
) -> Completion {
    if !source.starts_with(&["show"]) {
        return completion;
    }
    for field in
        completion.fields.iter_mut().flatten().filter(|field| field.name.starts_with(TABLES_IN))
    {
        field.name = format!(
            "{TABLES_IN}{}{}",
            session.cluster.config.database,
            field.name.find(" (").map_or("", |at| &field.name[at..])
        );
    }
    let mut shown = Results::default();
    for mut row in completion
        .results
        .rows()
        .map(cells)
        .filter(|row| !row.iter().flatten().any(|cell| cell.starts_with(b"hrdb_")))
    {
        if let [Some(name), value] = &mut row[..]
            && source.mentions("variables")
        {
            *value = session
                .settings
                .shown(&String::from_utf8_lossy(name))
                .map(str::as_bytes)
                .or(*value);
        }
        shown.push_cells(row.into_iter());
    }
    Completion { results: shown, ..completion }
}
