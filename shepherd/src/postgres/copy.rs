//! Receiving and sending COPY data.

use hrdb_drivers::cells;
use hrdb_translators::{CopyIn, CopyOut, Dealer, Execution, Format, Loader, SqlError, fail};
use hrdb_wire::postgres::{Encoding, Message};

use super::{Connection, Result};
use crate::session::{Completion, Invocation, attended};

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
            let (empty, _) = self.chunk(&mut loader, false).await?;
            if attended(self.client, self.session.execute(empty, barrier)).await?.is_some() {
                break loader;
            }
        };
        let encoding = self.copy_encoding(loader.format(), copy.is_utf8)?;
        self.client.replies.copy_in(loader.width(), loader.format());
        self.flush().await?;

        let mut rows = 0;
        loop {
            match self.receive().await?? {
                Message::CopyData(data) => {
                    loader.feed(&encoding.decode(data)?)?;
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

    fn copy_encoding(&mut self, format: Format, is_utf8: bool) -> Result<Encoding, SqlError> {
        match if is_utf8 { Encoding::default() } else { self.follow_encoding() } {
            encoding if encoding.converts() && format == Format::Binary => {
                Err(SqlError::refused("binary COPY in this encoding", "use UTF8"))
            }
            encoding => Ok(encoding),
        }
    }

    async fn chunk(
        &mut self,
        loader: &mut Loader,
        done: bool,
    ) -> Result<(Execution, usize), SqlError> {
        let cluster = &self.session.cluster;
        let _dealing = cluster.dealing.read().await;
        loader.chunk(
            done,
            &mut Dealer { counters: &cluster.planner.counters, hand: &mut self.session.hand },
        )
    }

    pub(super) async fn copy_out(
        &mut self,
        copy: &CopyOut,
        invocation: Invocation<'_>,
    ) -> Result<Completion> {
        let encoding = self.copy_encoding(copy.format(), copy.is_utf8)?;
        let (source, formats) = (&copy.query(&self.session.catalog().await?.0)?, &[copy.format()]);
        let Completion { fields, results, .. } =
            attended(self.client, self.session.run(Invocation { source, formats, ..invocation }))
                .await?;
        let Some(fields) = fields else {
            fail!(NOT_SUPPORTED, "COPY query must have a RETURNING clause")
        };
        self.client.replies.copy_out(fields.len(), copy.format());
        // As from PostgreSQL, the binary format's head goes with the first row.
        let mut data = copy.head(&fields);
        let rows = results.rows().map(|row| copy.row(&cells(row), &fields));
        for piece in (copy.format() == Format::Text)
            .then(Vec::new)
            .into_iter()
            .chain(rows)
            .chain([copy.tail().into()])
        {
            data.extend(piece);
            if !data.is_empty() {
                self.client.replies.copy_data(&encoding.encode(&std::mem::take(&mut data))?);
                self.session.flush_if_full(self.client).await?;
            }
        }
        self.client.replies.copy_done();
        Ok(Completion::tagged(format!("COPY {}", results.count)))
    }

    /// Returns how many rows were written.
    async fn load(&mut self, loader: &mut Loader, done: bool) -> Result<u64> {
        let mut rows = 0;
        while done || loader.is_full() {
            let (execution, records) = self.chunk(loader, done).await?;
            if records == 0 {
                break;
            }
            let (_, now) = self.session.cluster.catalog();
            rows += self.session.execute(execution, now).await?.map_or(0, |results| results.count);
        }
        Ok(rows)
    }
}
