//! Who may do what.

use std::{fmt, str::FromStr};

use subtle::ConstantTimeEq;
use weir_engine::Action;

use crate::error::{Error, Result};

const MIN_TOKEN_CHARS: usize = 16;

/// Each may do all that those before it may.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    Read,
    Write,
    Admin,
}

impl Role {
    const ALL: [(Self, &str); 3] = [(Self::Read, "read"), (Self::Write, "write"), (Self::Admin, "admin")];

    pub(crate) fn needed_for(action: &Action) -> Self {
        match action {
            Action::Insert(..) | Action::Advance(..) | Action::Finish(_) => Self::Write,
            Action::Answer(_)
            | Action::ShowStreams
            | Action::ShowQueries
            | Action::ShowCheckpoints
            | Action::ShowNodes
            | Action::ShowTasks
            | Action::Select(_) => Self::Read,
        }
    }

    pub(crate) fn check(self, needed: Self) -> Result<()> {
        if self >= needed { Ok(()) } else { Err(Error::Forbidden { needed, given: self }) }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(Self::ALL[*self as usize].1)
    }
}

/// The bearer tokens that a server takes, at least one. They are read from `ROLE:TOKEN` entries, with commas or line
/// ends between them; `#` begins a comment line.
#[derive(Clone)]
pub struct Tokens(Vec<(Role, String)>);

impl FromStr for Tokens {
    /// It never quotes an entry, which may be a token.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lines = text.trim_start_matches('\u{feff}').lines().filter(|line| !line.trim_start().starts_with('#'));
        let entries = lines.flat_map(|line| line.split(',')).map(str::trim).filter(|entry| !entry.is_empty());
        let mut tokens: Vec<(Role, String)> = Vec::new();
        for (number, entry) in (1..).zip(entries) {
            let known = |(role, token): (&str, _)| {
                Some((Role::ALL.iter().find(|(_, name)| *name == role.trim())?.0, str::trim(token)))
            };
            let (role, token) = entry
                .split_once(':')
                .and_then(known)
                .ok_or(format!("entry {number} must begin with read:, write: or admin:"))?;
            if token.len() < MIN_TOKEN_CHARS || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
                let way_out = "make one with `openssl rand -hex 24`";
                return Err(format!(
                    "the token of entry {number} needs {MIN_TOKEN_CHARS} or more ASCII characters, without spaces; {way_out}"
                ));
            } else if tokens.iter().any(|(_, known)| known == token) {
                return Err(format!("the token of entry {number} is given twice"));
            }
            tokens.push((role, token.into()));
        }
        if tokens.is_empty() { Err("there is no token".into()) } else { Ok(Self(tokens)) }
    }
}

impl Tokens {
    /// The role of the value of an `authorization` header. How long this takes tells nothing of a token's characters.
    pub(crate) fn role(&self, header: Option<&[u8]>) -> Result<Role> {
        const SCHEME: &[u8] = b"bearer ";
        let given = header
            .and_then(|header| header.split_at_checked(SCHEME.len()))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(SCHEME));
        let (_, given) = given.ok_or(Error::Unauthenticated("this server needs a token"))?;
        let matching = self.0.iter().filter(|(_, token)| token.as_bytes().ct_eq(given.trim_ascii()).into());
        matching.map(|&(role, _)| role).max().ok_or(Error::Unauthenticated("the token is not known"))
    }
}
