//! The workload's SQL, and the client that keeps changing the schema under the others.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result};
use fastrand::Rng;
use hrdb_translators::Dialect;

use super::Broken;
use super::connection::{Connection, Failure, Rows};
use super::history::{FOREIGN, Key, Lists, Value};
use super::witness::Witness;

const REST_MILLISECONDS: Range<u64> = 200..2000;

pub(super) const COUNT: &str = "SELECT count(*) FROM lists";

/// A part of the schema that is on or off. Neither change can be applied twice without failing.
pub(super) struct Switch {
    on: &'static str,
    off: &'static str,
    /// Fails while it is off.
    pub(super) probe: &'static str,
}

pub(super) const SWITCHES: [Switch; 2] = [
    Switch {
        on: "CREATE TABLE side (id int PRIMARY KEY)",
        off: "DROP TABLE side",
        probe: "SELECT id FROM side",
    },
    Switch {
        on: "ALTER TABLE lists RENAME COLUMN spare TO renamed",
        off: "ALTER TABLE lists RENAME COLUMN renamed TO spare",
        probe: "SELECT renamed FROM lists WHERE id = -1",
    },
];

/// Which switches are on.
pub(super) type Positions = [bool; SWITCHES.len()];

pub(super) async fn create(witness: &Arc<Witness>) -> Result<()> {
    let mut connection = Connection::new(witness);
    connection.ensure_open().await.context("cannot connect to the shepherd")?;
    let sql = "CREATE TABLE lists (id bigint PRIMARY KEY, items text NOT NULL, spare int)";
    connection.run(sql).await.map(drop).context("cannot create the workload's table")
}

pub(super) fn append(dialect: Dialect, key: Key, value: Value) -> String {
    let otherwise = match dialect {
        Dialect::Postgres => "ON CONFLICT (id) DO UPDATE SET",
        Dialect::Mysql => "ON DUPLICATE KEY UPDATE",
    };
    format!(
        "INSERT INTO lists (id, items) VALUES ({key}, '{value}') {otherwise} items = concat(lists.items, ',{value}')"
    )
}

pub(super) fn read(keys: &Range<Key>) -> String {
    match (keys.start, keys.end - 1) {
        (only, last) if only == last => format!("SELECT id, items FROM lists WHERE id = {only}"),
        (first, last) => format!("SELECT id, items FROM lists WHERE id BETWEEN {first} AND {last}"),
    }
}

/// The same on every engine, so that several replicas tell one lie.
pub(super) fn damage(key: Key) -> String {
    format!("UPDATE lists SET items = 'damaged' WHERE id = {key}")
}

/// What [`read`] gave. A row that is malformed, repeated or not asked for spoils a list.
pub(super) fn lists(keys: Range<Key>, rows: &Rows) -> Lists {
    let mut lists = Lists::from_iter(keys.clone().map(|key| (key, Vec::new())));
    for row in rows {
        let key = row.first().and_then(|id| id.parse().ok());
        match (key.and_then(|key| lists.get_mut(&key)), &row[..]) {
            (Some(list), [_, items]) if list.is_empty() => {
                list.extend(items.split(',').map(|item| item.parse().unwrap_or(FOREIGN)));
            }
            _ => lists.entry(keys.start).or_default().push(FOREIGN),
        }
    }
    lists
}

/// Flips switches until the run is over, and returns where it has left them.
pub(super) async fn keep_changing(
    witness: Arc<Witness>,
    mut random: Rng,
) -> Result<Positions, Broken> {
    let (mut connection, mut positions) = (Connection::new(&witness), Positions::default());
    while !witness.is_over.load(Ordering::Relaxed) {
        tokio::time::sleep(Duration::from_millis(random.u64(REST_MILLISECONDS))).await;
        let index = random.usize(..SWITCHES.len());
        let switch = &SWITCHES[index];
        let was_on = switch.is_on(&mut connection).await?;
        if was_on != positions[index] {
            witness.find(format_args!("the schema has changed by itself, for {}", switch.probe));
        }
        let sql = if was_on { switch.off } else { switch.on };
        let result = connection.run(sql).await.map(drop);
        positions[index] = switch.is_on(&mut connection).await?;
        if let Some(anomaly) = judge(&result, positions[index] != was_on) {
            witness.find(format_args!("{sql} {anomaly}"));
        }
        if result.is_ok() {
            witness.count_schema_change();
        }
    }
    Ok(positions)
}

impl Switch {
    async fn is_on(&self, connection: &mut Connection) -> Result<bool, Broken> {
        Ok(connection.insist(self.probe, Failure::is_undefined).await?.is_ok())
    }
}

fn judge(result: &Result<(), Failure>, has_changed: bool) -> Option<String> {
    match result {
        Ok(()) if !has_changed => Some("was acknowledged, and is lost".into()),
        // An intent is logged before its vote, and it is the vote that lacks replicas.
        Err(failure) if failure.is_unavailable() => None,
        Err(failure @ Failure::Refused { .. }) if has_changed => {
            Some(format!("took effect, though it was refused with {failure}"))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_must_match_its_answer_if_it_had_one() {
        let error =
            |code: &str| Err(Failure::Refused { code: code.into(), message: String::new() });
        let (refused, unavailable) = (error("40001"), error("57P03"));
        let lost = Err(Failure::Lost(String::new()));
        let verdicts = |result| [false, true].map(|changed| judge(result, changed).is_some());
        assert_eq!(verdicts(&Ok(())), [true, false]);
        assert_eq!(verdicts(&refused), [false, true]);
        assert_eq!(verdicts(&unavailable), [false, false]);
        assert_eq!(verdicts(&lost), [false, false]);
    }

    #[test]
    fn a_row_that_is_out_of_place_spoils_a_list() {
        let parse = |rows: &[[&str; 2]]| {
            let rows = rows.iter().map(|row| row.map(String::from).into()).collect();
            Vec::from_iter(lists(4..6, &rows).into_values())
        };
        assert_eq!(parse(&[["5", "1,2"]]), [vec![], vec![1, 2]]);
        assert_eq!(parse(&[["5", "damaged,2"]]), [vec![], vec![FOREIGN, 2]]);
        assert_eq!(parse(&[["5", "1"], ["5", "1"]]), [vec![FOREIGN], vec![1]]);
        assert_eq!(parse(&[["6", "1"]]), [vec![FOREIGN], vec![]]);
    }
}
