//! Each of TPC-C's consistency conditions notices the damage that it is about.

#[allow(dead_code, reason = "the benchmark runs the queries")]
mod consistency;

use self::consistency::Tables;

/// One customer, with an order that was loaded as delivered, one delivered since, and three waiting.
fn sound() -> Tables {
    let order = |o| [1, 1, o, 1, i64::from(o <= 2), 5];
    let lines = |o| [1, 1, o, 5, if o <= 2 { 5 } else { 0 }, if o == 1 { 0 } else { 700 }];
    Tables {
        warehouses: vec![[1, 1000]],
        districts: vec![[1, 1, 1000, 6]],
        customers: vec![[1, 1, 1, -300, 1000, 1]],
        history: vec![[1, 1, 1, 1, 1, 1000]],
        orders: (1..=5).map(order).collect(),
        new_orders: (3..=5).map(|o| [1, 1, o]).collect(),
        lines: (1..=5).map(lines).collect(),
    }
}

fn broken_by<T>(damage: impl FnOnce(&mut Tables) -> T) -> Vec<u8> {
    let mut tables = sound();
    damage(&mut tables);
    tables.violations(1).into_keys().collect()
}

#[test]
fn sound_tables_break_no_condition() {
    assert_eq!(broken_by(|_| ()), [0; 0]);
}

#[test]
fn lost_money_is_noticed() {
    assert_eq!(broken_by(|tables| tables.warehouses[0][1] += 1), [1, 8]);
    assert_eq!(broken_by(|tables| tables.districts[0][2] += 1), [1, 9]);
    assert_eq!(broken_by(|tables| tables.history.pop()), [8, 9, 10]);
    assert_eq!(broken_by(|tables| tables.customers[0][3] += 1), [10, 12]);
    assert_eq!(broken_by(|tables| tables.customers[0][4] += 1), [12]);
}

#[test]
fn half_an_order_or_delivery_is_noticed() {
    assert_eq!(broken_by(|tables| tables.districts[0][3] += 1), [2]);
    assert_eq!(broken_by(|tables| tables.new_orders.pop()), [2, 5, 11]);
    assert_eq!(broken_by(|tables| tables.new_orders.remove(1)), [3, 5, 11]);
    assert_eq!(broken_by(|tables| tables.lines.pop()), [4, 6]);
    assert_eq!(broken_by(|tables| tables.lines[1][4] -= 1), [7]);
    assert_eq!(broken_by(|tables| tables.customers[0][5] += 1), [11]);
}
