//! Interrupting a statement from another thread.
#![expect(unsafe_code, reason = "odbc-api does not wrap SQLCancel")]

use odbc_api::handles::{AsStatementRef, Statement};
use odbc_api::sys::{HStmt, SQLCancel};
use parking_lot::Mutex;

/// Shared between a connection's thread and whoever may interrupt it.
#[derive(Default)]
pub(super) struct Interrupt(Mutex<State>);

#[derive(Default)]
struct State {
    running: Option<Running>,
    /// The running statement has been interrupted.
    is_requested: bool,
}

struct Running(HStmt);

// SAFETY: it is only ever given to SQLCancel, which ODBC allows from any thread.
unsafe impl Send for Running {}

/// Withdraws the handle, even on a panic.
struct Watch<'a>(&'a Interrupt);

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.0.0.lock().running = None;
    }
}

impl Interrupt {
    /// `None` if it was interrupted. A driver may take that for the end of the rows, so whatever
    /// `job` has returned then means nothing.
    pub(super) fn watch<S: AsStatementRef, T>(
        &self,
        statement: &mut S,
        job: impl FnOnce(&mut S) -> T,
    ) -> Option<T> {
        let running = Some(Running(statement.as_stmt_ref().as_sys()));
        *self.0.lock() = State { running, is_requested: false };
        let watch = Watch(self);
        let result = job(statement);
        drop(watch);
        (!self.0.lock().is_requested).then_some(result)
    }

    pub(super) fn is_running(&self) -> bool {
        self.0.try_lock().is_none_or(|state| state.running.is_some())
    }

    /// May wait for the network. If a request is under way, there is no need for a second.
    pub(super) fn request(&self) {
        let Some(mut state) = self.0.try_lock() else { return };
        let Some(Running(handle)) = state.running else { return };
        state.is_requested = true;
        // SAFETY: `watch` borrows the statement until it has taken the lock that we hold.
        let _ = unsafe { SQLCancel(handle) };
    }
}
