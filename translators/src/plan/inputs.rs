//! The values of a plan's inputs: read from the client, or dealt by the shepherd.

use bytes::Bytes;
use sha2::{Digest, Sha256};

use super::Plan;
use crate::bind::{Draw, Input, Origin};
use crate::counters::{Dealer, Drawn, Position};
use crate::eval::Evaluator;
use crate::syntax::{Source, mysql};
use crate::value::array;
use crate::{Argument, Dialect, Format, Moment, Result, SqlError, Value, code, fail};

impl Plan {
    /// Nothing is drawn yet.
    pub(super) fn read_inputs(
        &self,
        source: &Source,
        given: &[Argument],
        moment: &Moment,
    ) -> Result<Vec<Result<Value>>> {
        let read = |(index, input): (usize, &Input)| {
            Ok(match (&input.origin, given.get(index)) {
                (Origin::Key(_) | Origin::Draw(_) | Origin::Spliced(..), _) => Ok(Value::Null),
                _ if input.ty.oid() == 0 => {
                    Err(SqlError::unsupported("a value whose type has no translation"))
                }
                (Origin::Literal(at), _)
                    if self.dialect == Dialect::Mysql && input.ty.is_bytes() =>
                {
                    Ok(Value::Bytes(source.literal_bytes(*at).into()))
                }
                (Origin::Literal(at), _) => Value::decode(
                    source.literal(*at)?.as_bytes(),
                    Format::Text,
                    input.ty,
                    &moment.zone,
                ),
                (Origin::Array { parameter, part, .. }, _) => {
                    let Argument { format, value } = &given[*parameter];
                    match (value, array::element_of(self.text.parameters[*parameter])) {
                        (Some(bytes), Some(ty)) => array::part(*part, bytes, *format, ty),
                        _ => Ok(Value::Null),
                    }
                }
                (Origin::Parameter, Some(Argument { format, value: Some(bytes) })) => {
                    Value::decode(bytes, *format, input.ty, &moment.zone)
                }
                (Origin::Parameter, _) => Ok(Value::Null),
            })
        };
        self.inputs.iter().enumerate().map(read).collect()
    }

    /// What the client's vendor is given for the placeholders in its text. MariaDB takes them as SQL.
    pub(super) fn arguments(
        &self,
        source: &Source,
        given: &[Argument],
        values: &[Result<Value>],
        moment: &Moment,
    ) -> Result<Vec<Argument>> {
        let is_mysql = self.dialect == Dialect::Mysql;
        let mut own = Vec::new();
        for (input, value) in self.inputs.iter().zip(values) {
            own.push(match &input.origin {
                Origin::Literal(at) if input.lifted().is_some() => (
                    2 * at + 1,
                    Some(if is_mysql {
                        source.raw(*at).into()
                    } else {
                        source.literal(*at)?.into_owned()
                    }),
                ),
                Origin::Spliced(_, splice) => {
                    let text = match value.clone()? {
                        Value::Null => is_mysql.then(|| "NULL".into()),
                        Value::Int(number) => Some(number.to_string()),
                        bytes @ Value::Bytes(_) if is_mysql => {
                            Some(crate::mariadb::literal(&bytes)?)
                        }
                        other if is_mysql => Some(mysql::quote(&String::from_utf8_lossy(
                            &other.print_mysql(input.ty),
                        ))),
                        other => Some(other.print(input.ty, &moment.zone)),
                    };
                    (2 * splice.tokens.start, text)
                }
                _ => continue,
            });
        }
        // Its placeholders have no numbers.
        if is_mysql {
            own.sort_by_key(|(at, _)| *at);
        }
        let own = own
            .into_iter()
            .map(|(_, text)| Argument { format: Format::Text, value: text.map(Bytes::from) });
        Ok(given.iter().cloned().chain(own).collect())
    }

    pub(super) fn draw_keys(
        &self,
        inputs: &mut [Result<Value>],
        moment: &Moment,
        dealer: &mut Dealer,
    ) -> Result<Drawn> {
        let Some(counter) = &self.counter else { return Ok(Drawn::default()) };
        let keys =
            self.inputs.iter().enumerate().filter_map(|(index, input)| match &input.origin {
                Origin::Key(given) => Some((index, given)),
                _ => None,
            });
        let (positions, given): (Vec<usize>, Vec<Result<Value>>) =
            keys.map(|(index, given)| (index, Evaluator { inputs, moment }.eval(given))).unzip();
        let unreadable = |error: SqlError| match error.code == code::OUT_OF_RANGE {
            true => error,
            false => SqlError::refused(
                "this value for an AUTO_INCREMENT column",
                "write it as an integer",
            ),
        };
        let mut keys = given.into_iter().collect::<Result<Vec<Value>>>().map_err(unreadable)?;
        let drawn = dealer.keys(counter, &mut keys)?;
        positions.into_iter().zip(keys).for_each(|(position, key)| inputs[position] = Ok(key));
        Ok(drawn)
    }
}

/// Makes the draws, in order, and works out what follows from them. `round` tells apart the times
/// that one statement does so.
pub(crate) fn deal(
    dialect: Dialect,
    inputs: &[Input],
    values: &mut [Result<Value>],
    (moment, round): (&Moment, u64),
    dealer: &mut Dealer,
) -> Result<()> {
    for (index, input) in inputs.iter().enumerate() {
        let evaluator = Evaluator { inputs: values, moment };
        values[index] = match &input.origin {
            Origin::Spliced(value, _) => evaluator.eval(value),
            Origin::Draw(Draw::Next(sequence)) => Ok(Value::Int(dealer.next(sequence)?)),
            Origin::Draw(Draw::Current(sequence)) => match dealer.current(sequence.as_ref()) {
                None if dialect == Dialect::Postgres => {
                    fail!(BAD_STATE, "no value has been drawn from the sequence in this session")
                }
                value => Ok(value.map_or(Value::Null, Value::Int)),
            },
            Origin::Draw(Draw::Set(sequence, [value, is_drawn])) => {
                match (evaluator.eval(value)?, evaluator.eval(is_drawn)?) {
                    (Value::Int(value), Value::Bool(is_drawn)) if dialect == Dialect::Postgres => {
                        dealer.set(sequence, Position { value, is_drawn })?;
                        Ok(Value::Int(value))
                    }
                    (Value::Int(value), Value::Bool(is_drawn))
                        if dealer.advance(sequence, Position { value, is_drawn }) =>
                    {
                        Ok(Value::Int(value))
                    }
                    _ => Ok(Value::Null),
                }
            }
            Origin::Draw(Draw::Uuid) => {
                let hash = Sha256::new()
                    .chain_update(moment.seed)
                    .chain_update(round.to_be_bytes())
                    .chain_update((index as u64).to_be_bytes());
                let mut bytes = hash.finalize().as_chunks::<16>().0[0];
                // Version 4, of the usual variant.
                (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x40, bytes[8] & 0x3f | 0x80);
                Value::parse(&hex::encode(bytes), crate::Type::Uuid, &moment.zone)
            }
            _ => continue,
        };
    }
    Ok(())
}
