//! MySQL's functions and aggregates.

use sqlparser::ast::{self, Expr as Ast};

use super::My;
use super::convert::{as_number, collated};
use super::quotients::{all_places, has_hidden_places, rounded};
use crate::bind::compose::{converted, integer, is_null, null};
use crate::bind::expr::trim_function;
use crate::bind::functions::constant_integer;
use crate::bind::strings::sign;
use crate::bind::windows::site;
use crate::bind::{Binder, forbid, name_parts};
use crate::error::unsupported;
use crate::syntax::truncate_name;
use crate::tree::{Aggregate, Comparison, Expr, Func, Node, Rounding};
use crate::types::Family;
use crate::{Result, Type, Value};

/// The binder does not know these, and must not take them for functions of one row.
const OTHER_AGGREGATES: &str = "json_arrayagg json_objectagg bit_and bit_or bit_xor std stddev stddev_pop stddev_samp variance var_pop var_samp";

impl My<'_, '_> {
    pub(super) fn function(&mut self, expr: &Ast) -> Result<Expr> {
        let (name, arguments): (String, Vec<&Ast>) = match expr {
            Ast::Function(call) => return self.call(call),
            Ast::Ceil { expr, .. } => ("ceiling".into(), vec![expr]),
            Ast::Floor { expr, .. } => ("floor".into(), vec![expr]),
            Ast::Extract { field, expr, .. } if field.to_string().len() <= "quarter".len() => {
                (field.to_string().to_lowercase(), vec![expr])
            }
            Ast::Substring { expr, substring_from: Some(from), substring_for, .. } => (
                "substr".into(),
                [&**expr, from].into_iter().chain(substring_for.as_deref()).collect(),
            ),
            Ast::Trim { trim_where: None, trim_what: None, expr, trim_characters: None } => {
                ("trim".into(), vec![expr])
            }
            Ast::Trim { trim_where, trim_what: Some(character), expr, trim_characters: None } => {
                let operands = self.exprs([&**expr, character])?;
                return match operands.iter().all(|operand| operand.ty.is_text()) {
                    true => self.0.trimmed(trim_function(trim_where.as_ref()), operands),
                    false => Ok(self.left_to_mariadb("TRIM() on these types", operands)),
                };
            }
            Ast::Position { expr, r#in } => ("locate".into(), vec![expr, r#in]),
            Ast::Cast { kind: ast::CastKind::Cast, expr, data_type, format: None }
            | Ast::Convert { expr, data_type: Some(data_type), charset: None, .. } => {
                return self.explicit_cast(expr, data_type);
            }
            Ast::TypedString(ast::TypedString {
                data_type: ast::DataType::Date, value, ..
            }) => {
                let text = self.0.freezing(|binder| binder.expr(&Ast::Value(value.clone())))?;
                return self.assign(text, Type::Date);
            }
            Ast::Cast { expr, .. } | Ast::Convert { expr, .. } => ("cast".into(), vec![expr]),
            Ast::RLike { expr, pattern, .. } => ("regexp".into(), vec![expr, pattern]),
            _ => unsupported!("the expression {}", truncate_name(&expr.to_string())),
        };
        self.named_call(&name, &arguments)
    }

    fn call(&mut self, call: &ast::Function) -> Result<Expr> {
        let name = name_parts(&call.name).join(".").to_lowercase();
        let is_foreign = name.contains('.')
            || self.0.catalog.routines.contains(&name)
            || OTHER_AGGREGATES.split(' ').any(|other| other == name);
        let list = match &call.args {
            ast::FunctionArguments::None => None,
            ast::FunctionArguments::List(list)
                if (list.clauses.is_empty() || name == "group_concat") && !is_foreign =>
            {
                Some(list)
            }
            _ => unsupported!("the function {name}()"),
        };
        forbid(&[(call.filter.is_some(), "FILTER")])?;
        let arguments =
            list.iter().flat_map(|list| &list.args).filter_map(|argument| match argument {
                ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr)) => Some(expr),
                _ => None,
            });
        let arguments: Vec<&Ast> = arguments.collect();
        let distinct = list.is_some_and(|list| {
            list.duplicate_treatment == Some(ast::DuplicateTreatment::Distinct)
        });
        if let Some(drawn) = self.0.draw(call, &arguments)? {
            return Ok(drawn);
        }
        let aggregate = |binder: &mut Binder| match (name.as_str(), &arguments[..]) {
            ("count", []) if list.is_some_and(|list| list.args.len() == 1) => {
                My(binder).aggregate(&name, distinct, None)
            }
            ("count" | "sum" | "avg" | "min" | "max", [argument]) => {
                My(binder).aggregate(&name, distinct, Some(argument))
            }
            _ => unsupported!("this form of {name}()"),
        };
        match (name.as_str(), &arguments[..]) {
            ("group_concat", _) if let Some(list) = list => {
                self.group_concat(call, list, (&arguments, distinct))
            }
            _ if call.over.is_some() => self.0.window_call((call, &name), &arguments, aggregate),
            ("avg", _) => {
                let average = aggregate(self.0)?;
                self.keep_average_whole(site(call)?);
                Ok(average)
            }
            ("count" | "sum" | "min" | "max", _) => aggregate(self.0),
            ("values" | "value", [Ast::Identifier(column)])
                if self.0.source.mentions("on duplicate") =>
            {
                self.0.column(Some(super::write::PROPOSED), &column.value)
            }
            ("timestampdiff", [Ast::Identifier(unit), start, end]) => {
                let times = self.exprs([*start, end])?;
                self.elapsed(&unit.value, times)
            }
            ("date_add" | "adddate" | "date_sub" | "subdate", [time, Ast::Interval(interval)]) => {
                let time = self.expr(time)?;
                self.add_interval(time, interval, name.contains("sub"))
            }
            _ => self.named_call(&name, &arguments),
        }
    }

    fn named_call(&mut self, name: &str, arguments: &[&Ast]) -> Result<Expr> {
        const CLOCKS: [&str; 6] =
            ["now", "sysdate", "current_timestamp", "localtime", "localtimestamp", "utc_timestamp"];
        // These take numbers that decide the result's type or the function's meaning.
        let fixes_numbers = CLOCKS.contains(&name)
            || "round truncate substr mid left right mod repeat lpad rpad substring_index date_format"
                .split(' ')
                .any(|known| known == name);
        let bind = |(index, argument): (usize, &&Ast)| match fixes_numbers
            && (index > 0 || CLOCKS.contains(&name))
        {
            true => self.0.freezing(|binder| binder.expr(argument)),
            false => self.expr(argument),
        };
        let mut operands: Vec<Expr> =
            arguments.iter().enumerate().map(bind).collect::<Result<_>>()?;
        let families: Vec<Family> = operands.iter().map(|operand| operand.ty.family()).collect();
        let fixed: Vec<Option<i64>> = operands.iter().map(constant_integer).collect();

        use Family::{Number, Text, Time};
        match (name, &families[..], &fixed[..]) {
            (_, _, [] | [Some(0..=6)]) if CLOCKS.contains(&name) => {
                Ok(self.now(fixed.first().copied().flatten().unwrap_or(0) as u8))
            }
            ("curdate" | "current_date" | "utc_date", [], _) => {
                let now = self.now(0);
                self.cast(now, Type::Date)
            }
            ("coalesce", [_, _, ..], _) | ("ifnull", [_, _], _) => {
                Ok(match self.alternatives(operands)? {
                    Ok((ty, operands)) => Expr::call(ty, Func::Coalesce, operands),
                    Err(operands) => self.left_to_mariadb("a choice between these types", operands),
                })
            }
            ("if", [_, _, _], _) => {
                let condition = self.truth(operands.remove(0))?;
                self.choose(vec![condition], operands)
            }
            ("nullif", [_, _], _) => {
                let own = self.0.copy(&operands[0])?;
                let equal = self.compare(Func::Compare(Comparison::Eq), operands)?;
                self.choose(vec![equal], vec![null(), own])
            }
            ("greatest" | "least", [Number | Family::Float | Time, _, ..], _) => {
                self.extreme(if name == "least" { Func::Least } else { Func::Greatest }, operands)
            }
            ("abs", [Number], _) => {
                let ty = if operands[0].ty.is_integer() {
                    Type::Int8
                } else {
                    Type::numeric(operands[0].ty.scale())
                };
                let operand = if ty.is_integer() {
                    self.cast(operands.remove(0), ty)?
                } else {
                    operands.remove(0)
                };
                Ok(Expr::call(ty, Func::Abs, [operand]))
            }
            ("abs", [_], _) if operands[0].ty == Type::Float8 => {
                Ok(Expr::call(Type::Float8, Func::Abs, operands))
            }
            ("mod", [Number, Number], _) => {
                let dividend = operands.remove(0);
                self.arithmetic(Func::Remainder, dividend, operands.remove(0))
            }
            // Whether FLOOR gives an integer, which stays one, depends on its operand's precision.
            ("round" | "truncate", [Number, _], [_, Some(places @ 0..=30)])
                if *places == 0
                    || operands[0].ty.scale() > Some(0)
                    || !operands[0].clone().has(is_floor) =>
            {
                Ok(round(
                    operands.remove(0),
                    if name == "round" { Rounding::Nearest } else { Rounding::TowardsZero },
                    *places as u32,
                ))
            }
            ("round", [Number], _) => Ok(round(operands.remove(0), Rounding::Nearest, 0)),
            ("floor", [Number], _) => Ok(round(operands.remove(0), Rounding::Floor, 0)),
            ("ceiling", [Number], _) => Ok(round(operands.remove(0), Rounding::Ceiling, 0)),
            ("sign", [Number], _) => {
                let number = all_places(operands.remove(0));
                let zero = converted(
                    integer(0),
                    if number.ty.is_integer() { Type::Int4 } else { Type::numeric(Some(0)) },
                );
                self.0.copy(&sign(number, zero))
            }
            ("field", [_, _, ..], _)
                if operands.iter().all(|it| it.ty.is_text())
                    || operands.iter().all(|it| it.ty.is_integer()) =>
            {
                let mut branches = Vec::new();
                for (place, item) in (1..).zip(operands.split_off(1)) {
                    let pair = vec![self.0.copy(&operands[0])?, item];
                    branches.extend([
                        self.compare(Func::Compare(Comparison::Eq), pair)?,
                        integer(place),
                    ]);
                }
                branches.push(integer(0));
                Ok(Expr::call(Type::Int4, Func::Case, branches))
            }
            ("unix_timestamp", [] | [Time], _) => {
                let time = operands.pop().unwrap_or_else(|| self.now(0));
                self.since_1970(time)
            }
            ("isnull", [_], _) => Ok(as_number(is_null(operands.remove(0)))),
            (
                "length" | "octet_length" | "char_length" | "character_length",
                [Family::Bytes],
                _,
            ) => Ok(Expr::call(Type::Int4, Func::Bytes, operands)),
            ("instr" | "locate", [Text, Text], _) => {
                if name == "locate" {
                    operands.reverse();
                }
                Ok(self.position(operands))
            }
            _ if let Some(composed) = self.time_function(name, &operands)? => Ok(composed),
            _ if let Some(composed) = self.text_function(name, &operands)? => Ok(composed),
            _ => {
                self.0.reads_clock = true;
                Ok(self.left_to_mariadb(format_args!("{name}() with these arguments"), operands))
            }
        }
    }

    /// MySQL's clock is the statement's, cut off after this many places.
    pub(super) fn now(&mut self, precision: u8) -> Expr {
        self.0.reads_clock = true;
        Expr::call(
            Type::Timestamp { zoned: false, precision },
            Func::StrictTime,
            [Expr::new(Type::TIMESTAMP, Node::StatementTime)],
        )
    }

    /// Unlike PostgreSQL's, these are NULL if any operand is.
    fn extreme(&mut self, func: Func, operands: Vec<Expr>) -> Result<Expr> {
        let (ty, operands) = match self.unify(operands)? {
            Ok(unified) => unified,
            Err(operands) => {
                return Ok(self.left_to_mariadb("GREATEST or LEAST on these types", operands));
            }
        };
        let nulls = operands
            .iter()
            .map(|operand| Ok(Expr::call(Type::Bool, Func::IsNull, [self.0.copy(operand)?])));
        let any_null = Expr::call(Type::Bool, Func::Or, nulls.collect::<Result<Vec<Expr>>>()?);
        Ok(Expr::call(
            ty,
            Func::Case,
            [any_null, Expr::constant(ty, Value::Null), Expr::call(ty, func, operands)],
        ))
    }

    /// Some plans store a group's average, rounded, before they use it. A sum and a count lose nothing.
    fn keep_average_whole(&mut self, site: usize) {
        let (source, rewrite) = (self.0.source, &mut self.0.rewrite);
        if self.0.locale.translates && source.mentions("group by") {
            let end = source.skip(site + 1);
            let rest = rewrite.render(site + 1..end);
            rewrite.replace(site..end, format!("(SUM{rest} / COUNT{rest})"));
        }
    }

    fn aggregate(&mut self, name: &str, distinct: bool, argument: Option<&Ast>) -> Result<Expr> {
        let of = |func: Aggregate, ty: Type, argument: Option<Expr>| {
            Expr::new(ty, Node::Aggregate { func, distinct, argument: argument.map(Box::new) })
        };
        let Some(argument) = self
            .0
            .aggregating(|binder| argument.map(|argument| binder.expr(argument)).transpose())?
        else {
            return Ok(of(Aggregate::Count, Type::Int8, None));
        };
        let sum_type = Type::numeric(argument.ty.scale());
        Ok(match (name, argument.ty.family()) {
            ("count", _) => of(
                Aggregate::Count,
                Type::Int8,
                Some(if distinct { collated(argument) } else { argument }),
            ),
            ("sum", Family::Number) => of(Aggregate::Sum, sum_type, Some(argument)),
            ("avg", Family::Number) => {
                let count = of(Aggregate::Count, Type::Int8, Some(self.0.copy(&argument)?));
                return self.arithmetic(
                    Func::Quotient,
                    of(Aggregate::Sum, sum_type, Some(argument)),
                    count,
                );
            }
            ("min", Family::Number | Family::Float | Family::Time) => {
                of(Aggregate::Min, argument.ty, Some(argument))
            }
            ("max", Family::Number | Family::Float | Family::Time) => {
                of(Aggregate::Max, argument.ty, Some(argument))
            }
            ("min" | "max", Family::Text) if self.0.locale.translates => {
                let func = if name == "min" { Aggregate::Min } else { Aggregate::Max };
                return self.extreme_text(func, argument);
            }
            _ => {
                self.0.keep_native(format_args!("{name}() on {}", argument.ty));
                self.0.folds_text = true;
                of(
                    Aggregate::Max,
                    if argument.ty.is_text() && name.starts_with('m') {
                        argument.ty
                    } else {
                        Type::Other
                    },
                    Some(argument),
                )
            }
        })
    }
}

fn is_floor(expr: &Expr) -> bool {
    matches!(expr.node, Node::Call(Func::Round(Rounding::Floor | Rounding::Ceiling), _))
}

fn round(number: Expr, rounding: Rounding, places: u32) -> Expr {
    match number.node {
        _ if number.ty.is_integer() => number,
        // It hands on a quotient with all its places.
        Node::Call(Func::Coalesce, operands)
            if has_hidden_places(&operands[0]) && operands[1..].iter().all(Expr::is_closed) =>
        {
            let each = operands.into_iter().map(|operand| rounded(operand, rounding, places));
            Expr::call(Type::numeric(Some(places)), Func::Coalesce, Vec::from_iter(each))
        }
        _ => rounded(number, rounding, places),
    }
}
