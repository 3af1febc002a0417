//! DDL for sequences, and the columns that draw on them. Other engines need none of it, since the
//! shepherd gives them the values.

use super::{Ddl, names};
use crate::bind::table;
use crate::catalog::ObjectId;
use crate::counters::Sequence;
use crate::error::unsupported;
use crate::syntax::{Cursor, quote_name, quote_text};
use crate::{Dialect, Result, Type, fail};

impl Ddl<'_, '_> {
    /// From tokens, since the parser crate knows few of their forms.
    pub(in crate::bind) fn sequence_statement(&mut self) -> Result<()> {
        let source = self.binder.source;
        let cursor = &mut Cursor::new(source, 2);
        let is_conditional = cursor.eat_any(&["if not exists", "if exists"]);
        cursor.eat("public .");
        let name = cursor.name()?;
        let mut sequence = match self.catalog.sequences.remove(&name) {
            known if is_conditional && known.is_some() == source.is(0, "create") => {
                self.catalog.sequences.extend(known.map(|known| (name, known)));
                return Ok(());
            }
            None if source.is(0, "create") => {
                self.claim(&name)?;
                Sequence::define(&name, Type::Int8, source.dialect, cursor)?
            }
            Some(_) if source.is(0, "create") => {
                fail!(DUPLICATE_TABLE, "relation \"{name}\" already exists")
            }
            None => fail!(UNDEFINED_TABLE, "sequence \"{name}\" does not exist"),
            Some(_)
                if source.is(0, "drop")
                    && cursor.is_done()
                    && !self.catalog.defaults_mention(&name) =>
            {
                return Ok(());
            }
            Some(_) if source.is(0, "drop") => unsupported!("this DROP SEQUENCE"),
            Some(known) => known.altered(cursor)?,
        };
        if cursor.eat("owned by none") {
            sequence.owner = None;
        } else if cursor.eat_any(&["owned by public .", "owned by"]) {
            let [owner, column] = &cursor.list(".", Cursor::name)?[..] else {
                unsupported!("this OWNED BY")
            };
            let owner = table(&self.catalog, owner)?;
            sequence.owner = Some((owner.id, owner.position(column)?));
        }
        if !cursor.is_done() {
            unsupported!("this option of a sequence");
        }
        self.catalog.sequences.insert(name, sequence);
        Ok(())
    }

    /// Makes a column `serial`, or an identity if that is declared after `name`, a token's position.
    pub(super) fn own_sequence(
        &mut self,
        id: ObjectId,
        column: usize,
        identity: Option<usize>,
    ) -> Result<()> {
        let (source, table) = (self.binder.source, self.catalog.table(id).clone());
        let ty = table.column(column).ty;
        if !ty.is_integer() || table.column(column).default.is_some() {
            fail!(BAD_PARAMETER, "an identity column must be an integer, and have no default");
        }
        let generated = identity.map(|name| source.until(name + 1, &["generated"]));
        let options = generated
            .map(|at| source.until(at, &["identity"]) + 1)
            .filter(|at| source.is(*at, "("));
        let cursor = &mut Cursor::new(source, options.map_or(source.len(), |at| at + 1));
        let name = names::for_sequence(&self.catalog, &table, column);
        let sequence = Sequence::define(&name, ty, Dialect::Postgres, cursor)?;
        if options.is_some() && !cursor.eat(")") {
            unsupported!("this option of an identity column");
        }
        self.claim(&sequence.name)?;
        let owner = self.catalog.edit(id).column_mut(column);
        owner.default = Some(format!("nextval({})", quote_text(&quote_name(&sequence.name))));
        owner.always_generated = generated.is_some_and(|at| source.is(at + 1, "always"));
        self.catalog
            .sequences
            .insert(sequence.name.clone(), Sequence { owner: Some((id, column)), ..sequence });
        Ok(())
    }
}

/// The integer that a `serial` type stands for.
pub(super) fn serial_type(name: &str) -> Option<Type> {
    match name {
        "smallserial" | "serial2" => Some(Type::Int2),
        "serial" | "serial4" => Some(Type::Int4),
        "bigserial" | "serial8" => Some(Type::Int8),
        _ => None,
    }
}
