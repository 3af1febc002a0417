//! From the chunks that differ to the rows that do.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use hrdb_drivers::cells;
use hrdb_translators::transfer::Sheet;
use parking_lot::Mutex;

use super::reader::Sink;
use super::tally::{Hash, Hasher, Selection, chunk_of, majority};
use super::{Fault, RowDifference};

/// The most rows that are told apart in one table. The rest of its chunks are only known to differ.
const MAX_ROWS: u64 = 40_000;
const SHOWN_ROWS: usize = 20;
const SHOWN_VALUE_BYTES: usize = 60;
const SHOWN_ROW_BYTES: usize = 200;

/// The rows that the replicas have in some chunks.
pub(super) struct Census {
    hasher: Hasher,
    sheet: Sheet,
    chunks: HashSet<usize>,
    replicas: usize,
    rows: Mutex<HashMap<Hash, Row>>,
    /// It covers every chunk that differs.
    pub(super) is_complete: bool,
}

struct Row {
    /// Of its key, or else of all of it.
    identity: Hash,
    key: String,
    shown: String,
    /// How often each replica has it.
    counts: Vec<u64>,
}

/// The rows that have one key.
type Versions<'r> = Vec<(Hash, &'r Row)>;

/// Takes one replica's rows. Replicas are numbered from zero, in any way.
pub(super) struct Enumerator(pub(super) Arc<Census>, pub(super) usize);

/// The rows in which one replica differs, or on which there is no majority.
#[derive(Default)]
pub(super) struct Faults {
    counts: BTreeMap<Fault, u64>,
    pub(super) shown: Vec<RowDifference>,
    pub(super) extra: HashSet<Hash>,
    pub(super) missing: HashSet<Hash>,
}

impl Census {
    pub(super) fn new(
        hasher: Hasher,
        sheet: &Sheet,
        disputes: &[(usize, u64)],
        replicas: usize,
    ) -> Self {
        let mut rows = 0;
        let fitting = disputes.iter().take_while(|(_, more)| {
            let has_room = rows < MAX_ROWS;
            rows += more;
            has_room
        });
        let chunks = HashSet::from_iter(fitting.map(|(chunk, _)| *chunk));
        let is_complete = chunks.len() == disputes.len();
        Self { hasher, sheet: sheet.clone(), chunks, replicas, rows: Mutex::default(), is_complete }
    }

    fn describe(&self, row: &[u8], hash: Hash) -> Row {
        let (values, names) = (cells(row), Vec::from_iter(self.sheet.column_names()));
        let value = |column: &usize| values.get(*column).copied().flatten();
        let show = |columns: &[usize]| {
            let pairs = columns
                .iter()
                .map(|column| format!("{} = {}", names[*column], shown(value(column))));
            cut(&Vec::from_iter(pairs).join(", "), SHOWN_ROW_BYTES)
        };
        let (key, shown) = (self.sheet.key(), show(&Vec::from_iter(0..names.len())));
        let counts = vec![0; self.replicas];
        if key.is_empty() {
            return Row { identity: hash, key: shown.clone(), shown, counts };
        }
        let parts = key.iter().map(|column| self.hasher.hash(value(column).unwrap_or_default()));
        let identity = self.hasher.hash(&Vec::from_iter(parts.flat_map(Hash::to_be_bytes)));
        Row { identity, key: show(key), shown, counts }
    }

    /// Votes on each key. Returns each replica's faults, and last the rows that are disputed.
    pub(super) fn judge(&self, names: &[&str], voters: &[usize], quorum: usize) -> Vec<Faults> {
        let rows = self.rows.lock();
        // Shorter keys first, which puts numbers in their order.
        let mut keys: BTreeMap<(usize, &str, Hash), Versions> = BTreeMap::new();
        for (hash, row) in
            rows.iter().filter(|(_, row)| row.counts.iter().any(|it| *it != row.counts[0]))
        {
            keys.entry((row.key.len(), &row.key, row.identity)).or_default().push((*hash, row));
        }
        let mut faults = Vec::from_iter((0..=self.replicas).map(|_| Faults::default()));
        for ((_, key, _), versions) in keys {
            let held = |replica: usize| {
                Vec::from_iter(versions.iter().map(|(_, row)| row.counts[replica]))
            };
            let show = |counts: &[u64]| {
                let present = versions.iter().zip(counts).filter(|(_, count)| **count > 0);
                Vec::from_iter(present.map(|((_, row), count)| match count {
                    1 => row.shown.clone(),
                    _ => format!("{} ({count} times)", row.shown),
                }))
            };
            let Some(right) = majority(voters.iter().map(|voter| held(*voter)), quorum) else {
                let has = |(replica, name): (usize, &&str)| match show(&held(replica)).join("; ") {
                    rows if rows.is_empty() => format!("{name}: no row"),
                    rows => format!("{name}: {rows}"),
                };
                let found = names.iter().enumerate().map(has).collect();
                faults[self.replicas].note(Fault::Disputed, 1, key, [found, Vec::new()]);
                continue;
            };
            for replica in (0..self.replicas).filter(|replica| held(*replica) != right) {
                let (own, faults) = (held(replica), &mut faults[replica]);
                let (mut extra, mut missing) = (0, 0);
                for ((hash, _), (own, right)) in versions.iter().zip(own.iter().zip(&right)) {
                    faults.extra.extend((own > right).then_some(hash));
                    faults.missing.extend((own < right).then_some(hash));
                    (extra, missing) =
                        (extra + own.saturating_sub(*right), missing + right.saturating_sub(*own));
                }
                let fault = match (extra, missing) {
                    (0, _) => Fault::Missing,
                    (_, 0) => Fault::Extra,
                    _ => Fault::Changed,
                };
                faults.note(fault, extra.max(missing), key, [show(&own), show(&right)]);
            }
        }
        faults
    }
}

impl Sink for Enumerator {
    fn take(&mut self, row: &[u8]) {
        let Self(census, replica) = self;
        let hash = census.hasher.hash(row);
        if !census.chunks.contains(&chunk_of(hash)) {
            return;
        }
        let mut rows = census.rows.lock();
        // A replica need not give the same rows twice.
        if rows.len() as u64 <= 4 * MAX_ROWS || rows.contains_key(&hash) {
            rows.entry(hash).or_insert_with(|| census.describe(row, hash)).counts[*replica] += 1;
        }
    }
}

impl Faults {
    fn note(&mut self, fault: Fault, rows: u64, key: &str, [found, expected]: [Vec<String>; 2]) {
        *self.counts.entry(fault).or_default() += rows;
        if self.shown.len() < SHOWN_ROWS {
            self.shown.push(RowDifference { fault, key: key.into(), found, expected });
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.counts.is_empty()
    }

    /// As in "2 rows changed, 1 row missing".
    pub(super) fn summary(&self) -> String {
        let counted = |(fault, rows): (&Fault, &u64)| {
            format!("{rows} row{} {fault}", if *rows == 1 { "" } else { "s" })
        };
        Vec::from_iter(self.counts.iter().map(counted)).join(", ")
    }

    pub(super) fn into_selections(self) -> [Selection; 2] {
        [self.extra, self.missing].map(|hashes| Selection::Rows(hashes.into()))
    }
}

fn shown(value: Option<&[u8]>) -> String {
    let Some(bytes) = value else { return "NULL".into() };
    match std::str::from_utf8(bytes) {
        Ok(text)
            if !text.is_empty() && text.bytes().all(|byte| b"-.0123456789".contains(&byte)) =>
        {
            cut(text, SHOWN_VALUE_BYTES)
        }
        Ok(text) => format!("{:?}", cut(text, SHOWN_VALUE_BYTES)),
        Err(_) => cut(
            &format!("0x{}", hex::encode(&bytes[..bytes.len().min(SHOWN_VALUE_BYTES)])),
            SHOWN_VALUE_BYTES,
        ),
    }
}

fn cut(text: &str, bytes: usize) -> String {
    let kept = &text[..text.floor_char_boundary(bytes)];
    if kept.len() == text.len() { kept.into() } else { format!("{kept}…") }
}
