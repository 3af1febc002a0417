//! NCHAR and NVARCHAR, whose character set ends at U+FFFF.
//!
//! Up to there they behave as other text does. A literal with a character beyond it makes MariaDB
//! fail wherever the two meet, so such a statement is left to MariaDB.

use sqlparser::ast::{
    CharacterLength, ColumnDef, ColumnOption, DataType, Ident, ObjectName, TypeModifier,
};

use super::My;
use crate::tree::{Expr, Func, Node, Statement};
use crate::{Result, Type};

pub(super) fn column_type(name: &DataType) -> Option<Type> {
    let (length, varying) = match name {
        DataType::Nvarchar(Some(CharacterLength::IntegerLength {
            length: length @ 1..=16_383,
            unit: None,
        })) => (*length as u32, true),
        DataType::Custom(name, sizes) if name.to_string().eq_ignore_ascii_case("nchar") => {
            match &sizes[..] {
                [] => (1, false),
                [size] => {
                    (size.to_string().parse::<u8>().ok().filter(|size| *size > 0)?.into(), false)
                }
                _ => return None,
            }
        }
        _ => return None,
    };
    Some(Type::National { length, varying })
}

/// The type of a column that is declared with their character set, as a dump declares them.
pub(super) fn spelled_out(definition: &ColumnDef) -> Option<DataType> {
    const NAMES: [&str; 4] = ["utf8", "utf8mb3", "utf8_general_ci", "utf8mb3_general_ci"];
    let mut named = definition.options.iter().filter_map(|option| match &option.option {
        ColumnOption::CharacterSet(name) | ColumnOption::Collation(name) => {
            Some(NAMES.contains(&&*name.to_string().to_lowercase()))
        }
        _ => None,
    });
    match &definition.data_type {
        _ if named.next() != Some(true) || named.any(|is_theirs| !is_theirs) => None,
        DataType::Varchar(length) => Some(DataType::Nvarchar(*length)),
        DataType::Char(length) => {
            let name = ObjectName::from(vec![Ident::new("nchar")]);
            Some(DataType::Custom(
                name,
                length.iter().map(|it| TypeModifier::Number(it.to_string(), false)).collect(),
            ))
        }
        _ => None,
    }
}

pub(super) fn check_statement(statement: &mut Statement) {
    let mut reads_one = false;
    for expr in statement.exprs() {
        expr.walk(&mut |part| reads_one |= is_national(part) && !part.is_closed());
    }
    if reads_one {
        statement.exprs().into_iter().for_each(check_literals);
    }
}

fn is_national(expr: &Expr) -> bool {
    matches!(expr.ty, Type::National { .. })
}

fn check_literals(expr: &mut Expr) {
    match expr.node {
        Node::Const(_) | Node::Input(_) | Node::Call(Func::Decode, _) if expr.ty.is_text() => {
            *expr = Expr::call(expr.ty, Func::National, [expr.clone()])
        }
        _ => expr.children().into_iter().for_each(check_literals),
    }
}

impl My<'_, '_> {
    pub(super) fn assign_to_national(&mut self, value: Expr, ty: Type) -> Result<Expr> {
        let mut value = self.assign(value, ty.unrestricted())?;
        check_literals(&mut value);
        value.walk(&mut |part| {
            if matches!(part.node, Node::Column(..)) && part.ty.is_text() && !is_national(part) {
                self.0.keep_native("storing text from another kind of column as NCHAR or NVARCHAR");
            }
        });
        Ok(value)
    }
}
