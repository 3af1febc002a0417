//! What becomes of a pick that no edit settles. Stored, it would let replicas differ unnoticed.
//! Shown, it would get an honest replica outvoted. So it is refused, unless the vote can allow for it.

use super::{Place, Sorter, refusal};
use crate::Result;
use crate::native::likeness::Likeness;
use crate::native::outline::Query;

/// How the answers of honest replicas may differ.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Variance {
    /// They compare equal.
    Spelling,
    Value,
}

impl Sorter<'_, '_> {
    pub(super) fn leave_open(
        &mut self,
        at: usize,
        construct: &str,
        variance: Variance,
    ) -> Result<()> {
        let hint = "Select the rows in a subquery and pick in a query around it, or convert the values to one spelling.";
        let refusal = refusal(construct).hint(hint);
        let is_spelling = variance == Variance::Spelling && !self.tells_spellings_apart();
        let outermost = self.scopes.enclosing(at).last().map_or(at, |select| select.tokens.start);
        let results = Vec::from_iter(self.results());
        let is_shown = results.iter().any(|query| query.tokens.contains(&outermost));
        // A vote folds the same columns in all the results of a CALL.
        let texts = match results[..] {
            [query] if is_spelling && !self.source.mentions("call") => self.texts(query),
            _ => None,
        };
        match (self.place, texts) {
            (Place::Read | Place::Routine, Some(texts))
                if is_shown || self.place == Place::Read =>
            {
                self.sorted.folded = texts;
                return Ok(());
            }
            // These can be created, so that a dump restores. What uses them is judged in its turn.
            (Place::View, _) => {}
            (Place::Routine, _) if is_shown => {}
            _ => return Err(refusal),
        }
        self.sorted.varies_in_value |= !is_spelling;
        self.sorted.unsettled = Some(refusal);
        Ok(())
    }

    /// Whether it could make unequal values of MySQL's equal texts.
    pub(super) fn tells_spellings_apart(&self) -> bool {
        const FUNCTIONS: [&str; 13] = [
            "hex",
            "md5",
            "sha",
            "sha1",
            "sha2",
            "crc32",
            "ascii",
            "ord",
            "length",
            "octet_length",
            "char_length",
            "bit_length",
            "to_base64",
        ];
        let source = self.source;
        (0..source.len()).any(|at| {
            source.is_any(at, &FUNCTIONS) && source.is(at + 1, "(")
                || source.is_any(at, &["binary", "collate"])
        })
    }

    /// The queries whose rows go to a client of MySQL's.
    fn results(&self) -> impl Iterator<Item = &Query> {
        let queries = self.source.level(0).filter_map(|at| self.scopes.query_at(at));
        queries.filter(|query| {
            self.is_only_shown(query.tokens.start)
                && self.source.clause(query.tokens.clone(), &["into"]).is_none()
        })
    }

    /// Its columns of text, if all are known.
    fn texts(&self, query: &Query) -> Option<Vec<usize>> {
        let shape = self.scopes.result(query);
        let columns = shape.columns.iter().enumerate();
        let texts = columns.filter(|(_, column)| column.traits.likeness == Likeness::Loose);
        (shape.rest.is_none() && shape.likeness() < Likeness::Unknown)
            .then(|| texts.map(|(index, _)| index).collect())
    }
}
