//! The clients. Each runs scripts as fast as it can, and writes down all that it sees.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::Result;
use fastrand::Rng;
use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::Broken;
use super::connection::{Connection, Failure};
use super::history::{self, Key, Outcome, Step, Transaction, Writer};
use super::schema::{self, Positions};
use super::script::{Action, Ending, Script, Statement};
use super::witness::Witness;

const MAX_ATTEMPTS: usize = 5;

/// Dropping it stops the clients where they are.
pub(super) struct Workload {
    witness: Arc<Witness>,
    history: Arc<Mutex<Writer>>,
    clients: JoinSet<Result<()>>,
    changer: JoinSet<Result<Positions, Broken>>,
}

impl Workload {
    pub(super) fn start(
        witness: &Arc<Witness>,
        count: u32,
        history: &Path,
        random: &mut Rng,
    ) -> Result<Self> {
        let history = Arc::new(Mutex::new(Writer::create(history)?));
        let (mut clients, mut changer) = (JoinSet::new(), JoinSet::new());
        changer.spawn(schema::keep_changing(witness.clone(), random.fork()));
        let mut seeds = random.fork();
        for id in 0..count {
            clients.spawn(keep_busy(id, witness.clone(), history.clone(), seeds.fork()));
        }
        Ok(Self { witness: witness.clone(), history, clients, changer })
    }

    /// Lets each client end its transaction, so that the history has all that was sent.
    pub(super) async fn finish(self) -> Result<Positions> {
        self.witness.is_over.store(true, Ordering::Relaxed);
        self.clients.join_all().await.into_iter().collect::<Result<()>>()?;
        self.history.lock().flush()?;
        Ok(self.changer.join_all().await.remove(0)?)
    }
}

async fn keep_busy(
    client: u32,
    witness: Arc<Witness>,
    history: Arc<Mutex<Writer>>,
    mut random: Rng,
) -> Result<()> {
    let mut connection = Connection::new(&witness);
    let micros = || witness.now().as_micros() as u64;
    loop {
        let script = Script::draw(&mut random);
        for _ in 0..MAX_ATTEMPTS {
            if witness.is_over.load(Ordering::Relaxed) {
                return Ok(());
            }
            if connection.ensure_open().await.is_err() {
                continue;
            }
            let (number, began) = (witness.tickets.fetch_add(1, Ordering::Relaxed), micros());
            let mut attempt = Attempt {
                witness: &witness,
                connection: &mut connection,
                number,
                steps: Vec::new(),
                if_lost: Outcome::Abandoned,
            };
            let result = attempt.run(&script).await;
            let outcome = match &result {
                Ok(outcome) => *outcome,
                Err(Failure::Refused { .. }) => Outcome::Refused,
                Err(Failure::Lost(_)) => attempt.if_lost,
            };
            let (steps, ended) = (attempt.steps, micros());
            let transaction = Transaction { number, client, began, ended, steps, outcome };
            witness.count(&transaction);
            history.lock().write(&transaction)?;
            let Err(failure) = result else { break };
            if matches!(script, Script::Block(..)) && connection.run("ROLLBACK").await.is_err() {
                connection.close();
            }
            if !failure.is_conflict() {
                tokio::time::sleep(super::POLL).await;
            }
        }
    }
}

/// One try at a script. Each has a number of its own, and so values of its own.
struct Attempt<'a> {
    witness: &'a Witness,
    connection: &'a mut Connection,
    number: u64,
    steps: Vec<Step>,
    /// What it would mean to lose the connection now.
    if_lost: Outcome,
}

impl Attempt<'_> {
    async fn run(&mut self, script: &Script) -> Result<Outcome, Failure> {
        let (actions, ending) = match script {
            Script::Block(actions, ending) => (actions, ending),
            Script::Autocommit(statement) => {
                self.if_lost = Outcome::Unknown;
                return self.execute(statement).await.map(|()| Outcome::Committed);
            }
        };
        let only_reads = actions.iter().all(|it| matches!(it, Action::Plain(Statement::Read(_))));
        self.connection
            .run(if only_reads { "START TRANSACTION READ ONLY" } else { "BEGIN" })
            .await?;
        for action in actions {
            self.act(action).await?;
        }
        match ending {
            Ending::Commit => {
                self.if_lost = Outcome::Unknown;
                return self.connection.run("COMMIT").await.map(|_| Outcome::Committed);
            }
            Ending::Rollback => drop(self.connection.run("ROLLBACK").await?),
            Ending::Disconnect => self.connection.close(),
        }
        Ok(Outcome::Abandoned)
    }

    async fn act(&mut self, action: &Action) -> Result<(), Failure> {
        let last = match action {
            Action::Plain(statement) => return self.execute(statement).await,
            Action::Released(statement) => {
                self.connection.run("SAVEPOINT s").await?;
                self.execute(statement).await?;
                "RELEASE SAVEPOINT s"
            }
            Action::Undone(places, place) => {
                self.connection.run("SAVEPOINT s").await?;
                self.read(places).await?;
                self.append(*place, Step::Undone).await?;
                "ROLLBACK TO SAVEPOINT s"
            }
        };
        self.connection.run(last).await.map(drop)
    }

    async fn execute(&mut self, statement: &Statement) -> Result<(), Failure> {
        match statement {
            Statement::Read(places) => self.read(places).await,
            Statement::Append(place) => self.append(*place, Step::Append).await,
        }
    }

    async fn read(&mut self, places: &Range<Key>) -> Result<(), Failure> {
        let first = history::keys(self.number).start;
        let keys = first + places.start..first + places.end;
        let rows = self.connection.run(&schema::read(&keys)).await?;
        let lists = schema::lists(keys, &rows);
        self.steps.extend(lists.into_iter().map(|(key, list)| Step::Read(key, list)));
        Ok(())
    }

    /// It is written down first, since it may take effect with no answer.
    async fn append(
        &mut self,
        place: Key,
        step: fn(Key, history::Value) -> Step,
    ) -> Result<(), Failure> {
        let key = history::keys(self.number).start + place;
        let value = history::value(self.number, self.steps.len());
        self.steps.push(step(key, value));
        self.connection.run(&schema::append(self.witness.dialect, key, value)).await.map(drop)
    }
}
