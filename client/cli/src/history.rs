//! Which statements the shell keeps out of its history.

/// A statement with one of these words stays out of the history.
const SECRET_WORDS: [&str; 8] = ["password", "passwd", "secret", "token", "jaas", "credential", "api_key", "key.pem"];

/// Returns whether `sql` has an option whose name suggests a secret, or sets a variable, which may go into one.
pub(crate) fn may_hold_secret(sql: &str) -> bool {
    let sql = without_references(&sql.to_lowercase());
    let has_word = |word| sql.split(|character: char| !character.is_alphanumeric()).any(|part| part == word);
    has_word("variable") || (sql.contains(['=', '\'']) && SECRET_WORDS.iter().any(|word| sql.contains(word)))
}

/// Removes each `option = secret 'name'` from SQL in lower case, because such an option only names its secret.
fn without_references(sql: &str) -> String {
    let is_in_name = |character: char| !character.is_whitespace() && !matches!(character, '(' | ',');
    let mut kept = Vec::new();
    let mut parts = sql.split('\'');
    while let Some(unquoted) = parts.next() {
        let quoted = parts.next();
        let before = unquoted.trim_end().strip_suffix("secret").and_then(|rest| rest.trim_end().strip_suffix('='));
        match before.filter(|_| quoted.is_some()).map(str::trim_end) {
            // The option's name was the previous quoted part.
            Some("") => _ = kept.pop(),
            Some(before) => kept.push(before.trim_end_matches(is_in_name)),
            None => {
                kept.push(unquoted);
                kept.extend(quoted);
            }
        }
    }
    kept.join("'")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statements_that_may_hold_a_secret_are_told_from_others() {
        assert!(may_hold_secret("CREATE STREAM k (x INT) WITH ('properties.SASL.Password' = 'word');"));
        assert!(may_hold_secret("CREATE STREAM k (x INT) WITH ('properties.sasl.password': 'word');"));
        assert!(may_hold_secret("set variable pw = 'word';"));
        assert!(!may_hold_secret("SELECT token FROM q;"));
        assert!(!may_hold_secret("SELECT variables FROM q WHERE n = 1;"));
    }

    #[test]
    fn the_name_of_a_secret_is_no_secret() {
        let holds = |options: &str| may_hold_secret(&format!("ALTER STREAM k SET ({options});"));
        assert!(!holds("'properties.sasl.password' = SECRET 'kafka-password'"));
        assert!(!holds("brokers=secret'b', `properties.sasl.password` = Secret 'token', topic = 't'"));
        assert!(holds("brokers = SECRET 'b', 'properties.sasl.password' = 'word'"));
        assert!(holds("'properties.ssl.key.password' = 'word', 'properties.sasl.password' = SECRET 'p'"));
        assert!(holds("'properties.sasl.password' = 'a = secret'"));
        assert!(holds("'properties.sasl.password' = secret"));
    }
}
