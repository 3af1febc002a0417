//! Window functions, and aggregates that see their rows in order.

use super::{Construct, Vendor, Writer};
use crate::error::unsupported;
use crate::tree::{Aggregate, Expr, Node, Ordered, SortBy, SortKey, Window, Windowed};
use crate::{Result, Type, Value};

impl<V: Vendor> Writer<'_, V> {
    pub(super) fn window(&mut self, window: &Window, ty: Type) -> Result<String> {
        V::check(Construct::Window)?;
        let mut partition = Vec::new();
        for key in window.partition.iter().filter(|key| !key.is_closed()) {
            partition.extend(V::sort_guard(self, key)?);
            partition.push(self.comparable(key)?);
        }
        let mut operands = Vec::new();
        for operand in &window.input.operands {
            operands.push(match operand.node {
                // Offsets have to be plain numbers.
                Node::Const(Value::Int(number)) if operand.ty == Type::Int4 => number.to_string(),
                _ => self.comparable(operand)?,
            });
        }
        let over = format!(
            "OVER ({}{} {})",
            listed("PARTITION BY", &partition),
            self.ordering(&window.input.order)?,
            window.frame
        );
        let operands = operands.join(", ");
        Ok(match window.func {
            Windowed::Standard(name) => format!("{name}({operands}) {over}"),
            Windowed::Aggregate(_) if operands.is_empty() => format!("COUNT(*) {over}"),
            Windowed::Aggregate(func) => {
                super::check_representative((func != Aggregate::Count).then_some(ty))?;
                V::aggregate(func, &format!("({operands}) {over}"), ty)
            }
        })
    }

    /// [`Aggregate::Join`].
    pub(super) fn joined(&mut self, input: &Ordered, distinct: bool) -> Result<String> {
        let [text, Expr { node: Node::Const(Value::Text(separator)), .. }] = &input.operands[..]
        else {
            unsupported!("a separator that is not a literal")
        };
        let order = match &input.order[..] {
            // There a key has to be the very operand, which is never NULL.
            [key] if distinct => {
                let direction = if key.descending { " DESC" } else { "" };
                format!(" ORDER BY {}{direction}", self.comparable(text)?)
            }
            keys => self.ordering(keys)?,
        };
        V::join(&self.comparable(text)?, distinct, separator, &order)
    }

    fn ordering(&mut self, order: &[SortKey]) -> Result<String> {
        let mut keys = Vec::new();
        for key in order {
            if let SortBy::Expr(expr) = &key.by
                && !expr.is_closed()
            {
                keys.extend(V::sort_guard(self, expr)?);
                let sql = self.comparable(expr)?;
                keys.push(V::sort_key(key, sql, || self.expr(expr))?);
            }
        }
        Ok(listed(" ORDER BY", &keys))
    }
}

fn listed(keyword: &str, items: &[String]) -> String {
    if items.is_empty() { String::new() } else { format!("{keyword} {}", items.join(", ")) }
}
