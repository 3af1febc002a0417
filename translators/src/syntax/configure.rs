//! `set_config()`, which the shepherd serves since it holds the settings.

use std::ops::Range;

use super::{Rewrite, Source, quote_text};
use crate::Result;

/// A SELECT with no FROM that calls it.
#[derive(Clone, Debug)]
pub struct Configure {
    source: Source,
    calls: Vec<Range<usize>>,
    /// Gives the name, the value and whether it is local, for each call in turn.
    pub arguments: Source,
}

impl Configure {
    pub(super) fn find(source: &Source) -> Result<Option<Self>> {
        if !source.is(0, "select") || !source.mentions("set_config (") {
            return Ok(None);
        }
        // The way to set what an older server may lack.
        if let Some(from) = source
            .find("from pg_settings where name =")
            .filter(|from| from + 6 == source.len() && source.is(3, "name"))
        {
            let sql =
                format!("SELECT set_config({} {}", source.raw(from + 5), source.slice(4..from));
            return Self::find(&Source::whole(&sql, source.dialect)?);
        }
        let (mut calls, mut arguments) = (Vec::<Range<usize>>::new(), Vec::new());
        for at in (0..source.len()).filter(|at| source.reads(*at, "set_config (")) {
            let is_nested = calls.last().is_some_and(|last| last.contains(&at));
            let Ok(three) = <[Range<usize>; 3]>::try_from(source.items(at + 2, &[])) else {
                return Ok(None);
            };
            if is_nested
                || source.mentions("from")
                || source.mentions("where")
                || source.mentions("case")
            {
                return Ok(None);
            }
            let [name, value, local] = three.map(|tokens| source.slice(tokens));
            arguments.push(format!("({name})::text, ({value})::text, ({local})::boolean"));
            calls.push(if source.is(at - 1, ".") { at - 2 } else { at }..source.skip(at + 1));
        }
        let arguments = Source::whole(&format!("SELECT {}", arguments.join(", ")), source.dialect)?;
        Ok(Some(Self { source: source.clone(), calls, arguments }))
    }

    /// The statement with the calls' results in their places.
    pub fn finished(&self, results: &[String]) -> Result<Source> {
        let mut rewrite = Rewrite::new(&self.source);
        for (index, call) in self.calls.iter().enumerate() {
            let result = quote_text(results.get(index).map_or("", String::as_str));
            rewrite.replace(call.clone(), format!("(SELECT {result}::text AS set_config)"));
        }
        Source::whole(&rewrite.finish(), self.source.dialect)
    }
}
