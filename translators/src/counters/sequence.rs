//! A sequence's definition, and its options as both dialects write them.

use serde::{Deserialize, Serialize};

use super::{CounterId, Position};
use crate::catalog::ObjectId;
use crate::error::unsupported;
use crate::syntax::{Cursor, quote_name};
use crate::{Dialect, Result, SqlError, Type, code, fail};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sequence {
    /// It gets another when it is restarted, so that a rollback brings the old position back.
    pub(crate) id: CounterId,
    pub(crate) schema: String,
    pub(crate) name: String,
    pub(crate) start: i64,
    pub(crate) increment: i64,
    pub(crate) min: i64,
    pub(crate) max: i64,
    pub(crate) cycles: bool,
    pub(crate) initial: Position,
    /// The table and column that it goes with, if those are understood.
    pub(crate) owner: Option<(ObjectId, usize)>,
}

/// What the catalog files it under.
pub(crate) fn sequence_name(schema: &str, name: &str) -> String {
    if schema == "public" {
        name.into()
    } else {
        format!("{}.{}", quote_name(schema), quote_name(name))
    }
}

impl Sequence {
    /// Reads options for as long as there are any. `ty` is that of its values, unless they name one.
    pub(crate) fn define(
        name: &str,
        ty: Type,
        dialect: Dialect,
        cursor: &mut Cursor,
    ) -> Result<Self> {
        let options = Options::read(cursor)?;
        let (bounds, increment) =
            (options.ty.unwrap_or(ty).bounds(), options.increment.unwrap_or(1));
        // MariaDB keeps the ends of the range for itself.
        let margin = i64::from(dialect == Dialect::Mysql);
        let (min, max) =
            if increment > 0 { (1, bounds.end() - margin) } else { (bounds.start() + margin, -1) };
        let (min, max) =
            (options.min.flatten().unwrap_or(min), options.max.flatten().unwrap_or(max));
        let start = options.start.unwrap_or(if increment > 0 { min } else { max });
        if !bounds.contains(&min) || !bounds.contains(&max) {
            fail!(BAD_PARAMETER, "the sequence's limits are out of range for its type");
        }
        Self {
            id: CounterId::fresh(),
            schema: "public".into(),
            name: options.name.unwrap_or_else(|| name.into()),
            start,
            increment,
            min,
            max,
            cycles: options.cycles.unwrap_or(false),
            initial: Position {
                value: options.restart.flatten().unwrap_or(start),
                is_drawn: false,
            },
            owner: None,
        }
        .checked()
    }

    pub(crate) fn altered(&self, cursor: &mut Cursor) -> Result<Self> {
        let options = Options::read(cursor)?;
        // These would have to be checked against its position.
        if options.ty.is_some() || options.min.is_some() || options.max.is_some() {
            unsupported!("a change of a sequence's limits");
        }
        let altered = Self {
            start: options.start.unwrap_or(self.start),
            increment: options.increment.unwrap_or(self.increment),
            cycles: options.cycles.unwrap_or(self.cycles),
            ..self.clone()
        };
        options.restart.map_or(altered.clone(), |value| altered.restarted(value)).checked()
    }

    pub(crate) fn restarted(&self, value: Option<i64>) -> Self {
        let initial = Position { value: value.unwrap_or(self.start), is_drawn: false };
        Self { id: CounterId::fresh(), initial, ..self.clone() }
    }

    fn checked(self) -> Result<Self> {
        let fits = [self.start, self.initial.value]
            .iter()
            .all(|value| (self.min..=self.max).contains(value));
        if self.increment == 0 || self.min >= self.max || !fits {
            fail!(BAD_PARAMETER, "the values given for sequence \"{}\" conflict", self.name);
        }
        Ok(self)
    }

    pub(super) fn after(&self, position: Position) -> Result<i64> {
        let next = position.value.checked_add(if position.is_drawn { self.increment } else { 0 });
        match next.filter(|next| (self.min..=self.max).contains(next)) {
            Some(next) => Ok(next),
            None if self.cycles => Ok(if self.increment > 0 { self.min } else { self.max }),
            None => Err(self.exhausted()),
        }
    }

    pub(super) fn exhausted(&self) -> SqlError {
        let message = format!("sequence \"{}\" has run out of values", self.name);
        SqlError::new(code::SEQUENCE_EXHAUSTED, message).numbered(4084, "HY000")
    }
}

/// An inner `None` asks for the default.
#[derive(Default)]
struct Options {
    name: Option<String>,
    ty: Option<Type>,
    increment: Option<i64>,
    min: Option<Option<i64>>,
    max: Option<Option<i64>>,
    start: Option<i64>,
    restart: Option<Option<i64>>,
    cycles: Option<bool>,
}

impl Options {
    fn read(cursor: &mut Cursor) -> Result<Self> {
        let mut options = Self::default();
        let number = |cursor: &mut Cursor| {
            cursor.eat_any(&["by", "with", "="]);
            cursor.integer()
        };
        loop {
            if cursor.eat("as smallint") {
                options.ty = Some(Type::Int2);
            } else if cursor.eat_any(&["as integer", "as int"]) {
                options.ty = Some(Type::Int4);
            } else if cursor.eat("as bigint") {
                options.ty = Some(Type::Int8);
            } else if cursor.eat_any(&["sequence name public .", "sequence name"]) {
                options.name = Some(cursor.name()?);
            } else if cursor.eat("increment") {
                options.increment = Some(number(cursor)?);
            } else if cursor.eat("minvalue") {
                options.min = Some(Some(number(cursor)?));
            } else if cursor.eat("maxvalue") {
                options.max = Some(Some(number(cursor)?));
            } else if cursor.eat_any(&["no minvalue", "nominvalue"]) {
                options.min = Some(None);
            } else if cursor.eat_any(&["no maxvalue", "nomaxvalue"]) {
                options.max = Some(None);
            } else if cursor.eat("start") {
                options.start = Some(number(cursor)?);
            } else if cursor.eat("restart") {
                options.restart = Some(number(cursor).ok());
            } else if cursor.eat("cycle") {
                options.cycles = Some(true);
            } else if cursor.eat_any(&["no cycle", "nocycle"]) {
                options.cycles = Some(false);
            } else if cursor.eat("cache") {
                number(cursor)?;
            } else if !cursor.eat_any(&["nocache", "engine = innodb", "engine innodb"]) {
                return Ok(options);
            }
        }
    }
}
