//! Which settings a running shepherd can take from a newer configuration.

use super::{Config, Limits, Replica};

impl Config {
    /// These settings with the `newer` users, certificates, replicas' passwords and limits. Also
    /// returns the keys that differ and need a restart.
    pub(crate) fn reloaded(&self, newer: Self) -> (Self, Vec<&'static str>) {
        let (old, new) = (&self.limits, &newer.limits);
        let identity = |it: &Replica| {
            (it.name.clone(), it.address.to_string(), it.address.target(self.dialect))
        };
        let has_same_replicas =
            self.replicas.iter().map(identity).eq(newer.replicas.iter().map(identity));
        let has_same_dialect = self.dialect == newer.dialect;
        let fixed = [
            ("dialect", has_same_dialect),
            ("listen", self.listen == newer.listen),
            ("admin.listen", self.admin_listen == newer.admin_listen),
            ("database", self.database == newer.database),
            ("data_dir", self.data_dir == newer.data_dir),
            ("mode", self.policy == newer.policy),
            ("isolation", self.isolation == newer.isolation),
            ("answers", self.verified_answers == newer.verified_answers),
            ("unverifiable", self.answer_unverifiable == newer.answer_unverifiable),
            ("locks", self.native_locks == newer.native_locks),
            ("[[replica]]", has_same_replicas),
            ("[timeouts]", self.timeouts == newer.timeouts),
            ("[repair]", self.repair == newer.repair),
            ("[findings]", self.findings == newer.findings),
            ("limits.replica_connections", old.replica_connections == new.replica_connections),
            // Two replicas under different limits would give different answers.
            ("limits.result_bytes", old.result_bytes == new.result_bytes),
            ("limits.locks", old.locks == new.locks),
        ];
        let limits = Limits {
            replica_connections: old.replica_connections,
            result_bytes: old.result_bytes,
            locks: old.locks,
            ..newer.limits
        };
        let reloaded = Self {
            // Their passwords have been checked for the other dialect.
            users: if has_same_dialect { newer.users } else { self.users.clone() },
            replicas: if has_same_replicas { newer.replicas } else { self.replicas.clone() },
            tls: newer.tls,
            limits,
            ..self.clone()
        };
        (reloaded, fixed.into_iter().filter(|(_, is_same)| !is_same).map(|(key, _)| key).collect())
    }
}
