//! The name that PostgreSQL gives a constraint or index that has none.

use crate::catalog::{Catalog, Rule, Table};

const MAX_NAME_BYTES: usize = 63;

pub(in crate::bind) fn choose(
    catalog: &Catalog,
    table: &Table,
    columns: &[usize],
    rule: &Rule,
) -> String {
    let (label, columns) = match rule {
        Rule::PrimaryKey => ("pkey", &[][..]),
        Rule::Unique => ("key", columns),
        Rule::Index { .. } => ("idx", columns),
        Rule::ForeignKey(_) => ("fkey", columns),
        Rule::Check(_) => ("check", if columns.len() == 1 { columns } else { &[] }),
    };
    let columns: Vec<&str> =
        columns.iter().map(|index| table.column(*index).name.as_str()).collect();
    let is_free = |name: &String| {
        catalog.find(name).is_none() && catalog.constraints().all(|(_, taken)| taken.name != *name)
    };
    let labels =
        std::iter::once(label.to_owned()).chain((1_u32..).map(|number| format!("{label}{number}")));
    labels
        .map(|label| compose(&table.name, &columns.join("_"), &label))
        .find(is_free)
        .unwrap_or_default()
}

pub(super) fn for_sequence(catalog: &Catalog, table: &Table, column: usize) -> String {
    let labels =
        std::iter::once("seq".to_owned()).chain((1_u32..).map(|number| format!("seq{number}")));
    let mut names = labels.map(|label| compose(&table.name, &table.column(column).name, &label));
    names
        .find(|name| !catalog.has_relation(name) && catalog.find_index(name).is_none())
        .unwrap_or_default()
}

/// The longer part gives way until the name fits.
fn compose(table: &str, columns: &str, label: &str) -> String {
    let room = MAX_NAME_BYTES - label.len() - 1 - usize::from(!columns.is_empty());
    let (mut first, mut second) = (table.len(), columns.len());
    while first + second > room {
        *(if first > second { &mut first } else { &mut second }) -= 1;
    }
    let table = &table[..table.floor_char_boundary(first)];
    match &columns[..columns.floor_char_boundary(second)] {
        "" => format!("{table}_{label}"),
        columns => format!("{table}_{columns}_{label}"),
    }
}
