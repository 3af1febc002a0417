//! PostgreSQL's `numeric`: exact, and with a scale that is part of the value.

use std::cmp::Ordering;
use std::fmt;

use bigdecimal::num_bigint::BigInt;
use bigdecimal::{BigDecimal, RoundingMode, Signed, ToPrimitive, Zero};
use serde::{Deserialize, Serialize};

use crate::error::unsupported;
use crate::{Result, SqlError, fail};

/// The most digits on either side of the point that the shepherd computes with.
pub(crate) const MAX_DIGITS: i64 = 1000;

/// A quotient has at least this many significant digits.
const QUOTIENT_DIGITS: i64 = 16;

/// The scale is never negative.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Decimal(BigDecimal);

impl Decimal {
    /// `None` if the text is not a number.
    pub fn parse(text: &str) -> Result<Option<Self>> {
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
        if ["nan", "inf", "infinity"].iter().any(|word| unsigned.eq_ignore_ascii_case(word)) {
            unsupported!("the numeric value {text}");
        }
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = [whole, fraction].concat();
        let Ok(exponent) = exponent.parse::<i32>().map(i64::from) else { return Ok(None) };
        if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return Ok(None);
        }
        if exponent.abs().max(digits.len() as i64) > MAX_DIGITS {
            unsupported!("a number of more than {MAX_DIGITS} digits");
        }
        let Ok(digits) = digits.parse::<BigInt>() else { return Ok(None) };
        let digits = if text.starts_with('-') { -digits } else { digits };
        Ok(Some(Self::new(BigDecimal::new(digits, fraction.len() as i64 - exponent))))
    }

    fn new(number: BigDecimal) -> Self {
        Self(if number.fractional_digit_count() < 0 { number.with_scale(0) } else { number })
    }

    pub(crate) fn scale(&self) -> i64 {
        self.0.fractional_digit_count()
    }

    /// How many digits stand before the point. Below 0.1, that is negative.
    pub(crate) fn magnitude(&self) -> i64 {
        if self.0.is_zero() { -MAX_DIGITS } else { self.0.digits() as i64 - self.scale() }
    }

    pub fn compare(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0)
    }

    /// Rounds halves away from zero.
    #[must_use]
    pub fn round(&self, scale: i64) -> Self {
        self.round_towards(scale, RoundingMode::HalfUp)
    }

    pub(crate) fn round_towards(&self, scale: i64, mode: RoundingMode) -> Self {
        Self::new(self.0.with_scale_round(scale, mode))
    }

    pub(crate) fn to_integer(&self) -> Option<i64> {
        self.round(0).0.to_i64()
    }

    /// The number in units of the given decimal place, if that is exact.
    pub(crate) fn to_units(&self, scale: u32) -> Option<i128> {
        let rounded = self.round(scale.into());
        self.compare(&rounded).is_eq().then(|| rounded.0.into_bigint_and_exponent().0.to_i128())?
    }

    pub fn negate(&self) -> Self {
        Self(-&self.0)
    }

    pub(crate) fn abs(&self) -> Self {
        Self(self.0.abs())
    }

    #[must_use]
    pub fn plus(&self, other: &Self) -> Self {
        Self((&self.0 + &other.0).with_scale(self.scale().max(other.scale())))
    }

    pub(crate) fn times(&self, other: &Self) -> Result<Self> {
        let scale = self.scale() + other.scale();
        if scale.max(self.magnitude() + other.magnitude()) > MAX_DIGITS {
            unsupported!("a number of more than {MAX_DIGITS} digits");
        }
        Ok(Self((&self.0 * &other.0).with_scale(scale)))
    }

    pub(crate) fn divide(&self, divisor: &Self) -> Result<Self> {
        let ((our_weight, ours), (their_weight, theirs)) = (self.leading(), divisor.leading());
        let weight = our_weight - their_weight - i64::from(ours <= theirs);
        let scale = (QUOTIENT_DIGITS - 4 * weight).max(self.scale()).max(divisor.scale());
        let scale = scale.min(MAX_DIGITS);
        Ok(self.quotient(divisor, scale + 1)?.round(scale))
    }

    /// Cut off after so many places.
    pub(crate) fn quotient(&self, divisor: &Self, scale: i64) -> Result<Self> {
        let (dividend, divisor) = self.aligned(divisor)?;
        let truncated = dividend * BigInt::from(10).pow(scale as u32) / divisor;
        Ok(Self(BigDecimal::new(truncated, scale)))
    }

    pub(crate) fn remainder(&self, divisor: &Self) -> Result<Self> {
        let scale = self.scale().max(divisor.scale());
        let (dividend, divisor) = self.aligned(divisor)?;
        Ok(Self(BigDecimal::new(dividend % divisor, scale)))
    }

    /// Both as integers in the same unit.
    fn aligned(&self, divisor: &Self) -> Result<(BigInt, BigInt)> {
        if divisor.0.is_zero() {
            fail!(DIVISION_BY_ZERO, "division by zero");
        }
        let scale = self.scale().max(divisor.scale());
        let units = |number: &Self| number.0.with_scale(scale).into_bigint_and_exponent().0;
        Ok((units(self), units(divisor)))
    }

    fn leading(&self) -> (i64, u16) {
        let (weight, groups) = self.groups();
        (weight, groups.first().copied().unwrap_or(0))
    }

    pub(super) fn is_negative(&self) -> bool {
        self.0.is_negative()
    }

    /// The digits in base 10,000, without zeros at either end, and the first one's exponent.
    pub(super) fn groups(&self) -> (i64, Vec<u16>) {
        let fraction_groups = (self.scale() + 3) / 4;
        let units = self.0.with_scale(4 * fraction_groups).into_bigint_and_exponent().0;
        let digits = units.magnitude().to_radix_be(10);
        let group =
            |digits: &[u8]| digits.iter().fold(0, |sum, digit| sum * 10 + u16::from(*digit));
        let mut groups: Vec<u16> = digits.rchunks(4).rev().map(group).collect();
        let weight = groups.len() as i64 - fraction_groups - 1;
        while groups.pop_if(|last| *last == 0).is_some() {}
        (if groups.is_empty() { 0 } else { weight }, groups)
    }

    pub(super) fn from_groups(weight: i64, groups: &[u16], scale: i64) -> Self {
        let units = groups.iter().fold(BigInt::zero(), |sum, group| sum * 10_000 + group);
        Self(BigDecimal::new(units, 4 * (groups.len() as i64 - 1 - weight)).with_scale(scale))
    }
}

/// `1.0` and `1.00` print differently, so they are different values.
impl PartialEq for Decimal {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0 && self.scale() == other.scale()
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.write_plain_string(f)
    }
}

impl From<i64> for Decimal {
    fn from(number: i64) -> Self {
        Self(number.into())
    }
}

impl From<Decimal> for String {
    fn from(number: Decimal) -> Self {
        number.to_string()
    }
}

impl TryFrom<String> for Decimal {
    type Error = SqlError;

    fn try_from(text: String) -> Result<Self> {
        let Ok(number) = text.parse() else { fail!(BAD_TEXT, "{text} is not a number") };
        Ok(Self::new(number))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quotient_has_the_scale_that_postgres_chooses() {
        let number = |text| Decimal::parse(text).unwrap().unwrap();
        for (dividend, divisor, quotient) in [
            ("1", "3", "0.33333333333333333333"),
            ("20.29", "3", "6.7633333333333333"),
            ("-2", "3", "-0.66666666666666666667"),
            ("0", "7", "0.00000000000000000000"),
            ("100000", "0.5", "200000.000000000000"),
        ] {
            assert_eq!(number(dividend).divide(&number(divisor)).unwrap().to_string(), quotient);
        }
    }
}
