//! Stock clients of both protocols, as the tests drive them.

use std::io::Write;
use std::process::{Command, Output, Stdio};

use hrdb::private::Server;
use hrdb_translators::Engine::{Mariadb, Postgres};
use mysql_async::prelude::Queryable;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

/// A connection in either protocol.
pub enum Session {
    Postgres(Client),
    Mysql(mysql_async::Conn),
}

impl Session {
    pub async fn open(url: &str) -> Self {
        if url.starts_with("mysql") {
            Self::Mysql(connect_mysql(url).await)
        } else {
            Self::Postgres(connect(url).await)
        }
    }

    /// The first column of each row, or else the SQLSTATE.
    pub async fn run(&mut self, sql: &str) -> Result<Vec<String>, String> {
        match self {
            Self::Postgres(client) => match client.simple_query(sql).await {
                Ok(messages) => {
                    Ok(Vec::from_iter(messages.iter().filter_map(|message| match message {
                        SimpleQueryMessage::Row(row) => Some(row.get(0).unwrap_or("NULL").into()),
                        _ => None,
                    })))
                }
                Err(error) => Err(error.code().map_or("lost", |code| code.code()).into()),
            },
            Self::Mysql(conn) => {
                match conn.query::<mysql_async::Row, _>(sql).await {
                    Ok(rows) => Ok(Vec::from_iter(rows.iter().map(|row| {
                        row.get::<Option<String>, _>(0).unwrap().unwrap_or("NULL".into())
                    }))),
                    Err(mysql_async::Error::Server(error)) => Err(error.state),
                    Err(_) => Err("lost".into()),
                }
            }
        }
    }
}

pub fn mysql_options(url: &str) -> mysql_async::OptsBuilder {
    mysql_async::OptsBuilder::from_opts(mysql_async::Opts::from_url(url).unwrap())
        .prefer_socket(false)
}

pub async fn connect_mysql(url: &str) -> mysql_async::Conn {
    mysql_async::Conn::new(mysql_options(url)).await.unwrap()
}

/// The number of MySQL's error.
#[track_caller]
pub fn number<T: std::fmt::Debug>(result: mysql_async::Result<T>) -> u16 {
    match result {
        Err(mysql_async::Error::Server(error)) => error.code,
        other => panic!("not an error from the server: {other:?}"),
    }
}

/// One of MariaDB's clients, with none of the caller's settings. The database is its last argument.
pub fn mysql_program(name: &str, url: &str) -> Command {
    let url = url::Url::parse(url).unwrap();
    let mut command = Command::new(Server::program(Mariadb, name).unwrap());
    command.env_clear().env("MYSQL_PWD", url.password().unwrap());
    command.args(["--no-defaults", "--default-character-set=utf8mb4", "-h127.0.0.1"]);
    command.args([&format!("-P{}", url.port().unwrap()), "-u", url.username(), &url.path()[1..]]);
    command
}

/// What `mariadb` prints, with `|` between columns, and each error as `ERROR` and its number.
pub fn mariadb(url: &str, flags: &[&str], script: &str) -> String {
    let mut client = mysql_program("mariadb", url);
    client.args(["--batch", "--force", "--unbuffered", "--skip-print-query-on-error"]).args(flags);
    let plain = |line: &str| match line.starts_with("ERROR ") {
        true => line[..10].into(),
        false => line.replace('\t', "|"),
    };
    Vec::from_iter(converse(client, script).lines().map(plain)).join("\n")
}

/// All that a program prints, in order, for this input.
pub fn converse(mut program: Command, input: &str) -> String {
    let [mut given, output] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
    given.write_all(input.as_bytes()).unwrap();
    let sink = || output.as_file().try_clone().unwrap();
    program
        .stdin(Stdio::from(given.reopen().unwrap()))
        .stdout(sink())
        .stderr(sink())
        .status()
        .unwrap();
    String::from_utf8_lossy(&std::fs::read(output.path()).unwrap()).into()
}

pub async fn connect(url: &str) -> Client {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

/// The SQLSTATE of a call that failed.
#[track_caller]
pub fn code<T: std::fmt::Debug>(result: Result<T, tokio_postgres::Error>) -> String {
    result.unwrap_err().code().expect("an error from the server").code().into()
}

/// One of PostgreSQL's clients, with none of the caller's settings.
pub fn client_program(name: &str) -> Command {
    let mut command = Command::new(Server::program(Postgres, name).unwrap());
    command.env_clear().env("PGCLIENTENCODING", "UTF8");
    command
}

/// What psql prints, with each error as `ERROR` and its code, and without notices.
pub fn psql(url: &str, flags: &[&str], script: &str) -> String {
    let mut psql = client_program("psql");
    psql.args([url, "-XA", "-P", "null=NULL", "-v", "VERBOSITY=sqlstate"]).args(flags);
    let text = converse(psql, script);
    let lines = text.lines().filter(|line| !line.starts_with("NOTICE:"));
    Vec::from_iter(lines.map(|line| line.replace("ERROR:  ", "ERROR "))).join("\n")
}

pub fn printed(output: &Output) -> String {
    format!(
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    )
}
