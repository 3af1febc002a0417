//! The operators and functions of the typed tree. Unless it says otherwise, each has PostgreSQL's meaning.

use serde::{Deserialize, Serialize};

/// Stored in SQLite's CHECK constraints, by name: rename none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Func {
    Not,
    And,
    Or,
    Compare(Comparison),
    IsNull,
    NotDistinct,
    /// Whether the first operand is one of the rest.
    In,
    /// Pairs of condition and result, then the result if none holds.
    Case,
    Coalesce,
    Greatest,
    Least,
    /// An explicit cast cuts text short where an assignment fails.
    Cast {
        explicit: bool,
    },
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Abs,
    /// To as many places as the result's type has.
    Round(Rounding),
    /// A decimal's number of places.
    Scale,
    Concat,
    Length,
    Lower,
    Upper,
    Substring,
    Left,
    Right,
    /// Of spaces, or of the one character that is its second operand.
    Trim {
        start: bool,
        end: bool,
    },
    Replace,
    Position,
    /// The pattern's escape character is the backslash.
    Like,
    /// Makes a pattern for [`Func::Like`] from a pattern and its own escape character.
    LikePattern,
    AddDays,
    DaysBetween,
    /// Adds months, days and microseconds, in that order.
    AddInterval,
    Extract(Unit),
    Truncate(Unit),
    /// Checks the operand of LIMIT or OFFSET, and replaces NULL by a number that does the same.
    Limit,
    Offset,
    /// Checks that PostgreSQL is sure to fit this text into an index, as other engines would.
    Indexable,
    /// A division, cut off after as many places as the result's type has.
    Quotient,
    /// Rounds to the result's type a number of which MariaDB keeps more places than it shows.
    Shown,
    /// The length of a binary string, or of text in UTF-8.
    Bytes,
    /// Text with each character replaced by its weight under `utf8mb4_general_ci`.
    Fold,
    /// Like [`Func::Fold`], but so that trailing spaces do not count.
    Key,
    /// Text as a number, if MySQL would read it plainly.
    StrictNumber,
    /// Text or a time as MySQL stores it in the result's type, if it would do so plainly.
    StrictTime,
    /// The bytes of text, in UTF-8.
    Encode,
    /// A binary string as text, if every engine can hold it as that.
    Decode,
    /// MySQL's product and quotient of doubles, which become zero where PostgreSQL's underflow.
    LenientMultiply,
    LenientDivide,
    /// A double as MySQL stores it in a FLOAT.
    Narrow,
    /// A float as MySQL stores it in the result's exact type, if it would do so plainly.
    StrictFloat,
    /// Checks that a float is above zero, so that scaling by it cannot give negative zero.
    Positive,
    /// Checks that text has no character beyond U+FFFF.
    National,
    /// Checks that GROUP_CONCAT would not have cut this text short.
    Uncut,
    Repeat,
    Reverse,
    /// The text, the delimiter, and which part, counted from one.
    SplitPart,
    /// Changes case as MySQL does under `utf8mb4_general_ci`.
    Recase {
        upper: bool,
    },
    /// Whether the operands, taken so many at a time, are all different. NULL equals nothing.
    Unrepeated(usize),
    /// True or NULL. Where it would be false, the statement is beyond the engine.
    Assured,
    /// Fails with this SQLSTATE and message. Only the shepherd computes it.
    Fail,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Comparison {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Rounding {
    Nearest,
    TowardsZero,
    Floor,
    Ceiling,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Unit {
    Year,
    Quarter,
    Month,
    Day,
    Hour,
    Minute,
    Second,
    DayOfWeek,
    DayOfYear,
    Epoch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Aggregate {
    Count,
    Sum,
    Min,
    Max,
    /// Texts in order, with a separator between them.
    Join,
}

impl Aggregate {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Count => "COUNT",
            Self::Sum => "SUM",
            Self::Min => "MIN",
            Self::Max => "MAX",
            Self::Join => "STRING_AGG",
        }
    }
}
