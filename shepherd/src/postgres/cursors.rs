//! Cursors. The query runs, and is voted on, when the cursor is declared; the shepherd holds its rows.

use hrdb_drivers::{Results, cells};
use hrdb_translators::{Direction, Field, Format, Source, SqlError, Type, Value, Zone, code, fail};

use super::{Connection, Result};
use crate::session::{Completion, Invocation, Settings as _, attended};

const MAX_CURSORS: usize = 1000;

pub(super) struct Cursor {
    pub(super) fields: Vec<Field>,
    results: Results,
    /// Where each row starts.
    offsets: Vec<usize>,
    /// Zero is before the first row.
    position: i64,
    pub(super) format: Format,
    pub(super) is_held: bool,
    /// Its transaction has committed.
    pub(super) is_settled: bool,
    /// How many statements its transaction had run, with its own query.
    statements: usize,
}

impl Cursor {
    /// Moves, and returns the positions of the rows that it takes.
    fn travel(&mut self, direction: Direction) -> Vec<i64> {
        let (from, past) = (self.position, self.offsets.len() as i64 + 1);
        self.position = match direction {
            Direction::Through(count) | Direction::Relative(count) => from.saturating_add(count),
            Direction::Absolute(position) if position < 0 => past.saturating_add(position),
            Direction::Absolute(position) => position,
        }
        .clamp(0, past);
        let mut taken = match direction {
            Direction::Through(1..) => Vec::from_iter(from + 1..=self.position),
            Direction::Through(_) => Vec::from_iter((self.position..from).rev()),
            _ => vec![self.position],
        };
        taken.retain(|position| (1..past).contains(position));
        taken
    }

    fn converted(
        &self,
        cell: &[u8],
        field: &Field,
        format: Format,
        zone: &Zone,
    ) -> Result<Vec<u8>, SqlError> {
        if format == self.format {
            return Ok(cell.into());
        }
        let (ty, mut out) = (Type::from_oid(field.postgres().oid), Vec::new());
        // Read as text, so that it keeps its padding.
        let ty = if ty.is_text() { Type::Text } else { ty };
        let refusal = || {
            SqlError::refused(
                format_args!("fetching \"{}\" in another format", field.name),
                "DECLARE a BINARY cursor",
            )
        };
        let value = Value::decode(cell, self.format, ty, zone)
            .ok()
            .filter(|_| ty != Type::Interval)
            .ok_or_else(refusal)?;
        value.encode(format, ty, zone, &mut out);
        Ok(out)
    }
}

impl Connection<'_> {
    pub(super) async fn declare(
        &mut self,
        name: &str,
        is_held: bool,
        format: Format,
        query: &Source,
        invocation: Invocation<'_>,
    ) -> Result<()> {
        if !is_held && !self.session.in_block() && invocation.is_alone {
            fail!(NO_TRANSACTION, "DECLARE CURSOR can only be used in transaction blocks");
        }
        if self.cursors.contains_key(name) {
            fail!(DUPLICATE_PORTAL, "cursor \"{name}\" already exists");
        }
        let formats = &[format];
        let Completion { fields, results, .. } = attended(
            self.client,
            self.session.run(Invocation { source: query, formats, ..invocation }),
        )
        .await?;
        let held = self.cursors.values().map(|cursor| &cursor.results).chain([&results]);
        let with_offsets =
            |results: &Results| results.bytes() + results.count as usize * size_of::<usize>();
        self.check_room("cursors", held.map(with_offsets), MAX_CURSORS)?;
        let offsets = std::iter::successors(Some(0), |offset| Some(results.row_at(*offset)?.1))
            .take(results.count as usize)
            .collect();
        let cursor = Cursor {
            fields: fields.unwrap_or_default(),
            results,
            offsets,
            position: 0,
            format,
            is_held,
            is_settled: false,
            statements: self.session.transaction().progress.statements,
        };
        self.cursors.insert(name.into(), cursor);
        Ok(())
    }

    pub(super) fn fetch(
        &mut self,
        name: &str,
        direction: Direction,
        only_moves: bool,
        formats: &[Format],
    ) -> Result<Completion, SqlError> {
        let (zone, mut results) = (
            self.session.settings.environment().zone.clone(),
            Results::spooled(&self.session.cluster.settings),
        );
        let cursor = self.cursor(name)?;
        let taken = cursor.travel(direction);
        if only_moves {
            return Ok(Completion::tagged(format!("MOVE {}", taken.len())));
        }
        for (row, _) in taken
            .iter()
            .filter_map(|position| cursor.results.row_at(cursor.offsets[*position as usize - 1]))
        {
            let row = cells(row).into_iter().zip(&cursor.fields).enumerate().map(
                |(index, (cell, field))| {
                    cell.map(|cell| {
                        cursor.converted(cell, field, Format::of(formats, index), &zone)
                    })
                    .transpose()
                },
            );
            results.push_cells(
                row.collect::<Result<Vec<Option<Vec<u8>>>, SqlError>>()?
                    .iter()
                    .map(Option::as_deref),
            );
        }
        results.seal()?;
        Ok(Completion {
            fields: Some(cursor.fields.clone()),
            results,
            ..Completion::tagged(format!("FETCH {}", taken.len()))
        })
    }

    pub(super) fn cursor(&mut self, name: &str) -> Result<&mut Cursor, SqlError> {
        self.cursors.get_mut(name).ok_or_else(|| {
            SqlError::new(code::UNDEFINED_PORTAL, format!("cursor \"{name}\" does not exist"))
        })
    }

    /// After ROLLBACK TO.
    pub(super) fn close_undone_cursors(&mut self) {
        let kept = self.session.transaction().progress.statements;
        self.cursors.retain(|_, cursor| cursor.is_settled || cursor.statements <= kept);
    }

    /// At the end of a transaction.
    pub(super) fn settle_cursors(&mut self, committed: bool) {
        self.cursors.retain(|_, cursor| {
            cursor.is_settled |= committed && cursor.is_held;
            cursor.is_settled
        });
    }
}
