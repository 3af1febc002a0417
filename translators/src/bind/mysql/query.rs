//! What the collation, and the place of NULL, do to a query.
//!
//! Of texts that compare equal, DISTINCT, GROUP BY and a tie may show any. Each is a right answer,
//! so such a result's text is voted on by its collation key.

use super::My;
use super::convert::collated;
use crate::tree::{
    Aggregate, Body, Expr, Func, Node, Query, Relation, Select, SetOperator, SortBy, SortKey,
    Statement,
};
use crate::types::Family;
use crate::{Result, Type};

impl My<'_, '_> {
    pub(super) fn finish(&mut self, query: &mut Query) -> Result<()> {
        let has_text = query.columns.iter().any(|(_, ty)| ty.is_text());
        let Body::Select(select) = &mut query.body else {
            let keeps_all = matches!(
                query.body,
                Body::Compound { operator: SetOperator::Union, all: true, .. }
            );
            if has_text && !keeps_all
                || super::bytes::mixes_widths(query.exprs().iter().map(|expr| expr.relabelled().ty))
                || query.columns.iter().any(|(_, ty)| {
                    matches!(*ty, Type::NUMERIC | Type::Float4) || ty.family() == Family::Time
                })
            {
                self.0.keep_native(
                    "this set operation on text, times, FLOAT, or values of different scales or widths",
                );
                self.shows_any();
            }
            return Ok(());
        };
        if has_text && select.distinct && select.groups.is_some() {
            self.0.keep_native("DISTINCT on text, together with GROUP BY");
        } else if has_text && select.distinct {
            (select.distinct, select.groups) = (false, Some(select.items.clone()));
        }
        self.group_by_keys(select, &mut query.order);

        // Tie-breakers end in the primary key where there is one, and otherwise in result columns.
        let ends_in_key = select.groups.is_none()
            && matches!(&select.from[..], [Relation::Table(_, table)] if table.primary_key().is_some());
        if has_text && (select.distinct || !query.order.is_empty() && !ends_in_key) {
            self.shows_any();
        }
        for key in &mut query.order {
            key.nulls_first = key.nulls_first.map(|_| !key.descending);
            match &key.by {
                SortBy::Output(index) if select.items[*index].ty.is_text() => {
                    key.by = SortBy::Expr(collated(self.0.copy(&select.items[*index])?))
                }
                SortBy::Expr(expr) => key.by = SortBy::Expr(collated(expr.clone())),
                SortBy::Output(_) => {}
            }
        }
        Ok(())
    }

    /// In a write, replicas could each store another of the equal texts.
    fn shows_any(&mut self) {
        self.0.folds_text = true;
        if !self.0.source.is_any(0, &["select", "with", "("]) {
            self.0.keep_native("a write that picks among texts that compare equal");
        }
    }

    /// Groups text by its key, and shows the least of each group's spellings.
    fn group_by_keys(&mut self, select: &mut Select, order: &mut [SortKey]) {
        fn represent(expr: &mut Expr, keys: &[Expr]) {
            match expr.node {
                _ if keys.contains(expr) => {
                    expr.node = Node::Aggregate {
                        func: Aggregate::Min,
                        distinct: false,
                        argument: Some(Box::new(expr.clone())),
                    };
                }
                Node::Call(..) => {
                    expr.children().into_iter().for_each(|child| represent(child, keys))
                }
                _ => {}
            }
        }
        let Some(groups) = &mut select.groups else { return };
        let texts: Vec<Expr> =
            groups.iter().filter(|key| key.ty.is_text() && !key.is_closed()).cloned().collect();
        if texts.is_empty() {
            return;
        }
        self.shows_any();
        *groups = std::mem::take(groups).into_iter().map(collated).collect();
        for expr in select
            .items
            .iter_mut()
            .chain(&mut select.having)
            .chain(order.iter_mut().filter_map(SortKey::expr))
        {
            if expr.has_subquery() {
                self.0.keep_native("a subquery beside GROUP BY or DISTINCT on text");
            }
            represent(expr, &texts);
        }
    }

    /// MariaDB keeps more places of a quotient than it shows, unless its plan happens to store it
    /// on the way. So only a quotient that is shown or rounded at once has one value.
    pub(super) fn check_quotients(&mut self, statement: &mut Statement) {
        let is_quotient = |expr: &Expr| matches!(expr.node, Node::Call(Func::Quotient, _));
        let shown = match statement {
            Statement::Query(Query { body: Body::Select(select), .. }) if !select.distinct => {
                select.items.iter().filter(|item| is_quotient(item)).count()
            }
            _ => 0,
        };
        let (mut all, mut rounded) = (0, 0);
        for expr in statement.exprs() {
            expr.walk(&mut |part| {
                all += usize::from(is_quotient(part));
                rounded += usize::from(matches!(&part.node, Node::Call(Func::Round(_), inner) if is_quotient(&inner[0]) && inner[0].ty == part.ty));
            });
        }
        if all > shown + rounded {
            self.0.keep_native("further use of a quotient or an average; round it first");
        }
    }
}
