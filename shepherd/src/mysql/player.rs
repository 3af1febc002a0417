//! A MySQL connection with no client, for a hunt's statements. Its replies go nowhere.

use std::io::Cursor;

use hrdb_wire::mysql::{Charset, Client};
use hrdb_wire::{Hangup, Peer};

use super::{Connection, Host, Variables};
use crate::hunt::{Cue, Stage};
use crate::session::{Session, Stop};

pub(crate) async fn play(mut stage: Stage) -> Result<(), Hangup> {
    let (cluster, host) = (stage.cluster.clone(), Host::default());
    let variables = Variables::at_login(&cluster.config, stage.user(), 1, false, Charset::Utf8);
    let mut client =
        Client::new(Stage::socket(Cursor::default()), cluster.config.limits.message_bytes);
    let mut connection =
        Connection::new(&host, Session::new(cluster, variables), &mut client, true);
    while let Some(Cue { sql, tip, done, .. }) = stage.cues.recv().await {
        connection.session.hunting.tip = Some(tip);
        let error = match connection.query(&sql).await {
            Ok(()) => None,
            Err(Stop::Error(error)) => Some(error),
            Err(Stop::Hangup(hangup)) => return Err(hangup),
        };
        connection.client.flush().await?;
        drop(done.send(error));
    }
    Ok(())
}
