//! Rewords the messages of DataFusion and Arrow in the terms of SQL. The originals are written for Rust programmers,
//! and show types, literals and whole syntax trees as Rust does.

use std::sync::LazyLock;

use arrow::datatypes::DataType;
use indexmap::IndexSet;
use regex::{Captures, Regex};

use crate::types::type_name;

/// The function that stands for a number literal until that has its type. Users never write it, so messages omit it.
pub(crate) const NUMBER_FUNCTION: &str = "(number)";

/// Patterns for whole messages, each with the text that takes its place. The first that matches applies.
const MESSAGES: &[(&str, &str)] = &[
    (
        r"^Can(?:not|'t) cast (?:string |value )?(.*) to (?:value of |type )(.+?)(?: type(: .*)?)?$",
        "cannot cast $1 to $2$3",
    ),
    (r"^Cannot cast to (.*)\. Overflowing on .*", "overflow: a value does not fit in $1"),
    (
        r"^(\S+) is too (?:large|small) to store in a \w+ of precision (\d+)\..*",
        "overflow: $1 does not fit in a DECIMAL of $2 digits",
    ),
    (r"^Overflow happened on:? (.*)", "overflow: $1"),
    (r"^\w+Array overflow on (.*)", "overflow: $1"),
    (r"^(?:Date arithmetic overflow|Timestamp out of range).*", "overflow: the time is out of range"),
    (r"^Divide by zero error", "division by zero"),
    (r#"^Invalid timezone "(.*)": .*"#, "'$1' is not a time zone, such as 'Europe/Paris' or '+05:30'"),
    (r"^Format error", "the pattern does not suit the value"),
    (r"^Unable to cast to Date32 for converting.*", "the text is not a date"),
    (r"^Error parsing timestamp from (.*)", "cannot read a time from $1"),
    (r"^Regular expression did not compile:.*\nerror: (.*)", "the regular expression is not valid: $1"),
    (r"^Cannot coerce arithmetic expression (.*) to valid types", "there is no operator for $1; cast one side"),
    (
        r"^Cannot (?:infer common|get result) .*? operation (.*?)(?:: Invalid .*)?$",
        "there is no operator for $1; cast one side",
    ),
    (r"^Cannot create filter with non-boolean predicate .* returning (.*)", "a condition must be BOOLEAN, not $1"),
    (
        r"^Cannot access field at argument \d+: type (.*) is not Struct.*",
        "only a STRUCT or a MAP has fields, and this is $1",
    ),
    (
        r#"^Column in (.+?) must be in GROUP BY .*?column "(.+?)" must appear.*"#,
        "$2 is in $1, so it must be in GROUP BY or inside an aggregate",
    ),
    (r"^Projections require unique expression names.*", "two columns have the same name; rename one with AS"),
    (
        r"^Aggregate function '(\w+)\(.*' is not supported in this position.*",
        "the aggregate $1 can stand only in SELECT, HAVING and ORDER BY",
    ),
    (
        r"^Aggregate function calls cannot be nested.*",
        "one aggregate cannot stand inside another; compute it in a subquery",
    ),
    (r"^Window function calls are not allowed in ([A-Z ]+):.*", "OVER cannot stand in $1; use QUALIFY, or a subquery"),
    (
        r"^Unary operator '-' only supports.*",
        "a minus sign needs a signed number or an INTERVAL; for a difference of times, swap its sides",
    ),
    (
        r"^Unsupported Interval Expression with last_field.*",
        "an INTERVAL with TO; name each unit, as in INTERVAL '1 hour 30 minutes'",
    ),
    (r"^Assertion failed: n != 0.*", "nth_value counts from 1, so no row is at 0"),
    (r".*\bi64::MIN\b.*", "the position is out of range"),
    (
        r"^Physical plan does not support logical expression \w*(?:Subquery|Exists).*",
        "a subquery that reads the outer row in this way; write it as a join",
    ),
    (r".*only support Literal types for field at idx.*", "an argument that is no constant, in this function with OVER"),
    (r"^Tdigest max_size value for '(\w+)' must be.*", "the number of centroids of $1 must be a constant, 1 or more"),
    (
        r"^Source table contains (\d+) columns but only (\d+) names given.*",
        "the alias must name all $1 columns, and names $2",
    ),
    (
        r"^Cannot cast Timestamp.* exceeds the representable i64 range.*",
        "overflow: the time is outside the years 1678 to 2261, which this function is limited to",
    ),
    (r"^Interval bounds have different types.*", "overflow: the time is out of range"),
    (r"^Substring without for/from.*", "substr needs the position to start at"),
    (
        r"^Unsupported interval argument.*",
        "an INTERVAL whose amount is no literal; multiply one, as in n * INTERVAL '1' DAY",
    ),
    (r"^Unsupported ast node in sqltorel: (?:Compound)?Identifier.*", "a column where only a literal can stand"),
    (r"^Unsupported (?:CAST|cast) (from .*)", "a cast $1"),
    (r"^Unsupported Value .*", "this kind of literal is not supported; write a number, or text in single quotes"),
    (r"^(\w+) not supported for n: .*", "$1 with a position that is no constant"),
    (r"^\[return_type\] (\w+) not supported for (.*)", "$1 does not take $2"),
    (r#"^variable \["(.*)"\] has no type information"#, "$1 has no value; a variable is written as $$name"),
];

/// The most signatures of a function that an error lists.
const MAX_SIGNATURES: usize = 4;

macro_rules! regex {
    ($pattern:expr) => {{
        static REGEX: LazyLock<Regex> = LazyLock::new(|| Regex::new($pattern).expect("the pattern is valid"));
        &*REGEX
    }};
}

pub(super) fn in_sql_terms(message: &str) -> String {
    static PATTERNS: LazyLock<Vec<Regex>> = LazyLock::new(|| {
        MESSAGES
            .iter()
            .map(|(pattern, _)| Regex::new(&format!("(?s){pattern}")).expect("the pattern is valid"))
            .collect()
    });
    let kinds = regex!(r"^(?:(?:[A-Z][a-z]+(?: argument)? error|Error during planning|Arithmetic overflow): )+");
    let message = &*kinds.replace(message, "");
    if let Some(message) = wrong_arguments(message).or_else(|| unsupported_syntax(message)) {
        return message;
    }
    let known = PATTERNS.iter().zip(MESSAGES).find(|(pattern, _)| pattern.is_match(message));
    let message = known.map_or(message.into(), |(pattern, (_, text))| pattern.replace(message, *text));
    with_sql_names(&regex!(r"^[A-Z][a-z]").replace(&message, |start: &Captures| start[0].to_lowercase()))
}

/// Rewords the error for a call with wrong argument types, in which DataFusion lists how each signature fails to match,
/// and then the signatures.
fn wrong_arguments(message: &str) -> Option<String> {
    let (_, rest) = message.split_once("No function matches the given name and argument types '")?;
    let (call, rest) = rest.split_once("'. You might need")?;
    let (name, given) = call.split_once('(')?;
    let parameters = |line: &str| {
        let types = with_sql_names(line.trim().strip_prefix(name)?);
        let types = regex!(r"\w+: ").replace_all(&types, "").to_uppercase().replace("STRING", "TEXT");
        // Any other signature is no list of types, and would tell a reader nothing.
        (!regex!(r"USERDEFINED|ANY|TIME ZONE|.\(").is_match(&types)).then_some(types)
    };
    let taken: Vec<String> = rest.lines().filter_map(parameters).collect::<IndexSet<_>>().into_iter().collect();
    let hint = match taken.len() {
        0 => "; cast its arguments".into(),
        _ => format!("; it takes {}", taken[..taken.len().min(MAX_SIGNATURES)].join(" or ")),
    };
    Some(format!("{name} does not take ({}{hint}", with_sql_names(given)))
}

/// Returns the keywords of the unsupported syntax that `message` names. The name of a sqlparser node mostly consists of
/// its keywords, as `IsJson` does for IS JSON.
fn unsupported_syntax(message: &str) -> Option<String> {
    let node = regex!(r"^Unsupported (?:ast node(?: in sqltorel:)?|binary operator:|JOIN operator) (\w+)")
        .captures(message)?;
    let keywords = regex!("([a-z])([A-Z])").replace_all(&node[1], "$1 $2").to_uppercase();
    (!keywords.ends_with("IDENTIFIER")).then_some(keywords)
}

/// Replaces Arrow's types and literals in `text` with SQL's, and cuts the text off where a Rust value begins. Quoted
/// text stays as it is.
fn with_sql_names(mut text: &str) -> String {
    let parts = regex!(concat!(
        r#"\B'[^']*'|"[^"]*"|(?<dump>[:,]? ?\b(?:\w+\()*[A-Z]\w* \{ \w+: )|\b(?<name>U?Int\d+|Float\d+|Decimal\d+|"#,
        r"(?:Large)?(?:Utf8|Binary|List)(?:View)?|FixedSize\w+|Boolean|Null|Date\d+|Time\d+|Timestamp|Duration|Interval|",
        r"Struct|Map|Dictionary)\b"
    ));
    let mut result = String::new();
    while let Some(part) = parts.captures(text) {
        let found = part.get_match();
        let mut end = part.get_match().end();
        result += &text[..found.start()];
        if part.name("dump").is_some() {
            return result;
        } else if part.name("name").is_some() {
            end += parenthesized(&text[end..]).len();
            result += &type_or_literal(&text[found.start()..end]);
        } else {
            result += found.as_str();
        }
        text = &text[end..];
    }
    (result + text).replace(NUMBER_FUNCTION, "")
}

/// Returns the parenthesized prefix of `text`, or an empty string if there is none.
fn parenthesized(text: &str) -> &str {
    let mut depth = 0;
    let end = text.bytes().position(|byte| {
        depth += i32::from(byte == b'(') - i32::from(byte == b')');
        depth <= 0
    });
    end.filter(|_| text.starts_with('(')).map_or("", |end| &text[..=end])
}

/// Returns the SQL for a type such as `List(Utf8)`, or for a literal such as `Int64(1)`.
fn type_or_literal(text: &str) -> String {
    match (text.parse::<DataType>(), text.split_once('(')) {
        (Ok(data_type), _) => type_name(&data_type),
        (_, Some((name, value))) if name.parse::<DataType>().is_ok() => value[..value.len() - 1].replace('"', "'"),
        (_, other) => other.map_or(text, |(name, _)| name).trim_end_matches(char::is_numeric).to_uppercase(),
    }
}

#[cfg(test)]
mod tests {
    use super::in_sql_terms;

    #[test]
    fn only_the_terms_of_arrow_change() {
        for (message, expected) in [
            ("Cast error: Cannot cast string 'Int32' to value of Int32 type", "cannot cast 'Int32' to INT"),
            ("It can't take List(Utf8), Int64(1) or Utf8(\"é\")", "it can't take ARRAY<TEXT>, 1 or 'é'"),
            ("Something new: Wrapper(Node { field: None })", "something new"),
            ("got Timestamp(µs", "got TIMESTAMP(µs"),
        ] {
            assert_eq!(in_sql_terms(message), expected);
        }
    }
}
