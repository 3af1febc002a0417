//! Receiving COPY data.

use hrdb_translators::{CopyIn, Loader, fail};
use hrdb_wire::postgres::Message;

use super::{Connection, Result};
use crate::session::{Completion, attended};

impl Connection<'_> {
    pub(super) async fn copy_in(&mut self, copy: &CopyIn) -> Result<Completion> {
        // An empty chunk takes the locks, and so settles the schema, before the client sends data.
        let mut loader = loop {
            let ((catalog, barrier), moment) =
                (self.session.catalog().await?, self.session.moment());
            let mut loader = self.session.cluster.planner.loader(
                copy,
                self.session.context(&catalog),
                moment,
            )?;
            if attended(self.client, self.session.execute(loader.chunk(false)?.0, barrier))
                .await?
                .is_some()
            {
                break loader;
            }
        };
        self.client.replies.copy_in(loader.width());
        self.flush().await?;

        let mut rows = 0;
        loop {
            match self.receive().await?? {
                Message::CopyData(data) => {
                    loader.feed(&data)?;
                    rows += self.load(&mut loader, false).await?;
                }
                Message::CopyDone => {
                    return Ok(Completion::tagged(format!(
                        "COPY {}",
                        rows + self.load(&mut loader, true).await?
                    )));
                }
                Message::CopyFail(why) => fail!(CANCELED, "COPY from stdin failed: {why}"),
                Message::Flush | Message::Sync => {}
                _ => fail!(PROTOCOL_VIOLATION, "unexpected message during COPY from stdin"),
            }
        }
    }

    /// Returns how many rows were written.
    async fn load(&mut self, loader: &mut Loader, done: bool) -> Result<u64> {
        let mut rows = 0;
        while done || loader.is_full() {
            let (execution, records) = loader.chunk(done)?;
            if records == 0 {
                break;
            }
            let (_, now) = self.session.cluster.catalog();
            rows += self.session.execute(execution, now).await?.map_or(0, |results| results.count);
        }
        Ok(rows)
    }
}
