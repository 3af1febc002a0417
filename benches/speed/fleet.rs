//! The set-ups of one dialect, kept from one experiment to the next so that data is loaded once.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Index;
use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use hrdb_translators::Dialect;

use crate::setup::{Kind, SetUp, Variation};
use crate::work::Data;

pub struct Fleet<'a> {
    hrdb: &'a Path,
    running: BTreeMap<Kind, (SetUp, BTreeSet<Data>)>,
}

impl<'a> Fleet<'a> {
    pub fn new(hrdb: &'a Path) -> Self {
        Self { hrdb, running: BTreeMap::new() }
    }

    /// Starts and loads what is missing, and stops the other dialect's set-ups. One that fails is
    /// stopped too, since it may be half loaded.
    pub fn prepare(
        &mut self,
        kind: Kind,
        dialect: Dialect,
        data: Data,
        variation: Variation,
    ) -> Result<&mut SetUp> {
        self.running.retain(|_, (setup, _)| setup.dialect == dialect);
        let began = Instant::now();
        let (mut setup, mut loaded) = match self.running.remove(&kind) {
            Some(running) => running,
            None => (SetUp::start(kind, dialect, self.hrdb)?, BTreeSet::new()),
        };
        if loaded.insert(data) {
            setup.vary(Variation::default())?;
            data.load(&setup.url, dialect)?;
            setup.quieten()?;
            eprintln!("{}: loaded in {} s", kind.label(), began.elapsed().as_secs());
        }
        setup.vary(variation)?;
        Ok(&mut self.running.entry(kind).or_insert((setup, loaded)).0)
    }

    pub fn stop(&mut self) {
        self.running.clear();
    }
}

impl Index<Kind> for Fleet<'_> {
    type Output = SetUp;

    /// It must have been prepared.
    fn index(&self, kind: Kind) -> &SetUp {
        &self.running[&kind].0
    }
}
