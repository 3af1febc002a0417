//! Emptying a replica, and giving it the schema anew.
//!
//! A replica of the client's vendor runs all the DDL that there has been, from the log. That gives
//! it exactly what its peers have, whether the catalog understands it or not. Any other is given the
//! catalog's tables.

use std::sync::Arc;

use anyhow::{Context, Result};
use hrdb_drivers::{Connection, Failure, Work};
use hrdb_protocol::ReplicaId;
use hrdb_translators::transfer::{Inventory, Site};
use hrdb_translators::{Catalog, Planner, SqlError, Target, Task};

use crate::cluster::admission::{self, contained};
use crate::config::Config;

pub(crate) async fn rebuild(
    config: &Config,
    replica: ReplicaId,
    (planner, catalog): (&Planner, &Arc<Catalog>),
    definitions: impl Iterator<Item = Result<Task>>,
) -> Result<()> {
    let (site, address) = (config.site(replica)?, &config.replicas[replica.0].address);
    let blueprint = match site.target {
        Target::Native => None,
        foreign => Some(
            planner
                .blueprint(catalog, config.dialect, foreign)
                .context("it cannot hold the schema")?,
        ),
    };
    let connect = async || {
        let mut connection =
            admission::connect(config, address, &config.driver_settings()).await?.connection;
        for sql in site.manual.patience {
            contained(connection.query(sql)).await?;
        }
        anyhow::Ok(connection)
    };
    let connection = &mut *connect().await?;
    for sql in contained(connection.query(site.manual.wipe)).await?.concat() {
        contained(connection.query(&sql)).await.with_context(|| format!("cannot {sql}"))?;
    }
    let connection = &mut *connect().await?;
    let Some(blueprint) = blueprint else {
        for task in definitions {
            define(connection, site, task?).await?;
        }
        return Ok(());
    };
    for sql in blueprint {
        contained(connection.query(&sql)).await.with_context(|| format!("cannot {sql}"))?;
    }
    Ok(())
}

/// CREATE TABLE … AS can leave rows that were deleted before some later constraint came, and its
/// query can fail on tables that are empty.
async fn define(connection: &mut dyn Connection, site: Site, task: Task) -> Result<()> {
    let task = Arc::new(task);
    let mut failure = contained(run(connection, site, &task)).await?;
    if failure.as_ref().is_some_and(|error| error.code.starts_with('2')) {
        let inventory = Inventory::new(connection.query(site.manual.inventory).await?);
        for sheet in inventory.sheets(site).values() {
            // One that others refer to cannot be cleared, and was not filled that way.
            drop(connection.query(&sheet.clear(site)).await);
        }
        failure = contained(run(connection, site, &task)).await?;
    }
    if failure.is_some()
        && contained(run(connection, site, &task.without_rows().into())).await?.is_none()
    {
        return Ok(());
    }
    failure.map_or(Ok(()), Err).with_context(|| format!("cannot run {}", task.text()))
}

/// Returns the statement's own error.
pub(crate) async fn run(
    connection: &mut dyn Connection,
    site: Site,
    task: &Arc<Task>,
) -> Result<Option<SqlError>, Failure> {
    let work = Work { begin: site.manual.is_atomic, tasks: vec![task.clone()], ..Work::default() };
    let failure = connection.run(work).await?.answer.and_then(Result::err);
    connection.query(if failure.is_some() { "ROLLBACK" } else { "COMMIT" }).await?;
    Ok(failure)
}
