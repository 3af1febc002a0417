//! TPC-C's five transactions, a statement at a time, in SQL that both dialects accept.
//!
//! Rows that are read in order to be written are read FOR UPDATE, so that the consistency
//! conditions hold at READ COMMITTED too. Delivery runs at once, and not from a queue.

use anyhow::{Context, Result, ensure};

use super::random::{Random, money};
use super::{DISTRICTS, ITEMS};
use crate::connection::Connection;

/// Its inputs, which a retry keeps. `w` and `d` are a warehouse and a district.
pub enum Transaction {
    NewOrder { w: u32, d: u32, customer: u32, lines: Vec<Line> },
    Payment { w: u32, d: u32, customer: Customer, cents: u32 },
    OrderStatus(Customer),
    Delivery { w: u32, carrier: u32 },
    StockLevel { w: u32, d: u32, threshold: u32 },
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Line {
    item: u32,
    supplier: u32,
    quantity: u32,
}

pub struct Customer {
    w: u32,
    d: u32,
    known_by: Identity,
}

enum Identity {
    Number(u32),
    LastName(String),
}

pub struct Terminal {
    pub random: Random,
    pub warehouses: u32,
    pub home: u32,
    /// Whose stock level it watches.
    pub district: u32,
}

impl Terminal {
    /// In the standard mix: 45% New-Order, 43% Payment, and 4% of each other.
    pub fn draw(&mut self) -> Transaction {
        let (w, d) = (self.home, self.random.within(1..=DISTRICTS));
        match self.random.within(1..=100) {
            1..=45 => Transaction::NewOrder {
                w,
                d,
                customer: self.random.customer(),
                lines: self.lines(),
            },
            46..=88 => {
                let (their_w, their_d) = match self.random.percent(15) {
                    true => (self.elsewhere(), self.random.within(1..=DISTRICTS)),
                    false => (w, d),
                };
                let customer = self.customer(their_w, their_d);
                Transaction::Payment { w, d, customer, cents: self.random.within(100..=500_000) }
            }
            89..=92 => Transaction::OrderStatus(self.customer(w, d)),
            93..=96 => Transaction::Delivery { w, carrier: self.random.within(1..=10) },
            _ => {
                let threshold = self.random.within(10..=20);
                Transaction::StockLevel { w, d: self.district, threshold }
            }
        }
    }

    fn lines(&mut self) -> Vec<Line> {
        let mut lines = Vec::from_iter((0..self.random.within(5..=15)).map(|_| Line {
            item: self.random.item(),
            supplier: if self.random.percent(1) { self.elsewhere() } else { self.home },
            quantity: self.random.within(1..=10),
        }));
        if self.random.percent(1) {
            lines[0].item = ITEMS + 1;
        }
        // Orders lock their stock in one order, and an item that does not exist comes last.
        lines.sort();
        lines
    }

    fn customer(&mut self, w: u32, d: u32) -> Customer {
        let known_by = match self.random.percent(60) {
            true => Identity::LastName(self.random.wanted_name()),
            false => Identity::Number(self.random.customer()),
        };
        Customer { w, d, known_by }
    }

    /// Another warehouse, if there is one.
    fn elsewhere(&mut self) -> u32 {
        let step = self.random.within(1..=(self.warehouses - 1).max(1));
        (self.home - 1 + step) % self.warehouses + 1
    }
}

impl Transaction {
    /// After an error, the transaction is the caller's to roll back.
    pub async fn run(&self, db: &mut Connection) -> Result<()> {
        let only_reads = matches!(self, Self::OrderStatus(_) | Self::StockLevel { .. });
        db.run(if only_reads { "START TRANSACTION READ ONLY" } else { "BEGIN" }).await?;
        match *self {
            Self::NewOrder { w, d, customer, ref lines } => {
                if !new_order(db, w, d, customer, lines).await? {
                    return db.run("ROLLBACK").await.map(drop);
                }
            }
            Self::Payment { w, d, ref customer, cents } => {
                payment(db, w, d, customer, cents).await?
            }
            Self::OrderStatus(ref customer) => order_status(db, customer).await?,
            Self::Delivery { w, carrier } => delivery(db, w, carrier).await?,
            Self::StockLevel { w, d, threshold } => stock_level(db, w, d, threshold).await?,
        }
        db.run("COMMIT").await.map(drop)
    }
}

/// Runs a formatted statement. With `one`, it must give a row.
macro_rules! sql {
    (one $db:ident, $($text:tt)+) => { $db.row(&format!($($text)+)).await? };
    ($db:ident, $($text:tt)+) => { $db.run(&format!($($text)+)).await? };
}

/// Returns whether every item exists.
async fn new_order(db: &mut Connection, w: u32, d: u32, c: u32, lines: &[Line]) -> Result<bool> {
    sql!(one db, "SELECT w_tax FROM warehouse WHERE w_id = {w}");
    sql!(one db, "SELECT c_discount, c_last, c_credit FROM customer WHERE {}", customer_key(w, d, c));
    let district = format!("d_w_id = {w} AND d_id = {d}");
    let o: u32 =
        sql!(one db, "SELECT d_next_o_id, d_tax FROM district WHERE {district} FOR UPDATE")[0]
            .parse()?;
    sql!(db, "UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE {district}");
    let (count, all_local) = (lines.len(), u8::from(lines.iter().all(|line| line.supplier == w)));
    sql!(
        db,
        "INSERT INTO orders (o_w_id, o_d_id, o_id, o_c_id, o_entry_d, o_ol_cnt, o_all_local) \
         VALUES ({w}, {d}, {o}, {c}, CURRENT_TIMESTAMP, {count}, {all_local})"
    );
    sql!(db, "INSERT INTO new_order (no_w_id, no_d_id, no_o_id) VALUES ({w}, {d}, {o})");
    for (number, &Line { item, supplier, quantity }) in (1..).zip(lines) {
        let found = sql!(db, "SELECT i_price, i_name, i_data FROM item WHERE i_id = {item}").pop();
        ensure!(found.is_some() == (item <= ITEMS), "item {item} is {found:?}");
        let Some(found) = found else { return Ok(false) };
        let amount = money((found[0].parse::<f64>()? * 100.0).round() as u32 * quantity);
        let key = format!("s_w_id = {supplier} AND s_i_id = {item}");
        let stock = sql!(one db, "SELECT s_quantity, s_dist_{d:02}, s_data FROM stock WHERE {key} FOR UPDATE");
        let (held, note) = (stock[0].parse::<u32>()?, &stock[1]);
        let left = if held >= quantity + 10 { held - quantity } else { held + 91 - quantity };
        sql!(
            db,
            "UPDATE stock SET s_quantity = {left}, s_ytd = s_ytd + {quantity}, \
             s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + {} WHERE {key}",
            u8::from(supplier != w)
        );
        sql!(
            db,
            "INSERT INTO order_line (ol_w_id, ol_d_id, ol_o_id, ol_number, ol_i_id, ol_supply_w_id, \
             ol_quantity, ol_amount, ol_dist_info) \
             VALUES ({w}, {d}, {o}, {number}, {item}, {supplier}, {quantity}, {amount}, '{note}')"
        );
    }
    Ok(true)
}

async fn payment(db: &mut Connection, w: u32, d: u32, payer: &Customer, cents: u32) -> Result<()> {
    let (amount, at) = (money(cents), format!("d_w_id = {w} AND d_id = {d}"));
    sql!(db, "UPDATE warehouse SET w_ytd = w_ytd + {amount} WHERE w_id = {w}");
    let warehouse = sql!(
        one db,
        "SELECT w_name, w_street_1, w_street_2, w_city, w_state, w_zip FROM warehouse WHERE w_id = {w}"
    );
    sql!(db, "UPDATE district SET d_ytd = d_ytd + {amount} WHERE {at}");
    let district = sql!(
        one db,
        "SELECT d_name, d_street_1, d_street_2, d_city, d_state, d_zip FROM district WHERE {at}"
    );
    let (c_w, c_d, c) = (payer.w, payer.d, payer.number(db).await?);
    let key = customer_key(c_w, c_d, c);
    let customer = sql!(
        one db,
        "SELECT c_credit, c_first, c_middle, c_last, c_street_1, c_street_2, c_city, c_state, c_zip, \
         c_phone, c_since, c_credit_lim, c_discount, c_balance FROM customer WHERE {key} FOR UPDATE"
    );
    let mut remark = String::new();
    if customer[0] == "BC" {
        let old = sql!(one db, "SELECT c_data FROM customer WHERE {key}");
        let new = format!("{c} {c_d} {c_w} {d} {w} {amount} {}", old[0]);
        remark = format!(", c_data = '{new:.500}'");
    }
    sql!(
        db,
        "UPDATE customer SET c_balance = c_balance - {amount}, c_ytd_payment = c_ytd_payment + {amount}, \
         c_payment_cnt = c_payment_cnt + 1{remark} WHERE {key}"
    );
    sql!(
        db,
        "INSERT INTO history (h_c_w_id, h_c_d_id, h_c_id, h_w_id, h_d_id, h_date, h_amount, h_data) \
         VALUES ({c_w}, {c_d}, {c}, {w}, {d}, CURRENT_TIMESTAMP, {amount}, '{}    {}')",
        warehouse[0],
        district[0]
    );
    Ok(())
}

async fn order_status(db: &mut Connection, customer: &Customer) -> Result<()> {
    let (w, d, c) = (customer.w, customer.d, customer.number(db).await?);
    let key = customer_key(w, d, c);
    sql!(one db, "SELECT c_balance, c_first, c_middle, c_last FROM customer WHERE {key}");
    let order = sql!(
        one db,
        "SELECT o_id, o_entry_d, o_carrier_id FROM orders \
         WHERE o_w_id = {w} AND o_d_id = {d} AND o_c_id = {c} ORDER BY o_id DESC LIMIT 1"
    );
    sql!(
        one db,
        "SELECT ol_i_id, ol_supply_w_id, ol_quantity, ol_amount, ol_delivery_d FROM order_line \
         WHERE ol_w_id = {w} AND ol_d_id = {d} AND ol_o_id = {}",
        order[0]
    );
    Ok(())
}

async fn delivery(db: &mut Connection, w: u32, carrier: u32) -> Result<()> {
    for d in 1..=DISTRICTS {
        let waiting = format!("FROM new_order WHERE no_w_id = {w} AND no_d_id = {d}");
        let oldest = sql!(db, "SELECT no_o_id {waiting} ORDER BY no_o_id LIMIT 1 FOR UPDATE");
        let Some(o) = oldest.iter().flatten().next() else { continue };
        sql!(db, "DELETE {waiting} AND no_o_id = {o}");
        let order = format!("o_w_id = {w} AND o_d_id = {d} AND o_id = {o}");
        let c = sql!(one db, "SELECT o_c_id FROM orders WHERE {order}")[0].parse()?;
        sql!(db, "UPDATE orders SET o_carrier_id = {carrier} WHERE {order}");
        let lines = format!("ol_w_id = {w} AND ol_d_id = {d} AND ol_o_id = {o}");
        sql!(db, "UPDATE order_line SET ol_delivery_d = CURRENT_TIMESTAMP WHERE {lines}");
        let total = sql!(one db, "SELECT sum(ol_amount) FROM order_line WHERE {lines}");
        sql!(
            db,
            "UPDATE customer SET c_balance = c_balance + {}, c_delivery_cnt = c_delivery_cnt + 1 WHERE {}",
            total[0],
            customer_key(w, d, c)
        );
    }
    Ok(())
}

async fn stock_level(db: &mut Connection, w: u32, d: u32, threshold: u32) -> Result<()> {
    let next: u32 =
        sql!(one db, "SELECT d_next_o_id FROM district WHERE d_w_id = {w} AND d_id = {d}")[0]
            .parse()?;
    sql!(
        one db,
        "SELECT count(DISTINCT s_i_id) FROM order_line JOIN stock ON s_i_id = ol_i_id \
         WHERE ol_w_id = {w} AND ol_d_id = {d} AND ol_o_id >= {} AND ol_o_id < {next} \
         AND s_w_id = {w} AND s_quantity < {threshold}",
        next - 20
    );
    Ok(())
}

impl Customer {
    /// Of namesakes, it is the one in the middle by first name.
    async fn number(&self, db: &mut Connection) -> Result<u32> {
        let (w, d, name) = match &self.known_by {
            Identity::Number(number) => return Ok(*number),
            Identity::LastName(name) => (self.w, self.d, name),
        };
        let namesakes = sql!(
            db,
            "SELECT c_id FROM customer WHERE c_w_id = {w} AND c_d_id = {d} AND c_last = '{name}' \
             ORDER BY c_first"
        );
        let middle = namesakes.get(namesakes.len().saturating_sub(1) / 2);
        Ok(middle.with_context(|| format!("nobody is called {name}"))?[0].parse()?)
    }
}

fn customer_key(w: u32, d: u32, c: u32) -> String {
    format!("c_w_id = {w} AND c_d_id = {d} AND c_id = {c}")
}
