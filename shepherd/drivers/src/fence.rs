//! A shepherd's exclusive hold on a database, for as long as one connection lasts.
//!
//! The epoch in the bookkeeping exposes an old copy of `data_dir`, but not a fresh one, nor two
//! addresses that lead to the same database. This does.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::Duration;

use hrdb_translators::Engine;

use crate::{Address, Connection, Failure};

/// A lock file, where the hold is not the connection's own.
pub struct Fence {
    _file: Option<File>,
}

impl Fence {
    /// `None` if someone else has it. A server lets go once the connection has been idle for
    /// `lapse`, so that a shepherd whose machine has died does not keep it.
    ///
    /// Db2, and SQLite through ODBC, have no such lock.
    pub async fn try_raise(
        address: &Address,
        connection: &mut dyn Connection,
        lapse: Duration,
    ) -> Result<Option<Self>, Failure> {
        let seconds = lapse.as_secs().min(MAX_LAPSE_SECONDS);
        let (setting, lock) = match (address, address.engine()) {
            (Address::Sqlite(path), _) => return lock_beside(path),
            (_, Engine::Postgres) => (
                format!("SET idle_session_timeout = '{seconds}s'"),
                format!("SELECT pg_catalog.pg_try_advisory_lock({ADVISORY_KEY})::int"),
            ),
            (_, Engine::Mariadb) => (
                format!("SET SESSION wait_timeout = {seconds}"),
                "SELECT GET_LOCK(MD5(CONCAT('hrdb shepherd ', DATABASE())), 0)".into(),
            ),
            (_, Engine::Sqlite | Engine::Db2) => return Ok(Some(Self { _file: None })),
        };
        connection.query(&setting).await?;
        Ok((connection.query(&lock).await? == [["1"]]).then_some(Self { _file: None }))
    }
}

/// "hrdbshep"
const ADVISORY_KEY: i64 = 0x6872_6462_7368_6570;
const MAX_LAPSE_SECONDS: u64 = 86_400;

/// Not the database itself: closing any handle on that would drop SQLite's own locks.
fn lock_beside(database: &Path) -> Result<Option<Fence>, Failure> {
    let mut path = database.canonicalize().map_err(Failure::lost)?.into_os_string();
    path.push("-shepherd");
    let file = File::create(path).map_err(Failure::lost)?;
    match file.try_lock() {
        Ok(()) => Ok(Some(Fence { _file: Some(file) })),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(Failure::lost(error)),
    }
}
