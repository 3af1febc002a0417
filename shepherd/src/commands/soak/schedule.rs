//! Which fault comes next: first each kind on each replica that it suits, and then any at random.

use fastrand::Rng;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    KillPrimary,
    PausePrimary,
    Kill(usize),
    Pause(usize),
    CutOne(usize),
    CutAll(usize),
    KillShepherd,
    /// The replica, if there is one, is made to fall behind first, so that there is more to recover.
    KillShepherdInRecovery(Option<usize>),
    KillEverything,
    /// No fault, but a view change under load with the old primary still at work.
    Promote,
}

impl Fault {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::KillPrimary => "kill_primary",
            Self::PausePrimary => "pause_primary",
            Self::Kill(_) => "kill_server",
            Self::Pause(_) => "pause_server",
            Self::CutOne(_) => "cut_one_connection",
            Self::CutAll(_) => "cut_all_connections",
            Self::KillShepherd => "kill_shepherd",
            Self::KillShepherdInRecovery(_) => "kill_shepherd_in_recovery",
            Self::KillEverything => "kill_everything",
            Self::Promote => "promote",
        }
    }

    pub(super) fn replica(self) -> Option<usize> {
        match self {
            Self::Kill(it) | Self::Pause(it) | Self::CutOne(it) | Self::CutAll(it) => Some(it),
            _ => None,
        }
    }
}

/// Which faults the cluster has to mask.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Honest,
    /// The liars use up f, so only they and the shepherd may fail.
    Corrupted,
}

pub(super) struct Schedule {
    phase: Phase,
    /// The replicas whose servers may be hit.
    targets: Vec<usize>,
    random: Rng,
}

impl Schedule {
    pub(super) fn new(phase: Phase, targets: Vec<usize>, random: Rng) -> Self {
        Self { phase, targets, random }
    }

    pub(super) fn opening(&mut self) -> Vec<Fault> {
        let mut faults = self.each_kind();
        if self.phase == Phase::Corrupted {
            // Every kind has been seen by now. What is new is that a suspect must stay one.
            faults.retain(|fault| matches!(fault, Fault::Kill(_) | Fault::KillShepherd));
        }
        if let Some(at) = faults.iter().position(|fault| matches!(fault, Fault::Kill(_))) {
            faults.splice(at..=at, self.targets.iter().copied().map(Fault::Kill));
        }
        faults
    }

    pub(super) fn draw(&mut self) -> Fault {
        let kinds = self.each_kind();
        kinds[self.random.usize(..kinds.len())]
    }

    fn each_kind(&mut self) -> Vec<Fault> {
        let (is_honest, mut faults) = (self.phase == Phase::Honest, Vec::new());
        if is_honest && !self.targets.is_empty() {
            faults.extend([Fault::PausePrimary, Fault::KillPrimary]);
        }
        let mut target = || self.random.choice(&self.targets).copied();
        for kind in [Fault::Kill, Fault::Pause, Fault::CutOne, Fault::CutAll] {
            faults.extend(target().map(kind));
        }
        faults.extend([Fault::KillShepherd, Fault::KillShepherdInRecovery(target())]);
        if is_honest {
            faults.extend([Fault::Promote, Fault::KillEverything]);
        }
        faults
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn faults(phase: Phase, targets: &[usize], seed: u64) -> Vec<Fault> {
        let mut schedule = Schedule::new(phase, targets.into(), Rng::with_seed(seed));
        let mut faults = schedule.opening();
        faults.extend((0..200).map(|_| schedule.draw()));
        faults
    }

    #[test]
    fn the_seed_decides_and_each_server_is_killed_in_turn() {
        let first = faults(Phase::Honest, &[0, 2], 1);
        assert_eq!(first, faults(Phase::Honest, &[0, 2], 1));
        assert_ne!(first, faults(Phase::Honest, &[0, 2], 2));
        assert_eq!(first[2..4], [Fault::Kill(0), Fault::Kill(2)]);
    }

    #[test]
    fn beside_a_liar_no_honest_replica_is_hit() {
        for fault in faults(Phase::Corrupted, &[1], 1) {
            let is_shepherd =
                matches!(fault, Fault::KillShepherd | Fault::KillShepherdInRecovery(Some(1)));
            assert!(is_shepherd || fault.replica() == Some(1), "{fault:?}");
        }
    }
}
