//! Who is connected, and what each has last asked for.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use hrdb_protocol::{Activity, TxnId};
use hrdb_translators::{SqlError, code, fail};
use parking_lot::Mutex;

use crate::admin::{Client, ClientState};
use crate::config::Limits;

/// A longer statement is shown cut short.
const SHOWN_BYTES: usize = 1024;

#[derive(Default)]
pub(crate) struct Roster {
    present: Mutex<BTreeMap<u64, Arc<Visitor>>>,
    arrivals: AtomicU64,
}

pub(crate) struct Visitor {
    user: String,
    address: SocketAddr,
    arrived: Instant,
    latest: Mutex<Option<Latest>>,
}

/// A statement's transaction, and the start of its text.
type Latest = (TxnId, Arc<str>);

/// One of `limits.connections`.
pub(crate) struct Seat<'r> {
    roster: &'r Roster,
    id: u64,
    pub(crate) visitor: Arc<Visitor>,
}

impl Roster {
    pub(crate) fn seat(
        &self,
        user: &str,
        address: SocketAddr,
        limits: &Limits,
    ) -> Result<Seat<'_>, SqlError> {
        let (mut present, limit) = (self.present.lock(), limits.user_connections);
        if present.len() >= limits.connections {
            let limit = limits.connections;
            fail!(TOO_MANY_CONNECTIONS, "too many clients: limits.connections is {limit}");
        }
        if present.len() >= limit && present.values().filter(|it| it.user == user).count() >= limit
        {
            let message =
                format!("too many clients of user \"{user}\": limits.user_connections is {limit}");
            return Err(SqlError::new(code::TOO_MANY_CONNECTIONS, message).numbered(1203, "42000"));
        }
        let id = self.arrivals.fetch_add(1, Ordering::Relaxed) + 1;
        let visitor = Arc::new(Visitor {
            user: user.into(),
            address,
            arrived: Instant::now(),
            latest: None.into(),
        });
        present.insert(id, visitor.clone());
        Ok(Seat { roster: self, id, visitor })
    }

    /// `activity` is the coordinator's word on a transaction.
    pub(crate) fn list(
        &self,
        activity: impl Fn(TxnId) -> Option<(Activity, Duration)>,
    ) -> Vec<Client> {
        let present = self.present.lock().clone();
        let latest = Vec::from_iter(present.values().map(|visitor| visitor.latest.lock().clone()));
        let owners = present.keys().zip(&latest).filter_map(|(id, it)| Some((it.as_ref()?.0, *id)));
        let owners: BTreeMap<TxnId, u64> = owners.collect();
        let client = |((id, visitor), latest): ((u64, Arc<Visitor>), Option<Latest>)| {
            let (activity, age) = latest.as_ref().and_then(|(txn, _)| activity(*txn)).unzip();
            let (state, awaited) = match activity {
                None => (ClientState::Idle, Vec::new()),
                Some(Activity::Idle) => (ClientState::IdleInTransaction, Vec::new()),
                Some(Activity::Locking(awaited)) => (ClientState::Waiting, awaited),
                Some(Activity::Executing) => (ClientState::Running, Vec::new()),
                Some(Activity::Voting) => (ClientState::Voting, Vec::new()),
                Some(Activity::Committing) => (ClientState::Committing, Vec::new()),
            };
            Client {
                id,
                user: visitor.user.clone(),
                address: visitor.address,
                connected_seconds: visitor.arrived.elapsed().as_secs(),
                state,
                transaction_seconds: age.map(|age| age.as_millis() as f64 / 1e3),
                waits_for: awaited.iter().filter_map(|txn| owners.get(txn).copied()).collect(),
                sql: latest.map(|(_, sql)| sql.to_string()),
            }
        };
        present.into_iter().zip(latest).map(client).collect()
    }
}

impl Visitor {
    pub(crate) fn asks(&self, txn: TxnId, sql: &str) {
        let shown = match sql.len() > SHOWN_BYTES {
            true => format!("{}…", &sql[..sql.floor_char_boundary(SHOWN_BYTES)]).into(),
            false => sql.into(),
        };
        *self.latest.lock() = Some((txn, shown));
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.roster.present.lock().remove(&self.id);
    }
}
