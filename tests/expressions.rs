//! Generated expressions over awkward values, which each engine must compute as PostgreSQL does.

use fastrand::Rng;

use crate::fixture::*;
use crate::sql::{assert_same, transcript};

const TABLE: &str = r"CREATE TABLE v (id int PRIMARY KEY, s smallint, i int, b bigint, p numeric(10,2), q numeric(20,6), t text, w varchar(6), c char(3), f boolean, d date, ts timestamp);
INSERT INTO v VALUES
 (1, 1, 7, 100, 0.10, 3.333333, 'abc', 'Ab', 'a', true, '2024-01-31', '2024-02-29 23:59:59.5'),
 (2, -3, -2, -9, -2.50, 0.000001, ' é%_\', 'ab ', 'ab ', false, '1999-12-31', '2000-01-01'),
 (3, 32767, 2147483647, 9223372036854775807, 99999999.99, -12345678.5, '', '', '', true, '2023-03-01', '1969-07-20 20:17:40'),
 (4, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL),
 (5, 0, 0, 0, 0, 10000, '😀a', '10', '9', false, '2000-02-29', '2024-12-31 00:00:00.000001');
";

/// In a form, `I` stands for an integer, `N` a decimal, `T` text, `B` a truth and `D` a time.
const INTEGERS: (&str, &str) = (
    "s|i|b|id|0|2|-5|10",
    "(I + I)|(I - I)|(I * I)|(I / I)|(I % I)|(- I)|abs(I)|length(T)|strpos(T, T)|(N)::int|(I)::smallint|coalesce(I, I)|nullif(I, I)\
     |greatest(I, I)|case when B then I else I end|(B)::int|((D)::date - d)|(select max(o.s) from v o where o.id < I)",
);
const DECIMALS: (&str, &str) = (
    "p|q|1.5|0.001|-20.00|i::numeric",
    "(N + N)|(N - I)|(N * N)|(N / N)|(I / N)|(N % N)|abs(N)|round(N, 1)|trunc(N)|ceil(N)|floor(N)|(N)::numeric(12,3)|coalesce(N, I)\
     |least(N, N)|case when B then N else N end|extract(day from D)|extract(epoch from D)|(select avg(o.p) from v o where o.id <= I)",
);
const TEXTS: (&str, &str) = (
    "t|w::text|c::text|'a'::text|'B '::text|''::text",
    "(T ++ T)|(T ++ I)|upper(T)|lower(T)|substr(T, s, 2)|left(T, s)|right(T, 1)|trim(T)|replace(T, T, T)|(T)::varchar(2)::text\
     |(T)::char(2)::text|concat(T, I)|coalesce(T, T)|least(T, T)|round(N, 2)::text|(D)::text|(B)::text|case when B then T end",
);
const TRUTHS: (&str, &str) = (
    "f|true|(c = w)|(c < 'ab')",
    "(I < I)|(I = N)|(N >= N)|(T = T)|(T < T)|(D <= D)|(not B)|(B and B)|(B or B)|(N is null)|(T is distinct from T)|(T like '%a_')\
     |(T ilike 'A%')|(I in (I, 2, null))|(N in (N, 1.50))|(I between I and I)|(N in (select o.p from v o))",
);
const TIMES: (&str, &str) = (
    "ts|d::timestamp|'2024-01-01'::timestamp",
    "(D + interval '1 month')|(D - interval '36 hours')|date_trunc('month', D)|((D)::date + s)::timestamp|greatest(D, D)|coalesce(D, D)",
);

fn generate(rng: &mut Rng, kind: char, depth: u32) -> String {
    let (leaves, forms) = match kind {
        'I' => INTEGERS,
        'N' => DECIMALS,
        'T' => TEXTS,
        'B' => TRUTHS,
        'D' => TIMES,
        other => return other.into(),
    };
    let choices =
        Vec::from_iter(if depth == 0 || rng.u8(..5) == 0 { leaves } else { forms }.split('|'));
    let form = rng.choice(choices).unwrap().replace("++", "||");
    // Letters in a leaf are its own.
    if leaves.split('|').any(|leaf| leaf == form) {
        form
    } else {
        form.chars().map(|part| generate(rng, part, depth - 1)).collect()
    }
}

#[test]
fn generated_expressions_mean_the_same_on_every_engine() {
    let setting = |name: &str, default: u64| {
        std::env::var(name).map_or(default, |value| value.parse().unwrap())
    };
    let mut rng = Rng::with_seed(setting("HRDB_SEED", 1));
    let mut script = TABLE.to_owned();
    for _ in 0..setting("HRDB_EXPRESSIONS", 600) {
        let kind = rng.choice(['I', 'N', 'T', 'B', 'D']).unwrap();
        script += &format!(
            "select {} as x from v where id = {};\n",
            generate(&mut rng, kind, 2),
            rng.u8(1..=5)
        );
    }
    let expected = transcript(&database(Postgres), &script);
    // SQLite by itself, and then MariaDB with SQLite to disagree with.
    for engines in [&[Sqlite][..], &[Mariadb, Sqlite, Sqlite]] {
        let cluster = Cluster::start(engines);
        let found = transcript(&cluster.url, &script);
        let answered = expected
            .iter()
            .cloned()
            .zip(found)
            .filter(|(_, found)| !found.ends_with("ERROR 0A000"));
        let (expected, found): (Vec<String>, Vec<String>) = answered.unzip();
        assert_same(&expected, &found, engines);
        assert!(found.len() * 10 >= script.matches(";\n").count() * 9, "too many were refused");
        cluster.assert_no_disagreement();
    }
}
