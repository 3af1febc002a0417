//! Any of the four engines, through ODBC. It is only ever given SQL from our own writers.
//!
//! ODBC blocks, so each connection has a thread of its own, which takes one job at a time. If that
//! thread dies, the connection is lost and nothing else. Values are bound as parameters and read
//! as text; what differs between engines is in their [`Profile`]s.

mod cancel;
mod db2;
mod errors;
mod manager;
mod mariadb;
mod postgres;
mod profile;
mod rows;
mod session;
mod source;
mod sqlite;

use std::sync::Arc;

use async_trait::async_trait;
use hrdb_translators::{Engine, Target};
use odbc_api::ConnectionOptions;
use tokio::sync::{mpsc, oneshot};

use self::cancel::Interrupt;
use self::profile::Profile;
use self::session::Session;
pub use self::source::Source;
use crate::{Cancel, Connection, Failure, Ran, Settings, Survey, Work};

/// Frees the thread of a login that its caller has long given up on.
const LOGIN_SECONDS: u32 = 60;
/// SQLite's parser runs on this stack.
const STACK_BYTES: usize = 16 << 20;

type Job = Box<dyn FnOnce(&mut Session) + Send>;

pub(crate) struct Odbc {
    jobs: mpsc::Sender<Job>,
    canceller: Canceller,
}

#[derive(Clone)]
struct Canceller {
    source: Source,
    interrupt: Arc<Interrupt>,
    /// See [`Profile::interruption`].
    sql: Option<String>,
}

impl Source {
    pub(crate) fn target(&self) -> Target {
        self.profile().target()
    }

    fn profile(&self) -> &'static dyn Profile {
        match self.engine {
            Engine::Postgres => &postgres::Postgres,
            Engine::Mariadb => &mariadb::Mariadb,
            Engine::Sqlite => &sqlite::Sqlite,
            Engine::Db2 => &db2::Db2,
        }
    }

    fn redacted(&self, failure: Failure) -> Failure {
        match failure {
            Failure::Lost(message) => Failure::Lost(self.redact(&message)),
            other => other,
        }
    }
}

pub(crate) async fn connect(source: &Source, settings: &Settings) -> Result<Odbc, Failure> {
    let permit = source.threads.clone().try_acquire_owned().map_err(|_| {
        Failure::lost("too many calls to its ODBC driver have not returned: restart the shepherd")
    })?;
    let canceller = Canceller { source: source.clone(), interrupt: Arc::default(), sql: None };
    let ((jobs, queue), (ready, login)) = (mpsc::channel(1), oneshot::channel());
    let (shared, settings) = (canceller.clone(), settings.clone());
    let thread = std::thread::Builder::new().name("odbc".into()).stack_size(STACK_BYTES);
    let serve = move || {
        serve(shared, settings, ready, queue);
        drop(permit);
    };
    thread.spawn(serve).map_err(Failure::lost)?;
    login.await.map_err(crashed)?.map_err(|failure| source.redacted(failure))?;

    let mut connection = Odbc { jobs, canceller };
    connection.call(|session, _| session.set_up()).await?;
    if let Some(query) = source.profile().interruption() {
        connection.canceller.sql = connection.query(query).await?.concat().pop();
    }
    Ok(connection)
}

/// The life of a connection's thread.
fn serve(
    Canceller { source, interrupt, .. }: Canceller,
    settings: Settings,
    ready: oneshot::Sender<Result<(), Failure>>,
    mut queue: mpsc::Receiver<Job>,
) {
    let profile = source.profile();
    let options = ConnectionOptions { login_timeout_sec: Some(LOGIN_SECONDS), packet_size: None };
    let link = manager::environment().and_then(|environment| {
        environment
            .connect_with_connection_string(&source.with(&profile.attributes(&source)), options)
            .map_err(|error| errors::unreachable(&error))
    });
    let link = match link {
        Ok(link) => link,
        Err(failure) => return drop(ready.send(Err(failure))),
    };
    drop(ready.send(Ok(())));
    let mut session = Session::new(&link, profile, settings, interrupt);
    while let Some(job) = queue.blocking_recv() {
        job(&mut session);
    }
    // Some drivers commit when they disconnect.
    drop(session.rollback());
}

fn crashed<E>(_: E) -> Failure {
    Failure::lost("its ODBC driver has failed")
}

impl Odbc {
    /// `job` is also told whether its caller is still waiting.
    async fn call<T: Send + 'static>(
        &mut self,
        job: impl FnOnce(&mut Session, &dyn Fn() -> bool) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let (reply, result) = oneshot::channel();
        let job = move |session: &mut Session| {
            let done = job(session, &|| !reply.is_closed());
            drop(reply.send(done));
        };
        self.jobs.send(Box::new(job)).await.map_err(crashed)?;
        result.await.map_err(crashed)?.map_err(|failure| self.canceller.source.redacted(failure))
    }
}

/// The thread holds its transaction's locks until its statement ends.
impl Drop for Odbc {
    fn drop(&mut self) {
        if self.canceller.interrupt.is_running()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let canceller = self.canceller.clone();
            runtime.spawn(async move { canceller.cancel().await });
        }
    }
}

#[async_trait]
impl Connection for Odbc {
    async fn run(&mut self, work: Work) -> Result<Ran, Failure> {
        self.call(move |session, is_wanted| session.run(&work, is_wanted)).await
    }

    async fn open_snapshot(&mut self) -> Result<(), Failure> {
        Err(Failure::misrouted())
    }

    async fn rollback(&mut self) -> Result<(), Failure> {
        self.call(|session, _| session.rollback()).await
    }

    async fn query(&mut self, sql: &str) -> Result<Vec<Vec<String>>, Failure> {
        let sql = sql.to_owned();
        self.call(move |session, _| session.query(&sql)).await
    }

    async fn commit_durably(&mut self, statements: &[String]) -> Result<(), Failure> {
        let (profile, statements) = (self.canceller.source.profile(), statements.to_vec());
        self.call(move |session, _| profile.commit_durably(session, &statements)).await
    }

    async fn survey(&mut self) -> Result<Survey, Failure> {
        let questions = self.canceller.source.profile().questions();
        let version = self.query(questions.version).await?.concat().concat() + ", through ODBC";
        let mut survey = Survey { version, ..Survey::default() };
        for (query, problem) in questions.needs {
            survey.problems.extend(self.query(query).await?.is_empty().then(|| (*problem).into()));
        }
        for table in self.query(questions.tables).await?.concat() {
            match table.to_ascii_lowercase().strip_prefix("hrdb_") {
                Some(own) => survey.has_ledger |= own == "meta",
                None => survey.tables.push(table),
            }
        }
        Ok(survey)
    }

    fn canceller(&self) -> Box<dyn Cancel> {
        Box::new(self.canceller.clone())
    }
}

#[async_trait]
impl Cancel for Canceller {
    async fn cancel(&self) -> Result<(), Failure> {
        let interrupt = self.interrupt.clone();
        match &self.sql {
            _ if !interrupt.is_running() => Ok(()),
            Some(sql) => {
                connect(&self.source, &Settings::default()).await?.query(sql).await.map(drop)
            }
            None => tokio::task::spawn_blocking(move || interrupt.request()).await.map_err(crashed),
        }
    }
}
