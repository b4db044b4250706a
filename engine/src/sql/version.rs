//! The versions of Weir's SQL.

use crate::{Error, Result};

/// The rules under which a definition is planned.
///
/// A stored definition has stored rows and state, which a plan with other types or other operators could not read. So
/// a correction that changes either applies from a new version on, and a definition keeps the version under which it
/// was created. Any other correction applies to all versions.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SqlVersion {
    /// The types of expressions are DataFusion's.
    V1 = 1,
    /// Decimals stay exact, and times stay in microseconds.
    V2 = 2,
}

impl SqlVersion {
    /// The version of each new statement.
    pub const CURRENT: Self = Self::V2;

    /// Returns the version with a stored `number`. A definition that was stored without a version reads as 0, and has
    /// version 1.
    pub fn from_stored(number: u32) -> Result<Self> {
        match number {
            0 | 1 => Ok(Self::V1),
            2 => Ok(Self::V2),
            _ => Err(Error::unsupported(format!(
                "a definition has SQL version {number}, and this Weir knows those up to {}; upgrade it",
                Self::CURRENT.number()
            ))),
        }
    }

    /// Returns the number under which the version is stored.
    pub fn number(self) -> u32 {
        self as u32
    }
}
