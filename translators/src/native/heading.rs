//! The start of CREATE, ALTER, DROP or RENAME: which objects it is about.

use std::ops::Range;

use crate::Dialect;
use crate::syntax::{Cursor, Source};

const KINDS: &str = "table view function procedure trigger index sequence type domain collation schema extension statistics";

pub(super) struct Heading {
    /// These two are in lower case.
    pub(super) verb: String,
    pub(super) kind: String,
    /// Only DROP has more than one.
    pub(super) objects: Vec<Named>,
    /// It says IF NOT EXISTS.
    pub(super) may_exist: bool,
    /// The position after the first name.
    pub(super) rest: usize,
    pub(super) new_name: Option<String>,
}

pub(super) struct Named {
    pub(super) schema: Option<String>,
    pub(super) name: String,
    /// What stands in parentheses after the name.
    pub(super) parameters: Option<Vec<Range<usize>>>,
    end: usize,
}

impl Named {
    pub(super) fn at(source: &Source, at: usize) -> Option<Self> {
        let cursor = &mut Cursor::new(source, at + usize::from(source.is(at, "only")));
        let (mut parts, end) = (cursor.list(".", Cursor::name).ok()?, cursor.at);
        let parameters = source.is(end, "(").then(|| source.list(end + 1..source.skip(end) - 1));
        Some(Self { name: parts.pop()?, schema: parts.pop(), parameters, end })
    }

    /// The first name in each of its parameters.
    pub(super) fn columns(&self, source: &Source) -> Option<Vec<String>> {
        let names = self.parameters.as_ref()?.iter().filter_map(|item| source.name(item.start));
        Some(names.map(Into::into).collect())
    }
}

impl Heading {
    pub(super) fn of(source: &Source) -> Option<Self> {
        if !source.is_any(0, &["create", "alter", "drop", "rename"]) {
            return None;
        }
        let kind = source.until(0, &Vec::from_iter(KINDS.split(' ')));
        let cursor = &mut Cursor::new(source, kind + 1);
        let may_exist = cursor.eat("if not exists");
        cursor.eat("if exists");
        let mut objects = vec![Named::at(source, cursor.at)?];
        if source.is(0, "drop") {
            let others = source.items(cursor.at, &[]).into_iter().skip(1);
            objects.extend(others.filter_map(|item| Named::at(source, item.start)));
        }
        let rest = objects[0].end;
        let renamed = |at: usize| match source.is_any(at + 1, &["to", "as"]) {
            _ if !source.is(at, "rename") || !source.is(0, "alter") => None,
            true => Some(at + 2),
            false if source.is_any(at + 1, &["column", "index", "key"]) => None,
            false => (source.dialect == Dialect::Mysql).then_some(at + 1),
        };
        let new_name = if source.is(0, "rename") {
            Some(rest + 1)
        } else {
            source.level(rest).find_map(renamed)
        };
        Some(Self {
            verb: source.raw(0).to_lowercase(),
            kind: source.raw(kind).to_lowercase(),
            objects,
            may_exist,
            rest,
            new_name: new_name.and_then(|at| Some(Named::at(source, at)?.name)),
        })
    }

    pub(super) fn name(&self) -> &str {
        &self.objects[0].name
    }
}
