//! Prepared statements. They live in the shepherd alone: each use writes its parameters into the
//! text as literals, and the plan cache makes that cheap.

use bytes::Bytes;
use hrdb_translators::mysql::Command;
use hrdb_translators::{Field, MysqlForm, Source, SqlError, code, fail};
use hrdb_wire::mysql::{Encoding, Execute, Parameters, Status};

use super::commands::unknown_statement;
use super::{Connection, Result};
use crate::session::{Completion, limit_exceeded};

pub(super) struct Prepared {
    source: Source,
    parameters: Parameters,
    has_floats: bool,
    /// Long data has been dropped, so the next execution has to fail.
    overflowed: bool,
    /// The rows of an open cursor, and how far the client has read.
    cursor: Option<(Completion, usize)>,
}

fn is_float(field: &Field) -> bool {
    field.mysql().code == MysqlForm::FLOAT
}

impl Prepared {
    fn bytes(&self) -> usize {
        let long_data =
            self.parameters.long_data.values().map(|data| data.len() + size_of_val(data));
        self.source.bytes()
            + long_data.sum::<usize>()
            + self.cursor.as_ref().map_or(0, |(completion, _)| completion.results.bytes())
    }
}

impl Connection<'_> {
    pub(super) async fn prepare(&mut self, sql: &[u8]) -> Result<()> {
        let Ok([source]) = <[Source; 1]>::try_from(self.split(sql)?) else {
            fail!(SYNTAX, "exactly one statement can be prepared")
        };
        let Ok(placeholders) = u16::try_from(source.placeholders()) else {
            return Err(SqlError::new(
                code::LIMIT_EXCEEDED,
                "Prepared statement contains too many placeholders",
            )
            .numbered(1390, "HY000")
            .into());
        };
        self.check_another_statement()?;
        self.check_room(source.bytes())?;
        let fields = self.result_columns(&source).await?;
        self.statements_prepared = self.statements_prepared.wrapping_add(1);
        self.statements.insert(
            self.statements_prepared,
            Prepared {
                source,
                parameters: Parameters::default(),
                has_floats: fields.iter().any(is_float),
                overflowed: false,
                cursor: None,
            },
        );
        let status = self.status();
        self.client.replies.prepared(
            self.statements_prepared,
            placeholders,
            &self.session.cluster.config.database,
            &fields,
            status,
        );
        Ok(())
    }

    /// Those of SHOW and CALL are known only when they run.
    pub(super) async fn result_columns(&mut self, source: &Source) -> Result<Vec<Field>> {
        match Command::of(source)? {
            Command::Plan if !source.starts_with(&["show", "call"]) && !source.is_ddl() => {
                self.describe(&self.fill_in(source, None)?).await
            }
            Command::Counted(select, _) => self.describe(&self.fill_in(&select, None)?).await,
            Command::ShowHrdb(topic) => {
                Ok(self.session.show_hrdb(topic)?.fields.unwrap_or_default())
            }
            _ => Ok(Vec::new()),
        }
    }

    pub(super) async fn execute(&mut self, id: u32, rest: Bytes) -> Result<()> {
        let (charset, limit) =
            (self.client.replies.charset, self.session.cluster.current().limits.connection_bytes);
        let prepared = self.prepared(id)?;
        prepared.cursor = None;
        let decoded = prepared.parameters.decode(rest, prepared.source.placeholders(), charset);
        if std::mem::take(&mut prepared.overflowed) {
            return Err(
                limit_exceeded("the statement's long data is", "connection_bytes", limit).into()
            );
        }
        let (Execute { wants_cursor, literals }, source) = (decoded?, prepared.source.clone());
        let completion = match prepared.has_floats && source.starts_with(&["select", "with"]) {
            true => self.run_with_floats(&source, &literals).await?,
            false => self.run(&source, &literals).await?,
        };
        let Some(fields) = completion.fields.as_ref().filter(|_| wants_cursor) else {
            return self.send(&completion, Encoding::Binary, false).await;
        };
        self.check_room(completion.results.bytes())?;
        let status = self.status().with(Status::CURSOR_EXISTS, true);
        self.client.replies.columns(&self.session.cluster.config.database, fields, status);
        self.prepared(id)?.cursor = Some((completion, 0));
        Ok(())
    }

    /// Replicas answer in text, which has all of a FLOAT's digits only if it is taken as a double.
    async fn run_with_floats(
        &mut self,
        source: &Source,
        literals: &[String],
    ) -> Result<Completion> {
        let declared = self.result_columns(source).await?;
        let widened = source.with_floats_widened(&declared)?;
        let mut completion = self.run(widened.as_ref().unwrap_or(source), literals).await?;
        for (field, declared) in completion.fields.iter_mut().flatten().zip(declared) {
            if is_float(&declared) && field.mysql().code == MysqlForm::DOUBLE {
                *field = declared;
            }
        }
        Ok(completion)
    }

    pub(super) async fn fetch(&mut self, id: u32, rows: u64) -> Result<()> {
        let no_cursor = || {
            SqlError::new(code::BAD_STATE, format!("The statement ({id}) has no open cursor"))
                .numbered(1421, "HY000")
        };
        let (completion, mut offset) = self.prepared(id)?.cursor.take().ok_or_else(no_cursor)?;
        self.send_rows(
            completion.fields.as_deref().unwrap_or_default(),
            &completion.results,
            Encoding::Binary,
            &mut offset,
            rows,
        )
        .await?;
        let has_more = completion.results.row_at(offset).is_some();
        self.client.replies.end_of_rows(
            self.status()
                .with(Status::CURSOR_EXISTS, has_more)
                .with(Status::LAST_ROW_SENT, !has_more),
        );
        self.prepared(id)?.cursor = has_more.then_some((completion, offset));
        Ok(())
    }

    /// This command has no reply, so what goes wrong is told at the execution.
    pub(super) fn add_long_data(&mut self, id: u32, parameter: usize, data: &[u8]) {
        let has_room = self.check_room(data.len()).is_ok();
        if let Ok(prepared) = self.prepared(id) {
            prepared.overflowed |= !has_room;
            prepared
                .parameters
                .long_data
                .entry(parameter)
                .or_default()
                .extend_from_slice(if prepared.overflowed { &[] } else { data });
        }
    }

    pub(super) fn reset_statement(&mut self, id: u32) -> Result<(), SqlError> {
        let prepared = self.prepared(id)?;
        prepared.parameters.long_data.clear();
        (prepared.overflowed, prepared.cursor) = (false, None);
        self.ok();
        Ok(())
    }

    fn prepared(&mut self, id: u32) -> Result<&mut Prepared, SqlError> {
        self.statements.get_mut(&id).ok_or_else(|| unknown_statement(&id.to_string()))
    }

    pub(super) fn check_another_statement(&self) -> Result<(), SqlError> {
        let count = self.statements.len() + self.named.len();
        self.session.check_prepared(count).map_err(|error| error.numbered(1461, "42000"))
    }

    pub(super) fn check_room(&self, more: usize) -> Result<(), SqlError> {
        let limit = self.session.cluster.current().limits.connection_bytes;
        let held: usize = self
            .statements
            .values()
            .map(Prepared::bytes)
            .chain(self.named.values().map(Source::bytes))
            .sum();
        if held + more > limit {
            Err(limit_exceeded(
                "the connection's prepared statements are",
                "connection_bytes",
                limit,
            ))
        } else {
            Ok(())
        }
    }
}
