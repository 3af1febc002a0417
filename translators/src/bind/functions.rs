//! The functions and aggregates that have one meaning on every engine.

use sqlparser::ast;

use super::coerce::Context;
use super::expr::null;
use super::operators::{integer, is_textual, text};
use super::scope::Aggregates;
use super::{Binder, FOREIGN_SYNTAX, forbid, name_parts};
use crate::error::unsupported;
use crate::native::postgres::builtins;
use crate::tree::{Aggregate, Comparison, Expr, Func, Node, Rounding, Unit};
use crate::types::Family;
use crate::{Result, SERVER_VERSION, Type, Value, fail};

const MAX_ROUNDING_PLACES: i64 = 30;

/// Functions from text and integers: name, meaning, operands, result.
const PLAIN: [(&[&str], Func, &[Type], Type); 10] = [
    (&["length", "char_length", "character_length"], Func::Length, &[Type::Text], Type::Int4),
    (&["substr", "substring"], Func::Substring, &[Type::Text, Type::Int4], Type::Text),
    (&["substr", "substring"], Func::Substring, &[Type::Text, Type::Int4, Type::Int4], Type::Text),
    (&["left"], Func::Left, &[Type::Text, Type::Int4], Type::Text),
    (&["right"], Func::Right, &[Type::Text, Type::Int4], Type::Text),
    (&["btrim"], Func::Trim { start: true, end: true }, &[Type::Text], Type::Text),
    (&["ltrim"], Func::Trim { start: true, end: false }, &[Type::Text], Type::Text),
    (&["rtrim"], Func::Trim { start: false, end: true }, &[Type::Text], Type::Text),
    (&["replace"], Func::Replace, &[Type::Text, Type::Text, Type::Text], Type::Text),
    (&["strpos"], Func::Position, &[Type::Text, Type::Text], Type::Int4),
];

impl Binder<'_> {
    pub(super) fn function(&mut self, call: &ast::Function) -> Result<Expr> {
        let name = match name_parts(&call.name)[..] {
            ["public", name @ "uuid_generate_v4"] => name,
            [name] | ["pg_catalog", name] if !self.catalog.routines.contains(name) => name,
            _ => unsupported!("the function {}", call.name),
        };
        let (arguments, distinct) = match &call.args {
            ast::FunctionArguments::None => (&[][..], false),
            ast::FunctionArguments::List(list) if list.clauses.is_empty() => (
                &list.args[..],
                list.duplicate_treatment == Some(ast::DuplicateTreatment::Distinct),
            ),
            _ => unsupported!("this form of {name}()"),
        };
        forbid(&[
            (call.over.is_some(), "a window function"),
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
        if builtins::is_aggregate(name) {
            forbid(&[(builtins::collects(name), "an aggregate that shows the order of its rows")])?;
            let [argument] = arguments[..] else { unsupported!("the aggregate {name}()") };
            return self.aggregate(name, distinct, argument, call.filter.as_deref());
        }
        forbid(&[(distinct || call.filter.is_some(), "DISTINCT or FILTER on a plain function")])?;

        // These arguments decide the result's type or the function's meaning, so stay in the plan.
        let fixed = match name {
            "round" | "trunc" => Some(1),
            "date_trunc" | "current_timestamp" | "localtimestamp" => Some(0),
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
            _ => self.plain_call(name, operands),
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

    /// An integer alone would be rounded as a float.
    pub(super) fn round(&mut self, rounding: Rounding, mut operands: Vec<Expr>) -> Result<Expr> {
        let places = match &operands[..] {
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
        operands.into_iter().try_fold(text(""), |head, operand| {
            let part = [self.coerce(operand, Type::Text, Context::Explicit)?, text("")];
            Ok(Expr::call(
                Type::Text,
                Func::Concat,
                [head, Expr::call(Type::Text, Func::Coalesce, part)],
            ))
        })
    }

    pub(super) fn extract(&mut self, field: &str, time: Expr) -> Result<Expr> {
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

    fn aggregate(
        &mut self,
        name: &str,
        distinct: bool,
        argument: Option<&ast::Expr>,
        filter: Option<&ast::Expr>,
    ) -> Result<Expr> {
        let argument = self.aggregating(|binder| {
            let argument = argument
                .map(|argument| binder.expr(argument))
                .transpose()?
                .map(|argument| binder.settled(argument));
            let Some(filter) = filter else { return Ok(argument) };
            let counted = argument.unwrap_or_else(|| integer(1));
            let skipped = Expr { ty: counted.ty, ..null() };
            Ok(Some(Expr::call(
                counted.ty,
                Func::Case,
                [binder.condition(filter)?, counted, skipped],
            )))
        })?;
        let of = |func: Aggregate, ty: Type, argument: Option<Expr>| {
            Expr::new(ty, Node::Aggregate { func, distinct, argument: argument.map(Box::new) })
        };
        let Some(argument) = argument else {
            return Ok(of(Aggregate::Count, Type::Int8, None));
        };

        let sum_type = if argument.ty.fits(Type::Int4) {
            Type::Int8
        } else {
            Type::numeric(argument.ty.scale())
        };
        let extreme_type = if matches!(argument.ty, Type::Varchar(_)) {
            Type::Text
        } else {
            computed(argument.ty)
        };
        let (func, ty) = match (name, argument.ty.family()) {
            ("count", _) => (Aggregate::Count, Type::Int8),
            ("sum", Family::Number) => (Aggregate::Sum, sum_type),
            ("avg", Family::Number) => {
                let count = of(Aggregate::Count, Type::Int8, Some(self.copy(&argument)?));
                let sum =
                    self.implicit(of(Aggregate::Sum, sum_type, Some(argument)), Type::NUMERIC)?;
                return self.arithmetic(Func::Divide, sum, count);
            }
            ("min", Family::Number | Family::Float | Family::Text | Family::Time)
            | ("bool_and" | "every", Family::Bool) => (Aggregate::Min, extreme_type),
            ("max", Family::Number | Family::Float | Family::Text | Family::Time)
            | ("bool_or", Family::Bool) => (Aggregate::Max, extreme_type),
            (
                "sum" | "avg" | "min" | "max",
                Family::Bool | Family::Text | Family::Time | Family::Uuid,
            ) => {
                fail!(UNDEFINED_FUNCTION, "function {name}({}) does not exist", argument.ty.base())
            }
            _ => {
                self.keep_native(format_args!("the aggregate {name}() on {}", argument.ty));
                (Aggregate::Max, Type::Other)
            }
        };
        Ok(of(func, ty, Some(argument)))
    }

    /// Binds an aggregate's argument, in which there can be no other.
    pub(super) fn aggregating(
        &mut self,
        bind: impl FnOnce(&mut Self) -> Result<Option<Expr>>,
    ) -> Result<Option<Expr>> {
        if std::mem::take(&mut self.scope().aggregates) == Aggregates::Forbidden {
            fail!(GROUPING, "aggregate functions are not allowed here");
        }
        let mut argument = bind(self)?;
        self.scope().aggregates = Aggregates::Seen;
        argument.iter_mut().try_for_each(|argument| self.check_level(argument))?;
        Ok(argument)
    }

    /// An aggregate over outer columns alone would belong to the outer query.
    fn check_level(&mut self, argument: &mut Expr) -> Result<()> {
        let (own, outer) = self.scopes.split_last().expect("expressions are bound within a scope");
        let (mut uses_own, mut uses_outer) = (false, false);
        argument.walk(&mut |expr| {
            if let Node::Column(relation, _) = expr.node {
                uses_own |= own.owns(relation);
                uses_outer |= outer.iter().any(|scope| scope.owns(relation));
            }
        });
        forbid(&[(uses_outer && !uses_own, "an aggregate over an outer query's columns")])
    }
}

/// A function's result has no declared precision, though it keeps its scale.
fn computed(ty: Type) -> Type {
    if matches!(ty, Type::Numeric(_)) { Type::numeric(ty.scale()) } else { ty }
}

/// `concat` uses a type's output form, which for these differs from its cast to text.
fn prints_as_cast(operand: &Expr) -> bool {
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
