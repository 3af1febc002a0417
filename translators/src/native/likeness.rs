//! Whether values that compare equal can still be told apart, as `'a'` and `'A'` or 1.0 and 1.00.
//! Sorting does not settle which of those comes first, and DISTINCT keeps any one.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::notes::Notes;
use super::scopes::Scopes;
use crate::syntax::{Kind, Source};
use crate::{Dialect, Digits, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Likeness {
    Exact,
    /// A decimal with so many places. It is exact until it is mixed with others.
    Scaled(u32),
    /// Zero has two signs, and a sum depends on the order of its terms.
    Float,
    /// Not an array.
    Loose,
    Unknown,
}

/// What is known of a type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Traits {
    pub(super) likeness: Likeness,
    pub(super) is_integer: bool,
    pub(super) is_text: bool,
    /// A float of MySQL's with a fixed number of places.
    #[serde(default)]
    pub(super) is_rounded: bool,
}

const INTEGERS: &str = "int integer tinyint smallint mediumint bigint int2 int4 int8 serial smallserial bigserial signed unsigned";
const TEXTS: &str =
    "text varchar char character name tinytext mediumtext longtext nchar nvarchar national";
const EXACT_TYPES: &str = "bool boolean date time timetz timestamp timestamptz datetime year uuid bytea binary varbinary \
    blob tinyblob mediumblob longblob bit varbit enum set inet inet6 cidr macaddr money json xml tsvector point hstore ltree \
    int4range int8range daterange tsrange tstzrange";
const EXACT_FUNCTIONS: &str = "count length position strpos locate instr ascii sign extract year quarter month week day \
    hour minute second date datediff timestampdiff unix_timestamp to_char date_trunc md5 hex crc32 row_number rank \
    dense_rank ntile exists isnull nextval currval lastval string_agg jsonb_typeof jsonb_object_keys";
const FLOAT_FUNCTIONS: &str = "sqrt exp ln log log2 log10 pow power sin cos tan asin acos atan atan2 cot radians degrees \
    pi rand random date_part";
const LOOSE_FUNCTIONS: &str = "avg to_number to_jsonb make_interval stddev variance";
const CONDITIONS: &str =
    "= < > <= >= <> != <=> like ilike regexp rlike in is between and or xor not @> <@ ? ~ ~*";
const NO_OPERANDS: &str = "null true false distinct from for as div mod at time zone year month week day hour minute second \
    current_date current_timestamp";

fn listed(list: &str, word: &str) -> bool {
    list.split_ascii_whitespace().any(|entry| entry.eq_ignore_ascii_case(word))
}

impl Likeness {
    pub(super) fn is_exact(self) -> bool {
        self < Self::Float
    }

    /// Of a value that is made of both, or may be either.
    pub(super) fn and(self, other: Self) -> Self {
        match self.max(other) {
            Self::Scaled(_) if self != other => Self::Loose,
            looser => looser,
        }
    }

    fn of_array(self) -> Self {
        if self.is_exact() { self } else { Self::Unknown }
    }
}

impl From<Likeness> for Traits {
    fn from(likeness: Likeness) -> Self {
        Self { likeness, is_integer: false, is_text: false, is_rounded: false }
    }
}

impl Traits {
    pub(super) fn of(ty: Type, dialect: Dialect) -> Self {
        let likeness = match (ty, dialect) {
            (Type::Other, _) => Likeness::Unknown,
            _ if ty.is_float() => Likeness::Float,
            (_, Dialect::Mysql) if ty.is_text() => Likeness::Loose,
            (Type::Numeric(Digits::Any) | Type::Interval, Dialect::Postgres) => Likeness::Loose,
            (Type::Numeric(_), Dialect::Postgres) => Likeness::Scaled(ty.scale().unwrap_or(0)),
            _ => Likeness::Exact,
        };
        Self { likeness, is_integer: ty.is_integer(), is_text: ty.is_text(), is_rounded: false }
    }

    /// The type that is written here, and the position after it.
    pub(super) fn read(source: &Source, start: usize, notes: &Notes) -> (Self, usize) {
        const GOES_ON: &str = "precision varying with without time zone array";
        let at = start + 2 * usize::from(source.is(start + 1, "."));
        let name = source.name(at).unwrap_or_default();
        let is_part =
            |at: &usize| source.is_any(*at, &["(", "["]) || listed(GOES_ON, source.raw(*at));
        let end =
            source.level(at + 1).take_while(is_part).last().map_or(at + 1, |at| source.skip(at));
        let (is_mysql, has_size) = (source.dialect == Dialect::Mysql, source.is(at + 1, "("));
        let (is_integer, is_text) = (listed(INTEGERS, &name), listed(TEXTS, &name));
        let collation = source.name(end + 1).filter(|_| source.is(end, "collate"));
        let is_rounded = listed("float double", &name) && has_size && source.is(at + 3, ",");
        let likeness = match &*name.to_lowercase() {
            _ if is_text && is_mysql => Likeness::Loose,
            _ if is_text && collation.is_some_and(|name| notes.types.contains_key(&*name)) => {
                Likeness::Loose
            }
            _ if is_integer || is_text || listed(EXACT_TYPES, &name) => Likeness::Exact,
            "numeric" | "decimal" | "dec" if is_mysql => Likeness::Exact,
            "numeric" | "decimal" | "dec" if has_size => {
                let scale = source.raw(at + 4).parse().ok().filter(|_| source.is(at + 3, ","));
                Likeness::Scaled(scale.unwrap_or(0))
            }
            // Its sums are shown with a fixed number of places, which no other way to add them keeps.
            _ if is_rounded => Likeness::Unknown,
            "real" | "float" | "float4" | "float8" | "double" => Likeness::Float,
            "numeric" | "decimal" | "dec" | "interval" | "jsonb" | "citext" | "bpchar" => {
                Likeness::Loose
            }
            _ => notes.types.get(&*name).map_or(Likeness::Unknown, |known| known.likeness),
        };
        let is_text = is_text || notes.types.get(&*name).is_some_and(|known| known.is_text);
        match (at..end).any(|at| source.is_any(at, &["[", "array"])) {
            true => (likeness.of_array().into(), end),
            false => (Self { likeness, is_integer, is_text, is_rounded }, end),
        }
    }
}

impl Scopes<'_> {
    /// Of an expression, or of any in a list of them. It errs towards the looser.
    pub(super) fn likeness(&self, tokens: Range<usize>) -> Likeness {
        let each = self.source.list(tokens).into_iter().filter_map(|part| self.expression(part));
        each.reduce(Likeness::and).unwrap_or(Likeness::Exact)
    }

    /// `None` for NULL.
    fn expression(&self, tokens: Range<usize>) -> Option<Likeness> {
        let source = self.source;
        // For each CASE that is open, whether a condition of it is under way.
        let (mut at, mut cases, mut operands) = (tokens.start, Vec::new(), Vec::new());
        while at < tokens.end {
            let (word, mut next) = (source.raw(at).to_ascii_lowercase(), source.skip(at));
            match word.as_str() {
                "case" => cases.push(true),
                "end" => drop(cases.pop()),
                "when" | "then" | "else" => {
                    cases.last_mut().into_iter().for_each(|open| *open = word == "when")
                }
                _ if cases.contains(&true) => {}
                _ if cases.is_empty() && listed(CONDITIONS, &word) => return Some(Likeness::Exact),
                "->>" | "#>>" if cases.is_empty() => operands.clear(),
                "->>" | "#>>" => drop(operands.pop()),
                "::" => {
                    let (traits, end) = Traits::read(source, at + 1, &self.catalog.notes);
                    operands.pop();
                    operands.push(traits.likeness);
                    next = end;
                }
                "over" | "filter" | "collate" => next = source.skip(at + 1),
                "/" if matches!(operands.last(), Some(Likeness::Scaled(_))) => {
                    operands.push(Likeness::Loose)
                }
                "array" => {
                    let parts = self.operand(at + 1).unwrap_or(Likeness::Exact);
                    operands.push(parts.of_array());
                    next = source.skip(at + 1);
                }
                _ if source.name(at).is_some()
                    && source.is(at + 1, "(")
                    && !listed(NO_OPERANDS, &word)
                    || listed(EXACT_FUNCTIONS, &word) && source.is(at + 1, "(") =>
                {
                    operands.push(self.call(at));
                    next = source.skip(at + 1);
                }
                _ => operands.extend(self.operand(at)),
            }
            at = next;
        }
        operands.into_iter().reduce(Likeness::and)
    }

    fn operand(&self, at: usize) -> Option<Likeness> {
        let (source, is_postgres) = (self.source, self.source.dialect == Dialect::Postgres);
        let raw = source.raw(at);
        Some(match source.kind(at)? {
            Kind::Symbol if raw == "(" && source.is_any(at + 1, &["select", "with"]) => {
                self.result_in(at).likeness()
            }
            Kind::Symbol if raw == "(" || raw == "[" => self.likeness(at + 1..source.skip(at) - 1),
            Kind::Symbol => return None,
            Kind::Float => Likeness::Float,
            Kind::Number if is_postgres && let Some((_, places)) = raw.split_once('.') => {
                Likeness::Scaled(places.len() as u32)
            }
            Kind::Word | Kind::QuotedName if source.is(at + 1, ".") => return None,
            Kind::Word if is_postgres && source.is(at, "interval") => Likeness::Loose,
            Kind::Word | Kind::QuotedName => match self.resolve(at) {
                Some(found) if found.is_listed || !listed(NO_OPERANDS, raw) => {
                    found.traits.likeness
                }
                _ if listed(NO_OPERANDS, raw) => return None,
                // A variable has one value throughout a statement.
                _ => Likeness::Exact,
            },
            _ => Likeness::Exact,
        })
    }

    pub(super) fn call(&self, at: usize) -> Likeness {
        let (source, is_postgres) = (self.source, self.source.dialect == Dialect::Postgres);
        let name = source.name(at).unwrap_or_default().to_lowercase();
        let arguments = source.arguments(at);
        let given = || self.likeness(arguments.clone());
        let after_first = (source.until(at + 2, &[",", "as"]) + 1).min(arguments.end);
        match name.as_str() {
            _ if self.catalog.routines.contains(&name) => {
                // PostgreSQL does not hold a function to the places that it declares.
                match self.catalog.notes.results.get(&name) {
                    Some(Likeness::Scaled(_)) => Likeness::Loose,
                    known => known.copied().unwrap_or(Likeness::Unknown),
                }
            }
            _ if listed(EXACT_FUNCTIONS, &name)
                || name.ends_with("_text")
                || name.ends_with("_length") =>
            {
                Likeness::Exact
            }
            "cast" | "convert" if after_first < arguments.end => {
                Traits::read(source, after_first, &self.catalog.notes).0.likeness
            }
            "if" => self.likeness(after_first..arguments.end),
            "round" | "trunc" | "floor" | "ceil" | "ceiling" if is_postgres => {
                let places = source.raw(after_first).parse().ok();
                match given() {
                    Likeness::Float => Likeness::Float,
                    _ if after_first == arguments.end => Likeness::Exact,
                    _ => places.map_or(Likeness::Loose, Likeness::Scaled),
                }
            }
            _ if listed(FLOAT_FUNCTIONS, &name) => given().and(Likeness::Float),
            _ if is_postgres && name.starts_with("array") => given().of_array(),
            _ if is_postgres && (name.starts_with("jsonb") || listed(LOOSE_FUNCTIONS, &name)) => {
                Likeness::Loose
            }
            _ => given(),
        }
    }
}
