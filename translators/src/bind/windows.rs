//! Window functions, and aggregates that join texts.
//!
//! Where such a function would show the order of rows that tie, what identifies a row is added to
//! its order, in the tree and in the client's text alike.

use std::collections::BTreeSet;
use std::ops::Range;

use sqlparser::ast::{self, WindowFrameBound as Bound, WindowFrameUnits as Units};

use super::compose::{either, integer, is_null};
use super::functions::constant_integer;
use super::order::bare_name;
use super::scope::Aggregates;
use super::{Binder, forbid};
use crate::error::unsupported;
use crate::syntax::parse;
use crate::tree::{Aggregate, Body, Expr, Node, Ordered, Query, SortBy, SortKey, Window, Windowed};
use crate::{Dialect, Result, Type, fail};

const RANKING: [&str; 2] = ["rank", "dense_rank"];
const NUMBERING: [&str; 2] = ["row_number", "ntile"];
const SHIFTING: [&str; 2] = ["lag", "lead"];
const PICKING: [&str; 3] = ["first_value", "last_value", "nth_value"];

/// Where a call starts.
pub(super) fn site(call: &ast::Function) -> Result<usize> {
    let first = call.name.0[0].as_ident();
    parse::position(first.map_or(sqlparser::tokenizer::Span::empty(), |name| name.span))
}

impl Binder<'_> {
    /// `aggregate` binds the call as if it had no window, if it is an aggregate.
    pub(super) fn window_call(
        &mut self,
        (call, name): (&ast::Function, &str),
        arguments: &[&ast::Expr],
        aggregate: impl FnOnce(&mut Self) -> Result<Expr>,
    ) -> Result<Expr> {
        self.only_to_translate("a window function")?;
        if self.scope().aggregates == Aggregates::Forbidden {
            fail!(WINDOWING, "window functions are not allowed here");
        }
        let mut window = self.window(call)?;
        let counts_rows = window.frame.starts_with("ROWS");
        let is_whole = window.frame.matches("UNBOUNDED").count() == 2
            || window.frame.is_empty() && window.input.order.is_empty();
        let mut known = RANKING.iter().chain(&NUMBERING).chain(&SHIFTING).chain(&PICKING);
        let Some(name) = known.find(|known| **known == name) else {
            window.input.unsettled = window.input.unsettled.filter(|_| counts_rows && !is_whole);
            self.is_windowed = true;
            let bound = aggregate(self);
            self.is_windowed = false;
            return over(bound?, &window);
        };
        if RANKING.contains(name) {
            window.input.unsettled = None;
            forbid(&[(window.input.order.iter_mut().all(is_constant), "a rank in no order")])?;
        }
        let has_ties_in_frame = !counts_rows
            && window.frame.matches("UNBOUNDED").count() < 2
            && !(*name == "first_value" && window.frame.is_empty());
        forbid(&[
            (
                PICKING.contains(name) && has_ties_in_frame,
                "this function over a frame that takes in ties",
            ),
            (!PICKING.contains(name) && !window.frame.is_empty(), "a frame that has no effect"),
        ])?;
        window.func = Windowed::Standard(name);
        let operands = self.exprs(arguments.iter().copied())?;
        self.standard_window(name, window, operands)
    }

    fn standard_window(
        &mut self,
        name: &str,
        window: Window,
        mut operands: Vec<Expr>,
    ) -> Result<Expr> {
        let with = |ty: Type, operands: Vec<Expr>| {
            let input = Ordered { operands, ..window.input.clone() };
            Expr::new(ty, Node::Window(Box::new(Window { input, ..window.clone() })))
        };
        let counts = Vec::from_iter(operands.iter().map(constant_integer));
        let has_default = self.source.dialect == Dialect::Postgres;
        Ok(match (name, &counts[..]) {
            ("row_number" | "rank" | "dense_rank", []) => with(Type::Int8, operands),
            ("ntile", [Some(1..)]) => with(Type::Int4, operands),
            ("first_value" | "last_value" | "lag" | "lead", [_])
            | ("nth_value" | "lag" | "lead", [_, Some(1..)]) => {
                operands[0] = self.settled(operands[0].clone());
                with(super::functions::picked(operands[0].ty), operands)
            }
            // MariaDB has no default. It stands in where there is no such row.
            ("lag" | "lead", [_, Some(offset @ 1..), _]) if has_default => {
                let (ty, mut pair) = self.unify(vec![operands.remove(0), operands.remove(1)])?;
                let (ty, default) = (super::functions::picked(ty), pair.remove(1));
                let is_outside = is_null(with(Type::Int4, vec![integer(1), integer(*offset)]));
                either(is_outside, default, with(ty, vec![pair.remove(0), integer(*offset)]))
            }
            _ => unsupported!("{name}() with these arguments"),
        })
    }

    fn window(&mut self, call: &ast::Function) -> Result<Window> {
        let named = |name: &ast::Ident| {
            let found = self.scopes.last()?.windows.iter().find(|(own, _)| own.value == name.value);
            found.map(|(_, spec)| spec.clone()).filter(|spec| spec.window_name.is_none())
        };
        let parts: Option<Vec<ast::WindowSpec>> = match &call.over {
            Some(ast::WindowType::NamedWindow(name)) => named(name).map(|spec| vec![spec]),
            Some(ast::WindowType::WindowSpec(own)) => {
                own.window_name.iter().map(named).chain([Some(own.clone())]).collect()
            }
            None => None,
        };
        let Some(parts) = parts else { unsupported!("a window that is defined by another") };
        let frame = parts.iter().find_map(|part| part.window_frame.as_ref());
        let partition = self.exprs(parts.iter().flat_map(|part| &part.partition_by))?;
        let order = parts.iter().flat_map(|part| &part.order_by);
        Ok(Window {
            func: Windowed::Aggregate(Aggregate::Count),
            partition: partition.into_iter().map(|key| self.rules.collated(key)).collect(),
            frame: frame.map(frame_text).transpose()?.unwrap_or_default(),
            input: self.ordered(call, Vec::new(), order)?,
        })
    }

    fn ordered<'k>(
        &mut self,
        call: &ast::Function,
        operands: Vec<Expr>,
        keys: impl IntoIterator<Item = &'k ast::OrderByExpr>,
    ) -> Result<Ordered> {
        let mut order = Vec::new();
        for key in keys {
            let by = if call.over.is_some() {
                self.window_key(&key.expr)?
            } else {
                self.expr(&key.expr)?
            };
            forbid(&[(by.is_closed(), "a constant in the order of a window or an aggregate")])?;
            let descending = key.options.sort == Some(ast::OrderBySort::Desc);
            let mut bound = self.sort_by(by, descending);
            bound.nulls_first = key.options.nulls_first.or(bound.nulls_first);
            order.push(bound);
        }
        Ok(Ordered { operands, order, unsettled: Some(site(call)?) })
    }

    /// In MySQL a bare name is an alias before it is a column.
    fn window_key(&mut self, key: &ast::Expr) -> Result<Expr> {
        let (name, dialect) = (bare_name(key, self.source.dialect), self.source.dialect);
        let aliases = self.scope().aliases.iter();
        let mut meant =
            aliases.filter(|(own, _)| name.is_some_and(|it| dialect.same_column(own, it)));
        let Some((_, item)) = meant.next().cloned() else { return self.expr(key) };
        forbid(&[(meant.next().is_some(), "a window's order by an alias that is given twice")])?;
        // The item's text is edited where the item itself is bound.
        let (aliases, rewrite) = (std::mem::take(&mut self.scope().aliases), self.rewrite.clone());
        let mut bound = self.expr(&item)?;
        (self.scope().aliases, self.rewrite) = (aliases, rewrite);
        let has_window = bound.has(|part| matches!(part.node, Node::Window(_)));
        forbid(&[(has_window, "a window's order by the alias of a window function")])
            .map(|()| bound)
    }

    fn sort_by(&mut self, key: Expr, descending: bool) -> SortKey {
        let nulls_first = Some(descending == (self.source.dialect == Dialect::Postgres));
        SortKey { by: SortBy::Expr(self.rules.collated(key)), descending, nulls_first }
    }

    /// `string_agg` or GROUP_CONCAT. `operands` binds its text and its separator.
    pub(super) fn join_texts(
        &mut self,
        (call, distinct): (&ast::Function, bool),
        keys: &[ast::OrderByExpr],
        operands: impl FnOnce(&mut Self) -> Result<Vec<Expr>>,
    ) -> Result<Expr> {
        self.only_to_translate("an aggregate that shows the order of its rows")?;
        forbid(&[(call.over.is_some() || call.filter.is_some(), "joining texts in this way")])?;
        let argument = self.aggregating(|binder| {
            let operands = operands(binder)?;
            let mut input = binder.ordered(call, operands, keys)?;
            if distinct {
                let descending = input.order.first().is_some_and(|key| key.descending);
                let own = binder.sort_by(input.operands[0].clone(), descending);
                (input.order, input.unsettled) = (vec![own], None);
            }
            Ok(Some(Expr::new(Type::Text, Node::Ordered(Box::new(input)))))
        })?;
        let argument = argument.map(Box::new);
        Ok(Expr::new(Type::Text, Node::Aggregate { func: Aggregate::Join, distinct, argument }))
    }

    /// Breaks the ties of a SELECT's own windows and aggregates. `items` are its items' tokens.
    pub(super) fn settle_order(&mut self, query: &mut Query, items: &[Range<usize>]) -> Result<()> {
        let Body::Select(select) = &mut query.body else { return Ok(()) };
        let (groups, outputs) = (select.groups.clone(), select.items.clone());
        let (mut spliced, mut outcome) = (BTreeSet::new(), Ok(()));
        let mut settle = |input: &mut Ordered, is_window: bool| {
            let Some(site) = input.unsettled.take() else { return Ok(()) };
            let identity = match groups.as_ref().filter(|_| is_window) {
                Some(keys) => self.group_identity(keys, &outputs, items)?,
                None => self.row_identity()?,
            };
            forbid(&[(identity.is_empty() && is_window, "this window over a single row")])?;
            let (keys, sql): (Vec<SortKey>, Vec<String>) = identity.into_iter().unzip();
            let start = if input.order.is_empty() { "ORDER BY" } else { "," };
            input.order.extend(keys);
            if spliced.insert(site) && !sql.is_empty() {
                self.splice_order(site, is_window, &format!("{start} {}", sql.join(", ")))?;
            }
            Ok(())
        };
        let own = select.items.iter_mut().chain(&mut select.having);
        for expr in own.chain(query.order.iter_mut().filter_map(SortKey::expr)) {
            expr.walk_level(&mut |part| match &mut part.node {
                _ if outcome.is_err() => {}
                Node::Window(window) => outcome = settle(&mut window.input, true),
                Node::Ordered(input) => outcome = settle(input, false),
                _ => {}
            });
        }
        outcome
    }

    /// Each table's primary key, or else all of its columns: as sort keys, and as SQL.
    fn row_identity(&mut self) -> Result<Vec<(SortKey, String)>> {
        let mut identity = Vec::new();
        for range in self.scope().ranges.clone() {
            for (name, column) in &range.columns {
                let is_part = |key: &Vec<usize>| {
                    key.iter().any(|index| column.node == Node::Column(range.relation, *index))
                };
                if !range.key.as_ref().is_none_or(is_part) {
                    continue;
                }
                let column = self.column(Some(&range.name), name)?;
                let sql = format!("{}.{}", self.rules.quote(&range.name), self.rules.quote(name));
                let key = self.sort_by(column.clone(), false);
                let by_spelling = SortKey { by: SortBy::Expr(column), ..key.clone() };
                let has_spellings = range.key.is_none() && key != by_spelling;
                identity.push((key, sql.clone()));
                identity.extend(has_spellings.then(|| (by_spelling, format!("BINARY {sql}"))));
            }
        }
        Ok(identity)
    }

    fn group_identity(
        &mut self,
        keys: &[Expr],
        outputs: &[Expr],
        items: &[Range<usize>],
    ) -> Result<Vec<(SortKey, String)>> {
        let mut identity = Vec::new();
        for key in keys.iter().filter(|key| !key.is_closed()) {
            let (rules, source) = (self.rules, self.source);
            let named = self.scope().ranges.iter().find_map(|range| {
                let (name, _) = range.columns.iter().find(|(_, column)| column == key)?;
                Some(format!("{}.{}", rules.quote(&range.name), rules.quote(name)))
            });
            let item = outputs.iter().position(|item| item == key);
            let written = item.filter(|_| items.len() == outputs.len()).map(|index| {
                let Range { start, end } = items[index];
                let alias = usize::from(source.has_alias(&items[index]));
                start..end - alias - usize::from(source.is(end.wrapping_sub(2), "as"))
            });
            let Some(sql) = named.or(written.map(|tokens| self.rewrite.render(tokens))) else {
                unsupported!("a window over groups whose key is not in the select list")
            };
            identity.push((self.sort_by(key.clone(), false), sql));
        }
        Ok(identity)
    }

    /// A named window is written out, since its other users may count ties.
    fn splice_order(&mut self, site: usize, is_window: bool, keys: &str) -> Result<()> {
        const FRAMES: [&str; 2] = ["rows", "range"];
        let source = self.source;
        let opening = source.until(site, &["("]);
        if !is_window {
            self.rewrite.insert(source.until(opening + 1, &["separator"]), keys);
            return Ok(());
        }
        let at = source.until(opening, &["over"]) + 1;
        let own = if source.is(at, "(") { at + 1..source.skip(at) - 1 } else { at..at + 1 };
        let is_base =
            |name: &&ast::Ident| source.name(own.start).is_some_and(|it| it == name.value);
        let base = self.scope().windows.iter().map(|(name, _)| name).find(is_base).cloned();
        let parts = match base.map(|name| parse::position(name.span)).transpose()? {
            Some(name) => vec![name + 3..source.skip(name + 2) - 1, own.start + 1..own.end],
            None => vec![own],
        };
        let (mut head, mut frame) = (String::new(), String::new());
        for part in parts.into_iter().filter(|part| !part.is_empty()) {
            let is_frame = |at: &usize| source.is_any(*at, &FRAMES) && !source.is(at - 1, ".");
            let split = source.level(part.start).find(is_frame).unwrap_or(part.end).min(part.end);
            head += &format!("{} ", self.rewrite.render(part.start..split));
            frame += &self.rewrite.render(split..part.end);
        }
        self.rewrite.replace(at..source.skip(at), format!("({head}{keys} {frame})"));
        Ok(())
    }
}

fn is_constant(key: &mut SortKey) -> bool {
    key.expr().is_none_or(|expr| expr.is_closed())
}

/// Turns the aggregates that a call has been bound to into functions over the window.
fn over(mut bound: Expr, window: &Window) -> Result<Expr> {
    match &mut bound.node {
        Node::Aggregate { distinct: true, .. } => unsupported!("DISTINCT over a window"),
        Node::Aggregate { func, argument, .. } => {
            let mut window = Window { func: Windowed::Aggregate(*func), ..window.clone() };
            window.input.operands.extend(argument.take().map(|argument| *argument));
            bound.node = Node::Window(Box::new(window));
        }
        Node::Call(_, operands) => {
            let each = operands.drain(..).map(|operand| over(operand, window));
            *operands = each.collect::<Result<_>>()?;
        }
        _ => {}
    }
    Ok(bound)
}

fn frame_text(frame: &ast::WindowFrame) -> Result<String> {
    let bound = |bound: &Bound| {
        let (offset, side) = match bound {
            Bound::CurrentRow => return Ok((0, "CURRENT ROW".to_owned())),
            Bound::Preceding(offset) => (offset, -1),
            Bound::Following(offset) => (offset, 1),
        };
        let word = if side < 0 { "PRECEDING" } else { "FOLLOWING" };
        match offset.as_ref().map(|offset| offset.to_string().parse::<u16>()) {
            None => Ok((side * i32::MAX, format!("UNBOUNDED {word}"))),
            Some(Ok(rows @ 1..)) if frame.units == Units::Rows => {
                Ok((side * i32::from(rows), format!("{rows} {word}")))
            }
            Some(_) => unsupported!("a frame whose offset is not a fixed number of rows"),
        }
    };
    let (first, start) = bound(&frame.start_bound)?;
    let (last, end) = bound(frame.end_bound.as_ref().unwrap_or(&Bound::CurrentRow))?;
    forbid(&[(frame.units == Units::Groups || first > last, "this frame of a window")])?;
    Ok(format!("{} BETWEEN {start} AND {end}", frame.units))
}
