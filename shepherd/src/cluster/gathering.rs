//! Look-ups of different clients that are due on a replica at once share a round trip.
//!
//! The coordinator does not know of it. Each look-up has a lane, is in no transaction, and gets the
//! report that it would have got alone, but all run on the first one's connection. Nothing waits
//! for a gathering to fill. If any of them fails or is slow, each is run again on its own lane.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hrdb_drivers::{Failure, Ran, Work};
use hrdb_protocol::{Batch, Lane, Report};
use hrdb_translators::Task;
use hrdb_wal::Kept;
use tokio::sync::mpsc;

use super::errand::Errand;
use super::lane::{Order, leave_answers};
use super::state::State;
use super::{Body, Cluster, Event};
use crate::findings::Exhibit;

const MAX_LOOK_UPS: usize = 32;
/// How long a slow one may keep the others waiting.
const MAX_DELAY: Duration = Duration::from_millis(500);

/// Its look-ups wait in the queue of the first one's lane.
pub(super) struct Gathering {
    host: Lane,
    size: usize,
}

pub(super) struct LookUp {
    lane: Lane,
    task: Arc<Task>,
    wants_answer: bool,
    exhibit: Option<Arc<Exhibit>>,
}

impl LookUp {
    pub(super) fn of(lane: Lane, batch: &Batch<Body>) -> Option<Self> {
        let [body] = &batch.statements[..] else { return None };
        let task = body.task.held().filter(|_| batch.stands_alone && body.is_look_up)?.clone();
        Some(Self { lane, task, wants_answer: batch.wants_answer, exhibit: body.exhibit.clone() })
    }

    pub(super) fn alone(self) -> (Errand, Vec<Option<Arc<Exhibit>>>) {
        let Self { task, wants_answer, exhibit, .. } = self;
        (Errand { tasks: vec![Kept::Held(task)], wants_answer, ..Errand::default() }, vec![exhibit])
    }
}

impl State {
    pub(super) fn gather(&mut self, cluster: &Arc<Cluster>, look_up: LookUp) {
        let open = &mut self.links[look_up.lane.replica.0].gathering;
        open.take_if(|it| it.size == MAX_LOOK_UPS);
        let gathering = open.get_or_insert(Gathering { host: look_up.lane, size: 0 });
        gathering.size += 1;
        let host = gathering.host;
        self.worker(cluster, host).send(Order::LookUp(look_up));
    }
}

/// Lets the clients whose statements have arrived already join, and then nobody.
pub(super) async fn close(
    cluster: &Cluster,
    first: LookUp,
    queue: &mut mpsc::UnboundedReceiver<Order>,
) -> Vec<LookUp> {
    tokio::task::yield_now().await;
    let host = first.lane;
    cluster.state.lock().links[host.replica.0].gathering.take_if(|it| it.host == host);
    let mut all = vec![first];
    while let Ok(order) = queue.try_recv() {
        let Order::LookUp(next) = order else {
            unreachable!("a lane is sent no order of its own until it has reported")
        };
        all.push(next);
    }
    all
}

pub(super) fn work(all: &[LookUp]) -> Work {
    let tasks = all.iter().map(|look_up| look_up.task.clone()).collect();
    Work { tasks, is_shared: true, ..Work::default() }
}

/// For a batch that starts now.
pub(super) fn is_wanted(cluster: &Cluster, all: &[LookUp]) -> impl Fn() -> bool {
    let began = Instant::now();
    move || {
        let state = cluster.state.lock();
        began.elapsed() < MAX_DELAY && all.iter().all(|it| state.coordinator.wants(it.lane))
    }
}

/// Reports for each lane, or gives each its own look-up back.
pub(super) fn disperse(
    cluster: &Arc<Cluster>,
    all: Vec<LookUp>,
    ran: Result<Ran, Failure>,
) -> Result<(), Failure> {
    let each = match ran {
        Ok(ran) if !ran.has_failed() => Vec::from_iter(ran.split()),
        Err(lost @ Failure::Lost(_)) => return Err(lost),
        _ => Vec::new(),
    };
    if each.len() == all.len() {
        cluster.metrics.shared_look_ups.inc_by(all.len() as u64);
        all.into_iter().zip(each).for_each(|(look_up, ran)| report(cluster, look_up, ran));
        return Ok(());
    }
    let (mut state, host) = (cluster.state.lock(), all[0].lane);
    // If the replica has been lost meanwhile, so have these lanes.
    if state.links[host.replica.0].workers.contains_key(&host) {
        for look_up in all {
            let (lane, (errand, exhibits)) = (look_up.lane, look_up.alone());
            state.worker(cluster, lane).send(Order::Run(errand, exhibits));
        }
    }
    Ok(())
}

fn report(cluster: &Arc<Cluster>, look_up: LookUp, mut ran: Ran) {
    let LookUp { lane, wants_answer, exhibit, .. } = look_up;
    leave_answers(cluster, lane, &[exhibit], &mut ran);
    let answer = ran.answer.filter(|_| wants_answer);
    cluster.handle(Event::Done(lane, Report::Ran { outcomes: ran.outcomes, answer }));
}
