//! Logging a PostgreSQL client in, and passing on its requests to cancel.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use hrdb_translators::fail;
use hrdb_wire::Hangup;
use hrdb_wire::postgres::{CancelKey, Client, Greeting, Verifier};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Connection, Settings};
use crate::cluster::Cluster;
use crate::config::Config;
use crate::listener::{self, Door, check_database};
use crate::secrets;
use crate::session::{Session, Settings as _};

pub(crate) struct Host {
    users: Mutex<Arc<Users>>,
    salt_seed: [u8; 32],
    cancels: Mutex<HashMap<CancelKey, Arc<Notify>>>,
}

/// All verifiers are made at once, so that the time a login takes does not tell who exists.
struct Users {
    config: Arc<Config>,
    verifiers: HashMap<String, Verifier>,
}

impl Users {
    fn new(config: Arc<Config>, salt_seed: &[u8; 32]) -> Arc<Self> {
        let verifiers = config.users.iter().filter_map(|user| {
            Some((user.name.clone(), Verifier::new(&user.secret, &user.name, salt_seed)?))
        });
        Arc::new(Self { verifiers: verifiers.collect(), config })
    }
}

impl listener::Host for Host {
    type Client = Client;

    async fn converse(
        &self,
        door: &Door,
        client: &mut Client,
        peer: SocketAddr,
    ) -> Result<(), Hangup> {
        let Some(settings) = door.in_time(self.log_in(&door.cluster, client)).await? else {
            return Ok(());
        };
        let seat =
            door.cluster.roster.seat(settings.user(), peer, &door.cluster.current().limits)?;
        let mut session = Session::new(door.cluster.clone(), settings);
        session.visitor = Some(seat.visitor.clone());
        // Clients take the first half for a process id, which is positive.
        let key = CancelKey(u64::from_be_bytes(secrets::random()) >> 1);
        self.cancels.lock().insert(key, session.cancel.clone());
        client.replies.cancel_key(key);
        let ended = Connection::new(session, client).serve().await;
        self.cancels.lock().remove(&key);
        ended
    }
}

impl Host {
    pub(crate) fn new(config: Arc<Config>) -> Self {
        let salt_seed = secrets::random();
        Self { users: Users::new(config, &salt_seed).into(), salt_seed, cancels: Mutex::default() }
    }

    fn users(&self, current: Arc<Config>) -> Arc<Users> {
        let mut users = self.users.lock();
        if !Arc::ptr_eq(&users.config, &current) {
            *users = Users::new(current, &self.salt_seed);
        }
        users.clone()
    }

    /// `None` if the client came only to cancel another's statement.
    async fn log_in(
        &self,
        cluster: &Cluster,
        client: &mut Client,
    ) -> Result<Option<Settings>, Hangup> {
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
        let Users { config, verifiers } = &*self.users(cluster.current());
        client
            .authenticate(
                &name,
                verifiers.get(&name).unwrap_or(&Verifier::decoy(&name, &self.salt_seed)),
            )
            .await?;
        check_database(cluster, &database)?;
        Ok(config
            .user(&name)
            .map(|user| Settings::at_startup(user, config, &parameters))
            .transpose()?)
    }
}
