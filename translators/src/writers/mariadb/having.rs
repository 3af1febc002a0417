//! MariaDB's HAVING looks a grouped column up by its name alone, and finds none if two have that
//! name. An aggregate of it has the same value, and is found.

use super::Mariadb;
use crate::Result;
use crate::error::unsupported;
use crate::tree::{Aggregate, Expr, Node};
use crate::writers::{Binding, Writer};

pub(super) fn write(writer: &mut Writer<Mariadb>, condition: &Expr) -> Result<String> {
    let name = |key: &Expr| match key.relabelled().node {
        Node::Column(relation, index) => Some(match writer.bindings.get(&relation)? {
            Binding::Table { table, .. } => table.column(index).name.to_lowercase(),
            Binding::Derived => format!("c{index}"),
        }),
        _ => None,
    };
    let keys = Vec::from_iter(
        writer.groups.iter().filter_map(|key| Some((&key.relabelled().node, name(key)?))),
    );
    let has_namesake = |(node, name): &&(&Node, String)| {
        keys.iter().any(|other| other.1 == *name && other.0 != *node)
    };
    let hidden =
        Vec::from_iter(keys.iter().filter(has_namesake).map(|(node, _)| Node::clone(node)));
    let mut condition = condition.clone();
    aggregate(&mut condition, &hidden, false)?;
    writer.condition(&condition)
}

fn aggregate(expr: &mut Expr, hidden: &[Node], in_subquery: bool) -> Result<()> {
    match &mut expr.node {
        // A subquery has places in which no aggregate may stand, such as inside its own.
        node if hidden.contains(node) && in_subquery => {
            unsupported!(
                "a subquery in HAVING that uses one of two grouped columns of the same name"
            )
        }
        node if hidden.contains(node) => {
            let argument = Some(Box::new(expr.clone()));
            expr.node = Node::Aggregate { func: Aggregate::Min, distinct: false, argument };
            Ok(())
        }
        Node::Aggregate { .. } if !in_subquery => Ok(()),
        Node::InQuery(needle, _) if !in_subquery => {
            aggregate(needle, hidden, false)?;
            let mut inside = expr.children();
            inside.pop();
            inside.into_iter().try_for_each(|child| aggregate(child, hidden, true))
        }
        Node::Scalar(_) | Node::Exists(_) => {
            expr.children().into_iter().try_for_each(|child| aggregate(child, hidden, true))
        }
        _ => {
            expr.children().into_iter().try_for_each(|child| aggregate(child, hidden, in_subquery))
        }
    }
}
