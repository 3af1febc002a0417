//! One hunt, from its first statement to its report.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use hrdb_translators::{SqlError, code};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::generator::{self, Generator, Step};
use super::player::Player;
use super::{Departure, Failed, Met, Progress, Quarry, RETURN_TIME, Report, reducer};
use crate::cluster::Cluster;
use crate::findings::{Sighting, Tip};
use crate::script::{self, Entry, Kind};

/// Generated queries run on so many connections at once.
const READERS: usize = 4;
const MAX_LINES: usize = 20;
const RECORDING_TIME: Duration = Duration::from_secs(300);
const POLL: Duration = Duration::from_millis(50);

pub(super) struct Chase<'c> {
    cluster: &'c Arc<Cluster>,
    reduces: bool,
    began: Instant,
    tips: mpsc::UnboundedSender<Sighting>,
    /// Emptied after each statement, or group of queries.
    sightings: mpsc::UnboundedReceiver<Sighting>,
    report: Report,
}

impl<'c> Chase<'c> {
    pub(super) fn new(cluster: &'c Arc<Cluster>, reduces: bool) -> Self {
        let (tips, sightings) = mpsc::unbounded_channel();
        Self { cluster, reduces, began: Instant::now(), tips, sightings, report: Report::default() }
    }

    pub(super) async fn run(mut self, quarry: Quarry) -> Result<Report> {
        ensure!(
            self.cluster.config.replicas.len() > 1,
            "one replica has nothing to be compared with"
        );
        self.muster(self.cluster.config.timeouts.quorum).await?;
        let ended = match quarry {
            Quarry::Script(text) => {
                let text = Bytes::from(BASE64_STANDARD.decode(text)?);
                let entries = script::split(&text, self.cluster.config.dialect)?;
                self.follow(&text, entries).await
            }
            Quarry::Generated { seed, seconds, queries } => {
                self.report.seed = Some(seed);
                let ended = self.roam(seed, seconds, queries).await;
                ended.and(self.clean_up().await.context("its tables could not be dropped"))
            }
        };
        // MariaDB runs DDL only with its commit.
        self.cluster.caught_up().await;
        self.take_stock().await;
        self.cluster.findings.save().await;
        let (mut report, store) = (self.report, self.cluster.findings.store.lock());
        for Met { finding, .. } in &mut report.findings {
            store.get(&finding.id).into_iter().for_each(|latest| finding.clone_from(latest));
        }
        report.ok = report.findings.iter().all(|met| met.finding.muted);
        report.stopped = ended.err().map(|error| format!("{error:#}"));
        report.seconds = self.began.elapsed().as_secs_f64();
        Ok(report)
    }

    async fn follow(&mut self, text: &Bytes, entries: Vec<Entry<'_>>) -> Result<()> {
        let player = Player::new(self.cluster);
        for Entry { line, text: sql, kind } in entries {
            if let Kind::Statement { data } = kind {
                self.perform(&player, line, text.slice_ref(sql), text.slice_ref(data)).await?;
            }
        }
        Ok(())
    }

    async fn roam(&mut self, seed: u64, seconds: Option<u64>, queries: Option<u64>) -> Result<()> {
        let players = Arc::new([(); READERS].map(|()| Player::new(self.cluster)));
        let mut line = 1;
        for step in Generator::new(self.cluster.config.dialect, seed, queries) {
            if seconds.is_some_and(|limit| self.began.elapsed().as_secs() >= limit) {
                break;
            }
            let first = line;
            line += step.statements().len();
            match step {
                Step::Define(sql) => {
                    let outcome =
                        self.perform(&players[0], first, sql.into(), Bytes::new()).await?;
                    if let Some(error) = outcome.error.filter(|it| it.code == code::READ_ONLY) {
                        bail!("it cannot make its tables: {}", error.message);
                    }
                }
                // A write that diverges is taken back, so that it does not spoil what follows.
                Step::Write(sql) => {
                    self.perform(&players[0], first, "BEGIN".into(), Bytes::new()).await?;
                    let outcome =
                        self.perform(&players[0], first + 1, sql.into(), Bytes::new()).await?;
                    let end = if outcome.is_disputed { "ROLLBACK" } else { "COMMIT" };
                    self.perform(&players[0], first + 2, end.into(), Bytes::new()).await?;
                }
                Step::Queries(queries) => self.ask(&players, first, queries).await?,
            }
        }
        Ok(())
    }

    async fn clean_up(&mut self) -> Result<()> {
        let player = Player::new(self.cluster);
        for sql in generator::clean_up() {
            player.run(sql.into(), Bytes::new(), self.tip(0)).await?.map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    fn tip(&self, position: usize) -> Tip {
        Tip { position, hunt: self.tips.clone() }
    }

    async fn perform(
        &mut self,
        player: &Player,
        line: usize,
        sql: Bytes,
        data: Bytes,
    ) -> Result<Outcome> {
        let error = self.unless_called_off(player.run(sql, data, self.tip(line))).await?;
        self.count(line, error.as_ref());
        let has_left = self.check_attendance(vec![line]).await?;
        Ok(Outcome { error, is_disputed: self.take_stock().await || has_left })
    }

    /// Queries change nothing, so the order in which they run makes no difference.
    async fn ask(
        &mut self,
        players: &Arc<[Player; READERS]>,
        first: usize,
        queries: Vec<String>,
    ) -> Result<()> {
        let cues = (first..).zip(queries).map(|(line, sql)| (sql, self.tip(line)));
        let cues = Arc::new(parking_lot::Mutex::new(Vec::from_iter(cues).into_iter()));
        let cluster = self.cluster;
        // Each reader pauses once a replica has left, so its last query is a suspect.
        let reader = |index: usize| {
            let (cluster, players, cues) = (cluster.clone(), players.clone(), cues.clone());
            async move {
                let (mut outcomes, next) = (Vec::new(), || cues.lock().next());
                while let Some((sql, tip)) = next() {
                    outcomes.push((
                        tip.position,
                        players[index].run(sql.into(), Bytes::new(), tip).await?,
                    ));
                    if absentee(&cluster).is_some() {
                        break;
                    }
                }
                anyhow::Ok(outcomes)
            }
        };
        while cues.lock().len() > 0 {
            let readers = JoinSet::from_iter((0..READERS).map(reader));
            let all = async { readers.join_all().await.into_iter().collect::<Result<Vec<_>>>() };
            let each = self.unless_called_off(all).await?;
            let mut outcomes = each.concat();
            outcomes.sort_by_key(|(line, _)| *line);
            self.report.queries += outcomes.len() as u64;
            outcomes.iter().for_each(|(line, error)| self.count(*line, error.as_ref()));
            let last = each.iter().filter_map(|own| Some(own.last()?.0));
            self.check_attendance(last.collect()).await?;
            self.take_stock().await;
        }
        Ok(())
    }

    async fn unless_called_off<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut is_called_off = self.cluster.lodge.is_called_off.subscribe();
        tokio::select! {
            biased;
            _ = is_called_off.wait_for(|is| *is) => bail!("it was interrupted"),
            () = self.cluster.draining() => bail!("the shepherd is stopping"),
            done = work => done,
        }
    }

    fn count(&mut self, line: usize, error: Option<&SqlError>) {
        self.report.statements += 1;
        let Some(error) = error else { return };
        let is_refusal = error.code == code::NOT_SUPPORTED;
        *if is_refusal { &mut self.report.refused } else { &mut self.report.errors } += 1;
        if self.report.failed.len() < MAX_LINES {
            let (code, redacts) = (error.code.to_string(), self.cluster.config.findings.redact);
            let message = if redacts { String::new() } else { error.message.clone() };
            self.report.failed.push(Failed { line, code, message });
        }
    }

    /// Takes in what the clerk has filed, and reduces what is new. Returns whether there was any.
    async fn take_stock(&mut self) -> bool {
        let cluster = self.cluster;
        cluster.findings.settled(RECORDING_TIME).await;
        let mut all = Vec::from_iter(std::iter::from_fn(|| self.sightings.try_recv().ok()));
        all.sort_by_key(|sighting| sighting.position);
        let is_any = !all.is_empty();
        for Sighting { position, finding: mut id, mut is_new, case } in all {
            if let Some(case) = case.filter(|_| self.reduces) {
                self.show(Some(&id));
                let began = Instant::now();
                reducer::reduce(cluster, &id, case, &|| *cluster.lodge.is_called_off.borrow())
                    .await;
                // If it has crashed a replica that stays away, the next statement shows that.
                drop(self.muster(RETURN_TIME).await);
                self.report.seconds_reducing += began.elapsed().as_secs_f64();
                if self.report.seed.is_some() && is_new {
                    let twin = cluster.findings.store.lock().merge(&id);
                    (is_new, id) = (twin == id, twin);
                }
            }
            self.meet(&id, position, is_new);
        }
        self.show(None);
        is_any
    }

    fn meet(&mut self, id: &str, line: usize, new: bool) {
        let (all, most) = (&mut self.report.findings, self.cluster.config.findings.most);
        if let Some(met) = all.iter_mut().find(|met| met.finding.id == id) {
            met.lines.extend(
                (met.lines.len() < MAX_LINES && !met.lines.contains(&line)).then_some(line),
            );
        } else if let Some(finding) = self.cluster.findings.store.lock().get(id) {
            // Whatever else is left out, the exit status must be right.
            let decides = !finding.muted && all.iter().all(|met| met.finding.muted);
            if all.len() < most || decides {
                all.push(Met { lines: vec![line], new, finding: finding.clone() });
            }
        }
    }

    fn show(&self, reducing: Option<&str>) {
        *self.cluster.lodge.progress.lock() = Some(Progress {
            statements: self.report.statements,
            findings: self.report.findings.len(),
            seconds: self.began.elapsed().as_secs_f64(),
            reducing: reducing.map(Into::into),
        });
    }

    /// To find nothing means little if a replica was not asked.
    async fn muster(&self, patience: Duration) -> Result<()> {
        let deadline = Instant::now() + patience;
        while let Some(name) = absentee(self.cluster) {
            ensure!(
                Instant::now() < deadline,
                "replica {name:?} is not in service: see hrdb status"
            );
            let pause = async {
                sleep(POLL).await;
                Ok(())
            };
            self.unless_called_off(pause).await?;
        }
        Ok(())
    }

    /// Returns whether a replica has left while these lines ran, once it is back.
    async fn check_attendance(&mut self, mut lines: Vec<usize>) -> Result<bool> {
        let Some(name) = absentee(self.cluster) else { return Ok(false) };
        if self.report.departures.len() < MAX_LINES {
            lines.sort_unstable();
            self.report.departures.push(Departure { replica: name.into(), lines });
        }
        self.muster(RETURN_TIME).await.map(|()| true)
    }
}

fn absentee(cluster: &Cluster) -> Option<&str> {
    let (config, present) = (&cluster.config, cluster.in_service());
    config.replica_ids().find(|id| !present.contains(*id)).map(|id| config.name(id))
}

struct Outcome {
    error: Option<SqlError>,
    is_disputed: bool,
}
