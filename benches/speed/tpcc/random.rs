//! TPC-C's rules for random values, over ranges that are a tenth of the specification's.

use std::ops::RangeInclusive;

use fastrand::Rng;

use super::{CUSTOMERS, ITEMS};

/// Three customers of a district share a name, on average.
pub const NAMES: u32 = CUSTOMERS / 3;
const SYLLABLES: [&str; 10] =
    ["BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING"];

/// NURand's A and C. Each A is an eighth of the specification's, since it must be all ones.
type Skew = (u32, u32);
const ITEM_SKEW: Skew = (1023, 419);
const CUSTOMER_SKEW: Skew = (127, 83);
/// The names that are common must not be the ones that are often asked for.
const LOADED_NAME_SKEW: Skew = (31, 7);
const WANTED_NAME_SKEW: Skew = (31, 18);

pub struct Random(pub Rng);

impl Random {
    pub fn within(&mut self, range: RangeInclusive<u32>) -> u32 {
        self.0.u32(range)
    }

    pub fn percent(&mut self, chance: u32) -> bool {
        self.within(1..=100) <= chance
    }

    pub fn item(&mut self) -> u32 {
        self.non_uniform(ITEM_SKEW, 1, ITEMS)
    }

    pub fn customer(&mut self) -> u32 {
        self.non_uniform(CUSTOMER_SKEW, 1, CUSTOMERS)
    }

    pub fn loaded_name(&mut self) -> String {
        last_name(self.non_uniform(LOADED_NAME_SKEW, 0, NAMES - 1))
    }

    pub fn wanted_name(&mut self) -> String {
        last_name(self.non_uniform(WANTED_NAME_SKEW, 0, NAMES - 1))
    }

    pub fn text(&mut self, length: RangeInclusive<u32>) -> String {
        (0..self.within(length)).map(|_| self.0.alphanumeric()).collect()
    }

    pub fn digits(&mut self, length: usize) -> String {
        (0..length).map(|_| self.0.digit(10)).collect()
    }

    /// Two streets, a city, a state and a zip code, as SQL.
    pub fn address(&mut self) -> String {
        let [one, two, city] = [(); 3].map(|()| self.text(10..=20));
        format!("'{one}', '{two}', '{city}', '{}', '{}11111'", self.text(2..=2), self.digits(4))
    }

    /// One description in ten marks a brand's own product.
    pub fn description(&mut self) -> String {
        const MARK: &str = "ORIGINAL";
        let mut text = self.text(26..=50);
        if self.percent(10) {
            let at = self.0.usize(..=text.len() - MARK.len());
            text.replace_range(at..at + MARK.len(), MARK);
        }
        text
    }

    fn non_uniform(&mut self, (a, c): Skew, least: u32, most: u32) -> u32 {
        ((self.within(0..=a) | self.within(least..=most)) + c) % (most - least + 1) + least
    }
}

pub fn last_name(number: u32) -> String {
    [100, 10, 1].map(|place| SYLLABLES[(number / place % 10) as usize]).concat()
}

pub fn money(cents: u32) -> String {
    format!("{}.{:02}", cents / 100, cents % 100)
}
