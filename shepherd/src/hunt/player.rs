//! A hunt's connections. They are sessions like any client's, but have no socket and no login.

use std::io::Cursor;
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use hrdb_translators::{Dialect, SqlError};
use hrdb_wire::Socket;
use tokio::io::{AsyncReadExt, join, simplex, sink};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use crate::cluster::Cluster;
use crate::config::User;
use crate::findings::Tip;
use crate::{mysql, postgres};

/// One statement to run.
pub(crate) struct Cue {
    pub(crate) sql: Bytes,
    /// What follows a COPY.
    pub(crate) data: Bytes,
    pub(crate) tip: Tip,
    pub(crate) done: oneshot::Sender<Option<SqlError>>,
}

/// What either dialect's connection is given.
pub(crate) struct Stage {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) cues: mpsc::Receiver<Cue>,
}

impl Stage {
    /// The first that may write.
    pub(crate) fn user(&self) -> &User {
        let users = &self.cluster.config.users;
        users.iter().find(|user| !user.read_only).unwrap_or(&users[0])
    }

    /// Of a client that sends this, then stays silent, and reads all that it is sent.
    pub(crate) fn socket(sends: Cursor<Vec<u8>>) -> Socket {
        let (silence, _) = simplex(1);
        Socket::new(join(sends.chain(silence), sink()), None)
    }
}

/// Dropping it rolls back its open transaction.
pub(super) struct Player {
    cues: mpsc::Sender<Cue>,
    _task: JoinSet<()>,
}

impl Player {
    pub(super) fn new(cluster: &Arc<Cluster>) -> Self {
        let (sender, cues) = mpsc::channel(1);
        let stage = Stage { cluster: cluster.clone(), cues };
        let play = async move {
            let ended = match stage.cluster.config.dialect {
                Dialect::Postgres => postgres::player::play(stage).await,
                Dialect::Mysql => mysql::player::play(stage).await,
            };
            ended.unwrap_or_else(|cause| tracing::warn!(%cause, "a hunt's connection has ended"));
        };
        Self { cues: sender, _task: JoinSet::from_iter([play]) }
    }

    /// Returns the error that a client would have been given.
    pub(super) async fn run(&self, sql: Bytes, data: Bytes, tip: Tip) -> Result<Option<SqlError>> {
        let (done, outcome) = oneshot::channel();
        drop(self.cues.send(Cue { sql, data, tip, done }).await);
        outcome.await.context("the hunt's connection has ended: see the shepherd's log")
    }
}
