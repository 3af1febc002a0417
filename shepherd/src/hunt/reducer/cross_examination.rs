//! Asking each engine the same thing in other ways.
//!
//! One that then comes round to another's answer has contradicted itself. That shows which side is
//! wrong, even among two replicas or when the wrong ones are the majority, and that the fault is
//! not in the translation.

use anyhow::Result;
use hrdb_translators::Target;
use hrdb_translators::specimen::Specimen;

use super::scratch::{Answers, Scratch};
use crate::findings::Blame;

/// Both are positions among the desks.
pub(super) struct Verdict {
    pub(super) odd: usize,
    /// One whose answer is taken to be right.
    pub(super) witness: usize,
    pub(super) blame: Blame,
    pub(super) right_when: Vec<String>,
}

/// A desk has come round to a witness's answer, when it was asked in this way.
struct Retraction {
    desk: usize,
    witness: usize,
    how: String,
}

pub(super) async fn examine(
    scratch: &mut Scratch,
    specimen: &Specimen,
    first: &Answers,
) -> Result<Verdict> {
    let mut retractions = Vec::new();
    for desk in 0..scratch.desks.len() {
        let sql = scratch.desks[desk].handling.switches;
        for switch in scratch.desks[desk].connection.query(sql).await.unwrap_or_default() {
            let [flip, restore] = &switch[..] else { continue };
            if scratch.desks[desk].connection.query(flip).await.is_ok() {
                let again = scratch.trial(specimen).await?;
                scratch.desks[desk].connection.query(restore).await?;
                retractions.extend(
                    again.iter().flat_map(|it| retracted(first, it, &format!("after {flip}"))),
                );
            }
        }
    }
    for (how, rephrased) in specimen.rephrasings() {
        retractions.extend(
            scratch.trial(&rephrased).await?.iter().flat_map(|it| retracted(first, it, how)),
        );
    }

    let desks = || 0..scratch.desks.len();
    let is_native = |desk: &usize| scratch.desks[*desk].target == Target::Native;
    let support =
        |desk: &usize| first.0.iter().filter(|it| it.digest == first.0[*desk].digest).count();
    let (odd, witness, blame) = match retractions.iter().min_by_key(|it| support(&it.desk)) {
        Some(Retraction { desk, witness, .. }) => (*desk, *witness, Blame::Engine),
        None => {
            let witness = desks()
                .rev()
                .max_by_key(|desk| (support(desk), first.0[*desk].count.is_ok(), is_native(desk)))
                .unwrap_or(0);
            let odd =
                desks().find(|desk| first.0[*desk].digest != first.0[witness].digest).unwrap_or(0);
            let is_translated = !is_native(&odd) || !is_native(&witness);
            (odd, witness, if is_translated { Blame::Undecided } else { Blame::Versions })
        }
    };
    let own = retractions
        .into_iter()
        .filter(|it| it.desk == odd && first.0[it.witness].digest == first.0[witness].digest);
    let mut right_when = Vec::from_iter(own.map(|it| it.how));
    right_when.dedup();
    Ok(Verdict { odd, witness, blame, right_when })
}

/// The witness must not have moved, or the question was another one.
fn retracted(first: &Answers, again: &Answers, how: &str) -> Vec<Retraction> {
    let desks = || 0..first.0.len();
    let has_moved = |desk: &usize| again.0[*desk].digest != first.0[*desk].digest;
    let retraction = |desk: usize| {
        // Any number of mistakes give one error.
        again.0[desk].count.as_ref().ok()?;
        let witness =
            desks().find(|it| !has_moved(it) && first.0[*it].digest == again.0[desk].digest)?;
        Some(Retraction { desk, witness, how: how.into() })
    };
    desks().filter(has_moved).filter_map(retraction).collect()
}
