//! The replicas of an import: found fit, and fenced for as long as it lasts.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hrdb_drivers::{Fence, Ledger};
use hrdb_protocol::{Barrier, ReplicaId};
use hrdb_wal::ClusterState;

use crate::cluster::{admission, keep_alive, raise_fence};
use crate::config::Config;
use crate::repair::{Meter, Reader};

const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Premises {
    posts: Vec<Post>,
    /// Whether the PostgreSQL replicas' `LC_CTYPE` is C.
    pub(super) ascii_case: Option<bool>,
}

struct Post {
    ledger: Ledger,
    is_marked: bool,
    _fence: Option<Fence>,
}

impl Premises {
    /// Changes nothing.
    pub(super) async fn enter(
        config: &Config,
        source: ReplicaId,
        state: &ClusterState,
        meter: &Arc<Meter>,
    ) -> Result<Self> {
        let (mut posts, mut locale, mut unfit) = (Vec::new(), None, String::new());
        for replica in config.replica_ids() {
            let (name, address) = (config.name(replica), &config.replicas[replica.0].address);
            let connect =
                async || admission::connect(config, address, &config.driver_settings()).await;
            let examine = async {
                let mut ledger = connect().await?;
                let fence = raise_fence(config, replica, &mut ledger).await?;
                let (mut survey, marks) = admission::inspect(config, &mut ledger).await?;
                survey.tables.clear();
                let mut problems =
                    admission::problems(config, &survey, marks.as_ref(), &mut locale);
                problems.extend(admission::mismatch(
                    state,
                    name,
                    marks.as_ref(),
                    super::AFTERWARDS,
                ));
                problems.extend(
                    fence
                        .is_none()
                        .then(|| "it is in use by a shepherd, or is listed twice".into()),
                );
                let content = Reader::new(config, replica, connect().await?.connection, meter)?
                    .inventory()
                    .await?
                    .example();
                let is_our_copy = state.import.is_some() && marks.is_some();
                problems.extend(match content {
                    None if replica == source => {
                        Some("it is empty: there is nothing to import".into())
                    }
                    Some(object) if replica != source && !is_our_copy => Some(format!(
                        "it is not empty, and import overwrites nothing: it has {object}"
                    )),
                    _ => None,
                });
                posts.push(Post { ledger, is_marked: marks.is_some(), _fence: fence });
                anyhow::Ok(problems)
            };
            let problems =
                examine.await.with_context(|| format!("replica {name:?} ({address})"))?;
            unfit.extend(
                problems
                    .iter()
                    .map(|problem| format!("\n  replica {name:?} ({address}): {problem}")),
            );
        }
        ensure!(unfit.is_empty(), "cannot import, and has changed nothing:{unfit}");
        Ok(Self { posts, ascii_case: locale.map(|(_, ctype)| admission::is_c(&ctype)) })
    }

    /// Keeps the fences up while `work` goes on.
    pub(super) async fn guard<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        keep_alive(self.posts.iter_mut().map(|post| &mut post.ledger).collect(), PATIENCE, work)
            .await
    }

    /// Gives these replicas the bookkeeping, if they lack it.
    pub(super) async fn mark(
        &mut self,
        config: &Config,
        state: &ClusterState,
        wanted: impl Fn(ReplicaId) -> bool,
    ) -> Result<()> {
        for (replica, post) in config.replica_ids().zip(&mut self.posts) {
            if wanted(replica) && !std::mem::replace(&mut post.is_marked, true) {
                post.ledger.create(&admission::owner(state, config.name(replica))).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn start_at(&mut self, barrier: Barrier) -> Result<()> {
        for post in &mut self.posts {
            post.ledger.restart_at(barrier).await?;
        }
        Ok(())
    }
}
