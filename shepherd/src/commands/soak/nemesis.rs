//! Carries out the faults, one at a time. Commits must go on during each that leaves f+1 replicas,
//! and the cluster must recover from each by itself before the next.

use std::ops::Range;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use fastrand::Rng;
use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};

use super::report::Report;
use super::rig::{Rig, name};
use super::schedule::{Fault, Phase, Schedule};
use super::witness::Witness;
use super::{Broken, PATIENCE, POLL, history, schema};
use crate::admin::{self, Status};
use crate::private::Server;

/// A corrupted replica stays among the f for good, so that is left until this much has passed.
const HONEST_SHARE: f64 = 0.8;
/// How long a fault lasts at least.
const HOLD_MILLISECONDS: Range<u64> = 100..1000;
/// The timeout starts only with the next heartbeat.
const LONG_PAUSE_MARGIN: Duration = Duration::from_secs(2);
/// How far into its recovery the shepherd is killed again.
const RECOVERY_MILLISECONDS: Range<u64> = 0..600;
/// So many commits show that service goes on, beyond one for each client that was under way.
const PROOF_COMMITS: u64 = 20;
/// A replica that is further behind has not got over the last fault.
const MAX_LAG_COMMITS: u64 = 50;

pub(super) struct Nemesis<'a> {
    rig: &'a mut Rig,
    witness: &'a Witness,
    report: &'a mut Report,
}

impl<'a> Nemesis<'a> {
    pub(super) fn new(rig: &'a mut Rig, witness: &'a Witness, report: &'a mut Report) -> Self {
        Self { rig, witness, report }
    }

    pub(super) async fn run(mut self, duration: Duration, mut random: Rng) -> Result<()> {
        let began = Instant::now();
        self.calm().await?;
        self.phase(Phase::Honest, began + duration.mul_f64(HONEST_SHARE), random.fork()).await?;
        self.corrupt(random.fork()).await?;
        self.phase(Phase::Corrupted, began + duration, random.fork()).await
    }

    async fn phase(&mut self, phase: Phase, end: Instant, mut random: Rng) -> Result<()> {
        let mut targets = self.servers();
        targets.retain(|replica| phase == Phase::Honest || self.rig.liars.contains(replica));
        let mut schedule = Schedule::new(phase, targets, random.fork());
        let draws = schedule.opening().into_iter();
        let later = std::iter::from_fn(|| (Instant::now() < end).then(|| schedule.draw()));
        for fault in draws.chain(later) {
            self.inject(fault, random.fork()).await?;
            self.calm().await?;
        }
        Ok(())
    }

    async fn inject(&mut self, fault: Fault, mut random: Rng) -> Result<()> {
        let hold = Duration::from_millis(random.u64(HOLD_MILLISECONDS));
        let mut primary = primary(&self.rig.status().await?);
        let is_on_primary = matches!(fault, Fault::KillPrimary | Fault::PausePrimary);
        if is_on_primary && self.rig.hosts[primary].is_none() {
            primary = random.choice(self.servers()).context("no replica has a server")?;
            self.promote(primary).await?;
            self.calm().await?;
        }
        self.announce(fault.name(), fault.replica().or(is_on_primary.then_some(primary)));
        match fault {
            Fault::KillPrimary => self.kill(primary, hold, primary).await,
            Fault::Kill(replica) => self.kill(replica, hold, primary).await,
            Fault::PausePrimary => self.pause_primary(primary).await,
            Fault::Pause(replica) => {
                // Some pauses last until the shepherd has given its connections up.
                let timeout = self.rig.daemon.config.timeouts.replica;
                self.rig.on_server(replica, Server::pause)?;
                self.endure(if random.u8(..4) == 0 { timeout + LONG_PAUSE_MARGIN } else { hold })
                    .await?;
                self.rig.on_server(replica, Server::unpause)
            }
            Fault::CutOne(replica) => {
                if !self.rig.host(replica)?.relay.cut_one(random.usize(..)) {
                    bail!(Broken(format!("{} is in service with no connection", name(replica))));
                }
                self.endure(hold).await
            }
            Fault::CutAll(replica) => {
                self.rig.host(replica)?.relay.cut_all();
                self.endure(hold).await
            }
            Fault::KillShepherd => {
                self.rig.daemon.kill()?;
                self.rig.daemon.start().await
            }
            Fault::KillShepherdInRecovery(laggard) => {
                let delay = Duration::from_millis(random.u64(RECOVERY_MILLISECONDS));
                self.kill_in_recovery(laggard, hold, delay).await
            }
            Fault::KillEverything => self.kill_everything(random).await,
            Fault::Promote => {
                let replicas = self.rig.hosts.len();
                self.promote((primary + random.usize(1..replicas)) % replicas).await?;
                self.endure(hold).await
            }
        }
    }

    /// A replica can fall out of service at any time, and is then rightly refused.
    async fn promote(&mut self, replica: usize) -> Result<()> {
        let (name, began) = (name(replica), Instant::now());
        while let Err(error) = block_in_place(|| admin::promote(&self.rig.daemon.config, &name)) {
            if began.elapsed() > PATIENCE {
                bail!(Broken(format!("{name} cannot be promoted: {error:#}")));
            }
            self.calm().await?;
        }
        Ok(())
    }

    async fn kill(&mut self, replica: usize, hold: Duration, primary: usize) -> Result<()> {
        self.witness.take_longest_pause();
        self.rig.on_server(replica, Server::kill)?;
        self.endure(hold).await?;
        if replica == primary {
            self.report.pause_after_primary_kill_ms.add(self.witness.take_longest_pause());
        }
        self.rig.on_server(replica, Server::resume)
    }

    async fn pause_primary(&mut self, old: usize) -> Result<()> {
        let began = Instant::now();
        self.witness.take_longest_pause();
        self.rig.on_server(old, Server::pause)?;
        self.rig.wait_until("the paused primary is replaced", |now| primary(now) != old).await?;
        self.report.paused_primary_replaced_ms.add(began.elapsed());
        self.endure(Duration::ZERO).await?;
        self.report.pause_after_primary_pause_ms.add(self.witness.take_longest_pause());
        self.rig.on_server(old, Server::unpause)
    }

    async fn kill_in_recovery(
        &mut self,
        laggard: Option<usize>,
        hold: Duration,
        mut delay: Duration,
    ) -> Result<()> {
        if let Some(replica) = laggard {
            self.rig.on_server(replica, Server::kill)?;
            self.endure(hold).await?;
        }
        self.rig.daemon.kill()?;
        if let Some(replica) = laggard {
            self.rig.on_server(replica, Server::resume)?;
        }
        // One that gets as far as serving was killed too late, so the next has less time.
        loop {
            self.rig.daemon.launch().await?;
            let served = timeout(delay, self.rig.daemon.serving()).await.ok().transpose()?;
            self.rig.daemon.kill()?;
            if served.is_none() || delay.is_zero() {
                return self.rig.daemon.start().await;
            }
            delay = Duration::from_millis(delay.as_millis() as u64 / 4);
        }
    }

    /// All is frozen first, so that nothing outlives the rest. It comes back in any order.
    async fn kill_everything(&mut self, mut random: Rng) -> Result<()> {
        let mut servers = self.servers();
        servers.iter().try_for_each(|replica| self.rig.on_server(*replica, Server::pause))?;
        self.rig.daemon.kill()?;
        servers.iter().try_for_each(|replica| self.rig.on_server(*replica, Server::kill))?;
        random.shuffle(&mut servers);
        let (before, after) = servers.split_at(random.usize(..=servers.len()));
        before.iter().try_for_each(|replica| self.rig.on_server(*replica, Server::resume))?;
        self.rig.daemon.start().await?;
        after.iter().try_for_each(|replica| self.rig.on_server(*replica, Server::resume))
    }

    /// Gives f replicas the same wrong rows among those in use, until each has been outvoted.
    async fn corrupt(&mut self, mut random: Rng) -> Result<()> {
        let mut liars = Vec::from_iter(0..self.rig.hosts.len());
        random.shuffle(&mut liars);
        if random.bool() {
            let primary = primary(&self.rig.status().await?);
            liars.sort_by_key(|replica| *replica != primary);
        }
        liars.truncate(liars.len() / 2);
        let mut connections = Vec::new();
        for &replica in &liars {
            self.announce("corrupt", Some(replica));
            self.rig.liars.insert(replica);
            connections.push(self.rig.connect(replica).await?);
        }
        let (began, mut refusal) = (Instant::now(), String::new());
        loop {
            let status = self.rig.status().await?;
            let Some(unnoticed) = liars.iter().find(|it| status.replicas[**it].disagreements == 0)
            else {
                return self.calm().await;
            };
            if began.elapsed() > PATIENCE {
                let name = name(*unnoticed);
                bail!(Broken(format!("{name} was corrupted, and never outvoted{refusal}")));
            }
            let key = random.u64(history::keys(self.witness.tickets.load(Ordering::Relaxed)));
            for connection in &mut connections {
                // The shepherd's own transactions may hold the row.
                if let Err(failure) = connection.query(&schema::damage(key)).await {
                    refusal = format!(" (some damage failed: {failure})");
                }
            }
            sleep(POLL).await;
        }
    }

    /// Waits for `hold`, and for commits that were all asked for after the call.
    async fn endure(&mut self, hold: Duration) -> Result<()> {
        let (witness, began) = (self.witness, Instant::now());
        let goal = witness.commits() + u64::from(self.report.clients) + PROOF_COMMITS;
        let is_over = |_: &Status| witness.commits() >= goal && began.elapsed() >= hold;
        self.rig.wait_until("commits go on", is_over).await.map(drop)
    }

    async fn calm(&mut self) -> Result<()> {
        self.rig.recovered(MAX_LAG_COMMITS).await?;
        self.endure(Duration::ZERO).await?;
        // The shepherd may have noticed the fault only through those commits.
        self.report.views = self.rig.recovered(MAX_LAG_COMMITS).await?.view;
        Ok(())
    }

    fn announce(&mut self, fault: &'static str, replica: Option<usize>) {
        *self.report.faults.entry(fault).or_default() += 1;
        let replica = replica.map(|replica| format!(" {}", name(replica)));
        self.rig.daemon.note(format_args!("{fault}{}", replica.unwrap_or_default()));
    }

    fn servers(&self) -> Vec<usize> {
        (0..self.rig.hosts.len()).filter(|replica| self.rig.hosts[*replica].is_some()).collect()
    }
}

fn primary(status: &Status) -> usize {
    status.replicas.iter().take_while(|replica| replica.name != status.primary).count()
}
