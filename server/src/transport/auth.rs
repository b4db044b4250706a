//! The tokens that a server accepts, and the role of each.

use std::str::FromStr;

use subtle::ConstantTimeEq;

use crate::{
    error::{Error, Result},
    service::Role,
};

const MIN_TOKEN_CHARS: usize = 16;

/// The bearer tokens that a server accepts, at least one. They are parsed from `ROLE:TOKEN` entries, with commas or
/// line ends between them; `#` begins a comment line.
#[derive(Clone)]
pub struct Tokens(Vec<(Role, String)>);

impl FromStr for Tokens {
    /// The message never quotes an entry, which may be a token.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lines = text.trim_start_matches('\u{feff}').lines().filter(|line| !line.trim_start().starts_with('#'));
        let entries = lines.flat_map(|line| line.split(',')).map(str::trim).filter(|entry| !entry.is_empty());
        let mut tokens: Vec<(Role, String)> = Vec::new();
        for (number, entry) in (1..).zip(entries) {
            let known = |(role, token): (&str, _)| {
                Some((Role::ALL.into_iter().find(|known| known.name() == role.trim())?, str::trim(token)))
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
    /// Returns the role that an `authorization` header grants. Tokens are compared in constant time.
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
