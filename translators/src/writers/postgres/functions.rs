//! The checks and conversions that PostgreSQL lacks, as functions in the bookkeeping.

use crate::code;
use crate::value::collation;
use crate::writers::mariadb::{BEYOND_LIMIT, MAX_JOINED_BYTES};

/// What the SQL written here calls, in schema `hrdb`.
pub fn functions() -> Vec<String> {
    let checked = |signature: &str, fails: &str, code: &str, result: &str| {
        format!(
            "CREATE OR REPLACE FUNCTION hrdb.{signature} LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$ BEGIN \
             IF {fails} THEN RAISE EXCEPTION 'a value does not fit its column' USING ERRCODE = '{code}'; END IF; RETURN {result}; END $$"
        )
    };
    let pure = |signature: &str, body: &str| {
        format!(
            "CREATE OR REPLACE FUNCTION hrdb.{signature} RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$ SELECT {body} $$"
        )
    };
    // Whether it was an underflow shows in the second operand.
    let lenient = |name: &str, result: &str, underflows: &str| {
        format!(
            "CREATE OR REPLACE FUNCTION hrdb.{name}(a float8, b float8) RETURNS float8 LANGUAGE plpgsql IMMUTABLE STRICT AS $$ BEGIN \
             RETURN {result} + 0; EXCEPTION WHEN numeric_value_out_of_range THEN IF {underflows} THEN RETURN 0; END IF; RAISE; END $$"
        )
    };
    let recase = |name: &str, [from, to]: [&str; 2]| {
        pure(&format!("{name}(x text)"), &format!("translate(x, '{from}', '{to}')"))
    };
    let (characters, weights): (String, String) = collation::weights().unzip();
    let beyond =
        format!(r"regexp_replace(x, '[\U00010000-\U0010FFFF]', '{}', 'g')", collation::BEYOND);
    vec![
        checked(
            "within(x bigint, low bigint, high bigint) RETURNS bigint",
            "x NOT BETWEEN low AND high",
            code::OUT_OF_RANGE,
            "x",
        ),
        checked(
            "fit(x text, most int) RETURNS text",
            "length(rtrim(x)) > most",
            code::STRING_TOO_LONG,
            "left(x, most)",
        ),
        checked(
            "fit_bytes(x text, most bigint) RETURNS text",
            "octet_length(x) > most",
            code::STRING_TOO_LONG,
            "x",
        ),
        checked(
            "fit_binary(x bytea, most bigint, width int) RETURNS bytea",
            "length(x) > most",
            code::STRING_TOO_LONG,
            "x || decode(repeat('00', width - length(x)), 'hex')",
        ),
        checked(
            "narrow(x float8) RETURNS float8",
            &format!("abs(x) > {:e}", f64::from(f32::MAX)),
            code::OUT_OF_RANGE,
            "CAST(CASE WHEN abs(x) > 2 ^ -150 THEN x ELSE 0 END AS real)",
        ),
        checked(
            "unsigned(x numeric) RETURNS bigint",
            &format!("x BETWEEN {} AND {}", 1_u64 << 63, u64::MAX),
            BEYOND_LIMIT,
            &format!("hrdb.within(CAST(x AS bigint), 0, {})", i64::MAX),
        ),
        checked("assured(x boolean) RETURNS boolean", "NOT x", BEYOND_LIMIT, "x"),
        checked("uncut(x text) RETURNS text", &format!("octet_length(x) > {MAX_JOINED_BYTES}"), BEYOND_LIMIT, "x"),
        checked(
            "since_1970(x timestamp) RETURNS timestamp",
            &format!("floor(extract(epoch FROM x)) NOT BETWEEN 1 AND {}", i32::MAX),
            BEYOND_LIMIT,
            "x",
        ),
        "CREATE OR REPLACE FUNCTION hrdb.violate(code text) RETURNS int LANGUAGE plpgsql AS $$ BEGIN \
         RAISE EXCEPTION 'the constraint is violated by some row' USING ERRCODE = code; END $$"
            .into(),
        lenient("multiply", "a * b", "abs(b) < 1"),
        lenient("divide", "a / b", "abs(b) > 1"),
        pure(
            "fold(x text)",
            &format!(
                "CASE WHEN octet_length(x) = length(x) THEN upper(x COLLATE \"C\") ELSE translate({beyond}, '{characters}', '{weights}') END"
            ),
        ),
        recase("upper", collation::cases(true)),
        recase("lower", collation::cases(false)),
        pure("key(x text)", "hrdb.fold(rtrim(x)) || ' '"),
    ]
}
