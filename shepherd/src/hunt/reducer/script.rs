//! The script that shows a disagreement in the odd engine's own client.

use anyhow::{Result, ensure};
use hrdb_drivers::Sample;
use hrdb_translators::specimen::{Specimen, spelled};
use hrdb_translators::{Execution, Source, Target, Type};

use super::cross_examination::Verdict;
use super::scratch::{Answers, Form, Scratch, Tried};
use crate::findings::{Reduction, readable_row};

const MAX_SCRIPT_BYTES: usize = 64 << 10;
const MAX_SHOWN_ROWS: usize = 20;

pub(super) fn write(
    scratch: &Scratch,
    specimen: &Specimen,
    answers: &Answers,
    verdict: Verdict,
) -> Result<Reduction> {
    let Verdict { odd, witness, blame, right_when } = verdict;
    let (cluster, desk, sql) = (&scratch.cluster, &scratch.desks[odd], specimen.script());
    let mut sandbox = scratch.blank.clone();
    let mut executions =
        sql.iter().map(|sql| sandbox.plan(sql)).collect::<Tried<Vec<Execution>>>()?;
    let asked = executions.split_off(sql.len() - specimen.statements.len());
    let analysis = specimen.tables.iter().filter(|_| scratch.analyzes);
    let analysis = analysis.map(|it| {
        format!("{} {}", desk.handling.analyze, spelled(&it.name, desk.engine.dialect()))
    });
    let body = [
        scratch.texts(desk, &executions, Form::Literals)?,
        analysis.collect(),
        scratch.texts(desk, &asked, scratch.form)?,
    ];
    let body = body.concat();
    let statements = [(desk.handling.preamble)(specimen.dialect, &body.concat()), body].concat();

    let shown = |at: usize| lines(&answers.0[at], &asked[asked.len() - 1], desk.target);
    let agrees = |at: &usize| answers.0[*at].digest == answers.0[witness].digest;
    let witnesses = (0..scratch.desks.len())
        .filter(agrees)
        .map(|at| cluster.version(scratch.desks[at].replica));
    let last = Source::whole(&specimen.statements[asked.len() - 1], specimen.dialect)?;
    let version = cluster.version(desk.replica);
    let causes = Vec::from_iter(right_when.iter().filter(|how| !how.starts_with("with ")));
    let error = answers.0[odd].count.as_ref().err().map(|error| &error.code);
    let mut reduction = Reduction {
        replica: cluster.config.name(desk.replica).into(),
        signature: format!("{version} {error:?} {causes:?} {:?}", last.constructs()),
        version,
        script: String::new(),
        statements: statements.len(),
        sql,
        expected: shown(witness),
        actual: shown(odd),
        blame,
        right_when,
        fatal_sql: Vec::new(),
    };
    let indented = |lines: &[String]| {
        String::from_iter(lines.iter().map(|line| comment(&format!("  {line}"))))
    };
    let is_dependent =
        statements.iter().any(|sql| desk.target == Target::Sqlite && calls_the_shepherd(sql));
    reduction.script = [
        comment(&format!("For {}, in an empty database.", reduction.version)),
        if is_dependent {
            comment("It calls the shepherd's own functions, which SQLite's shell lacks.")
        } else {
            String::new()
        },
        statements.iter().map(|sql| format!("{sql};\n")).collect(),
        comment(&format!("Expected, as from {}:", Vec::from_iter(witnesses).join(" and "))),
        indented(&reduction.expected),
        comment("Actual:"),
        indented(&reduction.actual),
        reduction
            .right_when
            .iter()
            .map(|how| comment(&format!("It gives the expected result {how}.")))
            .collect(),
    ]
    .concat();
    ensure!(
        reduction.script.len() <= MAX_SCRIPT_BYTES,
        "it could not be made small enough in time"
    );
    Ok(reduction)
}

fn calls_the_shepherd(sql: &str) -> bool {
    let is_call =
        |rest: &str| rest.trim_start_matches(|c: char| c.is_ascii_lowercase()).starts_with('(');
    sql.split("hrdb_").skip(1).any(is_call)
}

/// No value can end it.
fn comment(text: &str) -> String {
    format!("-- {}\n", text.replace(char::is_control, " "))
}

fn lines(answer: &Sample, execution: &Execution, target: Target) -> Vec<String> {
    let fields = execution.wording.as_ref().and_then(|it| it.description.as_ref()?.fields.as_ref());
    let (fields, task) = (fields.or(answer.fields.as_ref()), &execution.task);
    let count = match &answer.count {
        Err(error) => return vec![format!("ERROR {}: {}", error.code, error.message)],
        Ok(count) if fields.is_none() => return vec![format!("(rows affected: {count})")],
        Ok(0) => return vec!["(no rows)".into()],
        Ok(count) => *count,
    };
    let cell = |(index, cell): (usize, Option<String>)| match cell {
        None => "NULL".into(),
        // Other engines keep truths as numbers.
        Some(text)
            if target != Target::Native && task.output.columns.get(index) == Some(&Type::Bool) =>
        {
            u8::from(text == "t").to_string()
        }
        Some(text) => text,
    };
    let line = |row: &[u8]| {
        Vec::from_iter(readable_row(row, task, &[]).into_iter().enumerate().map(cell)).join("|")
    };
    let mut lines = Vec::from_iter(answer.rows().map(line));
    if !task.output.ordered {
        lines.sort();
    }
    lines.truncate(MAX_SHOWN_ROWS);
    lines.extend((count > lines.len() as u64).then(|| format!("({count} rows in all)")));
    lines
}
