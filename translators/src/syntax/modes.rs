//! The modes of BEGIN and SET TRANSACTION, which both dialects spell alike.

use super::Cursor;
use crate::Result;

/// What a client says of a transaction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Modes {
    pub read_only: Option<bool>,
    pub level: Option<Level>,
}

impl Modes {
    pub(super) fn read_one(&mut self, cursor: &mut Cursor) -> Result<()> {
        if cursor.eat("read only") {
            self.read_only = Some(true);
        } else if cursor.eat("read write") {
            self.read_only = Some(false);
        } else if cursor.eat("isolation level") {
            let named = Level::NAMES.iter().find(|(name, _)| cursor.eat(name));
            self.level = Some(named.ok_or_else(|| cursor.error())?.1);
        } else if !cursor.eat_any(&["deferrable", "not deferrable", ","]) {
            return Err(cursor.error());
        }
        Ok(())
    }

    /// These, and `earlier` for what they do not say.
    #[must_use]
    pub fn or(self, earlier: Self) -> Self {
        Self {
            read_only: self.read_only.or(earlier.read_only),
            level: self.level.or(earlier.level),
        }
    }
}

/// An isolation level that a client asks for. It is given that, or more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Level {
    ReadCommitted,
    RepeatableRead,
    #[default]
    Serializable,
}

impl Level {
    const NAMES: [(&str, Self); 4] = [
        ("serializable", Self::Serializable),
        ("repeatable read", Self::RepeatableRead),
        ("read committed", Self::ReadCommitted),
        ("read uncommitted", Self::ReadCommitted),
    ];

    /// In either dialect's spelling.
    pub fn named(name: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase().replace('-', " ");
        Self::NAMES.iter().find(|(known, _)| *known == name).map(|(_, level)| *level)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, level)| *level == self).map_or("", |(name, _)| name)
    }
}

pub(super) fn modes(cursor: &mut Cursor) -> Result<Modes> {
    let mut modes = Modes::default();
    while !cursor.is_done() {
        modes.read_one(cursor)?;
    }
    Ok(modes)
}
