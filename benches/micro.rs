//! The parts that every statement goes through, each alone: planning, locks and digests.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use hrdb_drivers::{Settings, outcome_of_rows};
use hrdb_protocol::{
    Barrier, Claim, Config, Coordinator, Delivery, Digest, Effect, Event, Footprint, Hearing,
    Interval, Key, Kind, Limits, Locks, Mode, Outcome, Recovered, Region, ReplicaId, ReplicaSet,
    ReplicaTraits, Report, Request, Sight, Statement, TableId, TxnId,
};
use hrdb_translators::{
    Catalog, Context, Counters, Dealer, Dialect, Environment, Execution, Hand, Moment, Planner,
    Source, Target, Task,
};

const TABLE: &str = "CREATE TABLE account (id int PRIMARY KEY, balance int, note text)";
const UPDATE: &str = "UPDATE account SET balance = balance + 10 WHERE id = 7";

fn planning(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("planning");
    let all = [Target::Native, Target::Mariadb, Target::Sqlite];
    for (name, targets) in [("one vendor", &all[..1]), ("three vendors", &all[..])] {
        let new = || Planner::new(Dialect::Postgres, targets.to_vec(), Counters::default());
        let planner = new();
        let catalog = plan(&planner, &Arc::default(), TABLE).next_catalog.expect("it is DDL");
        group.bench_function(BenchmarkId::new("a new shape", name), |bencher| {
            bencher.iter(|| plan(&new(), &catalog, UPDATE))
        });
        group.bench_function(BenchmarkId::new("a cached shape", name), |bencher| {
            bencher.iter(|| plan(&planner, &catalog, UPDATE))
        });
    }
}

/// From text to a task.
fn plan(planner: &Planner, catalog: &Arc<Catalog>, sql: &str) -> Execution {
    let source = &Source::whole(black_box(sql), Dialect::Postgres).expect("it has only tokens");
    let context = Context { catalog, environment: &Environment::default() };
    let dealer = &mut Dealer { counters: &planner.counters, hand: &mut Hand::default() };
    let plan = planner.plan(source, &[], context).expect("it is valid");
    plan.execution(source, &[], &[], Moment::default(), dealer).expect("it needs no parameters")
}

/// A write of one row, from its lock to its commit on three replicas, while others hold theirs.
fn locks(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("a transaction beside held locks");
    for held in [0, 100, 1_000, 10_000] {
        const HOLDERS: u64 = 10;
        let config =
            Config::new(vec![ReplicaTraits::default(); 3], Locks::Shepherd, Limits::default());
        let mut coordinator = Coordinator::new(config, Recovered::default());
        (0..3).for_each(|replica| drive(&mut coordinator, Event::Join(ReplicaId(replica))));
        // Over several tables, since many locks on one would escalate.
        for key in 0..held {
            let table = (key / HOLDERS % 5) as u32;
            drive(&mut coordinator, write(TxnId(key % HOLDERS), table, key));
        }
        drive(&mut coordinator, Event::Tick);
        let mut id = HOLDERS;
        group.bench_function(BenchmarkId::from_parameter(held), |bencher| {
            bencher.iter(|| {
                id += 1;
                drive(&mut coordinator, write(TxnId(id), 0, held + id));
                drive(&mut coordinator, Event::Request(TxnId(id), Request::Commit));
            })
        });
        assert_eq!(coordinator.barrier().0, id - HOLDERS, "each of them has committed");
    }
}

fn write(id: TxnId, table: u32, key: u64) -> Event<(), ()> {
    let region = Region(vec![(0, Interval::point(Key::Number(key.into())))]);
    let claim = Claim { region, ..Claim::table(TableId(TableId::FIRST.0 + table), Mode::Write) };
    let statement = Statement {
        body: (),
        kind: Kind::Write,
        delivery: Delivery::Tentative,
        hearing: Hearing::Quorum,
        sight: Sight::Latest,
        footprint: Footprint::from_iter([claim]),
        voters: ReplicaSet::all(3),
        planned_at: Barrier(0),
        may_share: true,
        bytes: 100,
    };
    Event::Request(id, Request::Execute(statement))
}

/// Answers every batch and every record at once.
fn drive(coordinator: &mut Coordinator<(), ()>, event: Event<(), ()>) {
    const OUTCOME: Outcome = Outcome { digest: Digest([0; 32]), failed: false, arbitrary: false };
    let mut events = vec![event];
    while let Some(event) = events.pop() {
        let effects = coordinator.handle(Duration::ZERO, event).into_iter();
        events.extend(effects.filter_map(|effect| match effect {
            Effect::Run(lane, batch) => {
                let outcomes = vec![OUTCOME; batch.statements.len()];
                Some(Event::Done(lane, Report::Ran { outcomes, answer: Some(()) }))
            }
            Effect::Append(decision) => Some(Event::Synced(decision.receipt)),
            _ => None,
        }));
    }
}

fn digests(criterion: &mut Criterion) {
    const ROWS: usize = 1_000;
    let mut group = criterion.benchmark_group("digest of 1,000 rows of 100 bytes");
    group.throughput(Throughput::Elements(ROWS as u64));
    let rows = Vec::from_iter((0..ROWS).map(|row| format!("{row:100}")));
    let settings = Settings { result_bytes: usize::MAX, ..Settings::default() };
    for (name, ordered) in [("in order", true), ("in any order", false)] {
        let mut task = Task::default();
        task.output.ordered = ordered;
        let task = Arc::new(task);
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                outcome_of_rows(task.clone(), rows.iter().map(String::as_bytes), &settings)
            })
        });
    }
}

criterion_group! {
    name = parts;
    config = Criterion::default().warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_secs(1));
    targets = planning, locks, digests
}
criterion_main!(parts);
