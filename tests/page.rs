//! The status page, in a browser. With `HRDB_SCREENSHOT=FILE`, a picture of it is saved.

use crate::browser::Browser;
use crate::fixture::*;

const MARKUP: &str = "<script>alert(1)</script><img src=x>";

#[tokio::test(flavor = "multi_thread")]
async fn it_follows_a_damaged_replica_and_keeps_text_as_text() {
    let mut cluster = Cluster::start(&MIXED);
    cluster.psql(
        "CREATE TABLE account (id int PRIMARY KEY, owner text, balance int);
         INSERT INTO account VALUES (1, 'savings', 100), (2, 'rent', 250)",
    );
    cluster.settled();
    let link = cluster.hrdb(&["status", "--link"]).1;
    let (bare, token) = link.trim().split_once('#').unwrap();
    let (_, status) = cluster.hrdb(&["status"]);
    assert!(status.contains(bare) && !status.contains(token), "{status}");

    let browser = Browser::start();
    let shows_no_data = || {
        let asks = || {
            (browser.evaluate("document.querySelector('form').checkVisibility()") == true)
                .then_some(())
        };
        eventually("it asks for the token", asks);
        assert!(!browser.text("body").contains("PostgreSQL"));
    };
    browser.open(bare);
    shows_no_data();
    browser.open(&format!("{bare}#wrong"));
    browser.wait_for("#trouble", "not this shepherd's token");
    shows_no_data();
    assert_eq!(["status", "clients", "findings"].map(|route| cluster.get(route).0), [401; 3]);

    browser.open(link.trim());
    browser.wait_for("#replicas .card", "healthy");
    browser.wait_for("#health", "well");
    assert_eq!(browser.evaluate("location.hash"), "");
    let mut holder = cluster.session().await;
    while browser.evaluate("document.querySelector('#throughput polyline').points.length").as_u64()
        < Some(5)
    {
        holder.run("UPDATE account SET owner = 'rent' WHERE id = 2").await.unwrap();
    }
    assert!(!browser.text("#throughput figcaption").ends_with("now 0"));

    cluster.settled();
    cluster.directly(0, &format!("UPDATE account SET owner = '{MARKUP}' WHERE id = 1")).await;
    assert_eq!(
        cluster.psql(&format!("SELECT * FROM account WHERE id = 1 AND '{MARKUP}' <> ''")),
        "1|savings|100"
    );
    browser.wait_for("#replicas .card", "suspect");
    browser.wait_for("#health", "degraded");
    browser.wait_for("#findings pre", MARKUP);
    browser.wait_for("#findings .odd table", MARKUP);

    holder
        .run(&format!("BEGIN; UPDATE account SET owner = '{MARKUP}' WHERE id = 2"))
        .await
        .unwrap();
    let mut waiter = cluster.session().await;
    let waits =
        tokio::spawn(
            async move { waiter.run("UPDATE account SET balance = 0 WHERE id = 2").await },
        );
    browser.wait_for("#clients", "waiting");
    browser.wait_for("#clients code", MARKUP);
    let cell = |row: usize, column: usize| {
        browser.text(&format!("#clients tr:nth-child({row}) td:nth-child({column})"))
    };
    assert_eq!((cell(3, 3), cell(3, 5)), ("waiting".into(), cell(2, 1)));
    assert_eq!(browser.evaluate("document.querySelectorAll('body script, body img').length"), 0);
    if let Some(path) = std::env::var_os("HRDB_SCREENSHOT") {
        std::fs::write(path, browser.screenshot()).unwrap();
    }
    holder.run("COMMIT").await.unwrap();
    waits.await.unwrap().unwrap();

    assert_eq!(cluster.hrdb(&["repair", "r0"]).0, 0);
    browser.wait_for("#replicas .card", "healthy");
    cluster.kill();
    browser.wait_for("#trouble", "does not answer");
}
