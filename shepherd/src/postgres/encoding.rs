//! Bringing parameters from the client's encoding, and results to it.

use hrdb_drivers::Results;
use hrdb_translators::{Format, SqlError};
use hrdb_wire::postgres::{Bind, Encoding};

use super::{Connection, Result};
use crate::session::Completion;

impl Connection<'_> {
    /// Has the wire follow `client_encoding`, wherever that may have changed.
    pub(super) fn follow_encoding(&mut self) -> Encoding {
        self.client.replies.encoding = self.session.settings.encoding();
        self.client.replies.encoding
    }

    pub(super) async fn decode_arguments(&mut self, mut bind: Bind) -> Result<Bind> {
        let (encoding, mut types) = (self.client.replies.encoding, Vec::new());
        if encoding.needs_types(&bind.arguments) {
            types = self.description(&*self.prepared(&bind.statement)?).await?.parameters;
        }
        encoding.decode_arguments(&mut bind.arguments, &types)?;
        Ok(bind)
    }

    /// It must come before the statement can commit: a client that is told of an untranslatable
    /// character takes it that nothing was written.
    pub(super) fn encode_results(
        &mut self,
        Completion { fields, results, .. }: &mut Completion,
        formats: &[Format],
    ) -> Result<(), SqlError> {
        let encoding = self.follow_encoding();
        if !encoding.converts() {
            return Ok(());
        }
        encoding.check_names(fields.as_deref())?;
        if self.session.settings.wants_to_hear(false) {
            results.notices.iter().try_for_each(|notice| encoding.check_report(notice))?;
        }
        let mut encoded = Results::spooled(&self.session.cluster.settings);
        for row in results.rows() {
            encoded.push(&encoding.encode_row(
                row,
                fields.as_deref().unwrap_or_default(),
                formats,
            )?);
        }
        encoded.seal()?;
        (encoded.count, encoded.notices) = (results.count, std::mem::take(&mut results.notices));
        *results = encoded;
        Ok(())
    }
}
