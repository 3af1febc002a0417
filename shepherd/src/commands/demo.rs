//! `hrdb demo`: a bank on three vendors, one of which goes wrong and is repaired.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hrdb_translators::Engine;
use tokio::task::JoinSet;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, NoTls};

use super::serve::{stop_signal, url};
use super::{Verdict, repair, say, status};
use crate::admin::{self, ReplicaState};
use crate::config::Config;
use crate::private::{self, Durability, Server};
use crate::repair::Mode;
use crate::{Shepherd, secrets};

/// So that the suspect can be seen.
const MANUAL: &str = "repair.auto = false";
const ACCOUNTS: i32 = 20;
const OPENING_BALANCE: i64 = 1000;
const CLIENTS: i32 = 4;
const TRANSFERS_EACH: i32 = 100;

pub async fn demo(exit: bool) -> Result<Verdict> {
    let mut stop = Box::pin(stop_signal()?);
    let directory = tempfile::Builder::new().prefix("hrdb-demo-").tempdir()?;
    let path = directory.path().join("hrdb.toml");
    let _servers = tokio::task::block_in_place(|| set_up(&path))?;
    let config = Config::load(&path)?;
    let shepherd = Shepherd::start(config.clone()).await?;
    let url = url(&config, shepherd.address);

    let show = async {
        run_bank(&url, &shepherd).await?;
        damage_primary(&url, &config, &shepherd).await?;
        repair_primary(&url, &config, &shepherd).await?;
        if !exit {
            say(format_args!(
                "\nStill running. Ctrl-C stops it, and removes everything.\n\n  psql {url}\n  hrdb status --config {}\n  {}",
                path.display(),
                admin::page_link(&config, true)?
            ));
            std::future::pending::<()>().await;
        }
        Ok(Verdict::Well)
    };
    let verdict = tokio::select! {
        verdict = show => verdict,
        () = &mut stop => Ok(Verdict::Well),
    };
    shepherd.stop().await;
    verdict
}

/// Starts the servers, and writes a configuration for them.
fn set_up(path: &Path) -> Result<Vec<Server>> {
    let (mut servers, mut replicas) = (Vec::new(), Vec::new());
    for (name, engine) in [("pg", Engine::Postgres), ("maria", Engine::Mariadb)] {
        if !Server::is_installed(engine) {
            say(format_args!("{engine} is not installed, so SQLite stands in for it."));
            replicas.push((name, format!("sqlite://{name}.db")));
            continue;
        }
        say(format_args!("Starting a private {engine}."));
        let server = Server::start(engine, Durability::Off)?;
        replicas.push((name, server.create_database()?));
        servers.push(server);
    }
    replicas.push(("lite", "sqlite://lite.db".into()));
    secrets::write(
        path,
        &private::configuration("postgres", &secrets::token(), MANUAL, &replicas),
    )?;
    Ok(servers)
}

async fn run_bank(url: &str, shepherd: &Shepherd) -> Result<()> {
    let client = connect(url).await?;
    client
        .batch_execute("CREATE TABLE accounts (id int PRIMARY KEY, balance bigint NOT NULL)")
        .await?;
    for id in 0..ACCOUNTS {
        client.execute("INSERT INTO accounts VALUES ($1, $2)", &[&id, &OPENING_BALANCE]).await?;
    }
    say(format_args!(
        "\n1. {CLIENTS} clients make {} transfers between {ACCOUNTS} accounts.\n",
        CLIENTS * TRANSFERS_EACH
    ));
    let mut clients = JoinSet::new();
    for number in 0..CLIENTS {
        clients.spawn(transfer(connect(url).await?, number));
    }
    clients.join_all().await.into_iter().collect::<Result<()>>()?;
    while shepherd
        .status()
        .replicas
        .iter()
        .any(|replica| replica.lag > 0 && replica.error.is_none())
    {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    show_total(&client, shepherd).await
}

async fn transfer(mut client: Client, number: i32) -> Result<()> {
    for round in 0..TRANSFERS_EACH {
        let (from, to) = ((number * 5 + round) % ACCOUNTS, (number + round * 7) % ACCOUNTS);
        // In the order of their ids, so that no two transfers wait for each other.
        let mut changes = [(from, -10_i64), (to, 10)];
        changes.sort_unstable();
        let transaction = client.transaction().await?;
        for (id, amount) in changes {
            transaction
                .execute(
                    "UPDATE accounts SET balance = balance + $1 WHERE id = $2",
                    &[&amount, &id],
                )
                .await?;
        }
        transaction.commit().await?;
    }
    Ok(())
}

async fn damage_primary(url: &str, config: &Config, shepherd: &Shepherd) -> Result<()> {
    const DAMAGE: &str = "UPDATE accounts SET balance = 1000000 WHERE id = 7";
    const READ: &str = "SELECT balance FROM accounts WHERE id = 7";
    let primary = &config.replicas[0];
    say(format_args!(
        "\n2. Behind the shepherd's back, on the primary \"{}\":\n\n   {DAMAGE}",
        primary.name
    ));
    primary.address.connect(&config.driver_settings()).await?.query(DAMAGE).await?;

    say("\n3. A client reads that account in a transaction.\n");
    let mut client = connect(url).await?;
    for attempt in 1..=2 {
        let transaction = client.transaction().await?;
        let balance: i64 = transaction.query_one(READ, &[]).await?.get(0);
        let ending = match transaction.commit().await {
            Err(error) if error.code() == Some(&SqlState::T_R_SERIALIZATION_FAILURE) => {
                "fails with 40001: that answer was outvoted"
            }
            committed => committed.map(|()| "succeeds")?,
        };
        say(format_args!("   Attempt {attempt}: the balance is {balance}, and COMMIT {ending}."));
    }
    say("");
    ensure!(
        shepherd.status().replicas[0].state == ReplicaState::Suspect,
        "the damaged replica was not outvoted"
    );
    show_total(&client, shepherd).await
}

async fn repair_primary(url: &str, config: &Config, shepherd: &Shepherd) -> Result<()> {
    let name = &config.replicas[0].name;
    say(format_args!(
        "\n4. hrdb repair {name}, which by default the shepherd would have run by itself.\n"
    ));
    let report = tokio::task::block_in_place(|| admin::repair(config, name, Mode::AtOnce))?;
    repair::describe(&report).lines().for_each(|line| say(format_args!("   {line}")));
    ensure!(
        shepherd.status().replicas[0].state == ReplicaState::Healthy,
        "the damaged replica was not repaired"
    );
    say("");
    show_total(&connect(url).await?, shepherd).await
}

async fn show_total(client: &Client, shepherd: &Shepherd) -> Result<()> {
    let total: i64 =
        client.query_one("SELECT sum(balance)::bigint FROM accounts", &[]).await?.get(0);
    ensure!(total == i64::from(ACCOUNTS) * OPENING_BALANCE, "the accounts add up to {total}");
    say(format_args!("   The accounts add up to {total}, as they should.\n"));
    status::table(&shepherd.status()).lines().for_each(|line| say(format_args!("   {line}")));
    Ok(())
}

async fn connect(url: &str) -> Result<Client> {
    let (client, connection) =
        tokio_postgres::connect(url, NoTls).await.context("cannot connect to the shepherd")?;
    tokio::spawn(connection);
    Ok(client)
}
