//! The cluster that is used when no configuration is given. It is an ordinary configuration,
//! written once, that can be edited from then on.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::Config;
use crate::secrets;

const DIRECTORY: &str = "hrdb-data";

const TEMPLATE: &str = r#"dialect = "postgres"
listen = "127.0.0.1:6543"
database = "app"
data_dir = "."

[[user]]
name = "app"
password_file = "password"
admin = true

[[replica]]
name = "a"
url = "sqlite://a.db"

[[replica]]
name = "b"
url = "sqlite://b.db"

[[replica]]
name = "c"
url = "sqlite://c.db"
"#;

pub(crate) fn path() -> PathBuf {
    Path::new(DIRECTORY).join("hrdb.toml")
}

pub(crate) fn create_or_load() -> Result<Config> {
    if !path().exists() {
        secrets::create_directory(Path::new(DIRECTORY))?;
        secrets::kept_in(&Path::new(DIRECTORY).join("password"))?;
        secrets::write(&path(), TEMPLATE)?;
    }
    Config::load(&path())
}
