//! Java's date patterns, as Flink's functions take them.

use datafusion::{common::exec_err, error::Result};

/// Translates a Java `pattern` to chrono's `strftime` syntax. A pattern with a `%` is returned unchanged: it already
/// has that syntax, which DataFusion's own `date_format` takes.
pub(crate) fn to_strftime(pattern: &str) -> Result<String> {
    if pattern.contains('%') {
        return Ok(pattern.into());
    }
    let mut result = String::new();
    let mut is_quoted = false;
    for run in pattern.chars().collect::<Vec<_>>().chunk_by(|a, b| a == b) {
        match run[0] {
            '\'' => {
                result.extend(&run[..run.len() / 2]);
                is_quoted ^= run.len() % 2 == 1;
            }
            letter if letter.is_ascii_alphabetic() && !is_quoted => match specifier(letter, run.len()) {
                Some(specifier) => result.push_str(specifier),
                None => return exec_err!("{} is not known in the date pattern '{pattern}'", String::from_iter(run)),
            },
            _ => result.extend(run),
        }
    }
    Ok(result)
}

fn specifier(letter: char, count: usize) -> Option<&'static str> {
    Some(match (letter, count) {
        ('y' | 'u', 2) => "%y",
        ('y' | 'u', _) => "%Y",
        ('M', 1) => "%-m",
        ('M', 2) => "%m",
        ('M', 3) => "%b",
        ('M', 4) => "%B",
        ('d', 1) => "%-d",
        ('d', 2) => "%d",
        ('D', 1) => "%-j",
        ('D', 3) => "%j",
        ('E', 1..=3) => "%a",
        ('E', 4) => "%A",
        ('a', 1) => "%p",
        ('H', 1) => "%-H",
        ('H', 2) => "%H",
        ('h', 1) => "%-I",
        ('h', 2) => "%I",
        ('m', 1) => "%-M",
        ('m', 2) => "%M",
        ('s', 1) => "%-S",
        ('s', 2) => "%S",
        ('w', 2) => "%V",
        ('Y', _) => "%G",
        ('S', 3) => "%3f",
        ('S', 6) => "%6f",
        ('S', 9) => "%9f",
        ('Z', 1..=3) => "%z",
        ('x', 3) => "%:z",
        _ => return None,
    })
}
