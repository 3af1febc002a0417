//! A private PostgreSQL.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use super::{Durability, Server, Vendor, run, search_path};

pub(super) struct Postgres;

impl Vendor for Postgres {
    /// Debian keeps each major version in a directory of its own, outside the PATH.
    fn find(&self, program: &str) -> Option<PathBuf> {
        let versions = std::fs::read_dir("/usr/lib/postgresql")
            .into_iter()
            .flatten()
            .flatten()
            .map(|version| version.path().join("bin"));
        let newest = versions.filter(|bin| bin.join("postgres").is_file()).max();
        newest
            .map(|bin| bin.join(program))
            .filter(|path| path.is_file())
            .or_else(|| search_path(program))
    }

    fn server_program(&self) -> &'static str {
        "postgres"
    }

    fn signal(&self) -> &'static str {
        "QUIT"
    }

    fn initialize(&self, server: &Server) -> Result<()> {
        let logins = ["--username=postgres", "--auth-local=trust", "--auth-host=scram-sha-256"];
        run(server
            .command("initdb")?
            .args(["--pgdata=data", "--encoding=UTF8", "--locale=C", "--no-sync"])
            .args(logins))
    }

    fn arguments(&self, server: &Server) -> Vec<String> {
        vec![
            "-Ddata".into(),
            "--listen_addresses=127.0.0.1".into(),
            format!("--port={}", server.port),
            format!("--unix_socket_directories={}", server.home().display()),
            format!("--fsync={}", server.durability == Durability::Full),
            // Many clusters may share it.
            "--max_connections=500".into(),
        ]
    }

    fn tls_arguments(&self, server: &Server) -> Result<Vec<String>> {
        let logins = "local all all trust\nhostssl all all 127.0.0.1/32 scram-sha-256 clientcert=verify-ca\n";
        std::fs::write(server.home().join("data/pg_hba.conf"), logins)?;
        let files =
            ["--ssl_cert_file=../tls.crt", "--ssl_key_file=../tls.key", "--ssl_ca_file=../ca.crt"];
        Ok(files.into_iter().chain(["--ssl=on"]).map(Into::into).collect())
    }

    fn administer(&self, server: &Server, sql: &str) -> Result<Command> {
        let mut psql = server.command("psql")?;
        psql.args(["-X", "-U", "postgres", "-p", &server.port.to_string(), "-c", sql, "-h"])
            .arg(server.home());
        Ok(psql)
    }

    fn create_database(&self, server: &Server, name: &str, password: &str) -> Result<String> {
        server.administer(&format!("CREATE ROLE {name} LOGIN PASSWORD '{password}'"))?;
        server.administer(&format!("CREATE DATABASE {name} OWNER {name}"))?;
        Ok(format!("postgres://{name}:{password}@127.0.0.1:{}/{name}", server.port))
    }
}
