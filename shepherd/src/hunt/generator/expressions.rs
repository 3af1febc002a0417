//! Values of a given kind.

use super::Generator;
use super::schema::{Kind, Relation};

/// What an expression may refer to: SQL, and its kind.
#[derive(Clone, Default)]
pub(super) struct Scope {
    pub(super) own: Vec<(String, Kind)>,
    /// Of the queries around it.
    pub(super) outer: Vec<(String, Kind)>,
    /// How many more subqueries may nest inside it.
    pub(super) depth: u32,
}

impl Scope {
    pub(super) fn add(&mut self, qualifier: &str, relation: &Relation) {
        self.own.extend(
            relation.columns.iter().map(|it| (format!("{qualifier}.{}", it.name), it.kind)),
        );
    }

    /// For a subquery, which may see this scope.
    pub(super) fn inner(&self) -> Self {
        Self {
            own: Vec::new(),
            outer: [&self.own[..], &self.outer].concat(),
            depth: self.depth - 1,
        }
    }

    pub(super) fn flat(&self) -> Self {
        Self { depth: 0, ..self.clone() }
    }

    /// Without the queries around it.
    pub(super) fn closed(&self) -> Self {
        Self { outer: Vec::new(), ..self.clone() }
    }
}

impl Generator {
    /// That of one of its columns.
    pub(super) fn kind(&mut self, scope: &Scope) -> Kind {
        if scope.own.is_empty() { Kind::Integer } else { self.pick(&scope.own).1 }
    }

    /// Numbers of either kind can be compared.
    pub(super) fn comparable(&mut self, kind: Kind) -> Kind {
        if kind.is_number() && self.chance(12) {
            *self.pick(&[Kind::Integer, Kind::Decimal])
        } else {
            kind
        }
    }

    /// A literal, if there is none.
    pub(super) fn column(&mut self, scope: &Scope, kind: Kind) -> String {
        let is_outer = !scope.outer.is_empty() && self.chance(25);
        let all = if is_outer { &scope.outer } else { &scope.own };
        let fitting = Vec::from_iter(all.iter().filter(|(_, own)| *own == kind));
        if fitting.is_empty() { self.literal(kind) } else { self.pick(&fitting).0.clone() }
    }

    /// An optimiser does most with bare columns and constants.
    pub(super) fn value(&mut self, scope: &Scope, kind: Kind) -> String {
        match self.rng.u32(..100) {
            0..66 => self.column(scope, kind),
            66..79 => self.literal(kind),
            79..81 => self.null(kind),
            81..84 if scope.depth > 0 => self.scalar(scope, kind),
            81..92 => self.choice(scope, kind),
            _ => self.function(scope, kind),
        }
    }

    fn choice(&mut self, scope: &Scope, kind: Kind) -> String {
        let (a, b) = (self.column(scope, kind), self.value(scope, kind));
        match self.rng.u32(..5) {
            0 | 1 => format!("COALESCE({a}, {b})"),
            2 => format!("NULLIF({a}, {b})"),
            3 => format!("CASE WHEN {} THEN {a} END", self.test(&scope.flat())),
            _ => format!("CASE WHEN {} THEN {a} ELSE {b} END", self.test(scope)),
        }
    }

    fn function(&mut self, scope: &Scope, kind: Kind) -> String {
        let forms: &[&str] = match kind {
            Kind::Integer => &[
                "(# + 1)",
                "(# - #)",
                "(# % 2)",
                "(# * 0)",
                "ABS(#)",
                "(- #)",
                "CHAR_LENGTH($)",
                "GREATEST(#, #)",
            ],
            Kind::Decimal => &["(# + 0.50)", "(# - #)", "ABS(#)", "(# * 2)", "LEAST(#, #)"],
            Kind::Text => &["CONCAT(#, $)", "SUBSTR(#, 1, 1)", "TRIM(#)", "REPLACE(#, 'a', '')"],
            Kind::Date => &["LEAST(#, #)", "GREATEST(#, #)"],
        };
        let form = *self.pick(forms);
        let fill = |letter: char| match letter {
            '#' => self.column(scope, kind),
            '$' => self.column(scope, Kind::Text),
            _ => letter.into(),
        };
        form.chars().map(fill).collect()
    }

    /// Over this scope's own rows.
    pub(super) fn aggregate(&mut self, scope: &Scope, kind: Kind) -> String {
        let (scope, distinct) =
            (&scope.closed().flat(), if self.chance(20) { "DISTINCT " } else { "" });
        match (self.rng.u32(..6), kind) {
            (0 | 1, Kind::Integer) => "COUNT(*)".into(),
            (2, Kind::Integer) => {
                let kind = self.kind(scope);
                format!("COUNT({distinct}{})", self.value(scope, kind))
            }
            (3, Kind::Integer) | (0..3, Kind::Decimal) => {
                format!("SUM({distinct}{})", self.column(scope, kind))
            }
            _ => format!("{}({})", self.pick(&["MIN", "MAX"]), self.value(scope, kind)),
        }
    }
}
