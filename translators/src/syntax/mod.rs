//! From a client's text to tokens, commands and parse trees, and back to text.
//!
//! One lexer decides where each string and statement ends. The parser crate is handed its tokens,
//! and its own vendor gets the client's own text with edits spliced in, so nothing is ever quoted anew.

mod command;
mod configure;
mod cursor;
mod depth;
mod lexer;
mod modes;
pub mod mysql;
pub(crate) mod parse;
mod pattern;
mod references;
mod results;
mod rewrite;
mod roles;
mod source;
mod topic;

pub use command::{Command, Direction};
pub use configure::Configure;
pub(crate) use cursor::Cursor;
pub(crate) use lexer::{Kind, unescape};
pub use modes::{Level, Modes};
pub(crate) use rewrite::{Rewrite, quote_name, quote_text};
pub use source::Source;
pub(crate) use source::{number_type, truncate_name};
pub use topic::Topic;
