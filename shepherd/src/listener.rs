//! Accepting clients, of either protocol.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hrdb_translators::{Dialect, SqlError, fail};
use hrdb_wire::{Hangup, Peer, Socket};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::cluster::Cluster;
use crate::{mysql, postgres};

const GOODBYE_TIME: Duration = Duration::from_secs(1);
/// With more logins under way, the oldest is turned away, so that silent ones cannot bar the door.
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
        peer: SocketAddr,
    ) -> impl Future<Output = Result<(), Hangup>> + Send;
}

/// What both protocols' logins go through.
pub(crate) struct Door {
    pub(crate) cluster: Arc<Cluster>,
    /// Oldest first. Dropping one ends that login.
    logins: Mutex<VecDeque<oneshot::Sender<()>>>,
}

impl Door {
    pub(crate) async fn in_time<T>(
        &self,
        login: impl Future<Output = Result<T, Hangup>>,
    ) -> Result<T, Hangup> {
        let (place, displaced) = oneshot::channel();
        {
            let mut logins = self.logins.lock();
            logins.retain(|place| !place.is_closed());
            if logins.len() >= MAX_LOGINS {
                logins.pop_front();
            }
            logins.push_back(place);
        }
        let limit = self.cluster.config.timeouts.login;
        tokio::select! {
            biased;
            done = login => done,
            _ = displaced => fail!(TOO_MANY_CONNECTIONS, "more than {MAX_LOGINS} clients are logging in at once"),
            () = sleep(limit) => fail!(CANCELED, "the login took longer than timeouts.login_seconds ({})", limit.as_secs()),
        }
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

/// Returns when the cluster has drained. Ending this task ends every client's.
pub(crate) async fn serve(listener: TcpListener, cluster: Arc<Cluster>) {
    let door = Door { cluster, logins: Mutex::default() };
    match door.cluster.config.dialect {
        Dialect::Postgres => {
            accept(listener, Arc::new((postgres::Host::new(door.cluster.current()), door))).await
        }
        Dialect::Mysql => accept(listener, Arc::new((mysql::Host::default(), door))).await,
    }
}

async fn accept<H: Host>(listener: TcpListener, host: Arc<(H, Door)>) {
    let (mut clients, cluster) = (JoinSet::new(), &host.1.cluster);
    loop {
        // The rest are logging in, or being turned away.
        let most = cluster.current().limits.connections + 2 * MAX_LOGINS;
        tokio::select! {
            () = cluster.draining() => break,
            Some(_) = clients.join_next() => {}
            accepted = listener.accept(), if clients.len() < most => match accepted {
                Ok((stream, _)) => drop(clients.spawn(attend(host.clone(), stream))),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a client");
                    sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
    drop(listener);
    let gone = async { while clients.join_next().await.is_some() {} };
    if timeout(cluster.config.timeouts.drain, gone).await.is_err() {
        tracing::warn!(clients = clients.len(), "timeouts.drain_seconds has passed; hanging up");
    }
    clients.shutdown().await;
}

async fn attend<H: Host>(host: Arc<(H, Door)>, stream: TcpStream) {
    let (Ok(peer), Ok(()), (host, door)) = (stream.peer_addr(), stream.set_nodelay(true), &*host)
    else {
        return;
    };
    let config = door.cluster.current();
    let mut client =
        H::Client::new(Socket::new(stream, config.tls.clone()), config.limits.message_bytes);
    if let Err(Hangup::Fatal(error)) = host.converse(door, &mut client, peer).await {
        tracing::info!(%peer, cause = ?error.message, "a client was turned away");
        client.fatal(&error);
        drop(timeout(GOODBYE_TIME, client.flush()).await);
    }
    drop(timeout(GOODBYE_TIME, client.socket().close()).await);
}
