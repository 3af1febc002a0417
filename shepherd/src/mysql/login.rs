//! Logging a MySQL client in, and passing on KILL.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use hrdb_translators::mysql::Variable;
use hrdb_translators::{SqlError, code};
use hrdb_wire::Hangup;
use hrdb_wire::mysql::{Client, Login};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Connection;
use super::system_variables::numbered_collation;
use super::variables::{VERSION, Variables};
use crate::listener::{self, Door, check_database};
use crate::session::Session;

#[derive(Default)]
pub(crate) struct Host {
    connections: AtomicU32,
    present: Mutex<HashMap<u32, Presence>>,
}

struct Presence {
    user: String,
    cancel: Arc<Notify>,
    end: Arc<Notify>,
}

impl listener::Host for Host {
    type Client = Client;

    async fn converse(
        &self,
        door: &Door,
        client: &mut Client,
        peer: SocketAddr,
    ) -> Result<(), Hangup> {
        let (config, id) = (
            &*door.cluster.current(),
            self.connections.fetch_add(1, Ordering::Relaxed).wrapping_add(1),
        );
        let login = door
            .in_time(
                client
                    .log_in(VERSION, id, |name| config.user(name).map(|user| user.secret.as_str())),
            )
            .await?;
        let Login { user, database, found_rows, multi_statements, collation } = login;
        database.iter().try_for_each(|database| check_database(&door.cluster, database))?;
        let seat = door.cluster.roster.seat(&user, peer, &config.limits)?;
        let Some(user) = config.user(&user) else { return Ok(()) };
        let unknown = || {
            SqlError::refused(
                format_args!("the connection's collation {collation}"),
                "use utf8mb4_general_ci, utf8mb4_unicode_ci or utf8mb4_bin",
            )
        };
        let collation =
            numbered_collation(collation, door.cluster.planner.translates()).ok_or_else(unknown)?;
        let mut variables =
            Variables::at_login(config, user, id, found_rows, client.replies.charset);
        variables.set(
            &Variable::named("@@collation_connection"),
            Some(collation),
            String::new(),
        )?;
        let mut session = Session::new(door.cluster.clone(), variables);
        session.visitor = Some(seat.visitor.clone());
        let end = Arc::new(Notify::new());
        self.present.lock().insert(
            id,
            Presence { user: user.name.clone(), cancel: session.cancel.clone(), end: end.clone() },
        );
        let ended = tokio::select! {
            ended = Connection::new(self, session, client, multi_statements).serve() => ended,
            () = end.notified() => Ok(()),
        };
        self.present.lock().remove(&id);
        ended
    }
}

impl Host {
    /// A user reaches only its own connections.
    pub(super) fn kill(&self, id: i64, user: &str, only_query: bool) -> Result<(), SqlError> {
        let present = self.present.lock();
        let error = |number: u16, message: &str| {
            Err(SqlError::new(code::NO_PRIVILEGE, format!("{message} {id}"))
                .numbered(number, "HY000"))
        };
        match u32::try_from(id).ok().and_then(|id| present.get(&id)) {
            None => return error(1094, "Unknown thread id:"),
            Some(other) if other.user != user => return error(1095, "You are not owner of thread"),
            Some(own) if only_query => own.cancel.notify_waiters(),
            Some(own) => own.end.notify_one(),
        }
        Ok(())
    }
}
