//! A private Pgpool-II or PgBouncer, on loopback, before servers that have the same account.
//!
//! As with a private server, a shell script stops it once this process has let go or died.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use hrdb::private::Server;
use nix::unistd::{Uid, User};
use tempfile::TempDir;

use super::{free_port, wait_for};
use crate::connection::query;

/// Arguments: the signal that stops the proxy at once, and its command.
const KEEPER: &str =
    r#"signal=$1; shift; "$@" & read -r _; kill -s "$signal" $!; wait; rm -rf "$PWD""#;
const START_TIME: Duration = Duration::from_secs(20);

pub struct Proxy {
    pub name: &'static str,
    pub url: String,
    keeper: Child,
    directory: TempDir,
}

impl Proxy {
    /// Native replication: each write goes to every server, and each read to one.
    pub fn pgpool(servers: &[Server], password: &str) -> Result<Self> {
        let (directory, port) = (private_directory()?, free_port()?);
        let home = directory.path().display();
        let mut settings = format!(
            "backend_clustering_mode = 'native_replication'\nload_balance_mode = on\n\
             listen_addresses = '127.0.0.1'\nport = {port}\nsocket_dir = '{home}'\n\
             pcp_listen_addresses = '127.0.0.1'\npcp_port = {}\npcp_socket_dir = '{home}'\n\
             wd_ipc_socket_dir = '{home}'\npid_file_name = '{home}/pid'\nlogdir = '{home}'\n\
             enable_pool_hba = on\npool_passwd = 'passwords'\n",
            free_port()?
        );
        for (index, server) in servers.iter().enumerate() {
            settings += &format!(
                "backend_hostname{index} = '127.0.0.1'\nbackend_port{index} = {}\nbackend_weight{index} = 1\n",
                server.port()
            );
        }
        let files = [
            ("pgpool.conf", settings),
            ("passwords", format!("app:TEXT{password}\n")),
            ("hba.conf", "host app app 127.0.0.1/32 scram-sha-256\n".into()),
            ("pcp.conf", String::new()),
        ];
        let command =
            format!("INT pgpool -n -f {home}/pgpool.conf -a {home}/hba.conf -F {home}/pcp.conf");
        Self::start("Pgpool-II", directory, &files, &command, account(password, port))
    }

    /// Transaction pooling.
    pub fn pgbouncer(server: &Server, password: &str) -> Result<Self> {
        let port = free_port()?;
        let settings = format!(
            "[databases]\napp = host=127.0.0.1 port={}\n[pgbouncer]\npool_mode = transaction\n\
             listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = scram-sha-256\nauth_file = passwords\n",
            server.port()
        );
        let files =
            [("pgbouncer.ini", settings), ("passwords", format!("\"app\" \"{password}\"\n"))];
        let command = "TERM pgbouncer pgbouncer.ini";
        Self::start("PgBouncer", private_directory()?, &files, command, account(password, port))
    }

    pub fn ancestor(&self) -> u32 {
        self.keeper.id()
    }

    fn start(
        name: &'static str,
        directory: TempDir,
        files: &[(&str, String)],
        arguments: &str,
        url: String,
    ) -> Result<Self> {
        let home = directory.path();
        for (file, contents) in files {
            fs::write(home.join(file), contents)?;
        }
        let log = File::create(home.join("log"))?;
        let mut keeper = Command::new("/bin/sh");
        keeper.args(["-c", KEEPER, "sh"]).args(arguments.split(' ')).current_dir(home);
        keeper.env_clear().env("PATH", "/usr/bin:/bin:/usr/sbin:/sbin").env("HOME", home);
        if Uid::effective().is_root() {
            let owner = User::from_name("nobody")?.context("there is no user \"nobody\"")?;
            for path in files.iter().map(|(file, _)| home.join(file)).chain([home.into()]) {
                nix::unistd::chown(&path, Some(owner.uid), Some(owner.gid))?;
            }
            keeper.uid(owner.uid.as_raw()).gid(owner.gid.as_raw());
        }
        keeper.process_group(0).stdin(Stdio::piped()).stdout(log.try_clone()?).stderr(log);
        let proxy = Self { name, url, keeper: keeper.spawn()?, directory };
        wait_for(START_TIME, || query(&proxy.url, "SELECT 1").map(drop)).with_context(|| {
            let log = fs::read_to_string(proxy.directory.path().join("log")).unwrap_or_default();
            format!(
                "{name} did not start; `deploy/install-dependencies bench` installs it\n{log:.4000}"
            )
        })?;
        Ok(proxy)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        // Waiting closes its input first.
        drop(self.keeper.wait());
    }
}

/// Gives each server the same account and an empty database. Returns their URLs.
pub fn create_databases(servers: &[Server], password: &str) -> Result<Vec<String>> {
    let create = |server: &Server| {
        server.administer(&format!("CREATE ROLE app LOGIN PASSWORD '{password}'"))?;
        server.administer("CREATE DATABASE app OWNER app")?;
        Ok(account(password, server.port()))
    };
    servers.iter().map(create).collect()
}

fn account(password: &str, port: u16) -> String {
    format!("postgres://app:{password}@127.0.0.1:{port}/app")
}

fn private_directory() -> Result<TempDir> {
    let only_ours = fs::Permissions::from_mode(0o700);
    Ok(tempfile::Builder::new().prefix("hrdb-proxy-").permissions(only_ours).tempdir()?)
}
