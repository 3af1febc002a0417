//! A PostgreSQL connection with no client, for a hunt's statements. Its replies go nowhere.

use std::io::Cursor;

use hrdb_translators::{SqlError, utf8};
use hrdb_wire::postgres::Client;
use hrdb_wire::{Hangup, Peer};

use super::{Connection, Settings};
use crate::hunt::{Cue, Stage};
use crate::session::{Session, Stop};

/// Each fits in a message, however low the limit on those.
const COPY_PIECE_BYTES: usize = 32 << 10;

pub(crate) async fn play(mut stage: Stage) -> Result<(), Hangup> {
    let (cluster, limit) = (stage.cluster.clone(), stage.cluster.config.limits.message_bytes);
    let settings = Settings::at_startup(stage.user(), &cluster.config, &[])?;
    let mut client = Client::new(Stage::socket(Cursor::default()), limit);
    let mut connection = Connection::new(Session::new(cluster, settings), &mut client);
    while let Some(Cue { sql, data, tip, done }) = stage.cues.recv().await {
        *connection.client = Client::new(Stage::socket(Cursor::new(copy_messages(&data))), limit);
        connection.session.hunting.tip = Some(tip);
        let sql = connection.follow_encoding().decode(sql);
        let ran = connection.query(sql.and_then(|sql| Ok(utf8(&sql)?.into()))).await;
        let error: Option<SqlError> = match &ran {
            Err(Stop::Error(error)) => Some(error.clone()),
            _ => None,
        };
        connection.report(ran).await?;
        drop(done.send(error));
    }
    Ok(())
}

/// What a client would send, if the statement is COPY FROM STDIN.
fn copy_messages(data: &[u8]) -> Vec<u8> {
    let message =
        |tag: u8, body: &[u8]| [&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat();
    data.chunks(COPY_PIECE_BYTES)
        .flat_map(|piece| message(b'd', piece))
        .chain(message(b'c', &[]))
        .collect()
}
