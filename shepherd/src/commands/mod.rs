//! What each command of the command line does.

mod check;
mod conform;
mod demo;
mod explain;
mod findings;
mod hunt;
mod import;
mod progress;
mod promote;
mod repair;
mod serve;
mod soak;
mod status;
mod verify;

use std::path::Path;

use anyhow::Context;

pub use self::check::check;
pub use self::conform::conform;
pub use self::demo::demo;
pub use self::explain::{Explain, explain};
pub use self::findings::{Findings, findings};
pub use self::hunt::{Hunt, hunt};
pub use self::import::import;
pub use self::promote::promote;
pub use self::repair::repair;
pub use self::serve::serve;
pub use self::soak::{Soak, soak};
pub use self::status::status;
pub use self::verify::verify;
use crate::config::{Config, standalone};

const INSTALLED: &str = "/etc/hrdb/hrdb.toml";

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

/// Without a path: what `hrdb serve` has made here, or else the service's.
fn load(path: Option<&Path>) -> anyhow::Result<Config> {
    let own = standalone::path();
    // Under sudo -u, the present directory may be one that cannot be looked into.
    let usual = [&own, Path::new(INSTALLED)].into_iter().find(|path| path.exists());
    Config::load(path.or(usual).with_context(|| {
        format!("there is no {} here: name a configuration with --config FILE", own.display())
    })?)
}

/// Text from a replica or its rows must not act on the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// Like `println!`, but a reader that has gone away is no reason to panic.
fn say(text: impl std::fmt::Display) {
    use std::io::Write;
    drop(writeln!(std::io::stdout(), "{text}"));
}
