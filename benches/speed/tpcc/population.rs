//! TPC-C's first rows. The seed is fixed, so every set-up gets the same.

use std::collections::BTreeMap;

use super::random::{NAMES, Random, last_name, money};
use super::{CUSTOMERS, DELIVERED, DISTRICTS, ITEMS};

const ROWS_TO_A_STATEMENT: usize = 500;
const FIRST_PAYMENT_CENTS: u32 = 1000;
const OPENING: &str = "'2020-01-01 00:00:00'";

struct Population {
    random: Random,
    tables: BTreeMap<&'static str, Vec<String>>,
}

pub fn inserts(warehouses: u32) -> Vec<String> {
    let random = Random(fastrand::Rng::with_seed(1));
    let mut population = Population { random, tables: BTreeMap::new() };
    (1..=ITEMS).for_each(|item| population.item(item));
    (1..=warehouses).for_each(|warehouse| population.warehouse(warehouse));
    let statements = population.tables.iter().flat_map(|(table, rows)| {
        rows.chunks(ROWS_TO_A_STATEMENT)
            .map(move |rows| format!("INSERT INTO {table} VALUES ({})", rows.join("), (")))
    });
    statements.collect()
}

impl Population {
    fn add(&mut self, table: &'static str, row: impl FnOnce(&mut Random) -> String) {
        self.tables.entry(table).or_default().push(row(&mut self.random));
    }

    fn item(&mut self, i: u32) {
        self.add("item", |random| {
            let (image, name) = (random.within(1..=10_000), random.text(14..=24));
            let price = money(random.within(100..=10_000));
            format!("{i}, {image}, '{name}', {price}, '{}'", random.description())
        });
    }

    fn warehouse(&mut self, w: u32) {
        let paid = money(DISTRICTS * CUSTOMERS * FIRST_PAYMENT_CENTS);
        self.add("warehouse", |random| format!("{w}, {}, {paid}", name_address_and_tax(random)));
        for i in 1..=ITEMS {
            self.add("stock", |random| {
                let notes = Vec::from_iter((0..DISTRICTS).map(|_| random.text(24..=24)));
                let (quantity, data) = (random.within(10..=100), random.description());
                format!("{w}, {i}, {quantity}, '{}', 0, 0, 0, '{data}'", notes.join("', '"))
            });
        }
        (1..=DISTRICTS).for_each(|d| self.district(w, d));
    }

    fn district(&mut self, w: u32, d: u32) {
        let (paid, next_order) = (money(CUSTOMERS * FIRST_PAYMENT_CENTS), CUSTOMERS + 1);
        self.add("district", |random| {
            format!("{w}, {d}, {}, {paid}, {next_order}", name_address_and_tax(random))
        });
        (1..=CUSTOMERS).for_each(|c| self.customer(w, d, c));
        let mut buyers = Vec::from_iter(1..=CUSTOMERS);
        self.random.0.shuffle(&mut buyers);
        (1..).zip(buyers).for_each(|(o, c)| self.order(w, d, o, c));
    }

    fn customer(&mut self, w: u32, d: u32, c: u32) {
        let paid = money(FIRST_PAYMENT_CENTS);
        self.add("customer", |random| {
            let last = if c <= NAMES { last_name(c - 1) } else { random.loaded_name() };
            let (first, address, phone) =
                (random.text(8..=16), random.address(), random.digits(16));
            let credit = if random.percent(10) { "BC" } else { "GC" };
            let (discount, data) = (random.within(0..=5000), random.text(300..=500));
            format!(
                "{w}, {d}, {c}, '{first}', 'OE', '{last}', {address}, '{phone}', {OPENING}, \
                 '{credit}', 50000.00, 0.{discount:04}, -{paid}, {paid}, 1, 0, '{data}'"
            )
        });
        self.add("history", |random| {
            format!("{w}, {d}, {c}, {w}, {d}, {OPENING}, {paid}, '{}'", random.text(12..=24))
        });
    }

    fn order(&mut self, w: u32, d: u32, o: u32, c: u32) {
        let (is_delivered, lines) = (o <= DELIVERED, self.random.within(5..=15));
        self.add("orders", |random| {
            let carrier = is_delivered.then(|| random.within(1..=10).to_string());
            let carrier = carrier.as_deref().unwrap_or("NULL");
            format!("{w}, {d}, {o}, {c}, {OPENING}, {carrier}, {lines}, 1")
        });
        if !is_delivered {
            self.add("new_order", |_| format!("{w}, {d}, {o}"));
        }
        for line in 1..=lines {
            self.add("order_line", |random| {
                let (date, cents) =
                    if is_delivered { (OPENING, 0) } else { ("NULL", random.within(1..=999_999)) };
                let (item, note) = (random.within(1..=ITEMS), random.text(24..=24));
                format!("{w}, {d}, {o}, {line}, {item}, {w}, {date}, 5, {}, '{note}'", money(cents))
            });
        }
    }
}

fn name_address_and_tax(random: &mut Random) -> String {
    format!("'{}', {}, 0.{:04}", random.text(6..=10), random.address(), random.within(0..=2000))
}
