//! Functions, procedures and DO blocks.

use super::screen::{screen, screen_literals, screen_system_columns};
use super::{builtins, pins, sorting};
use crate::catalog::{Body, Catalog};
use crate::native::order::{self, Place};
use crate::native::{UNFOLLOWED, marks};
use crate::syntax::{Kind, Rewrite, Source, quote_text};
use crate::{Result, SqlError};

/// The code of a function, procedure or DO block is held to the same rules as a statement.
/// Returns what it does.
pub(super) fn edit_bodies(rewrite: &mut Rewrite, catalog: &Catalog) -> Result<Body> {
    const FORBIDDEN: [&str; 12] = [
        "create", "alter", "drop", "grant", "revoke", "commit", "rollback", "execute", "copy",
        "listen", "notify", "merge",
    ];
    const ACTING: [&str; 10] = [
        "insert", "update", "delete", "truncate", "call", "lock", "nextval", "setval", "currval",
        "lastval",
    ];
    let (source, mut code) = (rewrite.source, Body::default());
    code.read(source, 2, &ACTING);
    let is_routine = source.is(0, "create")
        && source.is_any(super::schema::kind_position(source), &["function", "procedure"]);
    if !is_routine && !source.is(0, "do") {
        return Ok(code);
    }
    let language = source
        .level(0)
        .find(|at| source.is(*at, "language"))
        .map(|at| source.raw(at + 1).trim_matches(['\'', '"']));
    if let Some(language) =
        language.filter(|language| !["sql", "plpgsql"].contains(&&*language.to_lowercase()))
    {
        return Err(SqlError::refused(
            format_args!("LANGUAGE {language}"),
            "the shepherd cannot tell what it does",
        ));
    }
    for at in source.level(1).filter(|at| {
        if is_routine { source.is(at - 1, "as") } else { !source.is(at - 1, "language") }
    }) {
        match source.kind(at) {
            Some(Kind::String) => {}
            Some(Kind::ExoticString) => {
                return Err(SqlError::refused(
                    "a routine in a prefixed string",
                    "use dollar quotes",
                ));
            }
            _ => continue,
        }
        let original = source.literal(at)?;
        let body = Source::whole(&original, source.dialect)?;
        let starts_statement =
            |at: usize| at == 0 || body.is_any(at - 1, &[";", "begin", "then", "else", "loop"]);
        let is_forbidden = |at: &usize| {
            body.is_any(*at, &FORBIDDEN)
                || body.is_any(*at, &["set", "reset"]) && starts_statement(*at)
        };
        if let Some(word) = (0..body.len()).find(is_forbidden).map(|at| body.raw(at).to_uppercase())
        {
            return Err(SqlError::refused(format_args!("{word} in a routine"), UNFOLLOWED));
        }
        screen(&body, false)?;
        screen_literals(&body, |_| false)?;
        screen_system_columns(&body)?;
        code.read(&body, 0, &[&ACTING[..], &builtins::RANDOM].concat());
        let mut edited = Rewrite::new(&body);
        pins::pin(&mut edited, false);
        order::sort(
            &mut edited,
            catalog,
            &sorting::Postgres { knows_tables: false },
            Place::Routine,
        )?;
        sorting::order_sums(&mut edited)?;
        if edited.has_edits() {
            rewrite.replace(
                at..at + 1,
                quote_text(&marks::mark(&original, &edited.finish(), ["", ""])),
            );
        }
    }
    Ok(code)
}
