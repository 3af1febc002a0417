//! Counting the votes on one answer.

use crate::{Digest, ReplicaId, ReplicaSet};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// `digest` stands. If f+1 replicas gave it, an honest one did, and the dissenters are faulty.
    Agreed { digest: Digest, dissenters: ReplicaSet },
    /// The largest group that agrees is this many votes short.
    Short(usize),
}

pub(crate) fn tally(votes: &[(ReplicaId, Digest)], quorum: usize) -> Verdict {
    let support = |digest: Digest| votes.iter().filter(|(_, vote)| *vote == digest).count();
    match votes.iter().map(|(_, vote)| *vote).max_by_key(|vote| support(*vote)) {
        Some(digest) if support(digest) >= quorum => {
            Verdict::Agreed { digest, dissenters: dissenters(votes, digest) }
        }
        leader => Verdict::Short(quorum - leader.map_or(0, support)),
    }
}

/// A hunt counts nothing: the answer that was `given` stands, while anyone stands by it. Nobody may,
/// if the replica that gave it has since lost its locks.
pub(crate) fn compare(votes: &[(ReplicaId, Digest)], given: Digest) -> Verdict {
    match votes.iter().map(|(_, vote)| *vote).max_by_key(|vote| *vote == given) {
        None => Verdict::Short(1),
        Some(digest) => Verdict::Agreed { digest, dissenters: dissenters(votes, digest) },
    }
}

pub(crate) fn dissenters(votes: &[(ReplicaId, Digest)], from: Digest) -> ReplicaSet {
    votes.iter().filter(|(_, vote)| *vote != from).map(|(replica, _)| *replica).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(answers: &[u8], quorum: usize) -> Verdict {
        let vote = |(replica, answer): (usize, &u8)| (ReplicaId(replica), Digest([*answer; 32]));
        tally(&answers.iter().enumerate().map(vote).collect::<Vec<_>>(), quorum)
    }

    #[test]
    fn nobody_is_blamed_without_a_quorum() {
        assert_eq!(count(&[], 2), Verdict::Short(2));
        assert_eq!(count(&[1, 2, 3], 2), Verdict::Short(1));
        assert_eq!(count(&[9, 9, 1], 3), Verdict::Short(1));
    }

    #[test]
    fn three_outvote_two_who_tell_the_same_lie() {
        let expected = Verdict::Agreed { digest: Digest([1; 32]), dissenters: ReplicaSet::all(2) };
        assert_eq!(count(&[9, 9, 1, 1, 1], 3), expected);
    }
}
