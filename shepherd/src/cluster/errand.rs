//! A batch whose tasks may be spooled, and so has to be run in pieces that fit in memory.

use std::sync::Arc;

use hrdb_drivers::{Connection, Failure, Ran, Work};
use hrdb_protocol::Barrier;
use hrdb_translators::{Target, Task};
use hrdb_wal::Kept;

const PIECE_BYTES: usize = 2 << 20;

/// As [`Work`] is.
#[derive(Default)]
pub(super) struct Errand {
    pub(super) begin: bool,
    pub(super) tasks: Vec<Kept>,
    pub(super) wants_answer: bool,
    pub(super) commit: Option<Barrier>,
    pub(super) riders: u64,
}

impl Errand {
    pub(super) async fn run(
        &self,
        connection: &mut dyn Connection,
        target: Target,
    ) -> Result<Ran, Failure> {
        let whole = Work {
            begin: self.begin,
            wants_answer: self.wants_answer,
            commit: self.commit,
            riders: self.riders,
            ..Work::default()
        };
        if let Some(tasks) = self.tasks.iter().map(|task| task.held().cloned()).collect() {
            return connection.run(Work { tasks, ..whole }).await;
        }
        // DDL is never spooled.
        let has_ddl = self.tasks.iter().filter_map(Kept::held).any(|task| task.commits_on(target));
        let (mut all, mut rest) = (Ran::default(), &self.tasks[..]);
        while !rest.is_empty() && !all.has_failed() {
            let is_first = rest.len() == self.tasks.len();
            let tasks = load(next_piece(&mut rest)).await?;
            let work = Work {
                begin: whole.begin && is_first,
                tasks,
                wants_answer: whole.wants_answer && rest.is_empty(),
                commit: whole.commit.filter(|_| rest.is_empty()),
                riders: whole.riders,
                piece_with_ddl: whole.commit.filter(|_| has_ddl),
                ..Work::default()
            };
            let Ran { outcomes, answer, samples, resumed, .. } = connection.run(work).await?;
            if is_first {
                all.samples = samples;
            }
            if resumed > 0 {
                all.resumed = all.outcomes.len() + resumed;
            }
            all.outcomes.extend(outcomes);
            all.answer = answer;
        }
        Ok(all)
    }
}

fn next_piece<'t>(rest: &mut &'t [Kept]) -> &'t [Kept] {
    let mut bytes = 0;
    let fills = |task: &Kept| {
        bytes += task.bytes();
        bytes >= PIECE_BYTES
    };
    let piece;
    (piece, *rest) = rest.split_at(rest.iter().position(fills).map_or(rest.len(), |last| last + 1));
    piece
}

async fn load(piece: &[Kept]) -> Result<Vec<Arc<Task>>, Failure> {
    let piece = piece.to_vec();
    from_log(move || piece.iter().map(Kept::load).collect()).await
}

/// A replica that needs what cannot be read stays out of service, with this as the reason.
pub(super) async fn from_log<T: Send + 'static>(
    read: impl FnOnce() -> hrdb_wal::Result<T> + Send + 'static,
) -> Result<T, Failure> {
    let read = tokio::task::spawn_blocking(|| read().map_err(|error| error.to_string())).await;
    read.unwrap_or_else(|error| Err(error.to_string())).map_err(Failure::Lost)
}
