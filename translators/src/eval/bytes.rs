//! Functions on binary strings.

use bytes::Bytes;

use super::misapplied;
use super::text::MAX_INDEXED_BYTES;
use crate::error::unsupported;
use crate::tree::Func;
use crate::{Extent, Result, Value, fail, utf8};

pub(super) fn apply(func: Func, bytes: &Bytes) -> Result<Value> {
    Ok(match func {
        Func::Bytes => Value::Int(bytes.len() as i64),
        Func::Indexable if bytes.len() > MAX_INDEXED_BYTES => {
            unsupported!(
                "a binary string of more than {MAX_INDEXED_BYTES} bytes in an indexed column"
            )
        }
        Func::Indexable => Value::Bytes(bytes.clone()),
        Func::Decode => match utf8(bytes) {
            Ok(text) => Value::Text(text.into()),
            Err(_) => unsupported!("text that is not UTF-8, or has a NUL in it"),
        },
        _ => return Err(misapplied(func)),
    })
}

pub(super) fn fit(bytes: Bytes, extent: Extent) -> Result<Value> {
    let most = extent.most() as usize;
    if bytes.len() > most {
        fail!(STRING_TOO_LONG, "value too long for a column of {most} bytes");
    }
    Ok(Value::Bytes(match extent {
        Extent::Fixed(_) => [&bytes[..], &vec![0; most - bytes.len()]].concat().into(),
        _ => bytes,
    }))
}
