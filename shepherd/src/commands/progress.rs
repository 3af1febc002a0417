//! Showing how far a long command has got, on standard error.

use std::io::{IsTerminal, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use super::printable;
use crate::repair::Progress;

/// A terminal has one line that changes. A file gets a new one now and then.
const TERMINAL_EVERY: Duration = Duration::from_millis(250);
const FILE_EVERY: Duration = Duration::from_secs(2);
const CLEAR_LINE: &str = "\r\x1b[K";

pub(super) fn line(progress: &Progress) -> String {
    let Progress { job, step, table, tables_done, tables, rows_read } = progress;
    match tables {
        0 => format!("{job}: reading the schema"),
        _ => printable(&format!(
            "{job}: {step} {table}, table {} of {tables}, {rows_read} rows read",
            tables_done + 1
        )),
    }
}

pub(super) fn during<T>(look: impl Fn() -> Option<String> + Send, work: impl FnOnce() -> T) -> T {
    let (working, ended) = mpsc::channel::<()>();
    let is_terminal = std::io::stderr().is_terminal();
    let (every, start, end) =
        if is_terminal { (TERMINAL_EVERY, CLEAR_LINE, "") } else { (FILE_EVERY, "", "\n") };
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while ended.recv_timeout(every) == Err(RecvTimeoutError::Timeout) {
                look().iter().for_each(|now| drop(write!(std::io::stderr(), "{start}{now}{end}")));
            }
            drop(write!(std::io::stderr(), "{start}"));
        });
        let _working = working;
        work()
    })
}
