//! Making secrets, and keeping them in files that only their owner can read.

use std::fs::{DirBuilder, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result};

/// From a cryptographic generator that the kernel seeds.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    rand::random()
}

pub(crate) fn token() -> String {
    hex::encode(random::<16>())
}

pub(crate) fn create_directory(path: &Path) -> Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .with_context(|| format!("cannot create {}", path.display()))
}

/// A reader sees the old contents or the new, never a part.
pub(crate) fn write(path: &Path, contents: &str) -> Result<()> {
    let draft = path.with_added_extension("new");
    let write = || {
        let mut file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(contents.as_bytes())?;
        file.sync_all()?;
        std::fs::rename(&draft, path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Makes the secret if the file does not exist.
pub(crate) fn kept_in(path: &Path) -> Result<String> {
    if !path.exists() {
        write(path, &format!("{}\n", token()))?;
    }
    read(path)
}

pub(crate) fn read(path: &Path) -> Result<String> {
    let secret = crate::config::read_text(path)?.trim_end_matches(['\r', '\n']).to_owned();
    anyhow::ensure!(!secret.is_empty(), "{} is empty", path.display());
    Ok(secret)
}
