//! Conditions, with much that can be NULL.

use hrdb_translators::Dialect;

use super::Generator;
use super::expressions::Scope;
use super::schema::Kind;

const COMPARISONS: [&str; 9] = ["=", "=", "=", "=", "<>", "<", "<=", ">", ">="];

impl Generator {
    pub(super) fn condition(&mut self, scope: &Scope) -> String {
        match self.rng.u32(..100) {
            0..60 => self.test(scope),
            60..78 => format!("{} AND {}", self.test(scope), self.condition(scope)),
            78..91 => format!("({} OR {})", self.test(scope), self.condition(scope)),
            91..96 => format!("NOT ({})", self.condition(scope)),
            _ => format!(
                "({}) IS {}",
                self.test(scope),
                self.pick(&["NULL", "NOT NULL", "TRUE", "NOT TRUE", "NOT FALSE"])
            ),
        }
    }

    pub(super) fn comparison(&mut self) -> &'static str {
        self.pick::<&str>(&COMPARISONS)
    }

    pub(super) fn test(&mut self, scope: &Scope) -> String {
        let kind = self.kind(scope);
        let (left, other) = (self.value(scope, kind), self.comparable(kind));
        let not = if self.chance(40) { "NOT " } else { "" };
        match self.rng.u32(..if scope.depth > 0 { 100 } else { 60 }) {
            0..22 => format!("{left} {} {}", self.comparison(), self.value(scope, other)),
            22..36 => format!("{left} {} {}", self.comparison(), self.literal(other)),
            36..43 => format!("{} IS {not}NULL", self.column(scope, kind)),
            43..50 => {
                let item = |own: &mut Self| {
                    if own.chance(15) { "NULL".into() } else { own.literal(other) }
                };
                format!("{left} {not}IN ({})", self.several(4, item).join(", "))
            }
            50..55 => format!(
                "{left} {not}BETWEEN {} AND {}",
                self.value(scope, other),
                self.literal(other)
            ),
            55..58 if kind == Kind::Text => {
                format!("{left} {not}LIKE '{}'", self.pick(&["a%", "%", "_", "", "%b", "a_"]))
            }
            55..60 if self.dialect == Dialect::Mysql => {
                format!("{left} <=> {}", self.value(scope, other))
            }
            55..60 => format!("{left} IS {not}DISTINCT FROM {}", self.value(scope, other)),
            60..80 => format!("{left} {not}IN ({})", self.query(&scope.inner(), &[other])),
            80..92 => format!("{not}EXISTS ({})", self.query(&scope.inner(), &[Kind::Integer])),
            _ if self.dialect == Dialect::Mysql => {
                format!("{left} {} {}", self.comparison(), self.scalar(scope, other))
            }
            _ => {
                let (left, quantifier) = (self.column(scope, kind), self.pick(&["ANY", "ALL"]));
                format!(
                    "{left} {} {quantifier} ({})",
                    self.comparison(),
                    self.query(&scope.inner(), &[other])
                )
            }
        }
    }
}
