//! The client's own text, with edits spliced in.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Source;

#[derive(Clone, Debug)]
pub(crate) struct Rewrite<'a> {
    pub(crate) source: &'a Source,
    replaced: BTreeMap<usize, String>,
    appended: BTreeMap<usize, String>,
}

impl<'a> Rewrite<'a> {
    pub(crate) fn new(source: &'a Source) -> Self {
        Self { source, replaced: BTreeMap::new(), appended: BTreeMap::new() }
    }

    pub(crate) fn replace(&mut self, tokens: Range<usize>, text: impl Into<String>) {
        self.appended
            .extract_if(tokens.start..tokens.end.max(tokens.start + 1) - 1, |_, _| true)
            .for_each(drop);
        self.replaced.extend(tokens.clone().map(|at| (at, String::new())));
        self.replaced.insert(tokens.start, text.into());
    }

    /// Replaces what was added after the last of them too.
    pub(crate) fn overwrite(&mut self, tokens: Range<usize>, text: String) {
        self.appended.remove(&(tokens.end - 1));
        self.replace(tokens, text);
    }

    pub(crate) fn has_edits(&self) -> bool {
        !self.replaced.is_empty() || !self.appended.is_empty()
    }

    /// Adds text in front of a token that is not the first, or at the very end.
    pub(crate) fn insert(&mut self, before: usize, text: &str) {
        self.appended.entry(before - 1).or_default().extend([" ", text]);
    }

    pub(crate) fn render(&self, tokens: Range<usize>) -> String {
        let mut text = String::new();
        for at in tokens.clone() {
            let gap = if at > tokens.start { self.source.gap(at) } else { "" };
            text.push_str(gap);
            match self.replaced.get(&at) {
                // The blanks keep it from running into its neighbours.
                Some(replacement) => text.extend([" ", replacement, " "]),
                None => text.push_str(self.source.raw(at)),
            }
            if let Some(addition) = self.appended.get(&at) {
                text.extend([addition, " "]);
            }
        }
        text
    }

    pub(crate) fn finish(&self) -> String {
        self.render(0..self.source.len())
    }
}

/// Quotes text for PostgreSQL.
pub(crate) fn quote_text(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// Quotes a name for PostgreSQL or SQLite.
pub(crate) fn quote_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
