//! A replica's answer to a catalog query shows its own names for the database and the user, and
//! definitions as the shepherd has edited them. The client is shown its own.

use hrdb_drivers::{Results, cells};
use hrdb_translators::{Dialect, Field};

use super::{Session, Settings};

/// Parts of the names of columns that hold a database's name, and of those that hold a user's.
const DATABASE_COLUMNS: [&str; 3] = ["datname", "database", "_cat"];
const MYSQL_DATABASE_COLUMNS: [&str; 2] = ["schem", "db"];
const USER_COLUMNS: [&str; 7] =
    ["owner", "user", "role", "rolname", "usename", "grantor", "grantee"];

impl<S: Settings> Session<S> {
    pub(super) fn present(&self, results: &mut Results, lists_databases: bool) {
        let config = &self.cluster.config;
        let Some((database, user)) =
            self.catalog_replica.and_then(|replica| config.replicas[replica.0].address.names())
        else {
            return;
        };
        let is_mysql = config.dialect == Dialect::Mysql;
        let shown = |text: &str, field: Option<&Field>| {
            let column = field.map(|field| field.name.to_lowercase()).unwrap_or_default();
            let is_any = |parts: &[&str]| parts.iter().any(|part| column.contains(part));
            let is_database = is_any(&DATABASE_COLUMNS)
                || column == "catalog_name"
                || is_mysql && is_any(&MYSQL_DATABASE_COLUMNS)
                || lists_databases && column == "name";
            match text {
                _ if text == database && is_database => config.database.clone(),
                _ if text == user && is_any(&USER_COLUMNS) => self.settings.user().into(),
                _ if is_mysql => config
                    .dialect
                    .unpin(text)
                    .replace(&format!("`{database}`."), &format!("`{}`.", config.database)),
                _ => config.dialect.unpin(text),
            }
        };
        let fields = results
            .description
            .as_ref()
            .and_then(|description| description.fields.as_deref())
            .unwrap_or_default();
        let mut presented = Results::default();
        for row in results.rows() {
            // A binary value that has lengths inside it has a NUL too.
            let cell = |(index, cell): (usize, Option<&[u8]>)| {
                cell.map(|bytes| match std::str::from_utf8(bytes) {
                    Ok(text) if !text.contains('\0') => shown(text, fields.get(index)).into_bytes(),
                    _ => bytes.to_vec(),
                })
            };
            let row: Vec<Option<Vec<u8>>> = cells(row).into_iter().enumerate().map(cell).collect();
            presented.push_cells(row.iter().map(Option::as_deref));
        }
        results.take_rows_from(presented);
    }
}
