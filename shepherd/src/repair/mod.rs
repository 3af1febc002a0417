//! Comparing the replicas' data, and making a replica equal to the others.
//!
//! Replicas are read in snapshots at one barrier, while clients go on. Every row is hashed here, in
//! its canonical form: no replica's own checksum is asked for. Where f+1 agree, they are right.
//!
//! A repair compares everything before it changes anything, saves what it will overwrite, and reads
//! back what it has written. Rows are mended in place; a wrong schema is built anew.

mod auto;
mod comparison;
mod inspection;
mod jobs;
mod mending;
mod narrowing;
mod operation;
mod progress;
mod reader;
mod report;
mod salvage;
mod schema;
mod shapes;
mod sitting;
mod tally;

pub(crate) use self::auto::watch_over;
pub(crate) use self::comparison::{Comparison, Finding};
pub(crate) use self::inspection::Inspection;
pub use self::jobs::Mode;
pub(crate) use self::jobs::{repair, verify};
pub(crate) use self::mending::Mending;
pub use self::progress::Progress;
pub(crate) use self::progress::{Meter, Workshop};
pub(crate) use self::reader::{Reader, Sink};
pub use self::report::{Absence, Difference, Fault, Outcome, Repaired, RowDifference, Verified};
pub(crate) use self::schema::{rebuild, run as run_definition};

/// The attempt has come to nothing through nobody's fault, and can be made again.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Disturbed(&'static str);

const BY_DDL: Disturbed =
    Disturbed("DDL or TRUNCATE keeps interrupting it: try again at a quieter time");
