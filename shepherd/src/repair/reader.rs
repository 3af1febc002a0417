//! One replica's connection, for reading whole tables.
//!
//! A scan has a thread of its own, so that hashing, and waiting for whoever takes the rows, hold up
//! no client. It ends when it is dropped, and takes the connection with it.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Result;
use hrdb_drivers::{Connection, Failure, Ran, Tap, Work};
use hrdb_protocol::ReplicaId;
use hrdb_translators::transfer::{Inventory, Sheet, Site};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{BY_DDL, Meter};
use crate::cluster::admission::{contained, within};
use crate::config::Config;

/// A replica may be silent for this many of its timeouts: it may be skipping dead rows.
const PATIENCE: u32 = 6;
const ROWS_TO_A_COUNT: u64 = 64;
const CHECK_EVERY: Duration = Duration::from_millis(250);

pub(crate) struct Reader {
    pub(crate) replica: ReplicaId,
    pub(crate) name: String,
    pub(crate) site: Site,
    /// Away during a scan. The mutex only lets a reader be shared.
    connection: Mutex<Option<Box<dyn Connection>>>,
    timeout: Duration,
    meter: Arc<Meter>,
    /// A scan that gives more rows than this has no end.
    pub(super) most_rows: Arc<AtomicU64>,
}

/// Takes the rows of a scan.
pub(crate) trait Sink: Send + 'static {
    fn take(&mut self, row: &[u8]);
}

/// The error is the replica's own word that it cannot read the table.
pub(crate) type Scanned<S> = (S, Result<(), String>);

impl Reader {
    pub(crate) fn new(
        config: &Config,
        replica: ReplicaId,
        connection: Box<dyn Connection>,
        meter: &Arc<Meter>,
    ) -> Result<Self> {
        Ok(Self {
            replica,
            name: config.name(replica).into(),
            site: config.site(replica)?,
            connection: Some(connection).into(),
            timeout: config.timeouts.replica,
            meter: meter.clone(),
            most_rows: Arc::new(u64::MAX.into()),
        })
    }

    pub(super) fn expect_rows(&self, rows: u64) {
        self.most_rows.store(most_rows(rows), Ordering::Relaxed);
    }

    pub(super) fn connection(&mut self) -> Result<&mut dyn Connection, Failure> {
        Ok(&mut **self.connection.get_mut().as_mut().ok_or_else(closed)?)
    }

    /// For a question whose cost does not grow with the rows.
    pub(crate) async fn ask(&mut self, sql: &str) -> Result<Vec<Vec<String>>> {
        let limit = PATIENCE * self.timeout;
        within(limit, contained(self.connection()?.query(sql))).await.map_err(classify)
    }

    pub(crate) async fn inventory(&mut self) -> Result<Inventory> {
        Ok(Inventory::new(self.ask(self.site.manual.inventory).await?))
    }

    /// Fails if what has been read may not have been the snapshot.
    pub(super) async fn check_snapshot(&mut self) -> Result<()> {
        let Some(sql) = self.site.manual.spoilage else { return Ok(()) };
        if self.ask(sql).await?.is_empty() { Ok(()) } else { Err(BY_DDL.into()) }
    }

    pub(crate) async fn scan<S: Sink>(&mut self, sheet: &Sheet, sink: S) -> Result<Scanned<S>> {
        let mut connection = self.connection.get_mut().take().ok_or_else(closed)?;
        let (sink, rows) = (Arc::new(Mutex::new(Some(sink))), Arc::new(AtomicU64::new(0)));
        let (shared, count, meter) = (sink.clone(), rows.clone(), self.meter.clone());
        let tap = Tap(Arc::new(move |row| {
            shared.lock().iter_mut().for_each(|sink| sink.take(row));
            if (count.fetch_add(1, Ordering::Relaxed) + 1).is_multiple_of(ROWS_TO_A_COUNT) {
                meter.count(ROWS_TO_A_COUNT);
            }
        }));
        let work =
            Work { tasks: vec![sheet.scan(self.site).into()], tap: Some(tap), ..Work::default() };
        let (_wanted, dropped) = oneshot::channel::<Infallible>();
        let (runtime, meter) = (tokio::runtime::Handle::current(), self.meter.clone());
        let watch = Watch {
            rows,
            most_rows: self.most_rows.clone(),
            timeout: self.timeout,
            site: self.site,
        };
        let scan = move || {
            let ended = runtime.block_on(watch.run(&mut *connection, work, dropped));
            meter.count(watch.rows.load(Ordering::Relaxed) % ROWS_TO_A_COUNT);
            ended.map(|ran| (ran, connection))
        };
        let (ran, connection) = tokio::task::spawn_blocking(scan).await?.map_err(classify)?;
        self.connection = Some(connection).into();
        let verdict = ran.answer.and_then(Result::err).map_or(Ok(()), |error| Err(error.message));
        let sink = sink.lock().take().expect("only its scan takes it back");
        Ok((sink, verdict))
    }
}

/// How many rows a replica may give of a table in which others have so many.
pub(super) fn most_rows(rows: u64) -> u64 {
    2 * rows + 10_000_000
}

struct Watch {
    rows: Arc<AtomicU64>,
    most_rows: Arc<AtomicU64>,
    timeout: Duration,
    site: Site,
}

impl Watch {
    async fn run(
        &self,
        connection: &mut dyn Connection,
        work: Work,
        dropped: oneshot::Receiver<Infallible>,
    ) -> Result<Ran, Failure> {
        let canceller = connection.canceller();
        let cause = tokio::select! {
            ran = contained(read(connection, work, self.site)) => return ran,
            cause = self.trouble() => cause,
            _ = dropped => "it is no longer wanted",
        };
        drop(within(self.timeout, canceller.cancel()).await);
        Err(Failure::Lost(cause.into()))
    }

    async fn trouble(&self) -> &'static str {
        let (mut seen, mut silence) = (0, Duration::ZERO);
        loop {
            tokio::time::sleep(CHECK_EVERY).await;
            let rows = self.rows.load(Ordering::Relaxed);
            silence = if rows == seen { silence + CHECK_EVERY } else { Duration::ZERO };
            seen = rows;
            if rows > self.most_rows.load(Ordering::Relaxed) {
                return "it sends far more rows than the others have: empty it, and repair it";
            } else if silence > PATIENCE * self.timeout {
                return "it has stopped sending rows";
            }
        }
    }
}

/// Reads in such a way that a table which cannot be read leaves the snapshot open.
async fn read(connection: &mut dyn Connection, work: Work, site: Site) -> Result<Ran, Failure> {
    // Outside a transaction there is none, and no need of one.
    let has_savepoint =
        site.manual.needs_savepoints && connection.query("SAVEPOINT hrdb_scan").await.is_ok();
    let ran = match connection.run(work).await {
        // The engine has found its own files damaged.
        Err(Failure::Declined(error)) if error.code.starts_with("XX") => {
            Ran { answer: Some(Err(error)), ..Ran::default() }
        }
        ran => ran?,
    };
    if has_savepoint {
        if ran.answer.is_some() {
            connection.query("ROLLBACK TO SAVEPOINT hrdb_scan").await?;
        }
        connection.query("RELEASE SAVEPOINT hrdb_scan").await?;
    }
    Ok(ran)
}

fn closed() -> Failure {
    Failure::Lost("its connection has been closed".into())
}

fn classify(failure: Failure) -> anyhow::Error {
    if matches!(failure, Failure::Blocked) { BY_DDL.into() } else { failure.into() }
}
