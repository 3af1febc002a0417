//! TPC-C's twelve consistency conditions, numbered as in its clause 3.3.2.
//!
//! The database only lists and sums, and the conditions are decided here. The eleventh, as it is
//! written, holds only until the first Delivery, so deliveries are added to it.

use std::collections::BTreeMap;

/// What each field of [`Tables`] is read with, in their order.
pub const QUERIES: [&str; 7] = [
    "SELECT w_id, w_ytd FROM warehouse",
    "SELECT d_w_id, d_id, d_ytd, d_next_o_id FROM district",
    "SELECT c_w_id, c_d_id, c_id, c_balance, c_ytd_payment, c_delivery_cnt FROM customer",
    "SELECT h_w_id, h_d_id, h_c_w_id, h_c_d_id, h_c_id, h_amount FROM history",
    "SELECT o_w_id, o_d_id, o_id, o_c_id, coalesce(o_carrier_id, 0), o_ol_cnt FROM orders",
    "SELECT no_w_id, no_d_id, no_o_id FROM new_order",
    "SELECT ol_w_id, ol_d_id, ol_o_id, count(*), count(ol_delivery_d), sum(ol_amount) \
     FROM order_line GROUP BY ol_w_id, ol_d_id, ol_o_id",
];

/// Money is in cents.
pub struct Tables {
    pub warehouses: Vec<[i64; 2]>,
    pub districts: Vec<[i64; 4]>,
    pub customers: Vec<[i64; 6]>,
    pub history: Vec<[i64; 6]>,
    pub orders: Vec<[i64; 6]>,
    pub new_orders: Vec<[i64; 3]>,
    pub lines: Vec<[i64; 6]>,
}

/// For each condition and each key that it speaks of, what must come to zero.
#[derive(Default)]
struct Ledger(BTreeMap<(u8, Vec<i64>), i64>);

impl Ledger {
    fn add(&mut self, condition: u8, key: &[i64], amount: i64) {
        *self.0.entry((condition, key.into())).or_default() += amount;
    }
}

impl Tables {
    /// The conditions that do not hold, each with one key for which it fails. `delivered` is how
    /// many orders of each district were loaded as delivered.
    pub fn violations(&self, delivered: i64) -> BTreeMap<u8, Vec<i64>> {
        let mut ledger = Ledger::default();
        self.enter_money(&mut ledger);
        self.enter_orders(&mut ledger, delivered);
        self.enter_numbering(&mut ledger);
        ledger.0.into_iter().filter(|(_, balance)| *balance != 0).map(|(entry, _)| entry).collect()
    }

    fn enter_money(&self, ledger: &mut Ledger) {
        for &[w, paid] in &self.warehouses {
            ledger.add(1, &[w], paid);
            ledger.add(8, &[w], paid);
        }
        for &[w, d, paid, _] in &self.districts {
            ledger.add(1, &[w], -paid);
            ledger.add(9, &[w, d], paid);
        }
        for &[w, d, c_w, c_d, c, amount] in &self.history {
            ledger.add(8, &[w], -amount);
            ledger.add(9, &[w, d], -amount);
            ledger.add(10, &[c_w, c_d, c], amount);
        }
        for &[w, d, c, balance, paid, _] in &self.customers {
            ledger.add(10, &[w, d, c], balance);
            ledger.add(12, &[w, d, c], balance + paid);
        }
        let delivered = self.lines.iter().filter(|&&[.., dated, _]| dated > 0);
        let bills = BTreeMap::from_iter(delivered.map(|&[w, d, o, .., total]| ([w, d, o], total)));
        for &[w, d, o, c, ..] in &self.orders {
            let bill = bills.get(&[w, d, o]).unwrap_or(&0);
            ledger.add(10, &[w, d, c], -bill);
            ledger.add(12, &[w, d, c], -bill);
        }
    }

    fn enter_orders(&self, ledger: &mut Ledger, delivered: i64) {
        for &[w, d, o, _, carrier, count] in &self.orders {
            ledger.add(4, &[w, d], count);
            ledger.add(5, &[w, d, o], i64::from(carrier == 0));
            ledger.add(6, &[w, d, o], count);
            ledger.add(7, &[w, d, o], if carrier == 0 { 0 } else { count });
            ledger.add(11, &[w, d], 1);
        }
        for &[w, d, o, count, dated, _] in &self.lines {
            ledger.add(4, &[w, d], -count);
            ledger.add(6, &[w, d, o], -count);
            ledger.add(7, &[w, d, o], -dated);
        }
        for &[w, d, o] in &self.new_orders {
            ledger.add(5, &[w, d, o], -1);
            ledger.add(11, &[w, d], -1);
        }
        for &[w, d, .., deliveries] in &self.customers {
            ledger.add(11, &[w, d], -deliveries);
        }
        for &[w, d, ..] in &self.districts {
            ledger.add(11, &[w, d], -delivered);
        }
    }

    fn enter_numbering(&self, ledger: &mut Ledger) {
        for &[w, d, _, next] in &self.districts {
            let number = |row: &[i64]| (row[..2] == [w, d]).then_some(row[2]);
            let last = self.orders.iter().filter_map(|row| number(row)).max();
            ledger.add(2, &[w, d], i64::from(last != Some(next - 1)));
            let waiting = Vec::from_iter(self.new_orders.iter().filter_map(|row| number(row)));
            if let (Some(oldest), Some(newest)) = (waiting.iter().min(), waiting.iter().max()) {
                ledger.add(2, &[w, d], i64::from(*newest != next - 1));
                ledger.add(3, &[w, d], newest - oldest + 1 - waiting.len() as i64);
            }
        }
    }
}
