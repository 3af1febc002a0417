//! Where a password comes from: the configuration itself, a file, or one of systemd's credentials.

use std::path::{Path, PathBuf};

use super::file::{Result, Text, at};
use crate::secrets;

/// Where a command that systemd has not started finds the service's credentials: as the running
/// service has them, or else as they are stored.
const CREDENTIAL_DIRECTORIES: [&str; 2] = ["/run/credentials/hrdb.service", "/etc/credstore"];

/// The values of `password`, `password_file` and `password_credential`.
pub(super) type Sources<'t> = [Option<&'t Text>; 3];

/// With the value that gives it. `None` if none of the keys is there.
pub(super) fn password<'t>(
    sources: Sources<'t>,
    home: &Path,
) -> Result<Option<(&'t Text, String)>> {
    let (source, path) = match sources {
        [None, None, None] => return Ok(None),
        [Some(password), None, None] => return Ok(Some((password, password.get_ref().clone()))),
        [None, Some(file), None] => (file, home.join(file.get_ref())),
        [None, None, Some(name)] => (name, credential(name)?),
        [_, _, Some(second)] | [_, Some(second), None] => {
            return Err(at(second, "the password is given twice: remove one"));
        }
    };
    let secret = secrets::read(&path).map_err(|error| at(source, format!("{error:#}")))?;
    Ok(Some((source, secret)))
}

fn credential(written: &Text) -> Result<PathBuf> {
    let name = written.get_ref();
    if name.is_empty() || name.contains('/') {
        return Err(at(written, "a credential has a plain name: for a path, use password_file"));
    }
    let directories = match std::env::var_os("CREDENTIALS_DIRECTORY") {
        Some(own) => vec![PathBuf::from(own)],
        None => CREDENTIAL_DIRECTORIES.map(PathBuf::from).into(),
    };
    directories.into_iter().map(|it| it.join(name)).find(|path| path.exists()).ok_or_else(|| {
        let fix =
            format!("put it in /etc/credstore, and add LoadCredential={name} to hrdb.service");
        at(written, format!("there is no credential {name:?} that this user may read: {fix}"))
    })
}
