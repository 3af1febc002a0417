//! What each command of the command line does.

mod check;
mod conform;
mod demo;
mod explain;
mod promote;
mod script;
mod serve;
mod soak;
mod status;

use std::path::Path;

pub use self::check::check;
pub use self::conform::conform;
pub use self::demo::demo;
pub use self::explain::{Explain, explain};
pub use self::promote::promote;
pub use self::serve::serve;
pub use self::soak::{Soak, soak};
pub use self::status::status;
use crate::config::{Config, standalone};

/// How a command that could run has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Well,
    Found,
}

impl Verdict {
    fn well_if(is_well: bool) -> Self {
        if is_well { Self::Well } else { Self::Found }
    }
}

fn load(path: Option<&Path>) -> anyhow::Result<Config> {
    path.map_or_else(standalone::load, Config::load)
}

/// Like `println!`, but a reader that has gone away is no reason to panic.
fn say(text: impl std::fmt::Display) {
    use std::io::Write;
    drop(writeln!(std::io::stdout(), "{text}"));
}
