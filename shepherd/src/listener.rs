//! Accepting clients, of either protocol.

use std::sync::Arc;
use std::time::Duration;

use hrdb_translators::{Dialect, SqlError, code, fail};
use hrdb_wire::{Hangup, Peer, Socket};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::cluster::Cluster;
use crate::{mysql, postgres};

const LOGIN_TIME: Duration = Duration::from_secs(30);
const GOODBYE_TIME: Duration = Duration::from_secs(1);
/// How many connections beyond `limits.connections` may be logging in, or being turned away.
const MAX_LOGINS: usize = 256;
/// After a failure to accept, such as running out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// One protocol's way of serving a client, from its first packet to its last.
pub(crate) trait Host: Send + Sync + 'static {
    type Client: Peer;

    fn converse(
        &self,
        door: &Door,
        client: &mut Self::Client,
    ) -> impl Future<Output = Result<(), Hangup>> + Send;
}

/// What both protocols' logins go through.
pub(crate) struct Door {
    pub(crate) cluster: Arc<Cluster>,
    seats: Semaphore,
}

impl Door {
    pub(crate) async fn in_time<T>(
        login: impl Future<Output = Result<T, Hangup>>,
    ) -> Result<T, Hangup> {
        timeout(LOGIN_TIME, login)
            .await
            .map_err(|_| SqlError::new(code::CANCELED, "the login took too long"))?
    }

    pub(crate) fn seat(&self) -> Result<SemaphorePermit<'_>, SqlError> {
        let limit = self.cluster.config.limits.connections;
        self.seats.try_acquire().map_err(|_| {
            SqlError::new(
                code::TOO_MANY_CONNECTIONS,
                format!("too many clients: limits.connections is {limit}"),
            )
        })
    }
}

pub(crate) fn check_database(cluster: &Cluster, database: &str) -> Result<(), SqlError> {
    if database != cluster.config.database {
        fail!(
            UNDEFINED_DATABASE,
            "database \"{database}\" does not exist: this shepherd serves \"{}\"",
            cluster.config.database
        );
    }
    Ok(())
}

/// Ending this task ends every client's.
pub(crate) async fn serve(listener: TcpListener, cluster: Arc<Cluster>) {
    let door = Door { seats: Semaphore::new(cluster.config.limits.connections), cluster };
    match door.cluster.config.dialect {
        Dialect::Postgres => {
            accept(listener, Arc::new((postgres::Host::new(&door.cluster.config), door))).await
        }
        Dialect::Mysql => accept(listener, Arc::new((mysql::Host::default(), door))).await,
    }
}

async fn accept<H: Host>(listener: TcpListener, host: Arc<(H, Door)>) {
    let mut clients = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = clients.join_next() => {}
            accepted = listener.accept(), if clients.len() < host.1.cluster.config.limits.connections + MAX_LOGINS => match accepted {
                Ok((stream, _)) => drop(clients.spawn(attend(host.clone(), stream))),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a client");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
}

async fn attend<H: Host>(host: Arc<(H, Door)>, stream: TcpStream) {
    let (Ok(peer), Ok(()), (host, door)) = (stream.peer_addr(), stream.set_nodelay(true), &*host)
    else {
        return;
    };
    let config = &door.cluster.config;
    let mut client =
        H::Client::new(Socket::new(stream, config.tls.clone()), config.limits.message_bytes);
    if let Err(Hangup::Fatal(error)) = host.converse(door, &mut client).await {
        tracing::info!(%peer, cause = ?error.message, "a client was turned away");
        client.fatal(&error);
        drop(timeout(GOODBYE_TIME, client.flush()).await);
    }
    drop(timeout(GOODBYE_TIME, client.socket().close()).await);
}
