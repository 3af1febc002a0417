//! A task as people and engines' own clients read it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Argument, Call, Output, Role, Step, Task, Text};
use crate::syntax::{Source, quote_text};
use crate::writers::{mariadb, postgres, sqlite};
use crate::{Dialect, Engine, Format, Result, Target, Type, Value, Zone, mysql};

/// One statement, as a replica is given it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sent {
    pub sql: String,
    /// For its placeholders, in order.
    pub values: Vec<String>,
}

impl Argument {
    /// As SQL that means the same where a parameter with this OID stands.
    fn literal(&self, oid: u32, dialect: Dialect, zone: &Zone) -> String {
        let (Some(bytes), ty) = (&self.value, Type::from_oid(oid)) else { return "NULL".into() };
        let text = readable(bytes, self.format, ty, zone);
        let is_number =
            !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        match ty {
            _ if dialect == Dialect::Mysql => text,
            _ if is_number && (ty.is_integer() || ty == Type::NUMERIC && text.contains('.')) => {
                text
            }
            Type::Unknown | Type::Other | Type::Text | Type::Char(_) | Type::Varchar(_) => {
                quote_text(&text)
            }
            _ => format!("CAST({} AS {ty})", quote_text(&text)),
        }
    }
}

/// A value as text, whichever format it came in. What is not understood is given in hexadecimal.
pub fn readable(bytes: &[u8], format: Format, ty: Type, zone: &Zone) -> String {
    let text = match format {
        Format::Text => str::from_utf8(bytes).ok().map(Into::into),
        Format::Binary => Value::decode(bytes, format, ty, zone).ok().map(|it| it.print(ty, zone)),
    };
    text.unwrap_or_else(|| format!("\\x{}", hex::encode(bytes)))
}

impl Task {
    /// As SQL. The client's own come first, and then those that stand for its literals.
    pub fn arguments(&self, dialect: Dialect) -> Vec<String> {
        let Some(call) = &self.call else { return Vec::new() };
        let oids = call.text.parameters.iter().copied().chain(std::iter::repeat(0));
        let all = call.arguments.iter().zip(oids);
        all.map(|(argument, oid)| argument.literal(oid, dialect, &self.moment.zone)).collect()
    }

    /// What a replica with this target is given, but for the shepherd's bookkeeping.
    pub fn sent_to(&self, target: Target, dialect: Dialect) -> Vec<Sent> {
        let own = self
            .call
            .iter()
            .filter(|_| target == Target::Native)
            .map(|call| Sent { sql: call.text.sql.clone(), values: self.arguments(dialect) });
        let steps = self.script(target).unwrap_or_default().iter().map(|step| Sent {
            sql: if step.role == Role::Load {
                format!("{} …", step.sql)
            } else {
                step.sql.clone()
            },
            values: step.values(self).map(Value::literal).collect(),
        });
        own.chain(steps).collect()
    }

    /// The same for this target alone, with literals in place of its parameters. An embedded
    /// SQLite is given SQL that its own shell could run, where there is such.
    pub fn inlined(&self, target: Target, dialect: Dialect) -> Result<Self> {
        if let Some(call) = self.call.as_ref().filter(|_| target == Target::Native) {
            let (source, values) =
                (Source::whole(&call.text.sql, dialect)?, self.arguments(dialect));
            let filled = match dialect {
                Dialect::Postgres => source.filled(&values)?,
                Dialect::Mysql => source.with_parameters(&values)?,
            };
            let text = Arc::new(Text { sql: filled.edited(0..0, ""), ..Text::default() });
            let call = Call { text, arguments: Vec::new(), ..call.clone() };
            return Ok(Self { call: Some(call), ..self.clone() });
        }
        let inline = |step: &Step| {
            let literals =
                step.values(self).enumerate().map(|(at, it)| Ok((at, literal(it, target)?)));
            let sql = step.spliced(&literals.collect::<Result<Vec<_>>>()?);
            Ok(Step { role: step.role, sql, slots: Vec::new(), holes: Vec::new(), reusable: false })
        };
        let bare = self.script(Target::BareSqlite).filter(|_| target == Target::Sqlite);
        let script = bare.or(self.script(target)).unwrap_or_default().iter().map(inline);
        Ok(Self {
            call: None,
            scripts: vec![(target, script.collect::<Result<_>>()?)],
            ..self.clone()
        })
    }

    /// For the engine's own client. Parameters stay parameters.
    pub fn as_script(
        &self,
        target: Target,
        engine: Engine,
        dialect: Dialect,
    ) -> Result<Vec<String>> {
        let mut sent = Vec::from_iter(self.sent_to(target, dialect));
        for (sent, step) in sent.iter_mut().zip(self.script(target).unwrap_or_default()) {
            sent.values = step.values(self).map(|it| literal(it, target)).collect::<Result<_>>()?;
            if engine == Engine::Postgres {
                sent.sql = step.numbered();
            }
        }
        let statement = |Sent { sql, values }: Sent| match engine {
            _ if values.is_empty() => sql,
            Engine::Postgres => {
                format!("DEALLOCATE ALL; PREPARE q AS {sql}; EXECUTE q ({})", values.join(", "))
            }
            Engine::Mariadb => {
                let quote =
                    if dialect == Dialect::Mysql { mysql::quote } else { mariadb::text_literal };
                format!("EXECUTE IMMEDIATE {} USING {}", quote(&sql), values.join(", "))
            }
            Engine::Sqlite | Engine::Db2 => {
                let set = |(number, value): (usize, &String)| {
                    format!(".parameter set ?{number} \"{}\"\n", value.escape_default())
                };
                String::from_iter((1..).zip(&values).map(set)) + &sql
            }
        };
        Ok(sent.into_iter().map(statement).collect())
    }

    /// Asks how the engine would run it. `None` if that could have an effect of its own.
    pub fn explaining(&self, target: Target, engine: Engine, is_read: bool) -> Option<Self> {
        let (prefix, width) = engine.handling()?.explain;
        let call = self.call.as_ref().filter(|call| !call.is_ddl && call.copy_data.is_none())?;
        let output = Output { columns: vec![Type::Text; width].into(), ..Output::default() };
        let task = Self {
            output,
            moment: self.moment.clone(),
            slots: self.slots.clone(),
            ..Self::default()
        };
        if target == Target::Native {
            let text = Text {
                sql: format!("{prefix} {}", call.text.sql),
                context: None,
                ..Text::clone(&call.text)
            };
            let (before, after) = Default::default();
            let call = Call { text: text.into(), before, after, insert_id: None, ..call.clone() };
            return (is_read || !call.wants_fields).then_some(Self { call: Some(call), ..task });
        }
        let step = self.script(target)?.iter().find(|step| step.role == Role::Answer)?;
        let holes = step.holes.iter().map(|hole| hole + prefix.len() + 1).collect();
        let step =
            Step { sql: format!("{prefix} {}", step.sql), holes, reusable: false, ..step.clone() };
        Some(Self { scripts: vec![(target, [step].into())], ..task })
    }
}

fn literal(value: &Value, target: Target) -> Result<String> {
    let sql = match (target, value) {
        (Target::Mariadb, _) => mariadb::literal(value)?,
        (Target::Postgres, _) => postgres::literal(value),
        (_, Value::Float(number)) => format!("{number:e}"),
        _ => sqlite::literal(value),
    };
    // After a minus, it would start a comment.
    Ok(if sql.starts_with('-') { format!(" {sql}") } else { sql })
}

impl Value {
    /// For people.
    pub(crate) fn literal(&self) -> String {
        match self {
            Self::Null => "NULL".into(),
            Self::Int(number) => number.to_string(),
            Self::Bool(truth) => truth.to_string(),
            Self::Float(number) => format!("{number:e}"),
            Self::Decimal(_) => self.stored_text(),
            Self::Bytes(bytes) => format!("x'{}'", hex::encode(bytes)),
            _ => quote_text(&self.stored_text()),
        }
    }
}
