//! From a qualified name to a table of the catalog.

use std::sync::Arc;

use sqlparser::ast;

use crate::catalog::{Catalog, Table};
use crate::error::unsupported;
use crate::{Result, fail};

/// The name of something in schema `public`, which is the only one that the catalog covers.
pub(super) fn public_name(name: &ast::ObjectName) -> Result<&str> {
    match name_parts(name)[..] {
        [name] | ["public", name] => Ok(name),
        _ => unsupported!("{name}, which is outside schema public"),
    }
}

/// The lexer has already folded them to lower case.
pub(super) fn name_parts(name: &ast::ObjectName) -> Vec<&str> {
    name.0.iter().map(|part| part.as_ident().map_or("", |ident| ident.value.as_str())).collect()
}

/// Looks for a table that is understood.
pub(crate) fn find_table<'c>(catalog: &'c Catalog, name: &str) -> Result<Option<&'c Arc<Table>>> {
    if catalog.native.contains_key(name)
        || catalog.sequences.contains_key(name)
        || name.starts_with("pg_")
    {
        unsupported!("{name}, which only the client's vendor knows");
    }
    Ok(catalog.find(name))
}

pub(crate) fn table<'c>(catalog: &'c Catalog, name: &str) -> Result<&'c Arc<Table>> {
    match find_table(catalog, name)? {
        Some(table) => Ok(table),
        None => fail!(UNDEFINED_TABLE, "relation \"{name}\" does not exist"),
    }
}
