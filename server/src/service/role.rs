//! What a caller may do.

use weir_engine::{Action, Command};

use crate::error::{Error, Result};

/// Each role may do all that those before it may.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    Read,
    Write,
    Admin,
}

impl Role {
    pub(crate) const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Admin];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }

    pub(super) fn needed_for(command: &Command) -> Self {
        match command {
            Command::Change(_) | Command::Action(Action::Cancel(_)) => Self::Admin,
            Command::Action(Action::Insert(..) | Action::Advance(..) | Action::Finish(_)) => Self::Write,
            Command::Action(
                Action::Answer(_)
                | Action::ShowStreams
                | Action::ShowQueries
                | Action::ShowSinks
                | Action::ExplainAnalyze(_)
                | Action::ShowCheckpoints
                | Action::ShowNodes
                | Action::ShowTasks
                | Action::Select(_),
            ) => Self::Read,
        }
    }

    pub(super) fn check(self, needed: Self) -> Result<()> {
        if self >= needed { Ok(()) } else { Err(Error::Forbidden { needed: needed.name(), given: self.name() }) }
    }
}
