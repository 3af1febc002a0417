//! How fast one replica has been lately.
//!
//! Slowness proves no fault, so all that it earns is to be shunned for a while: passed over as
//! primary and as voter. It is always measured against other replicas, never against a clock
//! alone, so load that slows them all shuns none.

use std::time::Duration;

/// So many times slower than the others is far slower.
pub(crate) const FAR_SLOWER: u32 = 10;

/// A measure of latency covers at least this long, and this many batches.
const WINDOW: Duration = Duration::from_secs(1);
const WINDOW_BATCHES: u32 = 10;
/// Being overtaken so many times in a row is no accident.
const STRIKES: u32 = 3;
/// A primary is judged for the concurrency that it allows after so many votes.
const WINDOW_VOTES: u32 = 40;

const SHUN: Backoff = Backoff::new(Duration::from_secs(5), Duration::from_secs(300));

#[derive(Debug)]
pub(crate) struct Pace {
    window: Window,
    /// The fastest batch of the last window. Queueing and long queries do not raise it.
    latency: Option<Duration>,
    /// How long the latest batch took, and when it ended.
    latest: Option<(Duration, Duration)>,
    strikes: u32,
    /// As primary: votes that have ended, and how often its secondaries blocked meanwhile.
    votes: u32,
    clashes: u32,
    pub(crate) shun: Backoff,
}

#[derive(Debug, Default)]
struct Window {
    opened: Duration,
    batches: u32,
    fastest: Option<Duration>,
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            window: Window::default(),
            latency: None,
            latest: None,
            strikes: 0,
            votes: 0,
            clashes: 0,
            shun: SHUN,
        }
    }
}

impl Pace {
    /// Notes how long a batch took. Returns the replica's latency, if that ends a window.
    pub(crate) fn sample(&mut self, took: Duration, now: Duration) -> Option<Duration> {
        self.latest = Some((took, now));
        let window = &mut self.window;
        window.batches += 1;
        window.fastest = Some(window.fastest.map_or(took, |fastest| fastest.min(took)));
        if window.batches < WINDOW_BATCHES || now - window.opened < WINDOW {
            return None;
        }
        self.latency = window.fastest;
        self.window = Window { opened: now, ..Window::default() };
        self.latency
    }

    pub(crate) fn latency(&self) -> Option<Duration> {
        self.latency.or(self.window.fastest)
    }

    /// How long its latest batch took, if that has only just ended.
    pub(crate) fn just_took(&self, now: Duration) -> Option<Duration> {
        self.latest.filter(|(_, ended)| now - *ended <= WINDOW).map(|(took, _)| took)
    }

    pub(crate) fn kept_up(&mut self) {
        self.strikes = 0;
    }

    /// Another replica, asked later, has finished long before it.
    pub(crate) fn overtaken(&mut self, now: Duration) {
        self.strikes += 1;
        if self.strikes >= STRIKES {
            self.strikes = 0;
            self.shun.start(now);
        }
    }

    /// Two transactions that it let run together have blocked each other on a secondary.
    pub(crate) fn clashed(&mut self) {
        self.clashes += 1;
    }

    pub(crate) fn voted(&mut self, now: Duration) {
        self.votes += 1;
        if self.votes >= WINDOW_VOTES {
            if self.clashes >= self.votes / 4 {
                self.shun.start(now);
            }
            (self.votes, self.clashes) = (0, 0);
        }
    }
}

/// A wait that doubles each time that it is needed again soon.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Backoff {
    shortest: Duration,
    longest: Duration,
    length: Duration,
    until: Duration,
}

impl Backoff {
    pub(crate) const fn new(shortest: Duration, longest: Duration) -> Self {
        Self { shortest, longest, length: Duration::ZERO, until: Duration::ZERO }
    }

    pub(crate) fn is_running(&self, now: Duration) -> bool {
        now < self.until
    }

    /// Does nothing while it is running.
    pub(crate) fn start(&mut self, now: Duration) {
        if !self.is_running(now) {
            let is_forgotten = now - self.until > self.longest;
            let doubled = if is_forgotten { Duration::ZERO } else { self.length * 2 };
            self.length = doubled.clamp(self.shortest, self.longest);
            self.until = now + self.length;
        }
    }

    /// If it is running, it runs for its whole length again.
    pub(crate) fn restart(&mut self, now: Duration) {
        self.start(now);
        self.until = now + self.length;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    #[test]
    fn a_backoff_doubles_up_to_its_limit_and_is_forgotten() {
        let mut backoff = Backoff::new(seconds(2), seconds(10));
        let ends = [0, 1, 2, 6, 14, 24, 45].map(|now| {
            backoff.start(seconds(now));
            backoff.until.as_secs()
        });
        assert_eq!(ends, [2, 2, 6, 14, 24, 34, 47]);
    }

    #[test]
    fn latency_is_the_fastest_batch_of_a_window() {
        let mut pace = Pace::default();
        let reports = (1..=10).map(|batch| pace.sample(seconds(batch), seconds(batch)));
        assert_eq!(reports.flatten().collect::<Vec<_>>(), [seconds(1)]);
    }

    #[test]
    fn a_primary_is_shunned_when_a_quarter_of_its_votes_clash() {
        for (clashes, is_shunned) in [(9, false), (10, true)] {
            let mut pace = Pace::default();
            (0..clashes).for_each(|_| pace.clashed());
            (0..WINDOW_VOTES).for_each(|_| pace.voted(seconds(1)));
            assert_eq!(pace.shun.is_running(seconds(1)), is_shunned);
        }
    }
}
