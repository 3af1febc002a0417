//! MariaDB's results, in the shepherd's terms.

use hrdb_translators::{Description, Field, SqlError, Type, Value, code};

use super::link::{Done, Head, Link};
use super::packet::Result;
use crate::answer::{Collector, stored};

/// The result of a statement from our own writer.
pub(super) async fn read_translated(link: &mut Link, collector: &mut Collector<'_>) -> Result<()> {
    match link.head().await? {
        Head::Done(done) => {
            let count = &mut collector.results().count;
            *count = count.saturating_add(done.affected);
        }
        Head::Rows(width) => {
            link.skip_fields(width).await?;
            let columns = collector.task().map_or(&[][..], |task| &task.output.columns);
            while let Some(cells) = link.row(width).await? {
                let cells = Vec::from_iter(cells);
                collector.values(&translated_row(columns, |index| *cells.get(index)?));
            }
        }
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
pub(super) async fn read_native(link: &mut Link, collector: &mut Collector<'_>) -> Result<()> {
    let Some(call) = collector.task().and_then(|task| task.call.as_ref()) else { return Ok(()) };
    let is_call = call.text.sql.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("call"));
    let Done { affected, insert_id, info } = loop {
        let width = match link.head().await? {
            Head::Done(done) => break done,
            Head::Rows(width) => width,
        };
        if call.wants_fields || collector.keeps_rows() {
            collector.results().description = Some(description(link.fields(width).await?));
        } else {
            link.skip_fields(width).await?;
        }
        while let Some(cells) = link.row(width).await? {
            collector.cells(cells);
        }
        if !is_call {
            return Ok(());
        }
        collector.end_set();
    };
    let results = collector.results();
    results.count =
        if call.counts_matches { matched_rows(&call.text.sql, &info, affected) } else { affected };
    (results.insert_id, results.info) = (insert_id, info);
    Ok(())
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

pub(super) fn description(fields: Vec<Field>) -> Description {
    Description { parameters: Vec::new(), fields: (!fields.is_empty()).then_some(fields) }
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
