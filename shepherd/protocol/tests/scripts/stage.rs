//! Turns a script's lines into events, and the coordinator's effects into lines.
//!
//! ```text
//! cluster 3 shepherd|native [starting]       unless `starting`, every replica has joined
//! cluster 3 shepherd alike                   all are of the client's vendor
//! cluster 3 shepherd convoys                 otherwise, each commit goes by itself
//! cluster 2 shepherd|native hunt             everyone is heard; without `hunt`, a statement may say `everyone`
//! T1 read|write x [verified|unanimous]       x is a table; a further `only R1 R2` names the voters
//!                                            `glance`, `lasting` or `isolated` asks for a snapshot, and `x.1` is one row
//! T1 migrate|call|commit|rollback|abandon|interrupt
//! T1 undo 0                                  how many statements to keep
//! R0 ran T1 5 error                          one answer for each statement; `overflow` is an arbitrary error
//! R0 blocked T1
//! R0 lost|joins|promoted
//! R0 replayed 2
//! synced                                     the oldest record that was not
//! wait 60                                    milliseconds, and then a tick
//! ```

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use hrdb_protocol::{
    Barrier, Batch, Claim, Config, Coordinator, Delivery, Digest, Dispute, Effect, Event,
    Footprint, Hearing, Interval, Isolation, Key, Kind, Lane, Limits, Locks, Mode, Outcome, Policy,
    Receipt, Recovered, Region, ReplicaId, ReplicaSet, ReplicaTraits, Reply, Report, Request,
    Sight, Statement, TableId, TxnId,
};

type Sql = (TxnId, String);

pub struct Stage {
    coordinator: Coordinator<Sql, String>,
    policy: Policy,
    replicas: ReplicaSet,
    now: Duration,
    unsynced: VecDeque<Receipt>,
    decided: BTreeMap<Barrier, TxnId>,
    /// Whose batch each lane was last sent.
    owners: BTreeMap<Lane, TxnId>,
    /// The batches that await a report, and whether each wants an answer.
    flights: BTreeMap<(ReplicaId, TxnId), (Lane, bool)>,
}

impl Stage {
    pub fn new(cluster: &str) -> Self {
        let words: Vec<&str> = cluster.split(' ').collect();
        let size = number(words[1]);
        let locks = if words[2] == "native" { Locks::Native } else { Locks::Shepherd };
        let policy = if words.contains(&"hunt") { Policy::Hunt } else { Policy::Mask };
        let traits = ReplicaTraits {
            multi_version: true,
            reference: words.contains(&"alike"),
            ..ReplicaTraits::default()
        };
        let mut limits = Limits::default();
        limits.convoy.commits = if words.contains(&"convoys") { 3 } else { 1 };
        let config = Config::new(vec![traits; size], locks, limits);
        let mut stage = Self {
            coordinator: Coordinator::new(config.under(policy), Recovered::default()),
            policy,
            replicas: ReplicaSet::all(size),
            now: Duration::ZERO,
            unsynced: VecDeque::new(),
            decided: BTreeMap::new(),
            owners: BTreeMap::new(),
            flights: BTreeMap::new(),
        };
        if !words.contains(&"starting") {
            (0..size)
                .for_each(|index| assert!(stage.perform(&format!("R{index} joins")).is_empty()));
        }
        stage
    }

    pub fn perform(&mut self, line: &str) -> Vec<String> {
        let event = self.event(&line.split(' ').collect::<Vec<_>>());
        let effects = self.coordinator.handle(self.now, event);
        effects.into_iter().map(|effect| self.describe(effect)).collect()
    }

    /// Performs these until the view changes, and returns whether it did.
    pub fn changes_view(&mut self, lines: impl IntoIterator<Item: AsRef<str>>) -> bool {
        let mut effects = lines.into_iter().flat_map(|line| self.perform(line.as_ref()));
        effects.any(|effect| effect.contains("primary of view"))
    }

    fn event(&mut self, words: &[&str]) -> Event<Sql, String> {
        match *words {
            ["synced"] => Event::Synced(self.unsynced.pop_front().expect("a record is unsynced")),
            ["wait", millis] => {
                self.now += Duration::from_millis(number(millis) as u64);
                Event::Tick
            }
            [who, "lost"] => Event::Lost(replica(who)),
            [who, "promoted"] => Event::Promote(replica(who)),
            [who, "held"] => Event::Hold(replica(who)),
            [who, "released"] => Event::Release(replica(who)),
            [who, "damaged"] => Event::Damaged(replica(who)),
            [who, "cleared"] => Event::Cleared(replica(who)),
            [who, "joins"] => Event::Join(replica(who)),
            [who, "replayed", next] => Event::Replayed(replica(who), Barrier(number(next) as u64)),
            [who, "blocked", id] => Event::Done(self.land(who, id).0, Report::Blocked),
            [who, "ran", id, ref answers @ ..] => {
                let (lane, wants_answer) = self.land(who, id);
                let outcomes = answers.iter().copied().map(outcome).collect();
                let answer = answers
                    .last()
                    .filter(|last| wants_answer || **last == "overflow")
                    .map(ToString::to_string);
                Event::Done(lane, Report::Ran { outcomes, answer })
            }
            [id, "abandon"] => Event::Abandon(txn(id)),
            [id, "interrupt"] => Event::Interrupt(txn(id)),
            [id, "commit"] => Event::Request(txn(id), Request::Commit),
            [id, "rollback"] => Event::Request(txn(id), Request::Rollback),
            [id, "undo", keep] => Event::Request(txn(id), Request::Undo { keep: number(keep) }),
            _ => {
                let id = txn(words[0]);
                Event::Request(id, Request::Execute(self.statement(id, &words[1..])))
            }
        }
    }

    fn statement(&self, id: TxnId, words: &[&str]) -> Statement<Sql> {
        let on = |table: &str, mode| {
            let row =
                table.split_once('.').map(|(_, key)| (0, Interval::point(Key::Text(key.into()))));
            let claim = Claim::table(TableId(table.as_bytes()[0].into()), mode);
            Footprint::from_iter([Claim { region: Region(Vec::from_iter(row)), ..claim }])
        };
        let (text, kind, footprint) = match *words {
            ["migrate", ..] => {
                (&words[..1], Kind::Write, Footprint::database(Mode::Write).changing_layout())
            }
            ["call", ..] => (&words[..1], Kind::Write, Footprint::database(Mode::Write)),
            ["read", table, ..] => (&words[..2], Kind::Read, on(table, Mode::Read)),
            ["write", table, ..] => (&words[..2], Kind::Write, on(table, Mode::Write)),
            _ => panic!("not a statement: {words:?}"),
        };
        let verified = words.contains(&"verified");
        let only = words.split(|word| *word == "only").nth(1);
        Statement {
            body: (id, text.join(" ")),
            kind,
            delivery: match verified {
                _ if words.contains(&"unanimous") => Delivery::Unanimous,
                true => Delivery::Verified,
                false => Delivery::Tentative,
            },
            hearing: match self.policy == Policy::Hunt || words.contains(&"everyone") {
                true => Hearing::Everyone,
                false => Hearing::Quorum,
            },
            sight: match () {
                () if words.contains(&"glance") => Sight::Glance,
                () if words.contains(&"lasting") => Sight::Lasting(Isolation::Serializable),
                () if words.contains(&"isolated") => Sight::Lasting(Isolation::Snapshot),
                () => Sight::Latest,
            },
            footprint,
            voters: only
                .map_or(self.replicas, |names| names.iter().copied().map(replica).collect()),
            planned_at: self.coordinator.barrier(),
            may_share: true,
            bytes: 1,
        }
    }

    fn land(&mut self, who: &str, id: &str) -> (Lane, bool) {
        self.flights.remove(&(replica(who), txn(id))).expect("it was sent a batch")
    }

    fn describe(&mut self, effect: Effect<Sql, String>) -> String {
        match effect {
            Effect::Reply(id, Reply::Answer(answer)) => format!("T{} answer {answer}", id.0),
            Effect::Reply(id, reply) => format!("T{} {reply:?}", id.0),
            Effect::Run(lane, batch) => self.describe_batch(lane, batch),
            Effect::Open(lane, id) => {
                self.owners.insert(lane, id);
                self.flights.insert((lane.replica, id), (lane, false));
                format!("R{} T{}: open", lane.replica.0, id.0)
            }
            Effect::Rollback(lane) => {
                format!("R{} T{}: rollback", lane.replica.0, self.owners[&lane].0)
            }
            Effect::Append(decision) => {
                let (barrier, id) = (decision.receipt.barrier(), decision.writes[0].0.0);
                self.decided.insert(barrier, id);
                self.unsynced.push_back(decision.receipt);
                match decision.follows {
                    follows if follows == barrier => format!("log T{} at {}", id.0, barrier.0),
                    follows => format!("log T{} at {}, free from {}", id.0, barrier.0, follows.0),
                }
            }
            Effect::Outvoted(who, _) => format!("R{} outvoted", who.0),
            Effect::Disputed(Dispute { statement: (_, text), dissenters, .. }) => {
                let names = Vec::from_iter(dissenters.iter().map(|who| format!("R{}", who.0)));
                format!("{} differs on {text}", names.join(" "))
            }
            Effect::ViewChanged(view, who) => format!("R{} primary of view {}", who.0, view.0),
            Effect::Detached(who) => format!("R{} detached", who.0),
        }
    }

    fn describe_batch(&mut self, lane: Lane, batch: Batch<Sql>) -> String {
        let id = batch.commit.map_or_else(|| batch.statements[0].0, |at| self.decided[&at]);
        self.owners.insert(lane, id);
        self.flights.insert((lane.replica, id), (lane, batch.wants_answer));
        let orders: Vec<String> = (batch.begin.then(|| "begin".into()).into_iter())
            .chain(batch.statements.into_iter().map(|(_, text)| text))
            .chain(batch.commit.map(|_| format!("commit{}", "+".repeat(batch.riders as usize))))
            .collect();
        let question = if batch.wants_answer { "?" } else { "" };
        format!("R{} T{}: {}{question}", lane.replica.0, id.0, orders.join(", "))
    }
}

fn outcome(answer: &str) -> Outcome {
    let mut digest = [0; 32];
    digest[..answer.len()].copy_from_slice(answer.as_bytes());
    Outcome {
        digest: Digest(digest),
        failed: answer == "error" || answer == "overflow",
        arbitrary: answer == "overflow",
    }
}

fn replica(name: &str) -> ReplicaId {
    ReplicaId(number(name.trim_start_matches('R')))
}

fn txn(name: &str) -> TxnId {
    TxnId(number(name.trim_start_matches('T')) as u64)
}

fn number(word: &str) -> usize {
    word.parse().unwrap_or_else(|_| panic!("not a number: {word}"))
}
