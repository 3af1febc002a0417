//! Hands our tokens to the parser crate. A span's column is the token's position, plus one.

use std::ops::Range;

use sqlparser::ast;
use sqlparser::dialect::{MySqlDialect, PostgreSqlDialect};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan, Tokenizer, Whitespace};

use super::depth::{Brackets, Piece, depth};
use super::{Kind, Source};
use crate::error::unsupported;
use crate::{Dialect, Result, SqlError};

/// Trees are walked by recursion, and a chain of operators is as deep as it is long.
const MAX_DEPTH: usize = 400;

pub(crate) fn statement(source: &Source) -> Result<ast::Statement> {
    // The parser crate knows few of a routine's forms, so its failure shows no mistake.
    whole(source, |parser| parser.parse_statement()).map_err(|error| match routine_kind(source) {
        Some(kind) => SqlError::unsupported(kind),
        None => error,
    })
}

/// Such as `CREATE TRIGGER`, if the statement holds code.
fn routine_kind(source: &Source) -> Option<String> {
    const ROUTINES: [&str; 3] = ["function", "procedure", "trigger"];
    const OTHERS: [&str; 6] = ["table", "index", "view", "sequence", "schema", "type"];
    if source.is(0, "create") {
        let kind = source.until(1, &[&ROUTINES[..], &OTHERS].concat());
        return source
            .is_any(kind, &ROUTINES)
            .then(|| format!("CREATE {}", source.raw(kind).to_uppercase()));
    }
    source.is(0, "do").then(|| "DO".into())
}

pub(crate) fn data_type(source: &Source) -> Result<ast::DataType> {
    whole(source, |parser| parser.parse_data_type())
}

pub(crate) fn expression(source: &Source) -> Result<ast::Expr> {
    whole(source, |parser| parser.parse_expr())
}

pub(crate) fn query(source: &Source) -> Result<Box<ast::Query>> {
    whole(source, |parser| parser.parse_query())
}

/// The position of the first token of a span.
pub(crate) fn position(span: Span) -> Result<usize> {
    (span.start.column as usize).checked_sub(1).ok_or_else(|| SqlError::unsupported("this syntax"))
}

fn whole<T>(
    source: &Source,
    parse: impl FnOnce(&mut Parser) -> Result<T, ParserError>,
) -> Result<T> {
    let mut added = Brackets::default();
    if depth(source, &added) > MAX_DEPTH {
        added = Brackets::for_chains(source);
        if depth(source, &added) > MAX_DEPTH {
            unsupported!("an expression that is nested or chained more than {MAX_DEPTH} deep");
        }
    }
    let mut parser = parser(source, &added)?;
    let tree = parse(&mut parser).map_err(|error| syntax_error(source, &parser, &error))?;
    if parser.peek_token() != Token::EOF {
        return Err(source.syntax_error(parser.index()));
    }
    Ok(tree)
}

fn parser(source: &Source, added: &Brackets) -> Result<Parser<'static>> {
    let hidden = hidden(source);
    let tokens = added.among(source).map(|piece| {
        let at = match piece {
            Piece::Open => return Ok(TokenWithSpan::wrap(Token::LParen)),
            Piece::Close => return Ok(TokenWithSpan::wrap(Token::RParen)),
            Piece::Token(at) => at,
        };
        if hidden.iter().any(|tokens| tokens.contains(&at)) {
            return Ok(TokenWithSpan::wrap(Token::Whitespace(Whitespace::Space)));
        }
        let location = Location::new(1, at as u64 + 1);
        Ok(TokenWithSpan::new(token(source, at)?, Span::new(location, location)))
    });
    Ok(Parser::new(grammar(source))
        .with_recursion_limit(4 * MAX_DEPTH)
        .with_tokens_with_locations(tokens.collect::<Result<_>>()?))
}

/// What the parser crate cannot read, and the binder takes from the tokens.
fn hidden(source: &Source) -> Vec<Range<usize>> {
    let identities =
        (0..source.len()).filter(|at| source.is_ddl() && source.reads(*at, "as identity ("));
    let overriding =
        source.is(0, "insert").then(|| source.find("overriding system value")).flatten();
    // The shepherd's locks on rows have one strength, and `DELETE t.*` is `DELETE t`.
    let idle = (1..source.len()).filter_map(|at| match source.is(at - 1, "for") {
        true if source.reads(at, "no key update") => Some(at..at + 2),
        true => source.reads(at, "key share").then_some(at..at + 1),
        false => (at == 2 && source.is(0, "delete") && source.reads(at, ". *")).then_some(2..4),
    });
    identities
        .map(|at| at + 2..source.skip(at + 2))
        .chain(idle)
        .chain(overriding.map(|at| at..at + 3))
        .collect()
}

fn grammar(source: &Source) -> &'static dyn sqlparser::dialect::Dialect {
    match source.dialect {
        Dialect::Postgres => &PostgreSqlDialect {},
        Dialect::Mysql => &MySqlDialect {},
    }
}

/// Respells what the parser crate would misread, or not read at all.
fn mysql_token(source: &Source, at: usize) -> Option<Token> {
    let within_share_mode =
        (0..4).find(|offset| source.reads(at.saturating_sub(*offset), "lock in share mode"));
    Some(match (source.raw(at), source.kind(at)?, within_share_mode) {
        (_, _, Some(0)) => Token::make_keyword("FOR"),
        (_, _, Some(3)) => Token::make_keyword("SHARE"),
        (_, _, Some(_)) => Token::Whitespace(Whitespace::Space),
        ("||", ..) => Token::make_keyword("OR"),
        (word, ..)
            if word.eq_ignore_ascii_case("mod") && source.ends_operand(at.wrapping_sub(1)) =>
        {
            Token::Mod
        }
        (",", ..) if source.is(0, "update") && lists_table(source, at) => {
            Token::make_keyword("JOIN")
        }
        ("&&", ..) => Token::make_keyword("AND"),
        (_, Kind::QuotedName, _) => Token::make_word(&source.name(at)?, Some('`')),
        (_, Kind::ExoticString | Kind::Bytes | Kind::Float, _) => {
            Token::HexStringLiteral(String::new())
        }
        _ => return None,
    })
}

fn lists_table(source: &Source, comma: usize) -> bool {
    source.level(0).take_while(|at| !source.is(*at, "set")).any(|at| at == comma)
}

fn token(source: &Source, at: usize) -> Result<Token> {
    let raw = source.raw(at);
    let name = || source.name(at).unwrap_or_default();
    let is_mysql = source.dialect == Dialect::Mysql;
    Ok(match source.kind(at) {
        _ if is_mysql && let Some(token) = mysql_token(source, at) => token,
        Some(Kind::Word) => Token::make_word(&name(), None),
        Some(Kind::QuotedName) => Token::make_word(&name(), Some('"')),
        Some(Kind::String) => Token::SingleQuotedString(source.literal(at)?.into()),
        Some(Kind::Number) => Token::Number(raw.into(), false),
        Some(Kind::Parameter) => Token::Placeholder(raw.into()),
        Some(Kind::ExoticString) if raw.starts_with(['n', 'N']) => {
            Token::NationalStringLiteral(super::lexer::unquote(&raw[1..], source.dialect)?)
        }
        Some(Kind::ExoticString) => unsupported!("a string with a prefix"),
        // The parser crate takes `==` for `=`, which PostgreSQL does not, and lacks MySQL's `!`.
        _ => match Tokenizer::new(grammar(source), raw).tokenize().as_deref() {
            Ok([token]) if raw != "==" && !(is_mysql && raw == "!") => token.clone(),
            _ => unsupported!("the operator {raw}"),
        },
    })
}

fn syntax_error(source: &Source, parser: &Parser, error: &ParserError) -> SqlError {
    let ParserError::ParserError(message) = error else {
        return SqlError::unsupported("an expression that is nested this deep");
    };
    let column =
        message.rsplit_once("Column: ").and_then(|(_, column)| column.parse::<usize>().ok());
    let at = column.map_or(parser.index(), |column| column.saturating_sub(1));
    if message.starts_with("Expected: AND") && source.is_any(at, &["between", "in", "like", "not"])
    {
        return SqlError::unsupported("a comparison inside BETWEEN, without parentheses");
    }
    source.syntax_error(at)
}
