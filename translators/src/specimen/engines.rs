//! What it takes to try a specimen on each engine.

use crate::{Dialect, Engine, mariadb, mysql, postgres};

pub struct Handling {
    /// Keeps a connection's scratch tables apart from the application's, beyond their names. One
    /// may give statements that drop those which an earlier connection has left behind.
    pub preparation: &'static [&'static str],
    /// Comes before a table's name.
    pub analyze: &'static str,
    /// Comes before a statement, and gives so many columns.
    pub explain: (&'static str, usize),
    /// For each setting that changes how a query is run, and so must not change its answer, gives
    /// a statement that flips it and one that restores it.
    pub switches: &'static str,
    /// What a stand-alone script has to start with, to mean what it did to the shepherd.
    pub preamble: fn(Dialect, script: &str) -> Vec<String>,
}

impl Engine {
    pub fn handling(self) -> Option<&'static Handling> {
        match self {
            Self::Postgres => Some(&POSTGRES),
            Self::Mariadb => Some(&MARIADB),
            Self::Sqlite => Some(&SQLITE),
            Self::Db2 => None,
        }
    }
}

static POSTGRES: Handling = Handling {
    preparation: &["SET search_path = pg_temp"],
    analyze: "ANALYZE",
    explain: ("EXPLAIN (COSTS OFF)", 1),
    switches: "SELECT format('SET %s = off', name), format('RESET %s', name)
        FROM pg_settings WHERE (starts_with(name, 'enable_') OR name = 'jit') AND setting = 'on'",
    preamble: |_, script| {
        let functions = postgres::functions().into_iter().chain(crate::pinning_functions());
        let schema = std::iter::once("CREATE SCHEMA IF NOT EXISTS hrdb".into()).chain(functions);
        let zone = script.contains("time").then(|| "SET TimeZone = 'UTC'".into());
        schema.filter(|_| script.contains("hrdb.")).chain(zone).collect()
    },
};

static MARIADB: Handling = Handling {
    preparation: &["SELECT CONCAT('DROP ', IF(table_type = 'VIEW', 'VIEW ', 'TABLE '), table_name)
        FROM information_schema.tables
        WHERE table_schema = DATABASE() AND table_name REGEXP '^hrdb_scratch_[0-9]+$'"],
    analyze: "ANALYZE TABLE",
    explain: ("EXPLAIN", 10),
    switches: "SELECT CONCAT('SET optimizer_switch = ', QUOTE(REPLACE(flag, '=on', '=off'))),
            'SET optimizer_switch = DEFAULT'
        FROM JSON_TABLE(CONCAT('[\"', REPLACE(@@optimizer_switch, ',', '\",\"'), '\"]'),
            '$[*]' COLUMNS (flag TEXT PATH '$')) AS flags WHERE RIGHT(flag, 3) = '=on'
        UNION ALL SELECT 'SET join_cache_level = 0', 'SET join_cache_level = DEFAULT'",
    preamble: |dialect, _| {
        let (collation, mode, places) = match dialect {
            Dialect::Postgres => ("nopad_bin", mariadb::SQL_MODE, mariadb::MAX_SCALE),
            Dialect::Mysql => ("general_ci", mysql::SQL_MODE, 4),
        };
        vec![format!(
            "SET NAMES utf8mb4 COLLATE utf8mb4_{collation}, time_zone = '+00:00', \
             div_precision_increment = {places},\n  sql_mode = '{mode}'"
        )]
    },
};

static SQLITE: Handling = Handling {
    preparation: &[],
    analyze: "ANALYZE",
    explain: ("EXPLAIN QUERY PLAN", 4),
    switches: "SELECT 'PRAGMA automatic_index = OFF', 'PRAGMA automatic_index = ON'",
    preamble: |_, _| Vec::new(),
};
