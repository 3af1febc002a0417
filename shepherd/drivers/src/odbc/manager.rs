//! The driver manager, which is loaded only when an ODBC replica is first connected to.
//!
//! odbc-api would have the linker require libodbc of everyone. So the entry points that it calls
//! are defined here, and each passes its call on to the library that [`environment`] has loaded.
#![expect(unsafe_code, reason = "loads a C library, and calls it")]

use std::ffi::OsString;
use std::sync::{LazyLock, OnceLock};

use libloading::Library;
use odbc_api::Environment;
use odbc_api::sys::{
    CDataType, CompletionType, ConnectionAttribute, Desc, DriverConnectOption,
    EnvironmentAttribute, FreeStmtOption, HDbc, HEnv, HStmt, HWnd, Handle, HandleType, InfoType,
    Len, ParamType, Pointer, SqlDataType, SqlReturn, StatementAttribute, ULen,
};

use crate::Failure;

const LIBRARY: &str = "libodbc.so.2";
/// Names another file in its place.
const LIBRARY_VARIABLE: &str = "HRDB_ODBC_MANAGER";

static MANAGER: OnceLock<Library> = OnceLock::new();

/// Every other handle descends from this one. A manager that is installed later is still found.
pub(super) fn environment() -> Result<&'static Environment, Failure> {
    if MANAGER.get().is_none() {
        let file = std::env::var_os(LIBRARY_VARIABLE).unwrap_or_else(|| OsString::from(LIBRARY));
        // SAFETY: a driver manager's initializers ask nothing of their caller.
        let library = unsafe { Library::new(file) }.map_err(|error| {
            Failure::Lost(format!(
                "the ODBC driver manager cannot be loaded ({error}): install unixODBC, which is libodbc2 on Debian"
            ))
        })?;
        MANAGER.get_or_init(|| library);
    }
    odbc_api::environment()
        .map_err(|error| Failure::Lost(format!("the ODBC driver manager does not work: {error}")))
}

macro_rules! forward {
    ($($name:ident($($argument:ident: $ty:ty),*);)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "system" fn $name($($argument: $ty),*) -> SqlReturn {
            type Entry = unsafe extern "system" fn($($ty),*) -> SqlReturn;
            // The compiler holds our signature against the one that odbc-api calls.
            const _: Entry = odbc_api::sys::$name;
            static ENTRY: LazyLock<Option<Entry>> = LazyLock::new(|| {
                // SAFETY: that is the symbol's type, and the library is never unloaded.
                unsafe { MANAGER.get()?.get(stringify!($name).as_bytes()) }.ok().map(|entry| *entry)
            });
            // SAFETY: the caller has met the real function's conditions.
            ENTRY.map_or(SqlReturn::ERROR, |entry| unsafe { entry($($argument),*) })
        }
    )*};
}

forward! {
    SQLAllocHandle(kind: HandleType, parent: Handle, new: *mut Handle);
    SQLFreeHandle(kind: HandleType, handle: Handle);
    SQLGetDiagRec(kind: HandleType, handle: Handle, record: i16, state: *mut u8, number: *mut i32, text: *mut u8, room: i16, length: *mut i16);
    SQLSetEnvAttr(environment: HEnv, key: EnvironmentAttribute, value: Pointer, length: i32);

    SQLDriverConnect(link: HDbc, window: HWnd, text: *const u8, length: i16, full: *mut u8, room: i16, full_length: *mut i16, prompt: DriverConnectOption);
    SQLDisconnect(link: HDbc);
    SQLGetInfo(link: HDbc, key: InfoType, value: Pointer, room: i16, length: *mut i16);
    SQLGetConnectAttr(link: HDbc, key: ConnectionAttribute, value: Pointer, room: i32, length: *mut i32);
    SQLSetConnectAttr(link: HDbc, key: ConnectionAttribute, value: Pointer, length: i32);
    SQLEndTran(kind: HandleType, handle: Handle, end: CompletionType);

    SQLGetStmtAttr(statement: HStmt, key: StatementAttribute, value: Pointer, room: i32, length: *mut i32);
    SQLSetStmtAttr(statement: HStmt, key: StatementAttribute, value: Pointer, length: i32);
    SQLPrepare(statement: HStmt, text: *const u8, length: i32);
    SQLBindParameter(statement: HStmt, number: u16, direction: ParamType, ours: CDataType, theirs: SqlDataType, size: ULen, places: i16, value: Pointer, room: Len, length: *mut Len);
    SQLExecute(statement: HStmt);
    SQLExecDirect(statement: HStmt, text: *const u8, length: i32);
    SQLParamData(statement: HStmt, wanted: *mut Pointer);
    SQLPutData(statement: HStmt, part: Pointer, length: Len);
    SQLCancel(statement: HStmt);
    SQLRowCount(statement: HStmt, rows: *mut Len);
    SQLNumResultCols(statement: HStmt, columns: *mut i16);
    SQLColAttribute(statement: HStmt, column: u16, key: Desc, text: Pointer, room: i16, length: *mut i16, number: *mut Len);
    SQLBindCol(statement: HStmt, column: u16, ours: CDataType, values: Pointer, room: Len, lengths: *mut Len);
    SQLFetch(statement: HStmt);
    SQLGetData(statement: HStmt, column: u16, ours: CDataType, value: Pointer, room: Len, length: *mut Len);
    SQLCloseCursor(statement: HStmt);
    SQLFreeStmt(statement: HStmt, what: FreeStmtOption);
}
