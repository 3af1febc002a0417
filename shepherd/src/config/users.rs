//! The `[[user]]` tables.

use std::path::Path;

use hrdb_translators::Dialect;
use hrdb_wire::mysql::Password;
use hrdb_wire::postgres::Verifier;
use serde::Deserialize;

use super::User;
use super::file::{Mistake, Result, Text, at};
use super::passwords;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table: [[user]]")]
pub(super) struct UserTable {
    name: Text,
    password: Option<Text>,
    password_file: Option<Text>,
    password_credential: Option<Text>,
    #[serde(default)]
    read_only: bool,
    #[serde(default)]
    admin: bool,
}

pub(super) fn users(tables: &[UserTable], home: &Path, dialect: Dialect) -> Result<Vec<User>> {
    let mut users: Vec<User> = Vec::new();
    for UserTable { name, password, password_file, password_credential, read_only, admin } in tables
    {
        let sources = [password, password_file, password_credential].map(Option::as_ref);
        let (source, secret) = passwords::password(sources, home)?.ok_or_else(|| {
            at(name, "a user needs either password, password_file or password_credential")
        })?;
        check_secret(&secret, dialect).map_err(|why| at(source, why))?;
        if name.get_ref().is_empty() || users.iter().any(|user| user.name == *name.get_ref()) {
            return Err(at(name, "give each user a name of its own"));
        }
        users.push(User {
            name: name.get_ref().clone(),
            secret,
            read_only: *read_only,
            admin: *admin,
        });
    }
    if users.is_empty() {
        return Err(Mistake {
            offset: None,
            message: "nobody could log in: add a [[user]] with a name and a password".into(),
        });
    }
    Ok(users)
}

/// A verifier that cannot serve must not be taken for a password, which anyone who saw it could use.
fn check_secret(secret: &str, dialect: Dialect) -> std::result::Result<(), &'static str> {
    let digits_after = |prefix: &str| {
        let digits = secret.strip_prefix(prefix).unwrap_or_default();
        if digits.bytes().all(|byte| byte.is_ascii_hexdigit()) { digits.len() } else { 0 }
    };
    let is_native = matches!(Password::new(secret), Password::Stored(_));
    Err(match dialect {
        _ if secret.is_empty() || Verifier::new(secret, "", &[0; 32]).is_none() => {
            "the password is empty, or is a SCRAM verifier that is not whole"
        }
        _ if digits_after("md5") == 32 => {
            "nobody can log in by an MD5 verifier: give the password, or a newer verifier"
        }
        Dialect::Mysql if secret.starts_with("SCRAM-SHA-256$") => {
            "MySQL's clients cannot log in by a SCRAM verifier: give the password, or what PASSWORD() makes of it"
        }
        Dialect::Mysql if !is_native && digits_after("*") >= 32 => {
            "the verifier is not whole: it has a star and 40 hexadecimal digits"
        }
        Dialect::Postgres if is_native => {
            "PostgreSQL's clients cannot log in by MySQL's verifier: give the password, or a SCRAM verifier"
        }
        _ => return Ok(()),
    })
}
