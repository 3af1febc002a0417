//! Fetching a result, as text or bytes. Where the shepherd's types bound the length of every value, rows
//! come in blocks. Otherwise they come singly, and each value in parts.

use hrdb_translators::{Digits, Type};
use odbc_api::buffers::{Indicator, TextRowSet};
use odbc_api::handles::{Statement, StatementRef};
use odbc_api::parameter::{VarBinarySliceMut, VarCharSliceMut};
use odbc_api::{Cursor, CursorImpl, CursorRow, Error, ResultSetMetadata};

const BLOCK_BYTES: usize = 64 << 10;
const MAX_BLOCK_ROWS: usize = 256;
/// More than any integer, time or UUID takes.
const SHORT_BYTES: usize = 64;
const PART_BYTES: usize = 32 << 10;
/// PostgreSQL's limit on a value, which is the highest of the engines' defaults.
const MAX_ROW_BYTES: usize = 1 << 30;

type Rows<'s> = CursorImpl<StatementRef<'s>>;
pub(super) type Sink<'a> = &'a mut dyn FnMut(&[Option<&[u8]>]);

pub(super) enum Fault {
    Odbc(Error),
    /// The driver or the engine has broken the rules.
    Unsound(&'static str),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Odbc(error)
    }
}

/// `columns` are those that the rows start with.
pub(super) fn fetch(mut rows: Rows, columns: &[Type], sink: Sink) -> Result<(), Fault> {
    let widths: Option<Vec<usize>> = columns.iter().copied().map(width).collect();
    let fetched = match (rows.num_result_cols().map(|count| count.max(0) as usize), widths) {
        (Err(error), _) => Err(error.into()),
        (Ok(count), _) if count < columns.len() => Err(Fault::Unsound("it left out a column")),
        (Ok(count), Some(widths))
            if count == widths.len() && widths.iter().sum::<usize>() <= BLOCK_BYTES / 2 =>
        {
            return in_blocks(rows, widths, sink);
        }
        (Ok(count), _) => singly(&mut rows, columns, count, sink),
    };
    close(rows).and(fetched)
}

/// More bytes than a value of this type takes. So one that is cut short still differs from every
/// right value, and is outvoted.
fn width(ty: Type) -> Option<usize> {
    match ty {
        Type::Varchar(Some(length)) | Type::Char(Some(length)) => Some(4 * length as usize + 8),
        Type::Numeric(Digits::Declared { precision, .. }) => Some(precision as usize + SHORT_BYTES),
        Type::Bool | Type::Date | Type::Timestamp { .. } | Type::Uuid => Some(SHORT_BYTES),
        _ => (ty.is_integer() || ty.is_float()).then_some(SHORT_BYTES),
    }
}

fn in_blocks(rows: Rows, widths: Vec<usize>, sink: Sink) -> Result<(), Fault> {
    let size = (BLOCK_BYTES / widths.iter().sum::<usize>().max(1)).min(MAX_BLOCK_ROWS);
    let mut blocks = rows.bind_buffer(TextRowSet::from_max_str_lens(size, widths)?)?;
    let fetched = loop {
        match blocks.fetch() {
            Ok(Some(block)) => (0..block.num_rows()).for_each(|row| {
                sink(&Vec::from_iter((0..block.num_cols()).map(|column| block.at(column, row))))
            }),
            ended => break ended.map(drop).map_err(Fault::from),
        }
    };
    close(blocks.unbind()?.0).and(fetched)
}

fn singly(rows: &mut Rows, columns: &[Type], count: usize, sink: Sink) -> Result<(), Fault> {
    let mut part = vec![0; PART_BYTES];
    while let Some(mut row) = rows.next_row()? {
        let mut room = MAX_ROW_BYTES;
        let cells = (1..=count as u16).map(|column| {
            let ty = columns.get(usize::from(column) - 1).copied().unwrap_or(Type::Text);
            value(&mut row, column, ty, &mut part, &mut room)
        });
        let cells: Vec<Option<Vec<u8>>> = cells.collect::<Result<_, Fault>>()?;
        sink(&Vec::from_iter(cells.iter().map(Option::as_deref)));
    }
    Ok(())
}

fn value(
    row: &mut CursorRow,
    column: u16,
    ty: Type,
    part: &mut [u8],
    room: &mut usize,
) -> Result<Option<Vec<u8>>, Fault> {
    let mut whole = Vec::new();
    loop {
        let (length, is_complete) = if ty.is_bytes() {
            let mut cell = VarBinarySliceMut::from_buffer(part, Indicator::Null);
            row.get_data(column, &mut cell)?;
            (cell.as_bytes().map(<[u8]>::len), cell.is_complete())
        } else {
            let mut cell = VarCharSliceMut::from_buffer(part, Indicator::Null);
            row.get_data(column, &mut cell)?;
            (cell.as_bytes().map(<[u8]>::len), cell.is_complete())
        };
        let Some(length) = length else { return Ok(None) };
        *room = room.checked_sub(length).ok_or(Fault::Unsound("it sent an endless row"))?;
        whole.extend_from_slice(&part[..length]);
        if is_complete {
            return Ok(Some(whole));
        }
    }
}

/// Dropping the cursor would panic where this fails, as it may once the connection is lost.
fn close(rows: Rows) -> Result<(), Fault> {
    let mut statement = rows.into_stmt();
    Ok(statement.close_cursor().into_result(&statement)?)
}
