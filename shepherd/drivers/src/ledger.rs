//! The shepherd's bookkeeping on a replica.
//!
//! The `log` table has a row for each barrier that the replica has committed, written in the same
//! transaction. Replicas commit out of order, so recovery reads the whole set. The one row of
//! `meta` says whose replica it is, and the floor below which `log` has been emptied.

use std::collections::BTreeSet;

use hrdb_protocol::Barrier;
use hrdb_translators::{Engine, SqlError, db2};

use crate::{Connection, Failure, mariadb, postgres};

/// What a look at a replica found.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    pub version: String,
    /// Each names a cause and its fix.
    pub problems: Vec<String>,
    /// PostgreSQL's `LC_COLLATE` and `LC_CTYPE`.
    pub locale: Option<(String, String)>,
    /// The application's tables.
    pub tables: Vec<String>,
    pub has_ledger: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Marks {
    /// The cluster's id and the replica's name in it.
    pub owner: String,
    pub epoch: u64,
    /// It has durably committed every transaction before this barrier.
    pub floor: Barrier,
    /// How many transactions it has committed in all.
    pub commits: u64,
}

pub struct Ledger {
    pub connection: Box<dyn Connection>,
    engine: Engine,
    prefix: &'static str,
    /// Ends a query, so that it does not wait for the commits that are under way.
    unlocked: &'static str,
}

impl Ledger {
    pub fn new(connection: Box<dyn Connection>, engine: Engine) -> Self {
        Self {
            connection,
            engine,
            prefix: if engine == Engine::Postgres { "hrdb." } else { "hrdb_" },
            unlocked: if engine == Engine::Db2 { " WITH CS" } else { "" },
        }
    }

    /// Can be repeated if it was interrupted: the marks are written last.
    pub async fn create(&mut self, owner: &str) -> Result<(), Failure> {
        let mut statements = match self.engine {
            Engine::Postgres => postgres::bookkeeping(),
            Engine::Mariadb => mariadb::bookkeeping(),
            Engine::Sqlite => Vec::new(),
            Engine::Db2 => db2::functions(),
        };
        let prefix = self.prefix;
        // Db2 11.1 lacks the clause, and has no need of it: it creates all of this or nothing.
        let if_new = if self.engine == Engine::Db2 { "" } else { "IF NOT EXISTS " };
        statements.extend([
            format!("CREATE TABLE {if_new}{prefix}log (barrier BIGINT NOT NULL PRIMARY KEY)"),
            format!("CREATE TABLE {if_new}{prefix}meta (format INT NOT NULL PRIMARY KEY, owner VARCHAR(128) NOT NULL, epoch BIGINT NOT NULL, log_floor BIGINT NOT NULL)"),
            format!("INSERT INTO {prefix}meta VALUES ({FORMAT}, '{}', 0, 0)", owner.replace('\'', "''")),
        ]);
        self.connection.commit_durably(&statements).await
    }

    /// Takes away what [`Self::create`] has made, from a database with no other tables.
    pub async fn remove(&mut self) -> Result<(), Failure> {
        let mut statements = vec!["DROP TABLE hrdb_meta".into(), "DROP TABLE hrdb_log".into()];
        match self.engine {
            Engine::Postgres => statements = vec!["DROP SCHEMA hrdb CASCADE".into()],
            Engine::Mariadb => statements.push("DROP TABLE hrdb_progress, hrdb_outcome".into()),
            Engine::Sqlite => {}
            Engine::Db2 => statements.push(format!("DROP FUNCTION {}", db2::ASCII)),
        }
        self.connection.commit_durably(&statements).await
    }

    /// `None` if [`Self::create`] did not finish.
    pub async fn marks(&mut self) -> Result<Option<Marks>, Failure> {
        let rows = self.connection.query(&format!("SELECT format, owner, epoch, log_floor, (SELECT count(*) FROM {0}log) FROM {0}meta{1}", self.prefix, self.unlocked)).await?;
        match rows.first().map(Vec::as_slice) {
            None => Ok(None),
            Some([format, owner, epoch, floor, above]) if format == FORMAT => {
                let (floor, above) = (number(floor)?, number(above)?);
                Ok(Some(Marks {
                    owner: owner.clone(),
                    epoch: number(epoch)?,
                    floor: Barrier(floor),
                    commits: floor.saturating_add(above),
                }))
            }
            Some(_) => Err(Failure::lost("its bookkeeping has a later format: upgrade hrdb")),
        }
    }

    pub async fn claim(&mut self, epoch: u64) -> Result<(), Failure> {
        if self.engine == Engine::Mariadb
            && !self.connection.query(mariadb::WRONG_COLLATION).await?.is_empty()
        {
            self.connection.query(mariadb::FIX_COLLATION).await?;
        }
        self.connection
            .commit_durably(&[format!("UPDATE {}meta SET epoch = {epoch}", self.prefix)])
            .await
    }

    /// How an intent went here. `None` if it has not been run.
    pub async fn outcome(&mut self, id: u64) -> Result<Option<Result<(), SqlError>>, Failure> {
        let rows = self
            .connection
            .query(&format!("SELECT error FROM hrdb_outcome WHERE id = {id}"))
            .await?;
        let Some(stored) = rows.concat().pop() else { return Ok(None) };
        let text =
            String::from_utf8_lossy(&hex::decode(stored).map_err(Failure::lost)?).into_owned();
        let [code, number, state, message] = text.splitn(4, ' ').collect::<Vec<&str>>()[..] else {
            return Ok(Some(Ok(())));
        };
        let mut error = SqlError::new(code.to_owned(), message);
        error.mysql = number.parse().ok().map(|number| (number, state.to_owned().into()));
        Ok(Some(Err(error)))
    }

    /// The barriers from the floor up that it has committed.
    pub async fn committed(&mut self) -> Result<BTreeSet<Barrier>, Failure> {
        let rows = self
            .connection
            .query(&format!("SELECT barrier FROM {}log{}", self.prefix, self.unlocked))
            .await?;
        rows.iter().flatten().map(|barrier| number(barrier).map(Barrier)).collect()
    }

    /// Makes all that has been written durable, and says that it is exactly the commits before `floor`.
    pub async fn restart_at(&mut self, Barrier(floor): Barrier) -> Result<(), Failure> {
        let prefix = self.prefix;
        let mut statements = vec![
            format!("UPDATE {prefix}meta SET log_floor = {floor}"),
            format!("DELETE FROM {prefix}log"),
        ];
        statements
            .extend((self.engine == Engine::Mariadb).then(|| "DELETE FROM hrdb_progress".into()));
        self.connection.commit_durably(&statements).await
    }

    /// Makes the commits before `floor` durable, and forgets their rows.
    pub async fn checkpoint(&mut self, Barrier(floor): Barrier) -> Result<(), Failure> {
        let prefix = self.prefix;
        let statements = [
            format!("UPDATE {prefix}meta SET log_floor = {floor}"),
            format!("DELETE FROM {prefix}log WHERE barrier < {floor}"),
        ];
        self.connection.commit_durably(&statements).await
    }
}

/// The statements that record how an intent went, and forget those that nobody can be waiting for.
pub(crate) fn record_outcome(
    id: u64,
    Barrier(barrier): Barrier,
    error: Option<&SqlError>,
) -> [String; 2] {
    const KEPT_COMMITS: u64 = 100_000;
    let error = error.map(|error| {
        let mysql = error
            .mysql
            .as_ref()
            .map_or("- -".into(), |(number, state)| format!("{number} {state}"));
        format!("{} {mysql} {}", error.code, error.message)
    });
    [
        format!(
            "REPLACE INTO hrdb_outcome VALUES ({id}, {barrier}, '{}')",
            hex::encode(error.unwrap_or_default())
        ),
        format!(
            "DELETE FROM hrdb_outcome WHERE barrier < {}",
            barrier.saturating_sub(KEPT_COMMITS)
        ),
    ]
}

const FORMAT: &str = "1";

fn number(text: &str) -> Result<u64, Failure> {
    text.parse().map_err(|_| Failure::lost("its bookkeeping is damaged"))
}
