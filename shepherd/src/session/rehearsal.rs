//! A session without replicas: statements are planned and routed, and nothing is run.
//!
//! It has a catalog and counters of its own, and follows the DDL that would be let through. What
//! takes a replica is left out: the rows, and the last word of the client's vendor on a mistake.

use std::sync::Arc;
use std::time::SystemTime;

use hrdb_protocol::{Kind, ReplicaId, ReplicaSet};
use hrdb_translators::{
    Access, Argument, Catalog, Context, CopyIn, Counters, Dealer, Dialect, Engine, Environment,
    Execution, Format, Hand, Moment, Planner, Result, Sent, Source, SqlError, Task, code, fail,
};
use serde::Serialize;

use super::routing::{self, Route};
use crate::admin::Schema;
use crate::config::Config;

/// A connection of either dialect, as far as it can be played without replicas.
pub(crate) trait Understudy<'a> {
    fn rehearsal(&mut self) -> &mut Rehearsal<'a>;

    /// `sql` is in the connection's encoding. `data` is what follows a COPY.
    fn explain(&mut self, sql: &[u8], data: &[u8]) -> Result<Account>;
}

pub(crate) fn understudy(rehearsal: Rehearsal<'_>) -> Result<Box<dyn Understudy<'_> + '_>> {
    Ok(match rehearsal.config.dialect {
        Dialect::Postgres => Box::new(crate::postgres::rehearsal::Connection::new(rehearsal)?),
        Dialect::Mysql => Box::new(crate::mysql::rehearsal::Connection::new(rehearsal)),
    })
}

/// What would become of a statement that is let through.
#[derive(Default, Serialize)]
pub(crate) struct Account {
    /// Empty if the shepherd serves it alone.
    pub(crate) replicas: Vec<Part>,
    pub(crate) pinned: Vec<String>,
    pub(crate) footprint: Vec<String>,
    pub(crate) notes: Vec<String>,
    /// One replica would answer it, with no vote.
    #[serde(skip)]
    pub(crate) is_unverified: bool,
    /// Whether it runs depends on something that only a replica can tell.
    #[serde(skip)]
    pub(crate) is_doubtful: bool,
}

#[derive(Serialize)]
pub(crate) struct Part {
    pub(crate) name: String,
    pub(crate) engine: String,
    pub(crate) votes: bool,
    pub(crate) runs: Vec<Sent>,
    /// The construct that it cannot run.
    pub(crate) abstains: Option<String>,
}

impl Account {
    pub(crate) fn noting(note: impl Into<String>) -> Self {
        Self { notes: vec![note.into()], ..Self::default() }
    }

    pub(crate) fn doubting(mut self, note: impl Into<String>) -> Self {
        self.notes.push(note.into());
        Self { is_doubtful: true, ..self }
    }
}

pub(crate) struct Rehearsal<'a> {
    pub(crate) config: &'a Config,
    pub(crate) planner: Planner,
    hand: Hand,
    pub(crate) catalog: Arc<Catalog>,
    /// Who could run all of the open transaction's writes.
    voters: ReplicaSet,
    /// What a rollback goes back to: the transaction's start, and then its savepoints.
    marks: Vec<Mark>,
    /// The DDL that has been let through, as the log would keep it.
    pub(crate) definitions: Vec<Task>,
}

struct Mark {
    name: Option<String>,
    catalog: Arc<Catalog>,
    voters: ReplicaSet,
}

impl<'a> Rehearsal<'a> {
    pub(crate) fn new(config: &'a Config, Schema { catalog, ascii_case }: Schema) -> Self {
        let targets = config.replica_ids().map(|id| config.target(id));
        let planner =
            Planner::new(config.dialect, targets, Counters::default()).under(config.policy);
        ascii_case.into_iter().for_each(|is_ascii| planner.set_ascii_case(is_ascii));
        let voters = config.replica_ids().collect();
        Self {
            config,
            planner,
            hand: Hand::default(),
            catalog,
            voters,
            marks: Vec::new(),
            definitions: Vec::new(),
        }
    }

    pub(crate) fn in_block(&self) -> bool {
        !self.marks.is_empty()
    }

    pub(crate) fn begin(&mut self) {
        if !self.in_block() {
            self.mark(None);
        }
    }

    pub(crate) fn end(&mut self, commit: bool, chain: bool) {
        if let Some(start) = self.marks.drain(..).next().filter(|_| !commit) {
            self.catalog = start.catalog;
        }
        self.voters = self.config.replica_ids().collect();
        if chain {
            self.begin();
        }
    }

    pub(crate) fn savepoint(&mut self, name: &str) -> Result<()> {
        if !self.in_block() {
            fail!(NO_TRANSACTION, "SAVEPOINT can only be used in transaction blocks");
        }
        self.mark(Some(name.into()));
        Ok(())
    }

    pub(crate) fn release(&mut self, name: &str) -> Result<()> {
        self.marks.truncate(self.find(name)?);
        Ok(())
    }

    pub(crate) fn roll_back_to(&mut self, name: &str) -> Result<()> {
        let index = self.find(name)?;
        self.marks.truncate(index + 1);
        (self.catalog, self.voters) = (self.marks[index].catalog.clone(), self.marks[index].voters);
        Ok(())
    }

    fn mark(&mut self, name: Option<String>) {
        self.marks.push(Mark { name, catalog: self.catalog.clone(), voters: self.voters });
    }

    fn find(&self, name: &str) -> Result<usize> {
        let found = self.marks.iter().rposition(|mark| mark.name.as_deref() == Some(name));
        found.ok_or_else(|| {
            SqlError::new(code::UNDEFINED_SAVEPOINT, format!("savepoint \"{name}\" does not exist"))
        })
    }

    /// Its parameters are taken to be NULL.
    pub(crate) fn run(&mut self, source: &Source, environment: &Environment) -> Result<Account> {
        let plan =
            self.planner.plan(source, &[], Context { catalog: &self.catalog, environment })?;
        if let Some(mistake) = plan.mistake().filter(|mistake| self.is_certain(mistake, source)) {
            return Err(mistake.clone());
        }
        if let Some(stages) = plan.stages(source) {
            let mut account = self.run(&stages.query(), environment)?;
            let row = &mut std::iter::once(vec![None; stages.width()]);
            if let Some(insert) = stages.insert(row)? {
                let Account { replicas, pinned, footprint, .. } = self.run(&insert, environment)?;
                account
                    .replicas
                    .iter_mut()
                    .zip(replicas)
                    .for_each(|(own, more)| own.runs.extend(more.runs));
                account.pinned.extend(pinned);
                account.footprint.extend(footprint);
            }
            account
                .notes
                .push("its query runs first, and NULL stands for that query's rows".into());
            return Ok(account);
        }
        let nulls = vec![Argument { format: Format::Text, value: None }; plan.parameters()];
        self.hand.start_statement();
        let dealer = &mut Dealer { counters: &self.planner.counters, hand: &mut self.hand };
        let mut execution = plan.execution(source, &nulls, &[], moment(environment), dealer)?;
        let is_intent = plan.changes_schema()
            && !self.in_block()
            && self.config.replicas_where(Engine::has_transactional_ddl).len()
                < self.config.quorum();
        if is_intent {
            execution = execution.into_intent(&self.catalog, 0)?;
        }
        if let Some(call) = &mut execution.task.call {
            call.assignments = environment.assignments.clone();
        }
        // A syntax error may be a gap in the parser. Any other mistake says more than the refusal.
        let mistake = plan.mistake().filter(|mistake| mistake.code != code::SYNTAX);
        let routed =
            self.submit(execution).map_err(|refusal| mistake.cloned().unwrap_or(refusal))?;
        let mut account = Account { pinned: plan.pinned(), ..routed };
        account.notes.extend(
            is_intent.then(|| "it is logged first, and its outcome is voted on afterwards".into()),
        );
        account.notes.extend((!nulls.is_empty()).then(|| "NULL stands for its parameters".into()));
        Ok(match plan.mistake() {
            None => account,
            Some(mistake) => account.doubting(format!(
                "it runs only if {} accepts it; to the shepherd it reads: {}",
                self.config.dialect.engine(),
                mistake.message
            )),
        })
    }

    /// Whether what the binder takes for a mistake would be the client's error, whatever its vendor said.
    fn is_certain(&self, mistake: &SqlError, source: &Source) -> bool {
        // Sequences that come of DDL which is not understood are learnt from the replicas.
        let is_in_catalog = [code::UNDEFINED_TABLE, code::DUPLICATE_TABLE]
            .contains(&&*mistake.code)
            && !["sequence", "nextval", "setval", "currval"]
                .iter()
                .any(|word| source.mentions(word));
        is_in_catalog
            || self.config.references().is_empty()
            || source.is_checked_late() && !mistake.is_unparsed() && self.config.is_mixed()
    }

    /// Reads all of the data, since a value can be what a replica cannot take.
    pub(crate) fn load(
        &mut self,
        copy: &CopyIn,
        data: &[u8],
        environment: &Environment,
    ) -> Result<Account> {
        const PIECE_BYTES: usize = 64 << 10;
        let context = Context { catalog: &self.catalog, environment };
        let mut loader = self.planner.loader(copy, context, moment(environment))?;
        let (mut pieces, mut rows) = (data.chunks(PIECE_BYTES), 0);
        loop {
            let done = pieces.next().map(|piece| loader.feed(piece)).transpose()?.is_none();
            let dealer = &mut Dealer { counters: &self.planner.counters, hand: &mut self.hand };
            let (execution, records) = loader.chunk(done, dealer)?;
            let mut account = self.submit(execution)?;
            rows += records;
            if done && records == 0 {
                account.notes.push(format!("rows of data: {rows}"));
                return Ok(account);
            }
        }
    }

    fn submit(&mut self, execution: Execution) -> Result<Account> {
        let config = self.config;
        let (Route { kind, voters }, warning) = routing::decide(config, &execution, self.voters)?;
        let part = |id: ReplicaId| {
            let (replica, target) = (&config.replicas[id.0], config.target(id));
            let abstains = execution.obstacle(target).map(|reason| reason.message.clone());
            let takes_part = voters.contains(id) || kind == Kind::Write;
            Part {
                name: replica.name.clone(),
                engine: replica.address.engine().to_string(),
                votes: voters.contains(id) && kind != Kind::Unverified,
                runs: if takes_part {
                    execution.task.sent_to(target, config.dialect)
                } else {
                    Vec::new()
                },
                abstains,
            }
        };
        let inquiry = (execution.access == Access::Catalog)
            .then(|| "one replica answers a query about the server".into());
        let account = Account {
            replicas: config.replica_ids().map(part).collect(),
            footprint: execution.footprint_in_words(&self.catalog),
            notes: Vec::from_iter(warning.map(|warning| warning.message).or(inquiry)),
            is_unverified: kind == Kind::Unverified,
            ..Account::default()
        };
        self.definitions.extend(execution.task.definition());
        if let Some(next) = execution.next_catalog {
            self.catalog = if execution.task.intent.is_some() { next.settled(true) } else { next };
        }
        if kind == Kind::Write && self.in_block() {
            self.voters = voters;
        }
        Ok(account)
    }

    /// VACUUM and its kin.
    pub(crate) fn maintenance(&self) -> Account {
        Account::noting(format!("each {} replica runs it by itself", self.config.dialect.engine()))
    }
}

fn moment(environment: &Environment) -> Moment {
    let now = Moment::micros(SystemTime::now());
    Moment { transaction: now, statement: now, zone: environment.zone.clone(), seed: [0; 16] }
}
