//! The table in `docs/engines.md` says what the translators do. `HRDB_REWRITE=1` fills it in.

use std::sync::Arc;

use hrdb_translators::{
    Catalog, Context, Counters, Dealer, Dialect, Environment, Execution, Hand, Moment, Planner,
    Result, Source, Target,
};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/engines.md");
const TARGETS: [Target; 5] =
    [Target::Postgres, Target::Mariadb, Target::Sqlite, Target::BareSqlite, Target::Db2];
const SCHEMA: &str =
    "CREATE TABLE t (id int PRIMARY KEY, n int, d decimal(8,2), s varchar(20), day date);
    CREATE TABLE u (id int PRIMARY KEY, n int); CREATE TABLE g (id GENERATED PRIMARY KEY, n int)";

struct Bench {
    planner: Planner,
    catalog: Arc<Catalog>,
}

impl Bench {
    fn new(dialect: Dialect) -> Self {
        let planner = Planner::new(dialect, TARGETS, Counters::default());
        let mut bench = Self { planner, catalog: Arc::default() };
        let key = if dialect == Dialect::Mysql { "int AUTO_INCREMENT" } else { "serial" };
        for source in Source::split(&SCHEMA.replace("GENERATED", key), dialect).unwrap() {
            bench.catalog = bench.plan(&source).unwrap().remove(0).next_catalog.unwrap();
        }
        bench
    }

    fn plan(&self, source: &Source) -> Result<Vec<Execution>> {
        let context = Context { catalog: &self.catalog, environment: &Environment::default() };
        let plan = self.planner.plan(source, &[], context)?;
        assert_eq!(plan.mistake(), None);
        if let Some(stages) = plan.stages(source) {
            let insert = stages.insert(&mut [vec![None; stages.width()]].into_iter())?.unwrap();
            return Ok(self
                .plan(&stages.query())?
                .into_iter()
                .chain(self.plan(&insert)?)
                .collect());
        }
        let dealer = &mut Dealer { counters: &self.planner.counters, hand: &mut Hand::default() };
        Ok(vec![plan.execution(source, &[], &[], Moment::default(), dealer)?])
    }
}

/// A row is a construct, its dialects, an example, and a cell for each target.
fn filled_in(row: &str) -> Option<String> {
    let cells = Vec::from_iter(row.split(" | "));
    let (example, dialects) = match cells[..] {
        [_, "P", example, ..] => (example, &[Dialect::Postgres][..]),
        [_, "M", example, ..] => (example, &[Dialect::Mysql][..]),
        [_, "P M", example, ..] => (example, &[Dialect::Postgres, Dialect::Mysql][..]),
        _ => return None,
    };
    let sql = example.trim_matches([' ', '|', '`']).replace("\\|", "|");
    let planned = Vec::from_iter(dialects.iter().map(|dialect| {
        (dialect, Bench::new(*dialect).plan(&Source::whole(&sql, *dialect).unwrap()).ok())
    }));
    let cell = |target: Target| {
        let runs = |steps: &Vec<Execution>| steps.iter().all(|it| it.obstacle(target).is_none());
        let able = planned.iter().filter(|(_, steps)| steps.as_ref().is_some_and(runs));
        match Vec::from_iter(able.map(|(dialect, _)| **dialect))[..] {
            [] => "no",
            ref able if able.len() == dialects.len() => "yes",
            [Dialect::Postgres] => "P",
            _ => "M",
        }
    };
    let example = example.trim_end_matches([' ', '|']);
    Some(format!("{} | {} | {example} | {} |", cells[0], cells[1], TARGETS.map(cell).join(" | ")))
}

#[test]
fn the_table_of_constructs_is_true() {
    let page = std::fs::read_to_string(PAGE).unwrap();
    let rows = Vec::from_iter(page.lines().map(|line| (line, filled_in(line))));
    if std::env::var_os("HRDB_REWRITE").is_some() {
        let lines = rows.iter().map(|(line, row)| format!("{}\n", row.as_deref().unwrap_or(line)));
        return std::fs::write(PAGE, String::from_iter(lines)).unwrap();
    }
    let checked =
        Vec::from_iter(rows.iter().filter_map(|(line, row)| Some((*line, row.as_deref()?))));
    assert!(checked.len() > 50, "the table has lost its rows");
    checked.into_iter().for_each(|(written, found)| assert_eq!(written, found));
}
