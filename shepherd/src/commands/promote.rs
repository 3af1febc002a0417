//! `hrdb promote`. It asks a running shepherd to change its primary.

use std::path::Path;

use anyhow::Result;

use super::{Verdict, load, say};
use crate::admin;

pub fn promote(path: Option<&Path>, name: &str, json: bool) -> Result<Verdict> {
    let status = admin::promote(&load(path)?, name)?;
    say(if json {
        serde_json::to_string_pretty(&status)?
    } else {
        format!("{} is the primary of view {}", status.primary, status.view)
    });
    Ok(Verdict::Well)
}
