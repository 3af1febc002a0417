//! A connection string. Nothing here prints any of it but the host, port, database and DSN.

use std::sync::Arc;

use hrdb_translators::Engine;
use tokio::sync::Semaphore;

/// A thread that a driver never returns cannot be stopped, only counted. This is above the largest
/// `limits.replica_connections`.
const MAX_THREADS: usize = 1024;
/// ODBC gives its length in 16 bits, and we add to it.
const MAX_BYTES: usize = 16 << 10;
/// Found in the keys whose values are secret.
const SECRET_WORDS: [&str; 6] = ["pwd", "pass", "secret", "token", "key", "pqopt"];

#[derive(Clone)]
pub struct Source {
    pub(crate) engine: Engine,
    attributes: Vec<Attribute>,
    pub(super) threads: Arc<Semaphore>,
}

#[derive(Clone)]
struct Attribute {
    key: String,
    /// With any braces, which not every driver takes.
    written: String,
}

impl Attribute {
    fn value(&self) -> String {
        let braced = self.written.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
        braced.map_or_else(|| self.written.clone(), |inner| inner.replace("}}", "}"))
    }
}

impl Source {
    pub(crate) fn parse(text: &str, engine: Engine) -> Result<Self, String> {
        const FORM: &str = "write it as Driver={name};Key=value;…, with braces around a value that has a semicolon";
        if text.len() > MAX_BYTES || text.contains(char::is_control) {
            return Err(format!("it must be one line of at most {MAX_BYTES} bytes"));
        }
        let (mut attributes, mut rest) = (Vec::new(), text);
        while let Some(start) = rest.find(|c| c != ';' && c != ' ') {
            let (key, after) =
                rest[start..].split_once('=').filter(|(key, _)| !key.contains(';')).ok_or(FORM)?;
            let after = after.trim_start();
            let (written, next) = after.split_at(value_end(after).ok_or(FORM)?);
            attributes.push(Attribute { key: key.trim().into(), written: written.into() });
            rest = next;
        }
        let source = Self { engine, attributes, threads: Arc::new(Semaphore::new(MAX_THREADS)) };
        match source.get(&["driver", "dsn"]) {
            Some(_) => Ok(source),
            None => Err(format!("it names no Driver or DSN; {FORM}")),
        }
    }

    /// The value of the first of these keys that it has.
    pub(super) fn get(&self, keys: &[&str]) -> Option<String> {
        let named = |key: &&str| self.attributes.iter().find(|a| a.key.eq_ignore_ascii_case(key));
        keys.iter().find_map(named).map(Attribute::value)
    }

    /// In the form that a URL's place has, where it says as much.
    pub(crate) fn place(&self) -> String {
        let host = self.get(&["hostname", "servername", "server", "host"]);
        let port = self.get(&["port"]).map(|port| format!(":{port}")).unwrap_or_default();
        let parts = [
            self.get(&["dsn"]).map(|name| format!("DSN {name}")),
            host.map(|host| host + &port),
            self.get(&["database", "dbname", "db", "dbalias"]),
        ];
        Vec::from_iter(parts.into_iter().flatten()).join("/")
    }

    /// The whole string, with `fixed` in place of what the user has given for the same keys.
    pub(super) fn with(&self, fixed: &[(&str, String)]) -> String {
        let kept = self
            .attributes
            .iter()
            .filter(|own| !fixed.iter().any(|(key, _)| own.key.eq_ignore_ascii_case(key)))
            .map(|own| (own.key.as_str(), &own.written));
        let all = kept.chain(fixed.iter().map(|(key, value)| (*key, value)));
        all.map(|(key, value)| format!("{key}={value};")).collect()
    }

    /// Drivers have been known to quote the string that they were given.
    pub(super) fn redact(&self, message: &str) -> String {
        let is_secret = |own: &&Attribute| {
            SECRET_WORDS.iter().any(|word| own.key.to_ascii_lowercase().contains(word))
        };
        let secrets = self.attributes.iter().filter(is_secret);
        secrets
            .flat_map(|own| [own.written.clone(), own.value()])
            .filter(|secret| !secret.is_empty())
            .fold(message.into(), |message, secret| message.replace(&secret, "***"))
    }
}

/// Inside braces, a closing brace is written twice.
fn value_end(text: &str) -> Option<usize> {
    if !text.starts_with('{') {
        return Some(text.find(';').unwrap_or(text.len()));
    }
    let mut end = 0;
    loop {
        end += text[end..].find('}')? + 1;
        match text[end..].strip_prefix('}') {
            Some(_) => end += 1,
            None => {
                return text[end..].trim_start().chars().take(1).all(|c| c == ';').then_some(end);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_passed_on_whole_and_never_shown() {
        let text = "Driver={Db2}; Hostname=db;Port=50000;PWD={a;Database=}}b};Database=app;";
        let source = Source::parse(text, Engine::Db2).unwrap();
        assert_eq!(source.place(), "db:50000/app");
        assert_eq!(
            source.with(&[("PORT", "1".into())]),
            "Driver={Db2};Hostname=db;PWD={a;Database=}}b};Database=app;PORT=1;"
        );
        assert_eq!(source.redact("{a;Database=}}b} or a;Database=}b"), "*** or ***");
    }

    #[test]
    fn a_broken_string_is_refused_without_being_repeated() {
        for text in ["PWD=hunter2", "DSN=a;PWD={hunter2", "DSN=a;PWD=x;hunter2", "DSN={a}hunter2"] {
            let error = Source::parse(text, Engine::Db2).err().unwrap();
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
