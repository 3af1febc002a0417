//! What a statement may read and write. A footprint may be too wide, but never too narrow.

use std::ops::Bound;

/// Past this many claims on one table, a footprint claims the whole table instead.
const MAX_CLAIMS_PER_TABLE: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Read,
    Write,
}

impl Mode {
    fn conflicts(self, other: Self) -> bool {
        self == Self::Write || other == Self::Write
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TableId(pub u32);

impl TableId {
    /// Stands for the schema, which only a write to the whole database can change.
    pub const SCHEMA: Self = Self(0);
    /// Stands for the one writer of a single-writer primary.
    pub(crate) const WRITER: Self = Self(1);
    /// The lowest id of a real table.
    pub const FIRST: Self = Self(2);
}

/// A set of one table's columns. Far columns share a bit, which only widens the set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Columns(u64);

impl Columns {
    pub const ALL: Self = Self(u64::MAX);
    /// Whether the row exists. Every scan reads this; inserts and deletes write it.
    pub const EXISTENCE: Self = Self(1);
    /// Engines lock whole rows, so every update writes this, whatever columns it assigns.
    pub const ROW_LOCK: Self = Self(2);

    pub fn of(columns: impl IntoIterator<Item = usize>) -> Self {
        Self(columns.into_iter().fold(0, |bits, column| bits | 4 << column.min(61)))
    }

    #[must_use]
    pub fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// A column's value, reduced to something that orders as the value does.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Null,
    Number(i128),
    Text(Box<str>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interval {
    pub low: Bound<Key>,
    pub high: Bound<Key>,
}

impl Interval {
    pub fn point(key: Key) -> Self {
        Self { low: Bound::Included(key.clone()), high: Bound::Included(key) }
    }

    fn is_below(&self, other: &Self) -> bool {
        match (&self.high, &other.low) {
            (Bound::Unbounded, _) | (_, Bound::Unbounded) => false,
            (Bound::Included(high), Bound::Included(low)) => high < low,
            (
                Bound::Included(high) | Bound::Excluded(high),
                Bound::Included(low) | Bound::Excluded(low),
            ) => high <= low,
        }
    }
}

/// A box: the rows whose columns lie in all these intervals. The default is the whole table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Region(pub Vec<(usize, Interval)>);

impl Region {
    fn may_overlap(&self, other: &Self) -> bool {
        self.0.iter().all(|(column, ours)| {
            let mut same_column = other.0.iter().filter(|(theirs, _)| theirs == column);
            same_column.all(|(_, theirs)| !ours.is_below(theirs) && !theirs.is_below(ours))
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub table: TableId,
    pub mode: Mode,
    pub columns: Columns,
    pub region: Region,
}

impl Claim {
    pub fn table(table: TableId, mode: Mode) -> Self {
        Self { table, mode, columns: Columns::ALL, region: Region::default() }
    }

    fn conflicts(&self, other: &Self) -> bool {
        self.table == other.table
            && self.mode.conflicts(other.mode)
            && self.columns.0 & other.columns.0 != 0
            && self.region.may_overlap(&other.region)
    }

    fn covers(&self, other: &Self) -> bool {
        self.table == other.table
            && self.mode >= other.mode
            && self.columns.or(other.columns) == self.columns
            && (self.region.0.is_empty() || self.region == other.region)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Footprint {
    database: Option<Mode>,
    layout: Layout,
    claims: Vec<Claim>,
}

/// A lock beside the database. It keeps snapshots and DDL apart, but neither from its own kind, and
/// a write that takes the whole database and is not DDL passes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Layout {
    is_seen: bool,
    is_changed: bool,
}

impl Layout {
    fn conflicts(self, other: Self) -> bool {
        self.is_seen && other.is_changed || self.is_changed && other.is_seen
    }

    fn or(self, other: Self) -> Self {
        Self {
            is_seen: self.is_seen || other.is_seen,
            is_changed: self.is_changed || other.is_changed,
        }
    }

    fn without(self, other: Self) -> Self {
        Self {
            is_seen: self.is_seen && !other.is_seen,
            is_changed: self.is_changed && !other.is_changed,
        }
    }
}

impl Footprint {
    /// Everything there is. In write mode that includes the schema.
    pub fn database(mode: Mode) -> Self {
        Self { database: Some(mode), ..Self::default() }
    }

    pub(crate) fn seeing_layout() -> Self {
        Self { layout: Layout { is_seen: true, is_changed: false }, ..Self::default() }
    }

    /// For a statement that an engine would have wait for an open snapshot, or show to it.
    #[must_use]
    pub fn changing_layout(self) -> Self {
        Self { layout: Layout { is_changed: true, ..self.layout }, ..self }
    }

    pub fn changes_layout(&self) -> bool {
        self.layout.is_changed
    }

    pub(crate) fn take_layout(&mut self) -> Option<Self> {
        self.changes_layout()
            .then(|| Self { layout: std::mem::take(&mut self.layout), ..Self::default() })
    }

    pub fn writes(&self) -> bool {
        self.strongest_mode() == Some(Mode::Write)
    }

    /// Whether each claim is on rows with a given value, as those of a look-up by key are.
    pub(crate) fn is_narrow(&self) -> bool {
        let is_point =
            |(_, it): &(usize, Interval)| it.low == it.high && it.low != Bound::Unbounded;
        self.database.is_none()
            && self.claims.iter().all(|claim| claim.region.0.iter().any(is_point))
    }

    /// Whether it can conflict with locks on tables that it does not name.
    pub(crate) fn is_sweeping(&self) -> bool {
        self.database.is_some() || self.layout.is_changed
    }

    pub fn may_change_schema(&self) -> bool {
        self.database == Some(Mode::Write)
    }

    /// Its lock on the whole database, and its claims.
    pub fn parts(&self) -> (Option<Mode>, &[Claim]) {
        (self.database, &self.claims)
    }

    pub fn add(&mut self, claim: Claim) {
        if !self.covers(&claim) {
            let claim = self.escalation(&claim, 1).unwrap_or(claim);
            self.insert(claim);
        }
    }

    /// Whether the order of the two can matter.
    pub fn conflicts(&self, other: &Self) -> bool {
        let whole = |ours: &Self, theirs: &Self| {
            ours.database.zip(theirs.strongest_mode()).is_some_and(|(a, b)| a.conflicts(b))
        };
        self.layout.conflicts(other.layout)
            || whole(self, other)
            || whole(other, self)
            || self.claims.iter().any(|ours| other.claims.iter().any(|c| ours.conflicts(c)))
    }

    /// Whether the two would conflict if every claim were on its whole table.
    pub(crate) fn contends_for_a_table(&self, other: &Self) -> bool {
        let contend = |a: &Claim, b: &Claim| a.table == b.table && a.mode.conflicts(b.mode);
        self.conflicts(other)
            || self.claims.iter().any(|ours| other.claims.iter().any(|c| contend(ours, c)))
    }

    pub(crate) fn claims(&self) -> usize {
        self.claims.len()
    }

    /// What it does to the schema: change it, rely on it, or neither.
    pub(crate) fn on_schema(&self) -> Self {
        if self.may_change_schema() {
            return Self::database(Mode::Write);
        }
        self.strongest_mode()
            .map(|_| Claim::table(TableId::SCHEMA, Mode::Read))
            .into_iter()
            .collect()
    }

    pub(crate) fn into_writes(mut self) -> Self {
        self.database = self.database.filter(|mode| *mode == Mode::Write);
        self.layout = Layout::default();
        self.claims.retain(|claim| claim.mode == Mode::Write);
        self
    }

    pub(crate) fn widen(&mut self, other: Self) {
        self.absorb(self.lacking(other));
    }

    /// What must be locked on top of `self` to hold `wanted` too. Escalation happens here, before
    /// the lock is asked for, so that nobody holds more than was granted.
    pub(crate) fn lacking(&self, wanted: Self) -> Self {
        let database = wanted.database.filter(|mode| Some(*mode) > self.database);
        let layout = wanted.layout.without(self.layout);
        let mut lacking = Self { database, layout, claims: Vec::new() };
        let adding = wanted.claims.len();
        for claim in wanted.claims {
            if !self.covers(&claim) && !lacking.covers(&claim) {
                lacking.insert(self.escalation(&claim, adding).unwrap_or(claim));
            }
        }
        lacking
    }

    pub(crate) fn absorb(&mut self, other: Self) {
        self.database = self.database.max(other.database);
        self.layout = self.layout.or(other.layout);
        other.claims.into_iter().for_each(|claim| self.insert(claim));
    }

    fn insert(&mut self, claim: Claim) {
        self.claims.retain(|held| !claim.covers(held));
        self.claims.push(claim);
    }

    fn covers(&self, claim: &Claim) -> bool {
        self.database >= Some(claim.mode) || self.claims.iter().any(|held| held.covers(claim))
    }

    fn escalation(&self, claim: &Claim, adding: usize) -> Option<Claim> {
        let alike = |held: &&Claim| held.table == claim.table && held.mode == claim.mode;
        let held = self.claims.iter().filter(alike).count();
        (held > 0 && held + adding > MAX_CLAIMS_PER_TABLE)
            .then(|| Claim::table(claim.table, claim.mode))
    }

    pub(crate) fn strongest_mode(&self) -> Option<Mode> {
        self.claims.iter().map(|claim| claim.mode).max().max(self.database)
    }
}

impl FromIterator<Claim> for Footprint {
    fn from_iter<I: IntoIterator<Item = Claim>>(claims: I) -> Self {
        let mut footprint = Self::default();
        claims.into_iter().for_each(|claim| footprint.add(claim));
        footprint
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    fn claim(mode: Mode, key: i128) -> Claim {
        let region = Region(vec![(0, Interval::point(Key::Number(key)))]);
        Claim { region, ..Claim::table(TableId::FIRST, mode) }
    }

    pub(crate) fn row(mode: Mode, key: i128) -> Footprint {
        Footprint::from_iter([claim(mode, key)])
    }

    #[test]
    fn a_conflict_needs_a_write_and_a_shared_row() {
        assert!(row(Mode::Write, 1).conflicts(&row(Mode::Read, 1)));
        assert!(!row(Mode::Read, 1).conflicts(&row(Mode::Read, 1)));
        assert!(!row(Mode::Write, 1).conflicts(&row(Mode::Write, 2)));
    }

    #[test]
    fn an_open_end_excludes_its_key() {
        let above = Interval { low: Bound::Excluded(Key::Number(5)), high: Bound::Unbounded };
        let scan = Claim { region: Region(vec![(0, above)]), ..claim(Mode::Read, 0) };
        let scan = Footprint::from_iter([scan]);
        assert!(!scan.conflicts(&row(Mode::Write, 5)));
        assert!(scan.conflicts(&row(Mode::Write, 6)));
    }

    #[test]
    fn a_read_passes_an_update_of_other_columns() {
        let of = |mode, column| {
            Footprint::from_iter([Claim { columns: Columns::of([column]), ..claim(mode, 1) }])
        };
        assert!(!of(Mode::Read, 1).conflicts(&of(Mode::Write, 2)));
        assert!(of(Mode::Read, 2).conflicts(&of(Mode::Write, 2)));
        assert!(of(Mode::Read, 700).conflicts(&of(Mode::Write, 700)));
    }

    #[test]
    fn the_database_covers_every_table_but_not_nothing() {
        assert!(Footprint::database(Mode::Write).conflicts(&row(Mode::Read, 1)));
        assert!(row(Mode::Write, 1).conflicts(&Footprint::database(Mode::Read)));
        assert!(!Footprint::database(Mode::Read).conflicts(&row(Mode::Read, 1)));
        assert!(!Footprint::database(Mode::Write).conflicts(&Footprint::default()));
    }

    #[test]
    fn many_boxes_escalate_before_they_are_asked_for() {
        let held: Footprint = (0..256).map(|key| claim(Mode::Write, key)).collect();
        assert!(!held.conflicts(&row(Mode::Read, 999)));
        assert_eq!(held.lacking(row(Mode::Read, 7)), Footprint::default());
        assert!(held.lacking(row(Mode::Write, 300)).conflicts(&row(Mode::Read, 999)));
    }
}
