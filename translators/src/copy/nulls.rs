//! FORCE_NULL and FORCE_NOT_NULL.

use super::records::Record;
use super::{CopyIn, Layout};
use crate::{Result, SqlError, fail};

pub(super) struct ForcedNulls {
    /// The text that stands for NULL.
    text: Vec<u8>,
    /// These two are positions in a record.
    null: Vec<usize>,
    not_null: Vec<usize>,
}

impl ForcedNulls {
    pub(super) fn new(copy: &CopyIn, layout: Option<&Layout>) -> Result<Self> {
        let position = |name: &String| {
            let found = match layout {
                Some(layout) => {
                    let column = layout.table.position(name)?;
                    layout.targets.iter().position(|target| *target == column)
                }
                None if copy.columns.is_empty() => {
                    return Err(SqlError::refused(
                        "FORCE_NULL or FORCE_NOT_NULL with no list of this table's columns",
                        "the shepherd could not tell which field is meant",
                    ));
                }
                None => copy.columns.iter().position(|listed| listed == name),
            };
            match found {
                Some(position) => Ok(position),
                None => fail!(BAD_COLUMN_REFERENCE, "column \"{name}\" not referenced by COPY"),
            }
        };
        Ok(Self {
            text: copy.format.null.as_bytes().into(),
            null: copy.format.forced_null.iter().map(position).collect::<Result<_>>()?,
            not_null: copy.format.forced_not_null.iter().map(position).collect::<Result<_>>()?,
        })
    }

    pub(super) fn apply(&self, record: &mut Record) {
        for (index, field) in record.iter_mut().enumerate() {
            match field {
                None if self.not_null.contains(&index) => *field = Some(self.text.clone()),
                Some(text) if self.null.contains(&index) && *text == self.text => *field = None,
                _ => {}
            }
        }
    }
}
