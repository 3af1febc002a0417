//! Accepting clients, and logging them in.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use hrdb_translators::{SqlError, code, fail};
use hrdb_wire::postgres::{CancelKey, Client, Greeting, Hangup, Severity, Verifier};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::cluster::Cluster;
use crate::secrets;
use crate::session::{Session, Settings};

const LOGIN_TIME: Duration = Duration::from_secs(30);
const GOODBYE_TIME: Duration = Duration::from_secs(1);
/// How many connections beyond `limits.connections` may be logging in, or being turned away.
const MAX_LOGINS: usize = 256;
/// After a failure to accept, such as running out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

struct Door {
    cluster: Arc<Cluster>,
    verifiers: HashMap<String, Verifier>,
    salt_seed: [u8; 32],
    seats: Semaphore,
    cancels: Mutex<HashMap<CancelKey, Arc<Notify>>>,
}

/// Ending this task ends every client's.
pub(crate) async fn serve(listener: TcpListener, cluster: Arc<Cluster>) {
    let (config, salt_seed) = (&cluster.config, secrets::random());
    let verifiers = config.users.iter().filter_map(|user| {
        Some((user.name.clone(), Verifier::new(&user.secret, &user.name, &salt_seed)?))
    });
    let capacity = config.limits.connections;
    let door = Arc::new(Door {
        verifiers: verifiers.collect(),
        salt_seed,
        seats: Semaphore::new(capacity),
        cancels: Mutex::default(),
        cluster,
    });
    let mut clients = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = clients.join_next() => {}
            accepted = listener.accept(), if clients.len() < capacity + MAX_LOGINS => match accepted {
                Ok((stream, _)) => drop(clients.spawn(door.clone().attend(stream))),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a client");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
}

impl Door {
    async fn attend(self: Arc<Self>, stream: TcpStream) {
        let (Ok(peer), Ok(())) = (stream.peer_addr(), stream.set_nodelay(true)) else { return };
        let mut client = Client::new(stream, self.cluster.config.limits.message_bytes);
        if let Err(Hangup::Fatal(error)) = self.converse(&mut client).await {
            tracing::info!(%peer, cause = ?error.message, "a client was turned away");
            client.replies.report(Severity::Fatal, &error);
            drop(timeout(GOODBYE_TIME, client.flush()).await);
        }
    }

    async fn converse(&self, client: &mut Client) -> Result<(), Hangup> {
        let too_slow = |_| SqlError::new(code::CANCELED, "the login took too long");
        let Some(settings) = timeout(LOGIN_TIME, self.log_in(client)).await.map_err(too_slow)??
        else {
            return Ok(());
        };
        let Ok(_seat) = self.seats.try_acquire() else {
            fail!(
                TOO_MANY_CONNECTIONS,
                "too many clients: limits.connections is {}",
                self.cluster.config.limits.connections
            );
        };
        // Clients take the first half for a process id, which is positive.
        let (key, cancel) =
            (CancelKey(u64::from_be_bytes(secrets::random()) >> 1), Arc::new(Notify::new()));
        self.cancels.lock().insert(key, cancel.clone());
        client.replies.cancel_key(key);
        let ended = Session::new(&self.cluster, client, settings, cancel).serve().await;
        self.cancels.lock().remove(&key);
        ended
    }

    /// `None` if the client came only to cancel another's statement.
    async fn log_in(&self, client: &mut Client) -> Result<Option<Settings>, Hangup> {
        let mut parameters = match client.greeting().await? {
            Greeting::Startup(parameters) => parameters,
            Greeting::Cancel(key) => {
                self.cancels.lock().get(&key).inspect(|cancel| cancel.notify_waiters());
                return Ok(None);
            }
        };
        let mut take = |wanted: &str| {
            parameters.extract_if(.., |(name, _)| name == wanted).last().map(|(_, value)| value)
        };
        let Some(name) = take("user") else {
            fail!(BAD_AUTHORIZATION, "no user name was given in the startup packet")
        };
        let database = take("database")
            .filter(|database| !database.is_empty())
            .unwrap_or_else(|| name.clone());
        client
            .authenticate(
                &name,
                self.verifiers.get(&name).unwrap_or(&Verifier::decoy(&name, &self.salt_seed)),
            )
            .await?;

        let config = &self.cluster.config;
        if database != config.database {
            fail!(
                UNDEFINED_DATABASE,
                "database \"{database}\" does not exist: this shepherd serves \"{}\"",
                config.database
            );
        }
        let user = config.users.iter().find(|user| user.name == name);
        Ok(user.map(|user| Settings::at_startup(user, &parameters)).transpose()?)
    }
}
