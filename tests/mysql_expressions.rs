//! Generated expressions in MySQL's dialect, which each engine must compute as MariaDB does.

use mysql_async::prelude::Queryable;

use crate::fixture::*;
use crate::generator::{Grammar, assert_none, cases, derive, seeded};

const TABLE: &str = r"CREATE TABLE v (id int PRIMARY KEY, s smallint, i int, b bigint, u int unsigned, p decimal(10,2), q decimal(20,6),
 t text, w varchar(6), c char(3), d date, ts datetime(6)) CHARACTER SET utf8mb4;
INSERT INTO v VALUES
 (1, 1, 7, 100, 3, 0.10, 3.333333, 'abc', 'Ab', 'a', '2024-01-31', '2024-02-29 23:59:59.5'),
 (2, -3, -2, -9, 1, -2.50, 0.000001, ' é%_\\', 'ab ', 'ab ', '1999-12-31', '2000-01-01'),
 (3, 32767, 2147483647, 9223372036854775807, 4294967295, 99999999.99, -12345678.5, '', '', '', '2023-03-01', '1969-07-20 20:17:40'),
 (4, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL),
 (5, 0, 0, 0, 0, 0, 10000, '😀ß', '10', 'E', '2000-02-29', '2024-12-31 00:00:00.000001')";

/// `I` is an integer, `N` a decimal, `T` text, `B` a truth and `D` a time. No remainder of a
/// negative decimal is zero, since MariaDB would give that zero a sign.
const TYPED: &Grammar = &[
    (
        'I',
        "s|i|b|u|id|0|2|-5|10",
        "(I + I)|(I - I)|(I * I)|(I div I)|(I % I)|mod(I, I)|(- I)|abs(I)|length(T)|char_length(T)|coalesce(I, I)|nullif(I, I)\
         |greatest(I, I)|if(B, I, I)|case I when I then I end|B|datediff(D, D)|year(D)|dayofyear(D)|hour(D)|floor(N)\
         |(select max(o.s) from v o where o.id < I)",
    ),
    (
        'N',
        "p|q|1.5|0.001|-20.00",
        "(N + N)|(N - I)|(N * N)|(N / N)|(I / I)|(abs(N) % N)|(-7.25 % id)|(- N)|abs(N)|round(N, 1)|round(N)|truncate(N, 1)|ceiling(N)|ifnull(N, I)\
         |least(N, N)|nullif(N, N)|case when B then N else I end|(select avg(o.p) from v o where o.id <= I)",
    ),
    (
        'T',
        "t|w|c|'a'|'AB '|''|'É'",
        "concat(T, T)|concat(T, I)|concat(N, T)|substr(T, 2, 2)|left(T, 2)|right(T, 1)|trim(T)|rtrim(T)|replace(T, T, T)\
         |coalesce(T, T)|nullif(T, T)|if(B, T, T)|case T when T then T end",
    ),
    (
        'B',
        "true|false|(c = w)|(c < 'ab')|(i = '7')|(d > '2000-02-29')",
        "(I < I)|(I = N)|(N >= N)|(T = T)|(T < T)|(D <= D)|(not B)|(not N)|(B and I)|(B or B)|(N is null)|(T <=> T)|(I <=> N)|(B is not true)\
         |(T like '%a_')|(T like 'E%')|(I in (I, 2, null))|(N not in (N, 1.50))|(T in (T, 'ab'))|(I between I and I)|(T between T and T)\
         |(N in (select o.p from v o))",
    ),
    (
        'D',
        "ts|d",
        "(D + interval 1 month)|(D - interval 36 hour)|date_add(D, interval id day)|date_sub(D, interval 1 year)|date(D)|greatest(D, D)|coalesce(D, D)",
    ),
];

/// Only precedence groups these.
const UNBRACKETED: &Grammar = &[
    (
        'E',
        "s|id|0|1|2|3|7|null",
        "E O E|E O E|E O E|E C E|E L E|not E|- E|! E|E between E and E|E not between E and E|E S|E in (1, 2)|E not in (0, 7)|w like 'a%'|w like 'a%' C E|E C w like 'a%'",
    ),
    ('O', "+|-|*|div|mod|%", ""),
    ('C', "=|<>|<|>=|<=>", ""),
    ('L', "and|or|&&|xor", ""),
    ('S', "is null|is not null|is true|is not false", ""),
];

async fn answer(conn: &mut mysql_async::Conn, sql: &str) -> Result<Vec<Option<String>>, u16> {
    match conn.query(sql).await {
        Ok(values) => Ok(values),
        failed => Err(number(failed)),
    }
}

/// At least `percent` of the expressions must be answered.
async fn compare(expressions: Vec<String>, percent: usize) {
    const SYNTAX_ERROR: u16 = 1064;
    const REFUSED: u16 = 1235;
    let mut plain = connect_mysql(&database(Mariadb)).await;
    plain.query_drop(TABLE).await.unwrap();
    let mut expected = Vec::new();
    for (expression, id) in expressions.iter().zip((1..=5).cycle()) {
        let sql = format!("select {expression} as x from v where id = {id}");
        expected.push((answer(&mut plain, &sql).await, sql));
    }
    expected.retain(|(answer, _)| *answer != Err(SYNTAX_ERROR));
    assert!(expected.len() * 2 > expressions.len(), "the grammar is not MariaDB's");

    let mut failures = Vec::new();
    // Each by itself, since in a vote the others would mask its mistakes.
    for engine in [Sqlite, Postgres, Mariadb] {
        let (cluster, mut answered) = (Cluster::mysql(&[engine]), 0);
        let mut shepherd = connect_mysql(&cluster.url).await;
        shepherd.query_drop(TABLE).await.unwrap();
        for (expected, sql) in &expected {
            let found = answer(&mut shepherd, sql).await;
            answered += usize::from(found != Err(REFUSED));
            if found != Err(REFUSED) && found != *expected {
                failures.push(format!("{sql}: {expected:?}, but {found:?} on {engine}"));
            }
        }
        if answered * 100 < expected.len() * percent {
            failures.push(format!("{engine} answered {answered} of {}", expected.len()));
        }
    }
    assert_none(&failures);
}

#[tokio::test]
async fn typed_expressions_mean_the_same_on_every_engine() {
    let (rng, kinds) = (&mut seeded(), ["I", "N", "T", "B", "D"].into_iter().cycle());
    let mut expressions =
        Vec::from_iter(kinds.take(cases(500)).map(|kind| derive(rng, TYPED, kind, 2)));
    rng.shuffle(&mut expressions);
    compare(expressions, 85).await;
}

#[tokio::test]
async fn a_choice_between_unsigned_numbers_is_unsigned() {
    let choices = [
        "nullif(u, -5)",
        "coalesce(u, u)",
        "greatest(u, u)",
        "if(s, u, null)",
        "coalesce(u, 0)",
        "least(u, i)",
    ];
    compare(Vec::from_iter(choices.map(|choice| vec![format!("{choice} - 2"); 5]).concat()), 100)
        .await;
}

#[tokio::test]
async fn operators_bind_as_they_do_in_mariadb() {
    let rng = &mut seeded();
    compare(Vec::from_iter((0..cases(500)).map(|_| derive(rng, UNBRACKETED, "E", 2))), 50).await;
}
