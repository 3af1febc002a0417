//! Values that are drawn: from sequences, and at random.
//!
//! Where a draw is made just once, the shepherd makes it and splices the value into the client's
//! text. One that is made for each row is not understood.

use std::ops::Range;

use sqlparser::ast;

use super::{Binder, Input, Origin, name_parts};
use crate::catalog::Table;
use crate::counters::Sequence;
use crate::error::unsupported;
use crate::native::postgres::builtins::returns_set;
use crate::syntax::{Cursor, Rewrite, Source};
use crate::tree::{Expr, Node};
use crate::{Dialect, Result, Type, Value};

#[derive(Clone, Debug)]
pub(crate) enum Draw {
    Next(Sequence),
    /// Without a sequence, of the one that was drawn on last.
    Current(Option<Sequence>),
    /// The value, and whether that counts as drawn.
    Set(Sequence, [Expr; 2]),
    Uuid,
}

/// How often the expression at hand is evaluated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Evaluated {
    Once,
    Often,
    /// It is a default that is only being declared.
    Never,
}

/// Where a value goes in the client's text.
#[derive(Clone, Debug)]
pub(crate) struct Splice {
    /// If there are none, it goes in front of the position where they would be.
    pub(crate) tokens: Range<usize>,
    before: String,
    after: String,
}

impl Splice {
    pub(crate) fn apply(&self, rewrite: &mut Rewrite, placeholder: &str) {
        let text = [&self.before, placeholder, &self.after].concat();
        if self.tokens.is_empty() {
            rewrite.insert(self.tokens.start, &text)
        } else {
            rewrite.replace(self.tokens.clone(), text)
        }
    }
}

impl Binder<'_> {
    pub(super) fn evaluating<T>(
        &mut self,
        how: Evaluated,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let outer = std::mem::replace(&mut self.evaluated, how);
        let bound = bind(self);
        self.evaluated = outer;
        bound
    }

    /// `None` if it calls none of the functions that draw.
    pub(super) fn draw(
        &mut self,
        call: &ast::Function,
        arguments: &[&ast::Expr],
    ) -> Result<Option<Expr>> {
        let name = name_parts(&call.name).pop().unwrap_or_default().to_lowercase();
        let (draw, ty) = match (self.source.dialect, name.as_str(), arguments) {
            (_, "nextval", [sequence]) => (Draw::Next(self.sequence(sequence)?), Type::Int8),
            (_, "currval" | "lastval", [sequence]) => {
                (Draw::Current(Some(self.sequence(sequence)?)), Type::Int8)
            }
            (Dialect::Postgres, "lastval", []) => (Draw::Current(None), Type::Int8),
            (_, "setval", [sequence, value, rest @ ..]) => {
                (self.set_value(sequence, value, rest.first().copied())?, Type::Int8)
            }
            (Dialect::Postgres, "gen_random_uuid" | "uuid_generate_v4", []) => {
                (Draw::Uuid, Type::Uuid)
            }
            (Dialect::Mysql, "uuid", []) => (Draw::Uuid, Type::Varchar(Some(36))),
            // The replicas draw these themselves, from a seed.
            (Dialect::Postgres, "random", _) | (Dialect::Mysql, "rand", _)
                if self.evaluated != Evaluated::Often =>
            {
                return Ok(None);
            }
            (Dialect::Postgres, "random", _) | (Dialect::Mysql, "rand" | "last_insert_id", _) => {
                unsupported!("{name}() here")
            }
            _ => return Ok(None),
        };
        if self.inputs.iter().rev().all(|input| !matches!(input.origin, Origin::Draw(_))) {
            self.check_one_row()?;
        }
        let may_be_skipped =
            ["case", "coalesce", "ifnull", "if"].iter().any(|word| self.source.mentions(word));
        let may_move = !self.locale.translates
            || self.source.is_ddl()
            || ["insert", "default", "nextval", "setval"]
                .iter()
                .any(|word| self.source.mentions(word));
        match self.evaluated {
            Evaluated::Never => return Ok(Some(Expr::new(ty, Node::Opaque(Vec::new())))),
            Evaluated::Once if !may_be_skipped || matches!(draw, Draw::Uuid | Draw::Current(_)) => {
            }
            Evaluated::Often
                if matches!(draw, Draw::Current(_)) && self.is_own_text && !may_move => {}
            _ => unsupported!("{name}(), other than once in a plain VALUES or SELECT"),
        }
        self.moves_sequence |= matches!(draw, Draw::Next(_) | Draw::Set(..));
        let value = self.input(ty, Origin::Draw(draw));
        if self.is_own_text {
            let start = super::windows::site(call)?;
            let tokens = start..self.source.skip(self.source.until(start, &["("]));
            // A subquery gives its column's name to PostgreSQL's result.
            let (before, after) = match self.source.dialect {
                Dialect::Postgres => ("(SELECT ".into(), format!(" AS {name})")),
                Dialect::Mysql => Default::default(),
            };
            self.input(ty, Origin::Spliced(value.clone(), Splice { tokens, before, after }));
        }
        Ok(Some(value))
    }

    /// Gives a write the time as a parameter, which costs a replica far less than having its clock
    /// set. `None` if this is not such a reading, or stands where a parameter would not do.
    pub(super) fn spliced_time(
        &mut self,
        call: &ast::Function,
        name: &str,
    ) -> Result<Option<Expr>> {
        let source = self.source;
        let is_time = ["now", "current_timestamp", "transaction_timestamp"].contains(&name);
        let is_write = self.is_own_text && source.is_any(0, &["insert", "update"]);
        // A long statement is frozen, and has few parameters to spare.
        if !is_time || !is_write || self.frozen || source.mentions("select") {
            return Ok(None);
        }
        let start = super::windows::site(call)?;
        let end = if source.reads(start + 1, "( )") { start + 3 } else { start + 1 };
        // Later clauses are copied or labelled.
        let values_end = source.until(0, &["from", "where", "on", "returning"]);
        if end > values_end || source.is_any(end, &["(", "."]) {
            return Ok(None);
        }
        let splice = Splice { tokens: start..end, before: String::new(), after: String::new() };
        let time = Expr::new(Type::TIMESTAMPTZ, Node::TransactionTime);
        self.input(time.ty, Origin::Spliced(time.clone(), splice));
        Ok(Some(time))
    }

    /// A function that returns a set has what stands beside it evaluated for each of its rows.
    fn check_one_row(&self) -> Result<()> {
        match self.source.names().find(|(at, name)| self.source.is_call(*at) && returns_set(name)) {
            Some((_, name)) => unsupported!("a value that is drawn beside {name}()"),
            None => Ok(()),
        }
    }

    pub(super) fn input(&mut self, ty: Type, origin: Origin) -> Expr {
        self.inputs.push(Input { ty, origin });
        Expr::new(ty, Node::Input(self.inputs.len() - 1))
    }

    fn set_value(
        &mut self,
        sequence: &ast::Expr,
        value: &ast::Expr,
        is_drawn: Option<&ast::Expr>,
    ) -> Result<Draw> {
        let (value, is_drawn) = self.freezing(|binder| {
            let value = binder.expr(value)?;
            Ok((
                binder.assign(value, Type::Int8)?,
                is_drawn.map(|is_drawn| binder.condition(is_drawn)).transpose()?,
            ))
        })?;
        let operands = [value, is_drawn.unwrap_or(Expr::constant(Type::Bool, Value::Bool(true)))];
        if !operands.iter().all(Expr::is_closed) {
            unsupported!("setval() to a value from a query");
        }
        Ok(Draw::Set(self.sequence(sequence)?, operands))
    }

    fn sequence(&self, name: &ast::Expr) -> Result<Sequence> {
        let found = match name {
            ast::Expr::Cast { expr, .. } | ast::Expr::Nested(expr) => return self.sequence(expr),
            ast::Expr::Identifier(name) if self.source.dialect == Dialect::Mysql => {
                self.catalog.sequences.get(&name.value)
            }
            ast::Expr::CompoundIdentifier(parts) if self.source.dialect == Dialect::Mysql => {
                parts.last().and_then(|name| self.catalog.sequences.get(&name.value))
            }
            ast::Expr::Value(ast::ValueWithSpan {
                value: ast::Value::SingleQuotedString(text),
                ..
            }) => quoted_name(text).and_then(|name| self.catalog.sequences.get(&name)),
            ast::Expr::Function(call)
                if name_parts(&call.name).ends_with(&["pg_get_serial_sequence"]) =>
            {
                let call = Source::whole(&call.args.to_string(), Dialect::Postgres)?;
                let table =
                    quoted_name(&call.literal(1)?).and_then(|name| self.catalog.find(&name));
                let owner = table.and_then(|table| {
                    Some((table.id, table.position(&call.literal(3).ok()?).ok()?))
                });
                self.catalog
                    .sequences
                    .values()
                    .find(|sequence| call.len() == 5 && owner.is_some() && sequence.owner == owner)
            }
            _ => None,
        };
        found.cloned().map_or_else(
            || unsupported!("the sequence {name}, which the shepherd does not know"),
            Ok,
        )
    }

    /// A column's default, for one row. If the shepherd has drawn for it, the client's vendor has to
    /// be given the value, and this says so.
    pub(super) fn drawn_default(&mut self, table: &Table, column: usize) -> Result<(Expr, bool)> {
        let first = self.inputs.len();
        let value = self.default_of(table.column(column))?;
        let has_drawn = self.inputs.len() > first;
        if has_drawn && !value.is_closed() {
            unsupported!("the default of {}", table.column(column).name);
        }
        Ok((value, has_drawn))
    }

    /// The same, for each row of a COPY.
    pub(crate) fn copied_default(&mut self, table: &Table, column: usize) -> Result<(Expr, bool)> {
        self.evaluating(Evaluated::Once, |binder| binder.drawn_default(table, column))
    }

    /// Writes the defaults that were drawn into an INSERT. `rows` has them by column, and `given`
    /// the columns for which the client wrote something.
    pub(super) fn splice_defaults(
        &mut self,
        table: &Table,
        given: &[usize],
        rows: Vec<Vec<(usize, Expr)>>,
    ) -> Result<()> {
        if rows.iter().all(Vec::is_empty) {
            return Ok(());
        }
        self.check_one_row()?;
        let (source, rules) = (self.source, self.rules);
        let keyword = source.until(0, &["values", "value"]);
        if keyword == source.len() {
            unsupported!("this form of INSERT, where a default draws a value");
        }
        let all_default = source.is(keyword - 1, "default");
        let start = if all_default {
            keyword - 1
        } else {
            let after_with = if source.is(0, "with") { source.until(0, &["into"]) } else { 0 };
            source.until(after_with, &["(", "overriding", "values", "value"])
        };
        let added =
            rows[0].iter().map(|(column, _)| column).filter(|column| !given.contains(column));
        let names = Vec::from_iter(
            given.iter().chain(added).map(|column| rules.quote(&table.column(*column).name)),
        );
        let overriding =
            if source.dialect == Dialect::Postgres { "OVERRIDING SYSTEM VALUE " } else { "" };
        let opening = if all_default { " (" } else { "" };
        let keyword = if source.is(keyword + 1, "values") { keyword + 1 } else { keyword };
        self.rewrite.replace(
            start..keyword + 1,
            format!("({}) {overriding}VALUES{opening}", names.join(", ")),
        );

        for (row, group) in
            rows.into_iter().zip(source.level(keyword + 1).step_by(2).chain([keyword]))
        {
            let items = if all_default { Vec::new() } else { source.items(group + 1, &[]) };
            let (end, count) =
                (if all_default { keyword + 1 } else { source.skip(group) - 1 }, row.len());
            for (index, (column, value)) in row.into_iter().enumerate() {
                let written =
                    given.iter().position(|target| *target == column).map(|at| items[at].clone());
                let follows = written.is_none() && (index > 0 || !given.is_empty());
                let before = if follows { ", " } else { "" }.into();
                let after = if all_default && index + 1 == count { ")" } else { "" }.into();
                self.input(
                    value.ty,
                    Origin::Spliced(
                        value,
                        Splice { tokens: written.unwrap_or(end..end), before, after },
                    ),
                );
            }
        }
        Ok(())
    }
}

/// The name in schema `public` that a string stands for.
fn quoted_name(text: &str) -> Option<String> {
    let source = Source::whole(text, Dialect::Postgres).ok()?;
    let cursor = &mut Cursor::new(&source, 0);
    cursor.eat("public .");
    cursor.name().and_then(|name| cursor.finish(name)).ok()
}
