//! MySQL's binary strings, and where text passes for one.

use sqlparser::ast::{BinaryLength, DataType};

use super::My;
use crate::bind::{Input, Origin};
use crate::tree::{Expr, Func, Node};
use crate::{Extent, Result, Type, Value};

pub(super) fn column_type(name: &DataType) -> Option<Type> {
    Some(Type::Bytes(match *name {
        DataType::Binary(None) => Extent::Fixed(1),
        DataType::Binary(Some(length @ 1..=255)) => Extent::Fixed(length as u32),
        DataType::Varbinary(Some(BinaryLength::IntegerLength { length: length @ 1..=65_532 })) => {
            Extent::Varying(length as u32)
        }
        DataType::TinyBlob => Extent::Blob(0xff),
        DataType::Blob(None) => Extent::Blob(0xffff),
        DataType::MediumBlob => Extent::Blob(0xff_ffff),
        DataType::LongBlob => Extent::Blob(u32::MAX),
        _ => return None,
    }))
}

/// Whether MariaDB treats them all as bytes. A column of text would impose its collation on a literal.
pub(super) fn are_bytes(operands: &[Expr]) -> bool {
    let yields = |operand: &Expr| operand.is_null() || operand.ty.is_text() && operand.is_closed();
    operands.iter().any(|operand| operand.ty.is_bytes())
        && operands.iter().all(|operand| operand.ty.is_bytes() || yields(operand))
}

/// MariaDB pads such a mix to the widest, whenever its plan stores it.
pub(super) fn mixes_widths(types: impl Iterator<Item = Type>) -> bool {
    let fixed = Vec::from_iter(types.filter(|ty| matches!(ty, Type::Bytes(Extent::Fixed(_)))));
    fixed.windows(2).any(|pair| pair[0] != pair[1])
}

pub(super) fn decoded(bytes: Expr) -> Expr {
    Expr::call(Type::Text, Func::Decode, [bytes])
}

impl My<'_, '_> {
    /// `0x…` is a number where one is wanted, which it would not be as a parameter.
    pub(super) fn bytes_literal(&mut self, at: usize) -> Expr {
        let source = self.0.source;
        if self.0.frozen || source.raw(at).starts_with('0') {
            return Expr::constant(Type::BYTEA, Value::Bytes(source.literal_bytes(at).into()));
        }
        self.0.inputs.push(Input { ty: Type::BYTEA, origin: Origin::Literal(at) });
        Expr::new(Type::BYTEA, Node::Input(self.0.inputs.len() - 1))
    }

    /// Text, a binary string or NULL, as a binary string of this type.
    pub(super) fn binary_string(&mut self, value: Expr, ty: Type) -> Result<Expr> {
        let bytes = match value.node {
            Node::Call(Func::Decode, mut operands) => operands.remove(0),
            _ if value.ty.is_text() => Expr::call(Type::BYTEA, Func::Encode, [value]),
            _ => value,
        };
        self.cast(bytes, ty)
    }

    pub(super) fn binary_strings(&mut self, operands: Vec<Expr>) -> Result<Vec<Expr>> {
        operands.into_iter().map(|operand| self.binary_string(operand, Type::BYTEA)).collect()
    }
}
