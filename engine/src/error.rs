//! Errors that name the cause, the place in the SQL and the way out.

use std::fmt;

use arrow::error::ArrowError;
use datafusion::{
    common::{DataFusionError, SchemaError},
    sql::sqlparser::{parser::ParserError, tokenizer::Location},
};

/// The result of anything the engine does.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What the caller should do about an error.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorKind {
    /// Correct the SQL.
    Invalid,
    /// Say it another way: it is valid SQL that Weir does not run.
    Unsupported,
    /// Create the thing, or correct its name.
    NotFound,
    /// Choose another name, or replace the definition.
    AlreadyExists,
    /// First drop or replace what uses the thing.
    InUse,
    /// Ask for less.
    Limit,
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
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), location: None, excerpt: String::new() }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub(crate) fn unsupported(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unsupported, message)
    }

    pub(crate) fn internal(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Internal, format!("a bug in Weir: {message}"))
    }

    /// What to do about it.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Gives the error a place, unless it has a more exact one.
    pub(crate) fn at(mut self, location: Location) -> Self {
        self.location = self.location.or((location.line > 0).then_some(location));
        self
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

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        let first = error.iter().next().unwrap_or(&error);
        let converted = match first.find_root() {
            DataFusionError::External(external) => match external.downcast_ref::<Self>() {
                Some(ours) => ours.clone(),
                None => Self::invalid(external.to_string()),
            },
            DataFusionError::ArrowError(error, _) => Self::invalid(error.to_string()),
            root @ DataFusionError::NotImplemented(_) => {
                Self::unsupported(format!("not supported: {}", root.message()))
            }
            // DataFusion also says this of some wrong arguments, and asks for a report to its own authors.
            DataFusionError::Internal(message) => Self::invalid(message),
            // DataFusion names a call by its text without the casts.
            DataFusionError::SchemaError(error, _)
                if let SchemaError::DuplicateUnqualifiedField { name } = error.as_ref()
                    && name.ends_with(')') =>
            {
                Self::invalid(format!(
                    "two columns would be named {name}; if they differ only in a cast, do that in a view or a subquery"
                ))
            }
            root => Self::invalid(root.message()),
        };
        match first.diagnostic().and_then(|diagnostic| diagnostic.span) {
            Some(span) => converted.at(Location::new(span.start.line, span.start.column)),
            None => converted,
        }
    }
}

/// Lets our errors pass through DataFusion whole.
impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        Self::invalid(error.to_string())
    }
}

impl From<ParserError> for Error {
    fn from(error: ParserError) -> Self {
        let (ParserError::TokenizerError(message) | ParserError::ParserError(message)) = error else {
            return Self::invalid("the SQL is nested too deeply; move a part of it into a view");
        };
        // sqlparser gives the place only as a part of its message.
        let located = message.rsplit_once(" at Line: ").and_then(|(cause, place)| {
            let (line, column) = place.split_once(", Column: ")?;
            Some((cause, Location::new(line.parse().ok()?, column.parse().ok()?)))
        });
        let (cause, location) = located.unwrap_or((&message, Location::empty()));
        let cause = cause.replace("Expected:", "expected").replace("found: EOF", "found the end of the statement");
        Self::invalid(format!("syntax error: {}", cause.replace("found:", "found"))).at(location)
    }
}

/// `; did you mean NAME?` for the candidate nearest to `name`, if any is near.
pub(crate) fn suggestion<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let likeness = |candidate: &str| strsim::jaro_winkler(&name.to_lowercase(), &candidate.to_lowercase());
    let nearest = candidates.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    nearest
        .filter(|nearest| likeness(nearest) > 0.7)
        .map(|nearest| format!("; did you mean {nearest}?"))
        .unwrap_or_default()
}

/// `text` with a star for each character of `secrets`, so that its lines and columns stay.
pub(crate) fn hidden(text: &str, secrets: &[&str]) -> String {
    let stars = |secret: &str| {
        secret.chars().map(|character| if character == '\n' { character } else { '*' }).collect::<String>()
    };
    secrets.iter().fold(text.into(), |text, secret| text.replace(secret, &stars(secret)))
}
