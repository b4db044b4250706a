//! Errors that name the cause, the place in the SQL and the way out.

mod foreign;
mod wording;

use std::fmt;

use datafusion::sql::sqlparser::tokenizer::Location;
pub(crate) use wording::NUMBER_FUNCTION;

/// The message of a plan that has exhausted its memory pool. The owner of the pool replaces it with a better one.
pub(crate) const OUT_OF_MEMORY: &str = "out of memory";

/// The result of anything the engine does.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What the caller should do about an error.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorKind {
    /// Correct the SQL.
    Invalid,
    /// Rephrase the statement, which is valid SQL that Weir does not run.
    Unsupported,
    /// Create the thing, or correct its name.
    NotFound,
    /// Choose another name, or replace the definition.
    AlreadyExists,
    /// First drop or replace what uses the thing.
    InUse,
    /// Ask for less.
    Limit,
    /// Check the disk, which state could not be written to or read from.
    Storage,
    /// Do nothing, since the work was stopped on purpose.
    Interrupted,
    /// Report a bug.
    Internal,
}

/// An error, with the line of SQL at fault where that is known.
#[derive(Debug, Clone)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    location: Option<Location>,
    excerpt: String,
    /// The function that the error is about, until the planner has said which one may be meant.
    unknown_function: Option<Box<str>>,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), location: None, excerpt: String::new(), unknown_function: None }
    }

    /// Returns an error that the user can fix by correcting the statement.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub(crate) fn unsupported(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unsupported, message)
    }

    pub(crate) fn internal(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Internal, format!("a bug in Weir: {message}"))
    }

    /// Returns an error for stored state that cannot be read.
    pub fn storage(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Storage, message)
    }

    /// Returns the error for a `panic` of `what`.
    pub(crate) fn of_panic(what: &str, panic: &(dyn std::any::Any + Send)) -> Self {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        Self::internal(format!("{what} panicked: {}", message.unwrap_or("it did not say why")))
    }

    /// Returns `Ok` with an error that a row or a window can be blamed for, and `Err` with one that must stop the query.
    pub(crate) fn unless_fatal(self) -> Result<Self> {
        if matches!(self.kind, ErrorKind::Internal | ErrorKind::Interrupted | ErrorKind::Storage) {
            Err(self)
        } else {
            Ok(self)
        }
    }

    /// Returns what the caller should do about the error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Rewords an error about an unknown function with `explain`, which gets the function's name.
    pub(crate) fn explaining_function(mut self, explain: impl FnOnce(&str) -> String) -> Self {
        if let Some(name) = self.unknown_function.take() {
            self.message = explain(&name);
        }
        self
    }

    pub(crate) fn location(&self) -> Option<Location> {
        self.location
    }

    /// Sets the error's location, unless it already has a more exact one.
    pub(crate) fn at(mut self, location: Location) -> Self {
        self.location = self.location.or((location.line > 0).then_some(location));
        self
    }

    /// Returns the message without the place in the SQL.
    pub(crate) fn message(&self) -> &str {
        &self.message
    }

    /// Hides each of `secrets` in the message.
    pub(crate) fn without(mut self, secrets: &[&str]) -> Self {
        self.message = hidden(&self.message, secrets);
        self
    }

    /// Quotes the error's place from the script `sql`.
    pub(crate) fn quoting(mut self, name: &str, sql: &str) -> Self {
        const CONTEXT: usize = 80;
        if let Some(Location { line, column }) = self.location {
            let before = (column as usize).saturating_sub(1);
            let skipped = before.saturating_sub(CONTEXT);
            let text = sql.split('\n').nth(line as usize - 1).unwrap_or_default().chars().skip(skipped);
            let text: String = text.take(2 * CONTEXT).map(|c| if c.is_control() { ' ' } else { c }).collect();
            let place = if name.is_empty() {
                format!("line {line}, column {column}")
            } else {
                format!("{name}:{line}:{column}")
            };
            self.excerpt = format!("\n  at {place}\n    {}\n    {}^", text.trim_end(), " ".repeat(before - skipped));
        }
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", self.message, self.excerpt)
    }
}

impl std::error::Error for Error {}

/// Returns `; did you mean NAME?` for the candidate nearest to `name`, or an empty string if none is near.
pub(crate) fn suggestion<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let name = name.to_lowercase();
    // A name that was cut short, such as `len`, is nearer to `length` than to `ln`.
    let rank =
        |candidate: &str| Some((name.len() < 3 || !candidate.starts_with(&name), edit_distance(&name, candidate)?));
    let near = candidates.into_iter().filter_map(|candidate| Some((rank(&candidate.to_lowercase())?, candidate)));
    near.min().map(|(_, nearest)| format!("; did you mean {nearest}?")).unwrap_or_default()
}

/// Returns the edit distance from `name` to `candidate`, if the edits change at most a third of the longer one, or only
/// add or drop an ending.
fn edit_distance(name: &str, candidate: &str) -> Option<usize> {
    let (shorter, longer) = if name.len() <= candidate.len() { (name, candidate) } else { (candidate, name) };
    // The distance takes quadratic time, and a name can be as long as a script.
    if longer.len() > 3 * shorter.len() {
        return None;
    }
    let edits = strsim::osa_distance(name, candidate);
    (3 * edits <= longer.chars().count() || shorter.len() >= 3 && longer.starts_with(shorter)).then_some(edits)
}

/// Replaces each character of `secrets` in `text` with a star, so that line and column numbers stay valid.
pub(crate) fn hidden(text: &str, secrets: &[&str]) -> String {
    let stars = |secret: &str| {
        secret.chars().map(|character| if character == '\n' { character } else { '*' }).collect::<String>()
    };
    secrets.iter().fold(text.into(), |text, secret| text.replace(secret, &stars(secret)))
}
