//! Which statements are offered a snapshot. The coordinator decides whether they get one.

use hrdb_drivers::Results;
use hrdb_protocol::{Barrier, Isolation, Sight};
use hrdb_translators::{Access, Execution, Level, Modes, Result, Source, fail};

use super::{Invocation, Session, Settings};

const ROW_LOCKS: [&str; 5] = ["for update", "for no key", "for share", "for key", "lock in share"];

/// The level that a transaction is served, under the configured isolation.
pub(crate) fn served(asked: Level, isolation: Isolation) -> Level {
    match (asked, isolation) {
        (Level::Serializable, _) | (_, Isolation::Serializable) => Level::Serializable,
        (_, Isolation::Snapshot) => Level::RepeatableRead,
    }
}

/// Of a connection that has asked for none.
pub(crate) fn default_level(isolation: Isolation) -> Level {
    served(Level::RepeatableRead, isolation)
}

impl<S: Settings> Session<S> {
    pub(crate) fn set_modes(&mut self, modes: Modes) -> Result<()> {
        let isolation = self.cluster.config.isolation;
        let progress = &mut self.transaction().progress;
        let level = modes.level.unwrap_or(progress.level);
        if progress.statements > 0 && served(level, isolation) != served(progress.level, isolation)
        {
            fail!(IN_TRANSACTION, "the isolation level must be set before any query");
        }
        (progress.level, progress.read_only) =
            (level, modes.read_only.unwrap_or(progress.read_only));
        Ok(())
    }

    pub(super) fn sight(&mut self, invocation: Invocation<'_>, execution: &Execution) -> Sight {
        // `hrdb hunt` is after queries a second, and locks take fewer round trips.
        if invocation.needs_latest || self.hunting.tip.is_some() {
            return Sight::Latest;
        }
        let (isolation, in_block) = (self.cluster.config.isolation, self.in_block());
        let progress = &self.transaction().progress;
        let sight = match progress.level {
            _ if !in_block && invocation.is_alone => Sight::Glance,
            _ if progress.read_only => Sight::Lasting(Isolation::Serializable),
            _ if !in_block => Sight::Latest,
            Level::Serializable => Sight::Latest,
            Level::ReadCommitted if isolation == Isolation::Serializable => Sight::Latest,
            Level::ReadCommitted | Level::RepeatableRead => Sight::Lasting(isolation),
        };
        // Row locks that the footprint does not show would be taken on the replicas alone.
        let locks_unseen = || !execution.footprint.writes() && locks_rows(invocation.source);
        if sight == Sight::Latest || locks_unseen() { Sight::Latest } else { sight }
    }

    /// Has it wait for open snapshots, if an engine would have it wait for them, or show it to them.
    pub(super) async fn mind_snapshots(&mut self, execution: &mut Execution) -> Result<()> {
        let Execution { task, footprint, access, next_catalog, .. } = execution;
        let is_opaque = footprint.may_change_schema() && *access == Access::Write;
        if task.displaces_readers()
            || next_catalog.is_some()
            || is_opaque && self.catalog().await?.0.may_displace_readers(task.text())
        {
            *footprint = std::mem::take(footprint).changing_layout();
        }
        Ok(())
    }

    /// Runs a catalog query under locks, without costing the open transaction its snapshot.
    pub(super) async fn submit_aside(
        &mut self,
        execution: Execution,
        planned_at: Barrier,
    ) -> Result<Option<Results>> {
        let own = self.transaction.take();
        let results = self.submit(execution, planned_at).await;
        self.transaction = own;
        results
    }
}

fn locks_rows(source: &Source) -> bool {
    ROW_LOCKS.iter().any(|phrase| source.mentions(phrase))
}
