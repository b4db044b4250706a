//! Passwords and the like, which neither SHOW nor an error may repeat.

use datafusion::sql::sqlparser::tokenizer::Token;

use super::{PROPERTY_PREFIX, cursor::Cursor, tokens::Lexeme};

/// What is shown in the place of a secret.
pub(crate) const HIDDEN: &str = "***";

/// The most secrets that are hidden in one script, since each costs a pass over the text.
const MAX_SECRETS: usize = 100;
const MAX_NAME_BYTES: usize = 128;
const SECRET_WORDS: [&str; 8] = ["password", "passwd", "secret", "token", "jaas", "credential", "api_key", "key.pem"];

pub(super) fn is_secret(name: &str) -> bool {
    SECRET_WORDS.iter().any(|word| name.to_lowercase().contains(word))
}

/// Returns the text of a statement, with stars for the value of each secret option.
pub(super) fn shown(statement: &[Lexeme]) -> String {
    let mut text = String::new();
    let mut depth = None::<usize>;
    for (index, lexeme) in statement.iter().enumerate() {
        depth = match (depth, &lexeme.token.token) {
            (Some(0), Token::Comma | Token::RParen) => None,
            (Some(depth), Token::LParen | Token::LBracket) => Some(depth + 1),
            (Some(depth), Token::RParen | Token::RBracket) => Some(depth.saturating_sub(1)),
            _ => depth,
        };
        if depth.is_none() {
            text.push_str(&lexeme.text);
            let name = lexeme.text.trim_start_matches(['\'', '"', '`']).to_lowercase();
            if name.starts_with(PROPERTY_PREFIX) && is_secret(&name) && !is_reference(&statement[index + 1..]) {
                text.push_str(&format!(" = '{HIDDEN}'"));
                depth = Some(0);
            }
        }
    }
    text
}

/// Returns whether `rest` begins with `= SECRET`, which names a secret and so hides nothing.
fn is_reference(rest: &[Lexeme]) -> bool {
    let mut cursor = Cursor::new(rest);
    cursor.expect_token(&Token::Eq).is_ok() && cursor.eat("secret")
}

/// Returns each value that follows a name such as `'sasl.password' =`, longest first. This runs on SQL that has an
/// error, so it scans the text and does not rely on tokens.
pub(super) fn find(sql: &str) -> Vec<&str> {
    let lower = sql.to_ascii_lowercase();
    let names = SECRET_WORDS.iter().flat_map(|word| lower.match_indices(word)).map(|(at, _)| at);
    // In `password = SECRET 'name'`, neither the keyword nor the name is a secret.
    let values = names.filter(|&at| !sql[..at].trim_end().ends_with('=')).filter_map(|at| value_after(&sql[at..]));
    let mut secrets: Vec<&str> = values.filter(|&value| value != "SECRET").take(MAX_SECRETS).collect();
    secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    secrets
}

fn value_after(name: &str) -> Option<&str> {
    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"_.-".contains(byte);
    let rest = &name[name.bytes().take(MAX_NAME_BYTES).take_while(is_in_name).count()..];
    let rest = rest.strip_prefix(['\'', '"', '`']).unwrap_or(rest).trim_start();
    let (has_equals, value) = rest.strip_prefix('=').map_or((false, rest), |value| (true, value.trim_start()));
    let value = match value.chars().next()? {
        quote @ ('\'' | '"') => {
            // A doubled quote is a part of the text, and one that never closes takes the rest.
            let parts =
                value[1..].split(quote).enumerate().take_while(|(index, part)| index % 2 == 0 || part.is_empty());
            let length = parts.map(|(_, part)| part.len() + 1).sum::<usize>();
            &value[1..length]
        }
        '$' => {
            // Without a second dollar sign right after its tag, it is a variable.
            let tag = value.get(..2 + value[1..].bytes().take(MAX_NAME_BYTES).take_while(is_in_name).count())?;
            value[tag.len()..].split(tag).next().filter(|_| tag.ends_with('$'))?
        }
        _ if has_equals => value.split([' ', ',', ')', ';', '\n']).next()?,
        _ => return None,
    };
    Some(value).filter(|value| !value.is_empty())
}
