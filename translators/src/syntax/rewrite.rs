//! The client's own text, with edits spliced in.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Source;

#[derive(Clone, Debug)]
pub(crate) struct Rewrite<'a> {
    pub(crate) source: &'a Source,
    replaced: BTreeMap<usize, String>,
    /// What stands before and after a token as a part of its expression.
    around: BTreeMap<usize, [String; 2]>,
    appended: BTreeMap<usize, String>,
}

impl<'a> Rewrite<'a> {
    pub(crate) fn new(source: &'a Source) -> Self {
        Self {
            source,
            replaced: BTreeMap::new(),
            around: BTreeMap::new(),
            appended: BTreeMap::new(),
        }
    }

    pub(crate) fn replace(&mut self, tokens: Range<usize>, text: impl Into<String>) {
        self.appended
            .extract_if(tokens.start..tokens.end.max(tokens.start + 1) - 1, |_, _| true)
            .for_each(drop);
        self.replaced.extend(tokens.clone().map(|at| (at, String::new())));
        self.replaced.insert(tokens.start, text.into());
    }

    /// Replaces what was put around them too.
    pub(crate) fn replace_expression(&mut self, tokens: Range<usize>, text: String) {
        self.around.extract_if(tokens.clone(), |_, _| true).for_each(drop);
        self.replace(tokens, text);
    }

    /// Replaces what was added after the last of them too.
    pub(crate) fn overwrite(&mut self, tokens: Range<usize>, text: String) {
        self.appended.remove(&(tokens.end - 1));
        self.replace_expression(tokens, text);
    }

    /// Puts text around these tokens and what is around them already, inside what is inserted.
    pub(crate) fn wrap(&mut self, tokens: Range<usize>, before: &str, after: &str) {
        self.around.entry(tokens.start).or_default()[0].insert_str(0, &format!(" {before} "));
        self.around.entry(tokens.end - 1).or_default()[1].extend([" ", after, " "]);
    }

    pub(crate) fn has_insertion(&self, before: usize) -> bool {
        self.appended.contains_key(&(before - 1))
    }

    pub(crate) fn has_edits(&self) -> bool {
        !self.replaced.is_empty() || !self.around.is_empty() || !self.appended.is_empty()
    }

    /// Adds text in front of a token that is not the first, or at the very end.
    pub(crate) fn insert(&mut self, before: usize, text: &str) {
        self.appended.entry(before - 1).or_default().extend([" ", text]);
    }

    /// The same for an item's label, which comes before any clause that has been added there.
    pub(crate) fn label(&mut self, before: usize, text: &str) {
        self.appended.entry(before - 1).or_default().insert_str(0, &format!(" {text}"));
    }

    pub(crate) fn render(&self, tokens: Range<usize>) -> String {
        let last = tokens.clone().next_back().and_then(|at| self.appended.get(&at));
        self.expression(tokens) + &last.map(|addition| format!("{addition} ")).unwrap_or_default()
    }

    /// Without what is inserted after the last of them, such as a label or another clause.
    pub(crate) fn expression(&self, tokens: Range<usize>) -> String {
        let mut text = String::new();
        for at in tokens.clone() {
            let [before, after] = self.around.get(&at).map_or([""; 2], |[a, b]| [a, b]);
            text.extend([if at > tokens.start { self.source.gap(at) } else { "" }, before]);
            match self.replaced.get(&at) {
                // The blanks keep it from running into its neighbours.
                Some(replacement) => text.extend([" ", replacement, " "]),
                None => text.push_str(self.source.raw(at)),
            }
            text.push_str(after);
            if let Some(addition) = self.appended.get(&at).filter(|_| at + 1 < tokens.end) {
                text.extend([addition, " "]);
            }
        }
        text
    }

    pub(crate) fn finish(&self) -> String {
        self.render(0..self.source.len())
    }
}

/// Quotes text in the standard way, in which a backslash is no escape.
pub(crate) fn quote_text(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// Quotes a name for PostgreSQL or SQLite.
pub(crate) fn quote_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
