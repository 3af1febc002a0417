//! MariaDB's results, in the shepherd's terms.

use hrdb_translators::{Description, Field, Form, MysqlForm, SqlError, Type, Value, code};
use mysql_async::{Column, QueryResult, Row, TextProtocol};

use crate::answer::{Collector, stored};

type Reader<'a> = QueryResult<'a, 'static, TextProtocol>;

/// In the text protocol, every value but NULL comes as bytes.
pub(super) fn cell(row: &Row, index: usize) -> Option<&[u8]> {
    match row.as_ref(index)? {
        mysql_async::Value::Bytes(bytes) => Some(bytes),
        _ => None,
    }
}

/// The result of a statement from our own writer.
pub(super) async fn read_translated(
    result: &mut Reader<'_>,
    collector: &mut Collector<'_>,
) -> mysql_async::Result<()> {
    if result.columns_ref().is_empty() {
        collector.results().count += result.affected_rows();
    }
    while let Some(row) = result.next().await? {
        let columns = collector.task().map_or(&[][..], |task| &task.output.columns);
        collector.values(&translated_row(columns, |index| cell(&row, index)));
    }
    Ok(())
}

/// MariaDB gives a decimal as many places as any value of its expression could need. The scale
/// that it has for the client is that of its type, or else follows the row's other columns.
pub(crate) fn translated_row<'r>(
    columns: &[Type],
    cell: impl Fn(usize) -> Option<&'r [u8]>,
) -> Vec<Value> {
    let mut companions = columns.len()..;
    let values = columns.iter().enumerate().map(|(index, ty)| {
        let scale = match ty.scale() {
            None if *ty == Type::NUMERIC => companions
                .next()
                .and_then(|index| std::str::from_utf8(cell(index)?).ok()?.parse::<u8>().ok())
                .map(i64::from),
            fixed => fixed.map(i64::from),
        };
        match (cell(index).map_or(Value::Null, |bytes| stored(bytes, *ty)), scale) {
            (Value::Decimal(number), Some(scale))
                if number.round(scale).compare(&number).is_eq() =>
            {
                Value::Decimal(number.round(scale))
            }
            (value, _) => value,
        }
    });
    values.collect()
}

/// The result of a client's own text. A CALL has any number of sets of rows before it.
pub(super) async fn read_native(
    result: &mut Reader<'_>,
    collector: &mut Collector<'_>,
) -> mysql_async::Result<()> {
    let Some(call) = collector.task().and_then(|task| task.call.as_ref()) else { return Ok(()) };
    let starts_with = |word: &str| {
        call.text.sql.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word))
    };
    while !result.columns_ref().is_empty() {
        collector.results().description = Some(description(result.columns_ref()));
        while let Some(row) = result.next().await? {
            collector.cells((0..row.len()).map(|index| cell(&row, index)));
        }
        if !starts_with("call") {
            return Ok(());
        }
        collector.end_set();
    }
    let results = collector.results();
    (results.count, results.insert_id, results.info) =
        (result.affected_rows(), result.last_insert_id().unwrap_or(0), result.info().into());
    if call.counts_matches {
        results.count = matched_rows(&call.text.sql, &results.info, results.count);
    }
    result.next().await.map(drop)
}

/// The count for a client that has asked for the rows that stayed as they were to be included.
fn matched_rows(sql: &str, info: &str, affected: u64) -> u64 {
    let number = |label: &str| info.split_once(label)?.1.split(' ').next()?.parse::<u64>().ok();
    if let Some(matched) = number("Rows matched: ") {
        return matched;
    }
    let words = Vec::from_iter(sql.split_ascii_whitespace());
    let says = |phrase: &[&str]| {
        words
            .windows(phrase.len())
            .any(|run| run.iter().zip(phrase).all(|(a, b)| a.eq_ignore_ascii_case(b)))
    };
    if !says(&["on", "duplicate", "key"]) || !words[0].eq_ignore_ascii_case("insert") {
        return affected;
    }
    // Each row counts, and one that changes another counts twice.
    match number("Records: ").zip(number("Duplicates: ")) {
        Some(_) if says(&["insert", "ignore"]) => affected,
        Some((records, changed)) => records + changed,
        None => affected.max(1),
    }
}

pub(super) fn description(columns: &[Column]) -> Description {
    let field = |column: &Column| Field {
        name: column.name_str().into(),
        form: Form::Mysql(MysqlForm {
            code: column.column_type() as u8,
            flags: column.flags().bits(),
            length: column.column_length(),
            decimals: column.decimals(),
            collation: column.character_set(),
            origin: [column.table_str(), column.org_table_str(), column.org_name_str()]
                .map(Into::into),
        }),
    };
    Description {
        parameters: Vec::new(),
        fields: (!columns.is_empty()).then(|| columns.iter().map(field).collect()),
    }
}

/// A row of SHOW WARNINGS. Its level is kept as the detail.
pub(super) fn warning(row: &[String]) -> Option<SqlError> {
    let [level, number, message] = row else { return None };
    Some(
        SqlError::new(code::WARNING, message)
            .numbered(number.parse().ok()?, code::WARNING)
            .detail(level),
    )
}
