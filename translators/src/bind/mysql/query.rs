//! What the collation, and the place of NULL, do to a query.
//!
//! Of texts that compare equal, DISTINCT, GROUP BY and a tie may show any. Each is a right answer,
//! so such a result's text is voted on by its collation key.

use super::My;
use super::convert::collated;
use crate::bind::compose::null;
use crate::bind::query::select_from;
use crate::tree::{
    Aggregate, Body, Expr, Node, Query, Relation, Select, SetOperator, SortBy, SortKey,
};
use crate::{Result, Type};

impl My<'_, '_> {
    pub(super) fn compound(
        &mut self,
        (operator, all): (SetOperator, bool),
        mut operands: [Query; 2],
    ) -> Result<Query> {
        let stand_in = |query: &Query, index: usize| match query.columns[index].1 {
            Type::Unknown => null(),
            ty => Expr::new(ty, Node::Opaque(Vec::new())),
        };
        let mut columns = operands[0].columns.clone();
        let pairs = Vec::from_iter(
            (0..columns.len()).map(|index| operands.each_ref().map(|query| stand_in(query, index))),
        );
        for query in &mut operands {
            *query = self.0.map_columns(query.clone(), |binder, index, column| {
                let alternatives = [column].into_iter().chain(pairs[index].clone()).collect();
                let (ty, mut all) = match My(binder).unify(alternatives)? {
                    Ok(unified) if unified.0 != Type::Float4 => unified,
                    Ok((_, all)) | Err(all) => {
                        binder.keep_native("a set operation on FLOAT, or on these types together");
                        (Type::Other, all)
                    }
                };
                columns[index].1 = ty;
                Ok(all.swap_remove(0))
            })?;
        }
        let has_text = columns.iter().any(|(_, ty)| ty.is_text() || *ty == Type::Other);
        let groups = has_text && !all && operator == SetOperator::Union;
        if has_text && operator != SetOperator::Union {
            self.0.keep_native("INTERSECT or EXCEPT on text");
            self.0.folds_text = true;
        }
        let [left, right] = operands.map(Box::new);
        let query =
            Query::new(columns, Body::Compound { operator, all: all || groups, left, right });
        if !groups {
            return Ok(query);
        }
        let relation = self.0.new_relation();
        let items = query.outputs(relation);
        let mut distinct = select_from(relation, query, items);
        if let Body::Select(select) = &mut distinct.body {
            select.distinct = true;
        }
        self.finish(&mut distinct).map(|()| distinct)
    }

    pub(super) fn finish(&mut self, query: &mut Query) -> Result<()> {
        let has_text = query.columns.iter().any(|(_, ty)| ty.is_text());
        let Body::Select(select) = &mut query.body else { return Ok(()) };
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
            self.0.folds_text = true;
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
                Node::Call(..) | Node::Window(_) => {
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
        self.0.folds_text = true;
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
}
