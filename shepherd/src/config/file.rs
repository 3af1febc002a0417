//! The TOML file, and the checks that turn it into a [`Config`].

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;

use hrdb_drivers::Address;
use hrdb_protocol::{Isolation, Policy, ReplicaSet};
use hrdb_translators::{Dialect, Engine};
use serde::Deserialize;
use toml::Spanned;

use super::limits::{FindingsTable, LimitsTable, RepairTable, TimeoutsTable};
use super::passwords::password;
use super::tls::{TlsTable, tls};
use super::users::{UserTable, users};
use super::{Config, Replica};

const DEFAULT_ADMIN_PORT: u16 = 9543;

pub(super) type Text = Spanned<String>;
pub(super) type Result<T> = std::result::Result<T, Mistake>;

#[derive(Debug)]
pub(super) struct Mistake {
    pub(super) offset: Option<usize>,
    pub(super) message: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    dialect: Option<Text>,
    listen: Option<Text>,
    database: Option<Text>,
    data_dir: Option<Text>,
    mode: Option<Text>,
    isolation: Option<Text>,
    answers: Option<Text>,
    locks: Option<Text>,
    unverifiable: Option<Text>,
    #[serde(default)]
    admin: AdminTable,
    #[serde(default)]
    repair: RepairTable,
    #[serde(default)]
    findings: FindingsTable,
    tls: Option<Spanned<TlsTable>>,
    #[serde(default)]
    limits: LimitsTable,
    #[serde(default)]
    timeouts: TimeoutsTable,
    #[serde(default)]
    user: Vec<UserTable>,
    #[serde(default)]
    replica: Vec<ReplicaTable>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table: [admin]")]
struct AdminTable {
    listen: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table: [[replica]]")]
struct ReplicaTable {
    name: Text,
    url: Option<Text>,
    odbc: Option<Text>,
    engine: Option<Text>,
    password_file: Option<Text>,
    password_credential: Option<Text>,
}

/// Relative paths start from `home`.
pub(super) fn parse(text: &str, home: &Path) -> Result<Config> {
    let file: File = toml::from_str(text).map_err(|error| {
        let offset = error.span().map(|span| span.start);
        let is_garbled = offset.is_some_and(|offset| is_garbled_bare_value(text, offset));
        Mistake { offset, message: advice(error.message(), is_garbled) }
    })?;
    required(&file.dialect, "dialect", "postgres")?;
    let is_mysql = choice("dialect", &file.dialect, &["postgres", "mysql"])? == "mysql";
    let dialect = if is_mysql { Dialect::Mysql } else { Dialect::Postgres };
    let hunts = choice("mode", &file.mode, &["mask", "hunt"])? == "hunt";
    let policy = if hunts { Policy::Hunt } else { Policy::Mask };
    let is_snapshot =
        choice("isolation", &file.isolation, &["serializable", "snapshot"])? == "snapshot";
    let isolation = if is_snapshot { Isolation::Snapshot } else { Isolation::Serializable };
    let listen = socket_address(required(&file.listen, "listen", "127.0.0.1:6543")?)?;
    let replicas = replicas(&file.replica, home, policy)?;
    Ok(Config {
        dialect,
        policy,
        isolation,
        listen,
        admin_listen: file
            .admin
            .listen
            .as_ref()
            .map_or(Ok(SocketAddr::from(([127, 0, 0, 1], DEFAULT_ADMIN_PORT))), socket_address)?,
        database: required(&file.database, "database", "app")?.get_ref().clone(),
        data_dir: home.join(required(&file.data_dir, "data_dir", "/var/lib/hrdb")?.get_ref()),
        verified_answers: choice("answers", &file.answers, &["tentative", "verified"])?
            == "verified",
        answer_unverifiable: choice("unverifiable", &file.unverifiable, &["refuse", "warn"])?
            == "warn",
        native_locks: native_locks(&file.locks, &replicas, isolation)?,
        tls: file.tls.as_ref().map(|table| tls(table, home)).transpose()?,
        users: users(&file.user, home, dialect)?,
        replicas,
        limits: file.limits.check()?,
        timeouts: file.timeouts.check()?,
        repair: file.repair.check()?,
        findings: file.findings.check()?,
    })
}

/// The parser would quote a value of the wrong type, and that may be a password.
fn advice(complaint: &str, is_garbled: bool) -> String {
    const QUOTE_IT: &str =
        "expected a string: put it in straight quotes, as in listen = \"127.0.0.1:6543\"";
    // It has guessed a type from the first character, without knowing what the key takes.
    if is_garbled {
        return format!("{QUOTE_IT}; or else a whole number with no unit, or true or false");
    }
    match complaint.rsplit_once(", expected ").filter(|(found, _)| found.starts_with("invalid")) {
        Some((_, "a sequence")) => {
            "write each user or replica under a heading in double brackets, as in [[replica]]"
                .into()
        }
        Some(("invalid type: map", _)) => {
            "expected key = value, or a heading in single brackets, as in [admin]".into()
        }
        Some((_, "a string")) => QUOTE_IT.into(),
        Some((_, "a boolean")) => "write true or false, with no quotes".into(),
        Some((_, "usize")) => "write a whole number, with no quotes, sign or unit".into(),
        Some((_, other)) => format!("expected {other}"),
        None => complaint.replace("field", "key"),
    }
}

/// Whether the text is not TOML, and goes wrong in a value that has no quotes or brackets.
fn is_garbled_bare_value(text: &str, offset: usize) -> bool {
    let Some((before, after)) = text.split_at_checked(offset) else { return false };
    let line = before.rsplit_once('\n').map_or(before, |(_, line)| line);
    let Some((_, value)) = line.split_once('=') else { return false };
    let first = value.trim_start().chars().chain(after.chars()).next();
    !matches!(first, Some('"' | '\'' | '[' | '{')) && text.parse::<toml::Table>().is_err()
}

fn native_locks(
    written: &Option<Text>,
    replicas: &[Replica],
    isolation: Isolation,
) -> Result<bool> {
    if isolation == Isolation::Snapshot {
        return match (choice("locks", written, &["auto", "shepherd", "native"])?, written) {
            ("native", Some(written)) => Err(at(
                written,
                "isolation = \"snapshot\" needs the shepherd's locks: use \"auto\"",
            )),
            _ => Ok(false),
        };
    }
    let obstacle =
        replicas.iter().find(|replica| !replica.address.engine().has_two_phase_locking());
    match (
        choice("locks", written, &["auto", "shepherd", "native"])?,
        written.as_ref().zip(obstacle),
    ) {
        ("native", Some((written, replica))) => Err(at(
            written,
            format!(
                "locks = \"native\" needs two-phase locking, which replica \"{}\" lacks: use \"auto\"",
                replica.name
            ),
        )),
        (choice, _) => Ok(choice != "shepherd" && obstacle.is_none()),
    }
}

fn replicas(tables: &[ReplicaTable], home: &Path, policy: Policy) -> Result<Vec<Replica>> {
    let mut replicas: Vec<Replica> = Vec::new();
    for table in tables {
        let written = &table.name;
        let name = written.get_ref().clone();
        let is_plain = (1..=63).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
        if !is_plain || replicas.iter().any(|replica| replica.name == name) {
            return Err(at(
                written,
                "give each replica a name of its own, of up to 63 letters, digits, \"_\", \"-\" and \".\"",
            ));
        }
        let (place, address) = address(table, home)?;
        if let Some(twin) =
            replicas.iter().find(|replica| replica.address.place() == address.place())
        {
            return Err(at(
                place,
                format!(
                    "replicas \"{}\" and \"{name}\" are the same database: give each its own",
                    twin.name
                ),
            ));
        }
        replicas.push(Replica { name, address });
    }
    let (count, most) = (replicas.len(), ReplicaSet::CAPACITY);
    let need = match policy {
        Policy::Mask if count.is_multiple_of(2) || count > most => {
            "voting needs an odd number (2f+1), from 1"
        }
        Policy::Hunt if !(2..=most).contains(&count) => "a hunt needs from 2",
        _ => return Ok(replicas),
    };
    let message =
        format!("there are {count} replicas, but {need} to {most}: add or remove a [[replica]]");
    Err(Mistake { offset: tables.last().map(|last| last.name.span().start), message })
}

/// With the value that gives it.
fn address<'a>(table: &'a ReplicaTable, home: &Path) -> Result<(&'a Text, Address)> {
    let name = table.name.get_ref();
    let sources = [None, table.password_file.as_ref(), table.password_credential.as_ref()];
    let password = password(sources, home)?.map(|(_, password)| password);
    let (key, text, address) = match (&table.url, &table.odbc, &table.engine) {
        (Some(url), None, None) => {
            let address =
                Address::parse_from(url.get_ref(), home).and_then(|address| match password {
                    Some(password) => Ok(address.with_password(password)?),
                    None => Ok(address),
                });
            ("url", url, address)
        }
        (None, Some(odbc), Some(_)) => {
            let names = ["db2", "postgres", "mysql", "sqlite"];
            let engine = match choice("engine", &table.engine, &names)? {
                "db2" => Engine::Db2,
                "postgres" => Engine::Postgres,
                "mysql" => Engine::Mariadb,
                _ => Engine::Sqlite,
            };
            let own = odbc.get_ref();
            let whole = password.map_or(own.clone(), |password| {
                format!("{};PWD={{{}}}", own.trim_end_matches(';'), password.replace('}', "}}"))
            });
            ("odbc", odbc, Address::odbc(&whole, engine))
        }
        (None, Some(odbc), None) => {
            let fix = "add engine = \"db2\", \"postgres\", \"mysql\" or \"sqlite\"";
            return Err(at(odbc, format!("replica \"{name}\" does not say what it is: {fix}")));
        }
        (_, odbc, engine) => {
            return Err(at(
                odbc.as_ref().or(engine.as_ref()).unwrap_or(&table.name),
                format!("replica \"{name}\" needs a url, or else odbc and engine"),
            ));
        }
    };
    match address {
        Ok(address) => Ok((text, address)),
        Err(why) => Err(at(text, format!("the {key} of replica \"{name}\" cannot work: {why}"))),
    }
}

pub(super) fn at<T>(value: &Spanned<T>, message: impl Into<String>) -> Mistake {
    Mistake { offset: Some(value.span().start), message: message.into() }
}

fn required<'a>(value: &'a Option<Text>, key: &str, example: &str) -> Result<&'a Text> {
    value.as_ref().filter(|value| !value.get_ref().is_empty()).ok_or_else(|| Mistake {
        offset: value.as_ref().map(|value| value.span().start),
        message: format!("{key} is missing: add {key} = \"{example}\" above the first table"),
    })
}

/// The first of `built` is the default.
fn choice(key: &str, value: &Option<Text>, choices: &[&'static str]) -> Result<&'static str> {
    let Some(value) = value else { return Ok(choices[0]) };
    choices.iter().copied().find(|choice| choice == value.get_ref()).ok_or_else(|| {
        let (given, valid) = (value.get_ref(), choices.join("\" or \""));
        at(value, format!("{key} = {given:?} is not valid: use \"{valid}\""))
    })
}

fn socket_address(text: &Text) -> Result<SocketAddr> {
    let found = text
        .get_ref()
        .to_socket_addrs()
        .ok()
        .and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| at(text, "listen needs an address and a port, as in \"127.0.0.1:6543\""))
}
