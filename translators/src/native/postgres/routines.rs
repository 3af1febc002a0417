//! Functions, procedures and DO blocks.

use super::screen::{screen, screen_system_columns};
use super::{builtins, cascades, literals, pins, sorting};
use crate::catalog::DISPLACING;
use crate::catalog::{Body, Catalog};
use crate::native::order::{self, Place};
use crate::native::outline::BEFORE_STATEMENT;
use crate::native::scopes::Scopes;
use crate::native::{UNFOLLOWED, marks};
use crate::syntax::{Kind, Rewrite, Source, quote_text};
use crate::{Result, SqlError};

pub(super) fn is_definition(source: &Source) -> bool {
    source.is(0, "create")
        && source.is_any(super::schema::kind_position(source), &["function", "procedure"])
}

pub(super) fn current_of() -> SqlError {
    SqlError::refused("WHERE CURRENT OF", "the cursor's rows have been taken out of their table")
        .hint("Name the row by its key. In a routine, a cursor FOR UPDATE works too.")
}

#[derive(Default)]
pub(super) struct Edited {
    pub(super) code: Body,
    /// The statements with which a DO block makes types.
    pub(super) types: Vec<Source>,
    /// The body as the replicas get it, if that is a string.
    pub(super) stored: Option<String>,
}

/// The code of a function, procedure or DO block is held to the same rules as a statement.
pub(super) fn edit_bodies(rewrite: &mut Rewrite, catalog: &Catalog) -> Result<Edited> {
    const FORBIDDEN: [&str; 12] = [
        "create", "alter", "drop", "grant", "revoke", "commit", "rollback", "execute", "copy",
        "listen", "notify", "merge",
    ];
    const ACTING: [&str; 10] = [
        "insert", "update", "delete", "truncate", "call", "lock", "nextval", "setval", "currval",
        "lastval",
    ];
    let (source, mut code, mut types) = (rewrite.source, Body::default(), Vec::new());
    let (is_routine, acting) = (is_definition(source), [&ACTING[..], &builtins::RANDOM].concat());
    code.read(source, 2, if is_routine { &acting } else { &ACTING });
    if !is_routine && !source.is(0, "do") {
        return Ok(Edited { code, ..Edited::default() });
    }
    if source.mentions("refcursor") {
        return Err(SqlError::refused(
            "a routine that takes or returns a refcursor",
            "the cursor would live on one replica's connection",
        ));
    } else if source.mentions("merge into") {
        return Err(SqlError::refused("MERGE in a routine", UNFOLLOWED));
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
    let mut stored = None;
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
        let starts_statement = |at: usize| at == 0 || body.is_any(at - 1, &BEFORE_STATEMENT);
        let makes_type = |at: &usize| !is_routine && body.reads(*at, "create type");
        types.extend(
            (0..body.len()).filter(makes_type).map(|at| body.part(at..body.until(at, &[";"]))),
        );
        let is_forbidden = |at: &usize| {
            body.is_any(*at, &FORBIDDEN) && !makes_type(at)
                || body.is_any(*at, &["set", "reset"]) && starts_statement(*at)
        };
        if let Some(word) = (0..body.len()).find(is_forbidden).map(|at| body.raw(at).to_uppercase())
        {
            return Err(SqlError::refused(format_args!("{word} in a routine"), UNFOLLOWED));
        }
        screen(&body, false)?;
        literals::screen(&body, &[], catalog)?;
        screen_system_columns(&body)?;
        if body.mentions("where current of") && !body.mentions("for update") {
            return Err(current_of());
        }
        cascades::screen(&body, catalog)?;
        code.read(&body, 0, &acting);
        code.displaces |= (0..body.len()).any(|at| body.is_any(at, &DISPLACING));
        let scopes = Scopes::new(&body, catalog)?;
        screen_expressions(&scopes)?;
        let body = with_aliases(&scopes, source)?;
        let mut edited = Rewrite::new(&body);
        pins::pin(&mut edited, false);
        order::sort(
            &mut edited,
            catalog,
            &sorting::Postgres { knows_tables: false },
            Place::Routine,
        )?;
        sorting::order_sums(&mut edited)?;
        let text = stored.insert(original.to_string());
        if edited.has_edits() {
            *text = marks::mark(&original, &edited.finish(), ["", ""]);
            rewrite.replace(at..at + 1, quote_text(text));
        }
    }
    Ok(Edited { code, types, stored })
}

/// PL/pgSQL lets any expression have a FROM. Those that are assigned or returned are sorted.
fn screen_expressions(scopes: &Scopes) -> Result<()> {
    let body = scopes.source;
    let is_stray = |at: &usize| {
        let fetches = (0..*at).rev().take(5).any(|at| body.is_any(at, &["fetch", "move"]));
        body.is(*at, "from")
            && !body.is_any(at.wrapping_sub(1), &["distinct", "delete", "."])
            && !fetches
            && scopes.enclosing(*at).next().is_none()
            && scopes.change_around(*at).is_none()
    };
    match body.level(0).find(|at| is_stray(at)) {
        Some(_) => Err(order::refusal("FROM without SELECT").hint("Write it as a subquery.")),
        None => Ok(()),
    }
}

/// A sort key that names a table would be ambiguous if a variable had that name too.
fn with_aliases(scopes: &Scopes, definition: &Source) -> Result<Source> {
    let (body, mut aliased) = (scopes.source, Rewrite::new(scopes.source));
    let declares = |source: &Source, openers: &[&str], name: &str| {
        source.names().any(|(at, found)| {
            found == name
                && source.is_any(at.wrapping_sub(1), openers)
                && source.name(at + 1).is_some()
        })
    };
    let selected = scopes
        .selects
        .iter()
        .flat_map(|select| select.from.iter().map(|item| (item, select.tokens.clone())));
    let changed = scopes.changes.iter().flat_map(|change| {
        change
            .items()
            .map(|item| (item, change.tokens.start..body.until(change.tokens.end, &[";"])))
    });
    for (item, mut tokens) in selected.chain(changed).filter(|(item, _)| item.alias == item.name) {
        let Some(name) = body.name(item.name).filter(|_| !body.is(item.name + 1, "(")) else {
            continue;
        };
        let is_variable = declares(body, &["declare", ";"], &name)
            || declares(definition, &["(", ",", "in", "out", "inout"], &name);
        let is_used = |at: usize| {
            body.name(at).as_ref() == Some(&name)
                && !body.is_any(at - 1, &["into", "strict", "from", "join", "update"])
                && at != item.name
        };
        if is_variable && !tokens.any(is_used) {
            aliased.insert(item.name + 1, &format!("AS hrdb_table_{}", item.name));
        }
    }
    if aliased.has_edits() {
        Source::whole(&aliased.finish(), body.dialect)
    } else {
        Ok(body.clone())
    }
}
