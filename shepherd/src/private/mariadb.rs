//! A private MariaDB.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use nix::unistd::{Uid, User};

use super::{Durability, Server, Vendor, run, search_path};

pub(super) struct Mariadb;

impl Vendor for Mariadb {
    fn find(&self, program: &str) -> Option<PathBuf> {
        search_path(program)
    }

    fn server_program(&self) -> &'static str {
        "mariadbd"
    }

    fn signal(&self) -> &'static str {
        "KILL"
    }

    fn initialize(&self, server: &Server) -> Result<()> {
        let logins = [
            "--auth-root-authentication-method=socket",
            &format!("--auth-root-socket-user={}", administrator(server)?),
        ];
        run(server
            .command("mariadb-install-db")?
            .args(files(server))
            .args(logins)
            .arg("--skip-test-db"))
    }

    fn arguments(&self, server: &Server) -> Vec<String> {
        let mut arguments = files(server);
        arguments.extend([
            "--bind-address=127.0.0.1".into(),
            "--skip-name-resolve".into(),
            format!("--port={}", server.port),
            socket(server),
            format!(
                "--innodb-flush-log-at-trx-commit={}",
                match server.durability {
                    Durability::Full => 1,
                    Durability::Off => 2,
                    Durability::Lazy => 0,
                }
            ),
            // Many clusters may share it.
            "--max-connections=500".into(),
        ]);
        arguments
    }

    fn tls_arguments(&self, server: &Server) -> Result<Vec<String>> {
        let home = server.home().display();
        Ok(vec![
            format!("--ssl-cert={home}/tls.crt"),
            format!("--ssl-key={home}/tls.key"),
            format!("--ssl-ca={home}/ca.crt"),
            "--require-secure-transport".into(),
        ])
    }

    fn administer(&self, server: &Server, sql: &str) -> Result<Command> {
        let mut client = server.command("mariadb")?;
        client.args([
            "--no-defaults",
            &socket(server),
            "--user",
            &administrator(server)?,
            "--execute",
            sql,
        ]);
        Ok(client)
    }

    fn create_database(&self, server: &Server, name: &str, password: &str) -> Result<String> {
        server.administer(&format!("CREATE DATABASE {name}; GRANT ALL ON {name}.* TO {name}@'127.0.0.1' IDENTIFIED BY '{password}'"))?;
        Ok(format!("mysql://{name}:{password}@127.0.0.1:{}/{name}", server.port))
    }
}

/// A server that starts up deletes the temporary tables that it finds, so each has its own place.
fn files(server: &Server) -> Vec<String> {
    let home = server.home().display();
    vec![
        "--no-defaults".into(),
        format!("--datadir={home}/data"),
        format!("--tmpdir={home}"),
        "--innodb-log-file-size=32M".into(),
    ]
}

fn socket(server: &Server) -> String {
    format!("--socket={}/socket", server.home().display())
}

/// The account of the server's own system user, which needs no password on the socket.
fn administrator(server: &Server) -> Result<String> {
    let user = server.owner.clone().or(User::from_uid(Uid::effective())?);
    Ok(user.context("this process's user has no name")?.name)
}
