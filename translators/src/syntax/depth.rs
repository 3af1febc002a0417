//! How deep a statement's tree would be, and brackets that make it shallower.
//!
//! A chain of operators is as deep as it is long. Applications write thousands of conditions with
//! OR between them, and those can be grouped in any way without a change of meaning.

use std::collections::HashMap;
use std::iter::repeat_n;

use super::{Kind, Source};

/// How many terms or groups share a pair of brackets.
const FAN_OUT: usize = 8;

/// After one of these, an OR belongs to another expression than one before it.
const BOUNDARIES: [&str; 20] = [
    "case",
    "when",
    "then",
    "else",
    "end",
    "select",
    "from",
    "join",
    "on",
    "where",
    "group",
    "having",
    "order",
    "limit",
    "union",
    "except",
    "intersect",
    "set",
    "returning",
    "do",
];

/// Brackets to add: how many close before each OR, and how many open after it.
#[derive(Default)]
pub(super) struct Brackets(HashMap<usize, (usize, usize)>);

#[derive(Clone, Copy)]
pub(super) enum Piece {
    Open,
    Close,
    Token(usize),
}

impl Brackets {
    pub(super) fn for_chains(source: &Source) -> Self {
        let (mut added, mut chain, mut outer) = (Self::default(), Vec::new(), Vec::new());
        for at in 0..source.len() {
            match source.raw(at) {
                "(" | "[" => outer.push(std::mem::take(&mut chain)),
                ")" | "]" => {
                    added.group(&std::mem::replace(&mut chain, outer.pop().unwrap_or_default()))
                }
                "," | ":=" => added.group(&std::mem::take(&mut chain)),
                _ if source.is_any(at, &BOUNDARIES) => added.group(&std::mem::take(&mut chain)),
                _ if source.is(at, "or") => chain.push(at),
                _ => {}
            }
        }
        added.group(&chain);
        added
    }

    /// Groups the terms between these ORs. The chain's first and last stay outside, since where
    /// they begin and end is the parser's to find.
    fn group(&mut self, ors: &[usize]) {
        let terms = ors.len().saturating_sub(1);
        if terms <= FAN_OUT {
            return;
        }
        let step = terms.div_ceil(FAN_OUT);
        for first in (0..terms).step_by(step) {
            let last = terms.min(first + step);
            self.0.entry(ors[first]).or_default().1 += 1;
            self.0.entry(ors[last]).or_default().0 += 1;
            self.group(&ors[first..=last]);
        }
    }

    pub(super) fn among(&self, source: &Source) -> impl Iterator<Item = Piece> {
        (0..source.len()).flat_map(|at| {
            let (closing, opening) = self.0.get(&at).copied().unwrap_or_default();
            (repeat_n(Piece::Close, closing).chain([Piece::Token(at)]))
                .chain(repeat_n(Piece::Open, opening))
        })
    }
}

/// An upper bound on the depth of the statement's tree.
pub(super) fn depth(source: &Source, added: &Brackets) -> usize {
    const CHAINING: [&str; 17] = [
        "and", "or", "is", "in", "like", "ilike", "between", "at", "collate", "notnull", "isnull",
        "not", "case", "interval", "div", "mod", "xor",
    ];
    const SPANNING: [&str; 4] = ["union", "except", "intersect", "join"];

    /// The tokens between a pair of brackets.
    #[derive(Default)]
    struct Group {
        /// Operators in the current list item, and its deepest inner group.
        chain: usize,
        inner: usize,
        deepest_item: usize,
        /// Operators that reach across commas.
        spanning: usize,
    }
    impl Group {
        fn depth(&self) -> usize {
            1 + self.spanning + self.deepest_item.max(self.chain + self.inner)
        }
    }

    let (mut group, mut outer) = (Group::default(), Vec::<Group>::new());
    for piece in added.among(source) {
        let (raw, at) = match piece {
            Piece::Open => ("(", source.len()),
            Piece::Close => (")", source.len()),
            Piece::Token(at) => (source.raw(at), at),
        };
        match raw {
            "(" | "[" => outer.push(std::mem::take(&mut group)),
            ")" | "]" => {
                let closed = std::mem::replace(&mut group, outer.pop().unwrap_or_default());
                group.inner = group.inner.max(closed.depth());
                group.chain += usize::from(raw == "]");
            }
            "," => {
                let deepest_item = group.deepest_item.max(group.chain + group.inner);
                group = Group { deepest_item, spanning: group.spanning, ..Group::default() };
            }
            "." => {}
            _ if source.is_any(at, &SPANNING) => group.spanning += 1,
            _ if source.kind(at) == Some(Kind::Symbol) || source.is_any(at, &CHAINING) => {
                group.chain += 1
            }
            _ => {}
        }
    }
    group.depth() + outer.iter().map(Group::depth).sum::<usize>()
}
