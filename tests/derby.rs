//! The Db2 writer's SQL, on Derby. No Db2 is at hand, and Derby has most of its dialect.
//!
//! Each statement also runs on a plain server of the client's vendor, whose answer is the right one.

use std::process::Command;
use std::sync::Arc;

use hrdb_drivers::{Address, Ran, Settings, Work, cells};
use hrdb_translators::{
    Catalog, Context, Counters, Dealer, Dialect, Environment, Execution, Hand, Moment, Planner,
    Role, Source, Target, Task, Value, db2,
};

use crate::fixture::*;

/// Derby has no functions in SQL, so the one that the writer calls is given in Java.
const FUNCTION: &str = "public class Ascii { public static int check(String text) {
    if (text != null && text.chars().anyMatch(c -> c > 127)) throw new IllegalArgumentException();
    return 1; } }";
const NEXT: &str = "VALUES 'next statement';\n";

/// A statement, with its data if it is a COPY.
fn translate(planner: &Planner, catalog: &Arc<Catalog>, dialect: Dialect, text: &str) -> Execution {
    let (sql, data) = text.split_once('\0').unwrap_or((text, ""));
    let source = Source::split(sql, dialect).unwrap().remove(0);
    let context = Context { catalog, environment: &Environment::default() };
    let dealer = &mut Dealer { counters: &planner.counters, hand: &mut Hand::default() };
    let moment = Moment { transaction: 123_456_789, statement: 123_456_789, ..Moment::default() };
    let execution = if data.is_empty() {
        let plan = planner.plan(&source, &[], context).unwrap();
        plan.execution(&source, &[], &[], moment, dealer).unwrap()
    } else {
        let Ok(hrdb_translators::Command::CopyIn(copy)) = hrdb_translators::Command::of(&source)
        else {
            panic!("only COPY has data")
        };
        let mut loader = planner.loader(&copy, context, moment).unwrap();
        loader.feed(data.as_bytes()).unwrap();
        loader.chunk(true, dealer).unwrap().0
    };
    assert_eq!(execution.obstacle(Target::Db2), None, "{sql}");
    execution
}

/// Commands for `ij`, in which placeholders stay placeholders.
fn commands(task: &Task) -> String {
    let argument = |value: &Value| match value {
        Value::Null => "CAST(NULL AS CHAR)".into(),
        other => db2::literal(other).unwrap(),
    };
    let quoted = |sql: &str| format!("'{}'", sql.replace('\'', "''"));
    let mut script = String::new();
    for step in task.script(Target::Db2).unwrap() {
        let arguments = Vec::from_iter(step.values(task).map(argument)).join(", ");
        let all = match step.role {
            Role::Load => task.loads(step, db2::ROWS_PER_LOAD, db2::literal).unwrap(),
            _ if arguments.is_empty() => vec![step.sql.clone()],
            _ => vec![
                format!("PREPARE p AS {}", quoted(&step.sql)),
                format!("EXECUTE p USING {}", quoted(&format!("VALUES ({arguments})"))),
            ],
        };
        script.extend(all.iter().map(|sql| format!("{sql};\n")));
    }
    script
}

/// Its rows, or its count, or the class of its error. `ij` pads every value, so spaces are dropped.
fn derby_answer(output: &str) -> Vec<String> {
    let lines = Vec::from_iter(output.lines().map(|line| line.trim_start_matches("ij> ")));
    if let Some(error) = lines.iter().find(|line| line.contains("ERROR")) {
        // Derby has its own state for rows that violate a new constraint.
        return vec![error.replace("X0Y59", "23").chars().take("ERROR 23".len()).collect()];
    }
    let Some(rule) = lines.iter().position(|line| line.starts_with('-')) else {
        let count = |line: &&str| {
            line.strip_suffix("inserted/updated/deleted")?.split(' ').next()?.parse::<u64>().ok()
        };
        return vec![format!("COUNT {}", lines.iter().filter_map(count).sum::<u64>())];
    };
    let rows = lines[rule + 1..].iter().take_while(|line| !line.is_empty());
    rows.filter(|line| !line.starts_with("WARNING")).map(|row| row.replace(' ', "")).collect()
}

fn right_answer(ran: Ran, task: &Task) -> Vec<String> {
    let row = |row: &[u8]| {
        let cells = cells(row).into_iter().map(|cell| cell.unwrap_or(b"NULL"));
        String::from_utf8(Vec::from_iter(cells).join(&b'|')).unwrap().replace(' ', "")
    };
    match ran.answer.unwrap() {
        Err(error) => vec![format!("ERROR {}", &error.code[..2])],
        Ok(results) if task.output.columns.is_empty() => vec![format!("COUNT {}", results.count)],
        Ok(results) => results.rows().map(row).collect(),
    }
}

fn on_derby(script: &str) -> String {
    let directory = tempfile::tempdir().unwrap();
    let setup = format!(
        "CONNECT 'jdbc:derby:memory:test;create=true';\nMAXIMUMDISPLAYWIDTH 200;\n\
         CREATE FUNCTION {}(x VARCHAR(32672)) RETURNS INTEGER LANGUAGE JAVA PARAMETER STYLE JAVA \
         DETERMINISTIC NO SQL EXTERNAL NAME 'Ascii.check';\nAUTOCOMMIT OFF;\n",
        db2::ASCII
    );
    std::fs::write(directory.path().join("Ascii.java"), FUNCTION).unwrap();
    std::fs::write(directory.path().join("script"), setup + script).unwrap();
    let mut shell = Command::new("sh");
    let tools = ".:/usr/share/java/derby.jar:/usr/share/java/derbytools.jar";
    let run = format!(
        "javac Ascii.java && java -XX:TieredStopAtLevel=1 -cp {tools} org.apache.derby.tools.ij < script"
    );
    let output = shell.args(["-c", &run]).current_dir(&directory).output().unwrap();
    assert!(output.status.success(), "{}", printed(&output));
    printed(&output)
}

async fn derby_agrees(dialect: Dialect, statements: &[String]) {
    let address = Address::parse(&database(dialect.engine())).unwrap();
    let settings = Settings { dialect, result_bytes: 1 << 20, ..Settings::default() };
    let connection = address.connect(&settings).await.unwrap();
    let mut plain = hrdb_drivers::Ledger::new(connection, dialect.engine());
    plain.create("derby").await.unwrap();
    let planner = Planner::new(dialect, [Target::Native, Target::Db2], Counters::default());
    let (mut catalog, mut script, mut answers) = (Arc::default(), String::new(), Vec::new());
    for (barrier, sql) in (0..).map(hrdb_protocol::Barrier).zip(statements) {
        let Execution { task, next_catalog, .. } = translate(&planner, &catalog, dialect, sql);
        let tasks = vec![Arc::new(task.clone())];
        let work = Work {
            begin: true,
            tasks,
            wants_answer: true,
            commit: Some(barrier),
            ..Work::default()
        };
        let ran = plain.connection.run(work).await.unwrap();
        plain.connection.rollback().await.unwrap();
        script += &format!(
            "{NEXT}{}{};\n",
            commands(&task),
            if ran.has_failed() { "ROLLBACK" } else { "COMMIT" }
        );
        catalog = next_catalog.filter(|_| !ran.has_failed()).unwrap_or(catalog);
        // The count of DDL or of a TRUNCATE means nothing.
        let is_counted =
            task.script(Target::Db2).unwrap().iter().any(|step| step.role != Role::Aside);
        answers.push(((is_counted || ran.has_failed()).then(|| right_answer(ran, &task)), task));
    }
    let output = on_derby(&script);
    let parts = Vec::from_iter(output.split("next statement\n\n1 row selected\n").skip(1));
    assert_eq!(parts.len(), statements.len(), "{output}");
    for ((part, (right, task)), sql) in parts.into_iter().zip(answers).zip(statements) {
        let part = part.rsplit_once("ij> 1  ").map_or(part, |(own, _)| own);
        let mut given = derby_answer(part);
        let mut right = right.unwrap_or_else(|| {
            Vec::from_iter(given.iter().filter(|a| a.starts_with("COUNT")).cloned())
        });
        if !task.output.ordered {
            given.sort();
            right.sort();
        }
        assert_eq!(given, right, "{sql}\n{}\n{part}", commands(&task));
    }
}

fn lines(script: &str) -> impl Iterator<Item = String> {
    script
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with("--"))
        .map(Into::into)
}

#[tokio::test]
async fn pgbenchs_statements() {
    let mut statements = Vec::from_iter(lines(
        "drop table if exists pgbench_accounts, pgbench_branches, pgbench_history, pgbench_tellers
        create table pgbench_history(tid int,bid int,aid    int,delta int,mtime timestamp,filler char(22))
        create table pgbench_tellers(tid int not null,bid int,tbalance int,filler char(84)) with (fillfactor=100)
        create table pgbench_accounts(aid    int not null,bid int,abalance int,filler char(84)) with (fillfactor=100)
        create table pgbench_branches(bid int not null,bbalance int,filler char(88)) with (fillfactor=100)
        truncate table pgbench_accounts, pgbench_branches, pgbench_history, pgbench_tellers
        insert into pgbench_branches(bid,bbalance) values(1,0)",
    ));
    statements
        .extend((1..=10).map(|tid| {
            format!("insert into pgbench_tellers(tid,bid,tbalance) values ({tid},1,0)")
        }));
    let accounts = String::from_iter((1..=500).map(|aid| format!("{aid}\t1\t0\t\n")));
    statements.push(format!("copy pgbench_accounts from stdin with (freeze on)\0{accounts}"));
    statements.extend(lines(
        "alter table pgbench_branches add primary key (bid)
        alter table pgbench_tellers add primary key (tid)
        alter table pgbench_accounts add primary key (aid)
        select count(*) from pgbench_branches",
    ));
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..15 {
        let (aid, tid, delta) = (random.u32(1..=20), random.u32(1..=10), random.i32(-5000..=5000));
        statements.extend(lines(&format!(
            "UPDATE pgbench_accounts SET abalance = abalance + {delta} WHERE aid = {aid};
            SELECT abalance FROM pgbench_accounts WHERE aid = {aid};
            UPDATE pgbench_tellers SET tbalance = tbalance + {delta} WHERE tid = {tid};
            UPDATE pgbench_branches SET bbalance = bbalance + {delta} WHERE bid = 1;
            INSERT INTO pgbench_history (tid, bid, aid, delta, mtime) VALUES ({tid}, 1, {aid}, {delta}, CURRENT_TIMESTAMP);"
        )));
    }
    let tables = ["accounts", "branches", "history", "tellers"];
    statements.extend(tables.map(|table| format!("SELECT * FROM pgbench_{table}")));
    derby_agrees(Dialect::Postgres, &statements).await;
}

#[tokio::test]
async fn sysbenchs_statements() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut digits = |groups: usize| {
        Vec::from_iter((0..groups).map(|_| format!("{:011}", random.u64(..3) * 12_345_678_901)))
            .join("-")
    };
    let rows = Vec::from_iter(
        (0..200).map(|k| format!("({}, '{}', '{}')", k % 37, digits(1 + k % 2 * 9), digits(5))),
    );
    let mut statements = vec![
        "CREATE TABLE sbtest1(\n  id INTEGER NOT NULL AUTO_INCREMENT,\n  k INTEGER DEFAULT '0' NOT NULL,\n  c CHAR(120) DEFAULT '' NOT NULL,\n  \
         pad CHAR(60) DEFAULT '' NOT NULL,\n  PRIMARY KEY (id)\n) /*! ENGINE = innodb */ "
            .into(),
        format!("INSERT INTO sbtest1(k, c, pad) VALUES{}", rows.join(",")),
        "CREATE INDEX k_1 ON sbtest1(k)".into(),
    ];
    for id in [1, 42, 150, 200, 999] {
        let (end, c, pad) = (id + 99, digits(10), digits(5));
        statements.extend(lines(&format!(
            "SELECT c FROM sbtest1 WHERE id={id}
            SELECT c FROM sbtest1 WHERE id BETWEEN {id} AND {end}
            SELECT SUM(k) FROM sbtest1 WHERE id BETWEEN {id} AND {end}
            SELECT c FROM sbtest1 WHERE id BETWEEN {id} AND {end} ORDER BY c
            SELECT DISTINCT c FROM sbtest1 WHERE id BETWEEN {id} AND {end} ORDER BY c
            UPDATE sbtest1 SET k=k+1 WHERE id={id}
            UPDATE sbtest1 SET c='{c}' WHERE id={id}
            UPDATE sbtest1 SET c='{c}' WHERE id={id}
            DELETE FROM sbtest1 WHERE id={end}
            INSERT INTO sbtest1 (id, k, c, pad) VALUES ({end}, {id}, '{c}', '{pad}')"
        )));
    }
    statements.extend(["SELECT * FROM sbtest1", "DROP TABLE IF EXISTS sbtest1"].map(Into::into));
    derby_agrees(Dialect::Mysql, &statements).await;
}

#[tokio::test]
async fn other_statements() {
    let decimals = "CREATE TABLE price (id int PRIMARY KEY, n numeric(6, 2))
        INSERT INTO price VALUES (1, 1.25), (2, -1.35), (3, 9999.99), (4, NULL)
        SELECT id, n * n, n + 2.125, round(n, 1), n::int FROM price WHERE n > -1.351 ORDER BY n
        SELECT sum(n), max(n) FROM price
        UPDATE price SET n = n * 1.5
        UPDATE price SET n = n * 1.5 WHERE id < 3
        SELECT * FROM price";
    let statements = lines(include_str!("sql/narrow.sql")).chain(lines(decimals));
    derby_agrees(Dialect::Postgres, &Vec::from_iter(statements)).await;
}
