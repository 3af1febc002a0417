//! The configuration, once it has been checked. An error names the line and the fix, and never
//! repeats a value that could be a secret.

mod file;
mod limits;
mod passwords;
mod reload;
pub(crate) mod standalone;
mod tls;
mod users;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use hrdb_drivers::{Address, Settings};
use hrdb_protocol::{Isolation, Policy, ReplicaId, ReplicaSet};
use hrdb_translators::transfer::Site;
use hrdb_translators::{Dialect, Engine, Target};
use hrdb_wire::Tls;

pub use self::limits::{Findings, Limits, Repair, Timeouts};

#[derive(Clone, Debug)]
pub struct Config {
    pub dialect: Dialect,
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    pub database: String,
    pub data_dir: PathBuf,
    pub policy: Policy,
    /// Inside a transaction too, hold each answer until f+1 replicas agree.
    pub verified_answers: bool,
    /// Answer a read that fewer than f+1 replicas can run, with a warning.
    pub answer_unverifiable: bool,
    /// For a transaction that asks for no particular level.
    pub isolation: Isolation,
    /// The replicas' own locks give the isolation, as in the paper.
    pub native_locks: bool,
    /// Towards clients.
    pub tls: Option<Tls>,
    pub users: Vec<User>,
    pub replicas: Vec<Replica>,
    pub limits: Limits,
    pub timeouts: Timeouts,
    pub repair: Repair,
    pub findings: Findings,
}

#[derive(Clone)]
pub struct User {
    pub name: String,
    /// A password, or a stored verifier.
    pub secret: String,
    pub read_only: bool,
    /// It may run SHOW HRDB.
    pub admin: bool,
}

#[derive(Clone, Debug)]
pub struct Replica {
    pub name: String,
    pub address: Address,
}

impl Config {
    /// Whether any replica is given translations.
    pub(crate) fn is_mixed(&self) -> bool {
        self.references().len() < self.replicas.len()
    }

    pub fn load(path: &Path) -> Result<Self> {
        let text = read_text(path)?;
        file::parse(&text, path.parent().unwrap_or(Path::new("."))).map_err(|mistake| {
            let line = mistake.offset.map(|offset| {
                format!(
                    ", line {}",
                    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
                )
            });
            anyhow!("{}{}: {}", path.display(), line.unwrap_or_default(), mistake.message)
        })
    }

    /// How many replicas an answer takes.
    pub fn quorum(&self) -> usize {
        self.policy.quorum(self.replicas.len())
    }

    /// f+1.
    pub fn majority(&self) -> usize {
        Policy::Mask.quorum(self.replicas.len())
    }

    pub fn replica_ids(&self) -> impl Iterator<Item = ReplicaId> + use<> {
        (0..self.replicas.len()).map(ReplicaId)
    }

    pub fn user(&self, name: &str) -> Option<&User> {
        self.users.iter().find(|user| user.name == name)
    }

    pub(crate) fn name(&self, replica: ReplicaId) -> &str {
        &self.replicas[replica.0].name
    }

    pub(crate) fn replica_named(&self, name: &str) -> Result<ReplicaId> {
        self.replica_ids().find(|id| self.name(*id) == name).with_context(|| {
            let names = Vec::from_iter(self.replica_ids().map(|id| self.name(id)));
            format!("there is no replica {name:?}: there are {}", names.join(", "))
        })
    }

    pub fn target(&self, replica: ReplicaId) -> Target {
        self.replicas[replica.0].address.target(self.dialect)
    }

    pub(crate) fn site(&self, replica: ReplicaId) -> hrdb_translators::Result<Site> {
        Site::new(self.replicas[replica.0].address.engine(), self.target(replica), self.dialect)
    }

    /// The replicas that are given the client's own text, and so define what it means.
    pub fn references(&self) -> ReplicaSet {
        self.replica_ids().filter(|id| self.target(*id) == Target::Native).collect()
    }

    /// For a connection that votes on nothing.
    pub fn driver_settings(&self) -> Settings {
        Settings {
            dialect: self.dialect,
            database: self.database.as_str().into(),
            result_bytes: self.limits.result_bytes,
            ..Settings::default()
        }
    }

    pub fn replicas_where(&self, wanted: impl Fn(Engine) -> bool) -> ReplicaSet {
        self.replica_ids().filter(|id| wanted(self.replicas[id.0].address.engine())).collect()
    }
}

impl std::fmt::Debug for User {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("User").field("name", &self.name).finish_non_exhaustive()
    }
}

/// Reads a file as editors save it: UTF-8, or UTF-16 with a byte order mark.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&Vec::from_iter(rest.as_chunks().0.iter().copied().map(unit))).ok()
    };
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.into()).ok(),
    };
    text.filter(|text| !text.contains('\0'))
        .with_context(|| format!("{} is not UTF-8 text: save it as UTF-8", path.display()))
}
