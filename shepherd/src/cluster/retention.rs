//! How much of the log is kept: all that some replica may still lack, up to `limits.log_bytes`, and
//! a reserve for one that comes back from a backup.

use std::sync::Arc;

use hrdb_protocol::{Barrier, ReplicaId};

use super::Cluster;
use super::errand::from_log;
use super::journal::Entry;
use super::state::State;

/// The log outgrows its reserve by one part in so many before it is cut, since cutting has a cost.
const SLACK: u64 = 8;

impl Cluster {
    /// Notes what a replica durably has, and drops the records that are no longer needed.
    pub(super) async fn raise_floor(self: &Arc<Self>, replica: ReplicaId, floor: Barrier) {
        let (cluster, bytes) = (self.clone(), self.current().limits.log_reserve_bytes as u64);
        let first = self.state.lock().first_record;
        let reserve = if floor <= first || self.log.bytes() <= bytes + bytes / SLACK {
            first
        } else {
            from_log(move || cluster.log.start_of_last(bytes)).await.unwrap_or_else(|error| {
                tracing::error!(%error, "the log's reserve cannot be read, and is given up");
                floor
            })
        };
        self.state.lock().truncate(self, replica, floor, reserve);
    }
}

impl State {
    fn truncate(
        &mut self,
        cluster: &Cluster,
        replica: ReplicaId,
        floor: Barrier,
        reserve: Barrier,
    ) {
        self.links[replica.0].floor = floor;
        if cluster.log.bytes() > cluster.current().limits.log_bytes as u64 {
            self.leave_a_laggard_behind(cluster);
        }
        let floors = self.followers(cluster).map(|id| self.links[id.0].floor);
        let pins = self.links.iter().filter_map(|link| link.pin);
        if let Some(lowest) =
            floors.chain(pins).chain([reserve]).min().filter(|lowest| *lowest > self.first_record)
        {
            self.first_record = lowest;
            self.record(Entry::Truncate(lowest));
        }
    }

    /// The replicas that the log is kept for.
    fn followers(&self, cluster: &Cluster) -> impl Iterator<Item = ReplicaId> {
        cluster
            .config
            .replica_ids()
            .filter(|id| !self.record_of(cluster.config.name(*id)).left_behind)
    }

    /// Only one that is out of service, and only while f+1 others have more than it has: the cap
    /// gives way rather than a commit.
    fn leave_a_laggard_behind(&mut self, cluster: &Cluster) {
        let floor = |id: &ReplicaId| self.links[id.0].floor;
        let Some(last) = self.followers(cluster).min_by_key(floor) else { return };
        let is_ahead = |id: &ReplicaId| self.links[id.0].in_service && floor(id) > floor(&last);
        let link = &self.links[last.0];
        // Since a restart, what it has is known only once it has been reached, or has failed to be.
        let is_known = link.trouble.is_some() || link.floor > Barrier(0);
        if !link.in_service
            && is_known
            && self.followers(cluster).filter(is_ahead).count() >= cluster.config.majority()
        {
            let replica = &cluster.config.replicas[last.0].name;
            tracing::error!(
                replica,
                "the log has passed limits.log_bytes, and is no longer kept for this replica"
            );
            link.detached.send_replace(());
            self.amend(replica, |record| record.left_behind = true);
        }
    }
}
