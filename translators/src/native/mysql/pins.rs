//! Values that would differ between replicas. The driver sets the clock and RAND()'s seed before
//! each statement, and the rest are built from those two.

use crate::Result;
use crate::catalog::Catalog;
use crate::native::marks;
use crate::native::order::{Place, Sorter, Spelling, refusal};
use crate::native::outline::{Change, Item, Origin};
use crate::syntax::mysql::quote_name;
use crate::syntax::{Kind, Rewrite, Source};

/// What stands around a routine's edited body.
pub(super) const BLOCK: [&str; 2] = ["BEGIN ", "; END"];
const FROM_SEED: &str = "rand(),rand()";

/// Spelled as MariaDB prints it, so that it can be found again in a definition.
fn uuid(key: &str) -> String {
    format!(
        "insert(insert(insert(insert(md5(concat({key},current_timestamp(6))),21,0,'-'),17,1,'-8'),13,1,'-4'),9,0,'-')"
    )
}

pub(super) fn pin(rewrite: &mut Rewrite) {
    let source = rewrite.source;
    for at in 0..source.len() {
        if source.is(at, "sysdate") && source.is_call(at) {
            rewrite.replace(at..at + 1, "");
            rewrite.replace(at + 1..at + 2, "now(");
        } else if source.reads(at, "uuid ( )") {
            rewrite.replace(at..at + 3, uuid(FROM_SEED));
        } else if source.reads(at, "definer =") {
            // An ordinary account may name no definer but itself.
            let end = at
                + 3
                + usize::from(source.kind(at + 3) == Some(Kind::Variable))
                + 2 * usize::from(source.is(at + 3, "("));
            rewrite.replace(at..end, "");
        }
    }
    // A result column is named after its text, which these edits and the sort keys change.
    let is_edited = |at: usize| {
        source.is_any(
            at,
            &[
                "sysdate",
                "uuid",
                "rand",
                "nextval",
                "lastval",
                "setval",
                "over",
                "group_concat",
                "json_arrayagg",
            ],
        )
    };
    source.keep_labels(rewrite, |item| item.clone().any(is_edited));
}

pub(super) fn unpin(definition: &str) -> String {
    let mut text = marks::unmark(definition, BLOCK).replace(&uuid(FROM_SEED), "uuid()");
    if let Some(start) =
        text.find(" DEFINER=`").filter(|start| text.starts_with("CREATE") && *start < 64)
        && let Some(length) = text[start..].find("` ")
    {
        text.replace_range(start..start + length + 1, "");
    }
    text
}

pub(super) struct Mysql;

impl Spelling for Mysql {
    fn identify(
        &self,
        item: &Item,
        source: &Source,
        catalog: &Catalog,
    ) -> Option<(Vec<String>, bool)> {
        let (columns, are_unique) = match &item.origin {
            Origin::Table(name) => match catalog.find(name) {
                Some(table) if table.primary_key().is_some() => (table.key_names(), true),
                Some(table) => {
                    (table.live_columns().map(|(_, column)| column.name.clone()).collect(), false)
                }
                None => (catalog.native.get(name)?.key.clone(), true),
            },
            Origin::Subquery(at) if source.is(at + 1, "select") => {
                let is_named = |item: &std::ops::Range<usize>| {
                    item.len() == 1
                        || source.is_any(item.end - 2, &["as", "."])
                        || source.has_alias(item)
                };
                let name = |item: &std::ops::Range<usize>| {
                    source.name(item.end - 1).filter(|_| is_named(item)).map(String::from)
                };
                (source.select(at + 1).items.iter().map(name).collect::<Option<_>>()?, false)
            }
            _ => return None,
        };
        let keys = Vec::from_iter(
            columns.iter().map(|column| format!("{}.{}", item.alias, quote_name(column))),
        );
        (!keys.is_empty()).then_some((keys, are_unique))
    }

    fn joined(&self, keys: &[String]) -> String {
        let parts = keys.iter().map(|key| format!("coalesce(hex(concat({key})), '-')"));
        format!("concat_ws(',', {})", Vec::from_iter(parts).join(", "))
    }

    fn is_aggregate(&self, name: &str) -> bool {
        const OTHERS: &str = "count sum avg min max bit_and bit_or bit_xor std stddev stddev_pop stddev_samp variance var_pop var_samp";
        self.collects(name) || OTHERS.split(' ').any(|other| other == name)
    }

    fn collects(&self, name: &str) -> bool {
        matches!(name, "group_concat" | "json_arrayagg" | "json_objectagg")
    }

    fn is_random(&self, name: &str) -> bool {
        matches!(name, "rand" | "uuid")
    }

    fn random(&self, name: &str, key: &str, place: Place) -> Result<String> {
        match name {
            // It has only the statement's clock for a seed, and could run many times in one statement.
            _ if place == Place::Routine => {
                Err(refusal(format_args!("{name}() for each row of a routine's query")))
            }
            "uuid" => Ok(uuid(key)),
            _ => Ok(format!(
                "(conv(left(md5(concat({key}, now(6))), 13), 16, 10) / 4503599627370496e0)"
            )),
        }
    }

    fn visit_in_order(&self, sorter: &mut Sorter, change: &Change, keys: &[String]) -> Result<()> {
        sorter.add_keys(change.order, keys);
        Ok(())
    }
}
