//! Calls of PostgreSQL's functions. Aggregates, windows and draws are passed on from here.

use sqlparser::ast;

use super::coerce::Context;
use super::compose::{concat, converted, integer, text};
use super::formats::formatted;
use super::operators::is_textual;
use super::strings::sign;
use super::{Binder, FOREIGN_SYNTAX, forbid, name_parts};
use crate::error::unsupported;
use crate::native::postgres::builtins;
use crate::tree::{Comparison, Expr, Func, Node, Rounding, Unit};
use crate::types::Family;
use crate::{Dialect, Result, SERVER_VERSION, Type, Value};

const MAX_ROUNDING_PLACES: i64 = 30;

/// Functions from text and integers: name, meaning, operands, result.
const PLAIN: [(&[&str], Func, &[Type], Type); 12] = [
    (&["length", "char_length", "character_length"], Func::Length, &[Type::Text], Type::Int4),
    (&["substr", "substring"], Func::Substring, &[Type::Text, Type::Int4], Type::Text),
    (&["substr", "substring"], Func::Substring, &[Type::Text, Type::Int4, Type::Int4], Type::Text),
    (&["left"], Func::Left, &[Type::Text, Type::Int4], Type::Text),
    (&["right"], Func::Right, &[Type::Text, Type::Int4], Type::Text),
    (&["btrim"], Func::Trim { start: true, end: true }, &[Type::Text], Type::Text),
    (&["ltrim"], Func::Trim { start: true, end: false }, &[Type::Text], Type::Text),
    (&["rtrim"], Func::Trim { start: false, end: true }, &[Type::Text], Type::Text),
    (&["replace"], Func::Replace, &[Type::Text, Type::Text, Type::Text], Type::Text),
    (&["repeat"], Func::Repeat, &[Type::Text, Type::Int4], Type::Text),
    (&["reverse"], Func::Reverse, &[Type::Text], Type::Text),
    (&["strpos"], Func::Position, &[Type::Text, Type::Text], Type::Int4),
];

impl Binder<'_> {
    pub(super) fn function(&mut self, call: &ast::Function) -> Result<Expr> {
        let name = match name_parts(&call.name)[..] {
            ["public", name @ "uuid_generate_v4"] => name,
            [name] | ["pg_catalog", name] if !self.catalog.routines.contains(name) => name,
            _ => unsupported!("the function {}", call.name),
        };
        let (arguments, distinct, clauses) = match &call.args {
            ast::FunctionArguments::None => (&[][..], false, &[][..]),
            ast::FunctionArguments::List(list) => (
                &list.args[..],
                list.duplicate_treatment == Some(ast::DuplicateTreatment::Distinct),
                &list.clauses[..],
            ),
            ast::FunctionArguments::Subquery(_) => unsupported!("this form of {name}()"),
        };
        let order = match clauses {
            [] => &[][..],
            [ast::FunctionArgumentClause::OrderBy(keys)] if name == "string_agg" => keys,
            _ => unsupported!("this form of {name}()"),
        };
        forbid(&[
            (!call.within_group.is_empty(), "WITHIN GROUP"),
            (call.uses_odbc_syntax || call.null_treatment.is_some(), FOREIGN_SYNTAX),
        ])?;
        let arguments = arguments.iter().map(|argument| match argument {
            ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr)) => Ok(Some(expr)),
            ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Wildcard)
                if name == "count" && !distinct =>
            {
                Ok(None)
            }
            _ => unsupported!("this argument of {name}()"),
        });
        let arguments: Vec<Option<&ast::Expr>> = arguments.collect::<Result<_>>()?;
        if let Some(drawn) =
            self.draw(call, &Vec::from_iter(arguments.iter().flatten().copied()))?
        {
            return Ok(drawn);
        }
        if let ("string_agg", [Some(value), Some(separator)]) = (name, &arguments[..]) {
            return self.join_texts((call, distinct), order, |binder| {
                let operands = binder.exprs([*value, separator])?.into_iter();
                operands.map(|operand| binder.implicit(operand, Type::Text)).collect()
            });
        }
        let aggregate = |binder: &mut Self| {
            forbid(&[(builtins::collects(name), "an aggregate that shows the order of its rows")])?;
            let ([argument], true) = (&arguments[..], builtins::is_aggregate(name)) else {
                unsupported!("the function {name}()")
            };
            binder.aggregate(name, distinct, *argument, call.filter.as_deref())
        };
        if call.over.is_some() {
            let arguments = Vec::from_iter(arguments.iter().flatten().copied());
            return self.window_call((call, name), &arguments, aggregate);
        }
        if builtins::is_aggregate(name) {
            return aggregate(self);
        }
        forbid(&[(distinct || call.filter.is_some(), "DISTINCT or FILTER on a plain function")])?;

        if let Some(time) = self.spliced_time(call, name)? {
            return Ok(time);
        }
        // These arguments decide the result's type or the function's meaning, so stay in the plan.
        let fixed = match name {
            "round" | "trunc" | "to_char" => Some(1),
            "date_trunc" | "date_part" | "current_timestamp" | "localtimestamp" => Some(0),
            _ => None,
        };
        let operands = arguments.into_iter().flatten().enumerate().map(|(index, argument)| {
            match Some(index) == fixed {
                true => self.freezing(|binder| binder.expr(argument)),
                false => self.expr(argument),
            }
        });
        let operands = operands.collect::<Result<_>>()?;
        self.named_call(name, operands)
    }

    pub(super) fn named_call(&mut self, name: &str, mut operands: Vec<Expr>) -> Result<Expr> {
        let is_number = |operand: &Expr| operand.ty.family() == Family::Number;
        let is_known = |operand: &Expr| !matches!(operand.ty, Type::Other | Type::Interval);
        match (name, &operands[..]) {
            ("now" | "transaction_timestamp", []) => Ok(self.clock(Node::TransactionTime)),
            ("statement_timestamp" | "clock_timestamp", []) => Ok(self.clock(Node::StatementTime)),
            ("current_date", []) => self.current(Type::Date),
            (
                "current_timestamp" | "localtimestamp",
                [] | [Expr { node: Node::Const(Value::Int(0..=6)), .. }],
            ) => {
                let precision = operands.first().and_then(constant_integer).unwrap_or(6) as u8;
                self.current(Type::Timestamp { zoned: name == "current_timestamp", precision })
            }
            // Asked at start-up by many drivers. Where there is a PostgreSQL, it answers instead.
            ("version", []) => Ok(text(&format!("PostgreSQL {SERVER_VERSION}"))),
            ("current_schema", []) => Ok(text("public")),
            (_, []) if let Some(own) = self.identity.get(name) => Ok(text(own)),
            ("coalesce", [_, ..]) => self.choice(Func::Coalesce, operands),
            ("greatest", [_, ..]) if operands.iter().all(is_known) => {
                self.choice(Func::Greatest, operands)
            }
            ("least", [_, ..]) if operands.iter().all(is_known) => {
                self.choice(Func::Least, operands)
            }
            ("nullif", [a, b]) if is_known(a) && is_known(b) => self.null_if(operands),
            ("abs", [operand]) if operand.ty.is_number() => {
                Ok(Expr::call(computed(operand.ty), Func::Abs, operands))
            }
            ("mod", [a, b]) if is_number(a) && is_number(b) => {
                let dividend = operands.remove(0);
                self.arithmetic(Func::Remainder, dividend, operands.remove(0))
            }
            ("length", [Expr { ty: Type::Bytes(_), .. }])
            | ("octet_length", [Expr { ty: Type::Bytes(_) | Type::Text | Type::Varchar(_), .. }]) => {
                Ok(Expr::call(Type::Int4, Func::Bytes, operands))
            }
            ("round", _) => self.round(Rounding::Nearest, operands),
            ("trunc", _) => self.round(Rounding::TowardsZero, operands),
            ("ceiling", [_]) => self.round(Rounding::Ceiling, operands),
            ("lower" | "upper", [operand]) if is_textual(operand) => {
                let operand = self.implicit(operands.remove(0), Type::Text)?;
                Ok(self
                    .change_case(if name == "lower" { Func::Lower } else { Func::Upper }, operand))
            }
            ("concat", [_, ..]) if operands.iter().all(prints_as_cast) => self.concat(operands),
            ("date_trunc", [Expr { node: Node::Const(Value::Text(field)), .. }, time])
                if time.ty.family() == Family::Time
                    && let Some(unit) = unit(field).filter(|unit| is_period(*unit)) =>
            {
                let ty = if time.ty == Type::Date { Type::TIMESTAMPTZ } else { time.ty.base() };
                self.time_function(Func::Truncate(unit), operands.remove(1), ty, ty)
            }
            ("date_trunc", [Expr { node: Node::Const(Value::Text(field)), .. }, time])
                if time.ty.family() == Family::Time && field.eq_ignore_ascii_case("week") =>
            {
                self.start_of_week(operands.remove(1))
            }
            ("date", [time]) if time.ty.family() == Family::Time => {
                self.coerce(operands.remove(0), Type::Date, Context::Explicit)
            }
            ("date_part", [Expr { node: Node::Const(Value::Text(field)), .. }, time])
                if time.ty.family() == Family::Time =>
            {
                let field = self.extract(&field.clone(), operands.remove(1))?;
                self.implicit(field, Type::Float8)
            }
            ("to_char", [time, Expr { node: Node::Const(Value::Text(pattern)), .. }])
                if time.ty.family() == Family::Time =>
            {
                let ty = if time.ty == Type::Date { Type::TIMESTAMP } else { time.ty };
                let time = self.implicit(time.clone(), ty)?;
                if ty.is_zoned() || !self.locale.utc {
                    self.depends_on_zone(&time);
                }
                match formatted(&time, pattern, Dialect::Postgres) {
                    Some(text) => self.copy(&text),
                    None => Ok(self.opaque("this pattern of to_char()", Type::Text, operands)),
                }
            }
            ("AT TIME ZONE", [Expr { ty: Type::Timestamp { zoned, .. }, .. }, zone])
                if self.locale.utc
                    && matches!(&zone.node, Node::Const(Value::Text(zone)) if zone.eq_ignore_ascii_case("utc")) =>
            {
                let ty = Type::Timestamp { zoned: !zoned, precision: 6 };
                Ok(converted(operands.remove(0), ty))
            }
            ("sign", [number]) if is_number(number) => {
                let ty = if number.ty.is_integer() { Type::Float8 } else { Type::numeric(Some(0)) };
                let zero =
                    converted(integer(0), if number.ty.is_integer() { Type::Int4 } else { ty });
                self.copy(&converted(sign(number.clone(), zero), ty))
            }
            _ => match self.string_function(name, &operands)? {
                Some(composed) => Ok(composed),
                None => self.plain_call(name, operands),
            },
        }
    }

    fn plain_call(&mut self, name: &str, operands: Vec<Expr>) -> Result<Expr> {
        // With a quoted second argument, `substring` matches a regular expression.
        let accepts = |(operand, ty): (&Expr, &Type)| match ty {
            Type::Text => is_textual(operand),
            _ => operand.ty.fits(*ty) || operand.ty == Type::Unknown && name != "substring",
        };
        let found = PLAIN.iter().find(|(names, _, types, _)| {
            names.contains(&name)
                && types.len() == operands.len()
                && operands.iter().zip(*types).all(accepts)
        });
        let Some((_, func, types, result)) = found else {
            return Ok(self.opaque(
                format_args!("{name}() with these arguments"),
                Type::Other,
                operands,
            ));
        };
        let operands =
            operands.into_iter().zip(*types).map(|(operand, ty)| self.implicit(operand, *ty));
        Ok(Expr::call(*result, *func, operands.collect::<Result<Vec<Expr>>>()?))
    }

    fn clock(&mut self, reading: Node) -> Expr {
        self.reads_clock = true;
        Expr::new(Type::TIMESTAMPTZ, reading)
    }

    fn current(&mut self, ty: Type) -> Result<Expr> {
        let now = self.clock(Node::TransactionTime);
        self.assign(now, ty)
    }

    pub(super) fn choice(&mut self, func: Func, operands: Vec<Expr>) -> Result<Expr> {
        let (ty, mut operands) = self.unify(operands)?;
        Ok(if operands.len() == 1 { operands.remove(0) } else { Expr::call(ty, func, operands) })
    }

    fn null_if(&mut self, mut operands: Vec<Expr>) -> Result<Expr> {
        let own = self.copy(&operands[0])?;
        self.comparable(&mut operands)?;
        // Integers and times compare across their widths, so the result keeps its own.
        let keeps_type =
            own.ty.family() == Family::Time || own.ty.is_integer() && operands[0].ty.is_integer();
        let keeps_type = keeps_type || own.ty.is_float() || own.ty.base() == operands[0].ty;
        let result = if keeps_type { own } else { self.copy(&operands[0])? };
        let equal = Expr::call(Type::Bool, Func::Compare(Comparison::Eq), operands);
        Ok(Expr::call(
            result.ty,
            Func::Case,
            [equal, Expr::constant(result.ty, Value::Null), result],
        ))
    }

    pub(super) fn round(&mut self, rounding: Rounding, mut operands: Vec<Expr>) -> Result<Expr> {
        let places = match &operands[..] {
            // It is rounded as a float.
            [number] if number.ty.is_integer() => {
                return self.implicit(operands.remove(0), Type::Float8);
            }
            [number] if matches!(number.ty, Type::Numeric(_)) => Some(0),
            [number, places] if number.ty.family() == Family::Number => constant_integer(places),
            _ => None,
        };
        let Some(places @ 0..=MAX_ROUNDING_PLACES) = places else {
            return Ok(self.opaque(
                "rounding, other than of a decimal to a fixed number of places",
                Type::Other,
                operands,
            ));
        };
        let number = self.implicit(operands.swap_remove(0), Type::NUMERIC)?;
        Ok(Expr::call(Type::numeric(Some(places as u32)), Func::Round(rounding), [number]))
    }

    fn concat(&mut self, operands: Vec<Expr>) -> Result<Expr> {
        let parts = operands.into_iter().map(|operand| {
            let part = [self.coerce(operand, Type::Text, Context::Explicit)?, text("")];
            Ok(Expr::call(Type::Text, Func::Coalesce, part))
        });
        Ok(concat(parts.collect::<Result<Vec<Expr>>>()?))
    }

    pub(super) fn extract(&mut self, field: &str, time: Expr) -> Result<Expr> {
        if let Some(number) = self.week_field(field, &time)? {
            return Ok(number);
        }
        let within_day =
            |unit: &Unit| matches!(unit, Unit::Hour | Unit::Minute | Unit::Second | Unit::Epoch);
        let unit = unit(field).filter(|unit| time.ty != Type::Date || !within_day(unit));
        let Some(unit) = unit.filter(|_| time.ty.family() == Family::Time) else {
            return Ok(self.opaque(
                format!("extract({field} from {})", time.ty),
                Type::Other,
                [time],
            ));
        };
        let scale = if matches!(unit, Unit::Second | Unit::Epoch) { 6 } else { 0 };
        let from = if time.ty == Type::Date { Type::TIMESTAMP } else { time.ty };
        self.time_function(Func::Extract(unit), time, from, Type::numeric(Some(scale)))
    }

    fn time_function(&mut self, func: Func, time: Expr, from: Type, to: Type) -> Result<Expr> {
        if from.is_zoned() && func != Func::Extract(Unit::Epoch) {
            self.depends_on_zone(&time);
        }
        Ok(Expr::call(to, func, [self.implicit(time, from)?]))
    }
}

/// A function's result has no declared precision, though it keeps its scale.
pub(super) fn computed(ty: Type) -> Type {
    if matches!(ty, Type::Numeric(_)) { Type::numeric(ty.scale()) } else { ty }
}

/// The type of a function that gives one of its operand's values.
pub(super) fn picked(ty: Type) -> Type {
    if matches!(ty, Type::Varchar(_)) { ty.base() } else { computed(ty) }
}

/// `concat` uses a type's output form, which for these differs from its cast to text.
pub(super) fn prints_as_cast(operand: &Expr) -> bool {
    !matches!(operand.ty, Type::Bool | Type::Char(_) | Type::Interval | Type::Other)
}

pub(super) fn constant_integer(expr: &Expr) -> Option<i64> {
    match expr.node {
        Node::Const(Value::Int(number)) => Some(number),
        _ => None,
    }
}

fn unit(field: &str) -> Option<Unit> {
    Some(match field.trim_matches('\'').to_ascii_lowercase().as_str() {
        "year" => Unit::Year,
        "quarter" => Unit::Quarter,
        "month" => Unit::Month,
        "day" => Unit::Day,
        "hour" => Unit::Hour,
        "minute" => Unit::Minute,
        "second" => Unit::Second,
        "dow" => Unit::DayOfWeek,
        "doy" => Unit::DayOfYear,
        "epoch" => Unit::Epoch,
        _ => return None,
    })
}

fn is_period(unit: Unit) -> bool {
    !matches!(unit, Unit::DayOfWeek | Unit::DayOfYear | Unit::Epoch)
}
