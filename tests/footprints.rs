//! A footprint covers all that its statement reads or changes: where two do not conflict, a real
//! server gives the same answers and rows in either order.

use std::sync::Arc;

use hrdb_translators::{
    Catalog, Context, Counters, Dealer, Environment, Execution, Hand, Moment, Planner, Source,
    Target,
};

use crate::fixture::*;
use crate::generator::{Grammar, assert_none, cases, derive, seeded};

/// Values are few, so that statements often meet.
const SCHEMA: [&str; 6] = [
    "CREATE TABLE p (id int PRIMARY KEY, u varchar(4) UNIQUE, n int, m decimal(4,1), d date, h char(2))",
    "CREATE TABLE c (id int PRIMARY KEY, pid int, n int, FOREIGN KEY (pid) REFERENCES p (id) ON DELETE CASCADE ON UPDATE CASCADE)",
    "CREATE TABLE g (id int PRIMARY KEY, cid int, u varchar(4), FOREIGN KEY (cid) REFERENCES c (id) ON DELETE SET NULL, FOREIGN KEY (u) REFERENCES p (u))",
    "INSERT INTO p VALUES (1, 'a', 1, 1.0, '2024-01-01', 'a'), (2, 'b', 2, 1.5, '2024-01-02', 'b'), (3, NULL, NULL, 2.0, NULL, NULL)",
    "INSERT INTO c VALUES (1, 1, 1), (2, 1, 2), (3, 3, NULL), (4, NULL, 3)",
    "INSERT INTO g VALUES (1, 1, 'b'), (2, 3, NULL)",
];
const CONTENTS: &str = "SELECT concat_ws(',', 'p', id, 'u', u, 'n', n, 'm', m, d, h) FROM p \
    UNION ALL SELECT concat_ws(',', 'c', id, pid, 'n', n) FROM c UNION ALL SELECT concat_ws(',', 'g', id, cid, 'u', u) FROM g";

/// `P` is a condition on `p`, and `Q` one on `c`.
const PARTS: &Grammar = &[
    ('K', "1|2|3|4|5", ""),
    ('V', "1|2|3|4|null|'2'|2.0|1.5|1 + 1", ""),
    ('M', "1|1.0|1.5|1.50|1.46|2|1.96|null", ""),
    ('T', "'a'|'A'|'a '|'á'|'b'|'c'|'a     '|null", ""),
    (
        'D',
        "'2024-01-01'|'2024-01-02'|'2024-01-01 12:00:00'|timestamp '2024-01-01 12:00:00'|date '2024-01-02'",
        "",
    ),
    ('O', "=|=|=|<|<=|>|>=|<>", ""),
    (
        'P',
        "p.id = 1|p.id = 2|p.id = 3|p.n is null",
        "p.id = K|p.id O V|V O p.n|p.m O M|p.u O T|p.h = T|p.d O D|p.id in (K, V)|p.n between V and V|p.n not between K and K|p.id not in (K, K)\
         |P and P|P and P|P or P|(P or P) and P|not P|p.id + 1 = K|p.id = K is not true|p.id = p.n|exists (select 1 from c where c.pid = p.id and Q)",
    ),
    (
        'Q',
        "c.id = 1|c.pid = 1|c.pid is null",
        "c.id = K|c.pid O V|c.n O V|Q and Q|Q or Q|not Q|c.pid in (select id from p where P)",
    ),
    (
        'A',
        "",
        "n = V|n = n + 1|id = K|u = T|m = M|d = D|h = T|n = id|n = K, m = n|n = (select max(n) from c where Q)",
    ),
];
const STATEMENTS: &str = "select n from p where P|select u from p where P|select count(*) from p where P|select sum(m) from p where P\
    |select id from p where P order by n, id limit 1|select count(*) from p where P group by h|select pid from c where Q|select cid from g where id = K\
    |select c.n from p join c on c.pid = p.id where P and Q|select c.id from p left join c on c.pid = p.id and Q where P\
    |select p.id from p left join c on c.pid = p.id and P where Q|select c.id from p right join c on c.pid = p.id and Q and P\
    |select n from p where P union select n from c where Q|select n from (select id, n from p where P) x where id = K\
    |insert into p values (K, T, V, M, D, T)|insert into p (id, n) values (K, V), (K, V)|insert into c values (K, V, V)|insert into g values (K, V, T)\
    |insert into c select id + 4, id, n from p where P|update p set A where P|update p set A where P|update p set A where P\
    |update c set pid = V where Q|update c set n = V where Q|update c set id = K where Q|update g set u = T where id = K\
    |delete from p where P|delete from c where Q|delete from g where cid = K";
const POSTGRES_ONLY: &str = "insert into p (id, u, n) values (K, T, V) on conflict do nothing\
    |insert into p (id, u, n) values (K, T, V) on conflict (id) do update set n = p.n + 1\
    |insert into p (id, u) values (K, T) on conflict (u) do update set id = K\
    |update c set n = p.n from p where c.pid = p.id and P|delete from c using p where c.pid = p.id and P";
const MYSQL_ONLY: &str = "replace into p (id, u, n) values (K, T, V)|insert ignore into c values (K, V, V)\
    |insert into p (id, u, n) values (K, T, V) on duplicate key update A|update c join p on c.pid = p.id set c.n = p.n where P\
    |select id from p where id = K between 0 and K|select id from p where id = K div K = K|select id from p where id = K xor P";

pub fn execution(
    planner: &Planner,
    dialect: Dialect,
    catalog: &Arc<Catalog>,
    sql: &str,
) -> Option<Execution> {
    let source = Source::whole(sql, dialect).unwrap();
    let plan = planner
        .plan(&source, &[], Context { catalog, environment: &Environment::default() })
        .ok()?;
    let dealer = &mut Dealer { counters: &planner.counters, hand: &mut Hand::default() };
    plan.execution(&source, &[], &[], Moment::default(), dealer).ok()
}

type Answer = Result<Vec<String>, String>;

/// A write's answer is its count of rows.
async fn answer(server: &mut Session, sql: &str) -> Answer {
    let is_query = sql.to_lowercase().starts_with("select");
    let mut answer = match server {
        Session::Postgres(_) if !is_query => {
            server.run(&format!("SAVEPOINT s; {sql} RETURNING 1")).await
        }
        Session::Postgres(_) => server.run(&format!("SAVEPOINT s; {sql}")).await,
        Session::Mysql(_) => server.run(sql).await,
    };
    match (&mut answer, &*server) {
        (Err(_), Session::Postgres(_)) => drop(server.run("ROLLBACK TO s").await.unwrap()),
        (Ok(rows), Session::Mysql(conn)) if !is_query => {
            rows.push(conn.affected_rows().to_string())
        }
        (Ok(rows), _) => rows.sort(),
        _ => {}
    }
    answer
}

async fn commute(server: &mut Session, pair: [&str; 2]) -> bool {
    let mut outcomes = Vec::new();
    for order in [[0, 1], [1, 0]] {
        server.run("BEGIN").await.unwrap();
        let mut answers = [None, None];
        for index in order {
            answers[index] = Some(answer(server, pair[index]).await);
        }
        outcomes.push((answers, answer(server, CONTENTS).await.unwrap()));
        server.run("ROLLBACK").await.unwrap();
    }
    outcomes[0] == outcomes[1]
}

async fn check(dialect: Dialect, own_statements: &str) {
    let planner = Planner::new(dialect, [Target::Native], Counters::default());
    let (mut server, mut catalog) =
        (Session::open(&database(dialect.engine())).await, Arc::default());
    if dialect == Dialect::Mysql {
        server.run("ALTER DATABASE CHARACTER SET utf8mb4").await.unwrap();
    }
    for sql in SCHEMA {
        server.run(sql).await.unwrap();
        catalog =
            execution(&planner, dialect, &catalog, sql).unwrap().next_catalog.unwrap_or(catalog);
    }
    let (rng, forms) =
        (&mut seeded(), Vec::from_iter(STATEMENTS.split('|').chain(own_statements.split('|'))));
    let mut statements = Vec::new();
    for form in forms.iter().cycle().take(cases(300)) {
        let sql = derive(rng, PARTS, form, 2);
        statements.extend(
            execution(&planner, dialect, &catalog, &sql).map(|planned| (sql, planned.footprint)),
        );
    }

    let (mut failures, mut unrelated, mut order_mattered) = (Vec::new(), 0, false);
    for _ in 0..cases(100_000) {
        let [(one, ours), (other, theirs)] =
            [(); 2].map(|()| &statements[rng.usize(..statements.len())]);
        if one.starts_with("select") {
            continue;
        } else if ours.conflicts(theirs) {
            order_mattered = order_mattered || !commute(&mut server, [one, other]).await;
            continue;
        } else if !commute(&mut server, [one, other]).await {
            failures.push(format!("{one}; {other}"));
        }
        unrelated += 1;
        if unrelated == cases(400) {
            break;
        }
    }
    assert_none(&failures);
    assert_eq!(unrelated, cases(400), "nearly all footprints conflict");
    assert!(order_mattered, "these statements could not show a footprint that is too narrow");
}

#[tokio::test]
async fn statements_that_do_not_conflict_commute_on_postgres() {
    check(Dialect::Postgres, POSTGRES_ONLY).await;
}

#[tokio::test]
async fn statements_that_do_not_conflict_commute_on_mariadb() {
    check(Dialect::Mysql, MYSQL_ONLY).await;
}
