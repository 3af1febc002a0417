//! The first part of a comparison: the schemas.
//!
//! Mixed replicas are held against the catalog. Others may have what the catalog knows only by name,
//! and vote on each table, view and routine.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use hrdb_protocol::ReplicaId;
use hrdb_translators::Catalog;
use hrdb_translators::transfer::{Flaw, Inventory, Sheet, TableName};

use super::narrowing::Faults;
use super::tally::majority;
use super::{Comparison, Reader};
use crate::config::Config;

/// A replica's schema and version.
type Stock = (Inventory, String);

async fn take_stock(reader: &mut Reader) -> Result<Stock> {
    let inventory = reader.inventory().await?;
    Ok((inventory, reader.connection()?.survey().await?.version))
}

impl Comparison {
    /// Returns the tables that there should be.
    pub(crate) async fn schema(
        &mut self,
        config: &Config,
        catalog: &Catalog,
    ) -> Result<Vec<Sheet>> {
        let take = |mut reader: Reader| async move {
            let stock = take_stock(&mut reader).await;
            (reader, stock)
        };
        let stocks = self.each(self.present(), take).await?;
        for (replica, (inventory, _)) in &stocks {
            let site = self.readers[replica].site;
            self.holdings.insert(*replica, inventory.sheets(site));
            if config.is_mixed() {
                self.note_flaws(*replica, catalog.flaws(inventory, site));
            }
        }
        let sheets =
            if config.is_mixed() { catalog.sheets() } else { self.vote_on(config, &stocks) };
        self.in_schema = self.differences.len();
        Ok(sheets)
    }

    fn vote_on(&mut self, config: &Config, stocks: &BTreeMap<ReplicaId, Stock>) -> Vec<Sheet> {
        let is_exact =
            majority(stocks.values().map(|(_, version)| version), stocks.len()).is_some();
        let parts = BTreeMap::from_iter(
            stocks.iter().map(|(replica, (all, _))| (*replica, all.by_owner())),
        );
        let voters = Vec::from_iter(parts.keys().copied().filter(|replica| self.votes(*replica)));
        let (nothing, mut sheets) = (Inventory::default(), Vec::new());
        for owner in BTreeSet::<&TableName>::from_iter(parts.values().flat_map(BTreeMap::keys)) {
            let part = |replica: ReplicaId| parts[&replica].get(owner).unwrap_or(&nothing);
            let flaws = |replica: ReplicaId, right: ReplicaId| {
                part(replica).flaws_beside(part(right), is_exact)
            };
            let support = |own: ReplicaId| {
                voters.iter().filter(|other| flaws(**other, own).is_empty()).count()
            };
            if let Some(witness) = voters.iter().copied().find(|own| support(*own) >= self.quorum) {
                parts
                    .keys()
                    .for_each(|replica| self.note_flaws(*replica, flaws(*replica, witness)));
                sheets.extend(self.holdings[&witness].get(owner).cloned());
                continue;
            }
            for replica in &voters[1..] {
                let [name, first] = [*replica, voters[0]].map(|replica| config.name(replica));
                for Flaw { problem, .. } in flaws(*replica, voters[0]) {
                    self.dispute(
                        owner,
                        format!("on {name}, as against {first}: {problem}"),
                        Faults::default(),
                    );
                }
            }
            self.is_undecided = true;
        }
        sheets
    }

    fn note_flaws(&mut self, replica: ReplicaId, flaws: Vec<Flaw>) {
        flaws.into_iter().for_each(|Flaw { owner, problem }| self.condemn(replica, owner, problem));
    }

    /// It has to be built anew.
    pub(super) fn condemn(&mut self, replica: ReplicaId, table: impl ToString, problem: String) {
        self.misshapen.insert(replica);
        self.blame(replica, table, problem, &Faults::default());
    }
}
