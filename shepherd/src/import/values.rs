//! Finding the values that another vendor could not hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use hrdb_drivers::cells;
use hrdb_translators::transfer::{Sheet, Site};
use hrdb_translators::{Catalog, Target};

use super::Obstacle;
use crate::config::Config;
use crate::repair::{Meter, Reader, Sink};

const MAX_REASONS: usize = 10;

struct Customs {
    sheet: Sheet,
    catalog: Arc<Catalog>,
    sites: Vec<(String, Site)>,
    /// With the number of rows.
    reasons: BTreeMap<String, u64>,
}

impl Sink for Customs {
    fn take(&mut self, row: &[u8]) {
        let row = cells(row);
        let refusal = self.sites.iter().find_map(|(name, site)| {
            let error = self.sheet.check(&row, *site, &self.catalog).err()?;
            Some(format!("replica {name:?} cannot hold {}", error.message))
        });
        if let Some(reason) = refusal {
            let is_listed = self.reasons.len() < MAX_REASONS || self.reasons.contains_key(&reason);
            let reason =
                if is_listed { reason } else { "yet other values cannot be carried".into() };
            *self.reasons.entry(reason).or_default() += 1;
        }
    }
}

pub(super) async fn check(
    config: &Config,
    source: &mut Reader,
    catalog: &Arc<Catalog>,
    meter: &Meter,
) -> Result<Vec<Obstacle>> {
    let mut sites: Vec<(String, Site)> = Vec::new();
    for replica in config.replica_ids().filter(|id| config.target(*id) != Target::Native) {
        sites.push((config.name(replica).into(), config.site(replica)?));
    }
    let (sheets, mut obstacles) = (catalog.sheets(), Vec::new());
    for (done, sheet) in sheets.iter().enumerate() {
        meter.at("checking", &sheet.name, (done, sheets.len()));
        let customs = Customs {
            sheet: sheet.clone(),
            catalog: catalog.clone(),
            sites: sites.clone(),
            reasons: BTreeMap::new(),
        };
        let (customs, verdict) = source.scan(sheet, customs).await?;
        let reasons =
            customs.reasons.iter().map(|(reason, rows)| format!("{reason} (rows: {rows})"));
        let object = format!("table {}", sheet.name);
        obstacles.extend(
            reasons.chain(verdict.err()).map(|reason| Obstacle { object: object.clone(), reason }),
        );
    }
    Ok(obstacles)
}
