//! After DDL, the routines, triggers and views that it has outdated are created again. One that
//! cannot be stays refused until later DDL mends it.

use hrdb_translators::{Renewal, Source};

use super::{Connection, Result};
use crate::session::{Completion, Stop};

/// Renewing a view can outdate those that read it. This is how deep that is followed.
pub(super) const MAX_RENEWAL_ROUNDS: usize = 32;

impl Connection<'_> {
    pub(super) async fn run_ddl(&mut self, source: &Source) -> Result<Completion> {
        let completion = self.run_planned(source).await?;
        let warnings = std::mem::take(&mut self.warnings);
        for _ in 0..MAX_RENEWAL_ROUNDS {
            let mut has_renewed = false;
            for renewal in self.session.cluster.catalog().0.renewals() {
                match self.renew(&renewal).await {
                    Ok(()) => has_renewed = true,
                    Err(Stop::Error(error)) => {
                        tracing::info!("a definition stays outdated: {error}")
                    }
                    Err(hangup) => return Err(hangup),
                }
            }
            if !has_renewed {
                break;
            }
        }
        self.warnings = warnings;
        Ok(completion)
    }

    async fn renew(&mut self, renewal: &Renewal) -> Result<()> {
        let before = self.session.settings.clone();
        self.set(&renewal.settings).await?;
        let ran = self.run_planned(&renewal.source).await;
        self.session.settings.restore_variables(&before);
        ran.map(drop)
    }
}
