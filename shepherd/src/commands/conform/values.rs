//! Values come back as they went in.

use anyhow::Result;
use hrdb_translators::{Engine, db2};

use super::trial::Trial;

const COLUMNS: &str = "id int PRIMARY KEY, b boolean, s smallint, i int, l bigint, n numeric(28, 6), \
    c char(4), v varchar(5), d date, t timestamp, z timestamptz, u uuid";
const INSERT: &str =
    "INSERT INTO sample VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)";

/// Each is bound, written as literals, and loaded.
pub(super) async fn types(trial: &mut Trial<'_>) -> Result<()> {
    let rows = [
        "1|f|-32768|-2147483648|-9223372036854775808|-9999999999999999999999.999999|    ||0001-01-01|0001-01-01 00:00:00|1969-12-31 23:59:59.999999+00|00000000-0000-0000-0000-000000000000",
        "2|t|32767|2147483647|9223372036854775807|9999999999999999999999.999999|abcd|𝄞𝄞𝄞𝄞𝄞|9999-12-31|9999-12-31 23:59:59.999999|2038-01-19 03:14:08+00|ffffffff-ffff-ffff-ffff-ffffffffffff",
        "3|t|0|0|0|0.000010|é   | a  |2024-02-29|2024-02-29 12:00:00.5|2024-03-31 02:30:00.000001+00|a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
    ];
    trial.create("sample", COLUMNS).await?;
    for way in ["bound", "literal", "loaded"] {
        for row in rows {
            let values = Vec::from_iter(row.split('|').map(Some));
            let literals = format!("INSERT INTO sample VALUES ('{}')", row.replace('|', "', '"));
            match way {
                "bound" => trial.expect_with(INSERT, &values, "COUNT 1").await?,
                "literal" => trial.expect(&literals, "COUNT 1").await?,
                _ => trial.copy("sample", &(row.replace('|', "\t") + "\n")).await?,
            }
        }
        trial.expect("SELECT * FROM sample ORDER BY id", &rows.join(";")).await?;
        let found = "SELECT id FROM sample WHERE b AND l = $1 AND d = $2 AND t > $3 AND v = $4";
        let key = ["0", "2024-02-29", "2024-02-29 12:00:00.499999", " a  "].map(Some);
        trial.expect_with(found, &key, "3").await?;
        // It counts the rows that it finds, even if it changes none.
        trial.expect("UPDATE sample SET i = i", "COUNT 3").await?;
        trial.expect("DELETE FROM sample", "COUNT 3").await?;
    }
    Ok(())
}

/// No driver may take any of it for SQL, or for its own escapes.
pub(super) async fn text(trial: &mut Trial<'_>) -> Result<()> {
    let samples = [
        "",
        " ",
        "a",
        "a ",
        "A",
        "it's",
        "\\",
        "\\'; DROP TABLE sample; --",
        "?",
        "{d '2020-01-01'}",
        "\"/* $$ `",
        "a\r\nb\nc\t",
        "é € 𝄞",
        "NULL",
        "007",
    ];
    trial.create("sample", "id int NOT NULL, v varchar(40)").await?;
    for (id, sample) in samples.into_iter().enumerate() {
        let escaped = [("\\", "\\\\"), ("\n", "\\n"), ("\r", "\\r"), ("\t", "\\t")]
            .iter()
            .fold(sample.to_owned(), |text, (from, to)| text.replace(from, to));
        trial.copy("sample", &format!("{id}\t{escaped}\n")).await?;
        let insert = format!("INSERT INTO sample VALUES ({id}, $1)");
        trial.expect_with(&insert, &[Some(sample)], "COUNT 1").await?;
    }
    for (id, sample) in samples.into_iter().enumerate() {
        let select = "SELECT id, v FROM sample WHERE v = $1";
        trial.expect_with(select, &[Some(sample)], &format!("{id}|{sample};{id}|{sample}")).await?;
    }
    let sorted = "SELECT id FROM sample WHERE id < 5 ORDER BY v LIMIT 8 OFFSET 1";
    trial.expect(sorted, "0;1;1;4;4;2;2;3").await
}

pub(super) async fn nulls(trial: &mut Trial<'_>) -> Result<()> {
    trial.create("sample", &format!("{COLUMNS}, UNIQUE (i)")).await?;
    let mut values = [None; 12];
    values[0] = Some("1");
    trial.expect_with(INSERT, &values, "COUNT 1").await?;
    trial.copy("sample", &format!("2{}\n", "\t\\N".repeat(11))).await?;
    let nulls = "|NULL".repeat(11);
    trial.expect("SELECT * FROM sample ORDER BY id", &format!("1{nulls};2{nulls}")).await?;
    trial.expect("INSERT INTO sample (id, i) VALUES (3, 5) RETURNING i, v", "5|NULL").await?;
    trial.expect("SELECT id, i > 0 FROM sample ORDER BY i", "3|t;1|NULL;2|NULL").await?;
    trial.expect("SELECT id FROM sample ORDER BY i NULLS FIRST", "1;2;3").await?;
    trial.expect("SELECT count(*), count(i), sum(s) FROM sample", "3|1|NULL").await?;
    trial.expect("DELETE FROM sample WHERE i <> 5 RETURNING id", "COUNT 0").await
}

/// On both sides of the sizes in which drivers pass a value on.
pub(super) async fn long_values(trial: &mut Trial<'_>) -> Result<()> {
    let most = if trial.address.engine() == Engine::Db2 { db2::MAX_TEXT_BYTES } else { usize::MAX };
    trial.create("sample", "id int PRIMARY KEY, body text, tail text").await?;
    for bytes in [255, 256, 8191, 8192, 32_672, 32_767, 32_768, 65_536, 3 << 20] {
        if bytes <= most {
            let long = "x".repeat(bytes % 8) + &"€0𝄞".repeat(bytes / 8);
            let insert = format!("INSERT INTO sample VALUES ({bytes}, $1, 'end')");
            trial.expect_with(&insert, &[Some(&long)], "COUNT 1").await?;
            let select = format!("SELECT body, tail FROM sample WHERE id = {bytes}");
            trial.expect(&select, &format!("{long}|end")).await?;
        }
    }
    Ok(())
}

/// More than a block of them, and then fewer, through the same prepared statement.
pub(super) async fn many_rows(trial: &mut Trial<'_>) -> Result<()> {
    trial.create("sample", "id int PRIMARY KEY, v varchar(8)").await?;
    trial.copy("sample", &String::from_iter((0..3000).map(|id| format!("{id}\tv{id}\n")))).await?;
    for rows in [3000, 256, 1, 257] {
        let expected = Vec::from_iter((0..rows).map(|id| format!("{id}|v{id}"))).join(";");
        trial
            .expect(&format!("SELECT * FROM sample WHERE id < {rows} ORDER BY id"), &expected)
            .await?;
    }
    Ok(())
}
