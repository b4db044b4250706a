//! Converts the errors of DataFusion, Arrow and sqlparser to Weir's.

use arrow::error::ArrowError;
use datafusion::{
    common::{Column, DataFusionError, SchemaError},
    sql::sqlparser::{parser::ParserError, tokenizer::Location},
};

use super::{Error, ErrorKind, OUT_OF_MEMORY, suggestion, wording::in_sql_terms};

/// The most columns that the error for an unknown column lists.
const MAX_LISTED_COLUMNS: usize = 20;

impl Error {
    /// Converts an error that DataFusion raised while running a plan. The plan has been checked by then, so an internal
    /// error is a bug.
    pub(crate) fn of_run(error: DataFusionError) -> Self {
        match error.find_root() {
            DataFusionError::Internal(message) => Self::internal(message),
            DataFusionError::ResourcesExhausted(_) => Self::new(ErrorKind::Limit, OUT_OF_MEMORY),
            _ => error.into(),
        }
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        let first = error.iter().next().unwrap_or(&error);
        let converted = match first.find_root() {
            DataFusionError::External(external) => match external.downcast_ref::<Self>() {
                Some(ours) => ours.clone(),
                None => Self::invalid(in_sql_terms(&external.to_string())),
            },
            DataFusionError::ArrowError(error, _) => Self::invalid(in_sql_terms(&error.to_string())),
            DataFusionError::SQL(error, _) => (**error).clone().into(),
            DataFusionError::NotImplemented(message) => {
                Self::unsupported(format!("not supported: {}", in_sql_terms(message)))
            }
            // DataFusion also reports some wrong arguments as internal errors, and asks for a report to its own
            // authors.
            DataFusionError::Internal(message) => Self::invalid(in_sql_terms(message)),
            DataFusionError::SchemaError(error, _) => Self::invalid(of_columns(error)),
            root => match unknown_function(&root.message()) {
                Some(name) => Self {
                    unknown_function: Some(name.into()),
                    ..Self::invalid(format!("there is no function named {name}"))
                },
                None => Self::invalid(in_sql_terms(&root.message())),
            },
        };
        let span = first.diagnostic().and_then(|diagnostic| diagnostic.span);
        let place = span.map(|span| Location::new(span.start.line, span.start.column));
        converted.at(place.or_else(|| place_in_dump(&first.find_root().message())).unwrap_or(Location::empty()))
    }
}

/// Returns the location of the first token in a syntax tree that `message` prints.
fn place_in_dump(message: &str) -> Option<Location> {
    let (line, column) = message.split_once("span: Span(Location(")?.1.split_once(')')?.0.split_once(',')?;
    Some(Location::new(line.parse().ok()?, column.parse().ok()?))
}

fn of_columns(error: &SchemaError) -> String {
    match error {
        SchemaError::FieldNotFound { field, valid_fields } => unknown_column(field, valid_fields),
        // DataFusion names a call by its text without the casts.
        SchemaError::DuplicateUnqualifiedField { name } if name.ends_with(')') => format!(
            "two columns would be named {}; if they differ only in a cast, do that in a view or a subquery",
            in_sql_terms(name)
        ),
        SchemaError::DuplicateUnqualifiedField { name } | SchemaError::DuplicateQualifiedField { name, .. } => {
            format!("two columns are named {name}; rename one, or its table, with AS")
        }
        SchemaError::AmbiguousReference { field } => {
            format!("{} could be more than one column; put its table before it, or rename one with AS", field.name)
        }
    }
}

fn unknown_column(wanted: &Column, known: &[Column]) -> String {
    let spelled = |column: &Column| if wanted.relation.is_some() { column.flat_name() } else { column.name.clone() };
    let mut names: Vec<String> = Vec::new();
    for name in known.iter().map(|column| in_sql_terms(&spelled(column))) {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    let mut hint = suggestion(&wanted.flat_name(), names.iter().map(String::as_str));
    if hint.is_empty() && !names.is_empty() {
        let more = if names.len() > MAX_LISTED_COLUMNS { ", …" } else { "" };
        names.truncate(MAX_LISTED_COLUMNS);
        hint = format!("; the columns are {}{more}", names.join(", "));
    }
    format!("there is no column named {}{hint}", wanted.flat_name())
}

/// Returns the name in DataFusion's error for an unknown function. Its own suggestion is the nearest name, however
/// different that is.
fn unknown_function(message: &str) -> Option<&str> {
    Some(message.strip_prefix("Invalid function '")?.split_once("'.\nDid you mean '")?.0)
}

/// Lets our errors pass through DataFusion whole.
impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        Self::invalid(in_sql_terms(&error.to_string()))
    }
}

impl From<ParserError> for Error {
    fn from(error: ParserError) -> Self {
        let (ParserError::TokenizerError(message) | ParserError::ParserError(message)) = error else {
            return Self::invalid("the SQL is nested too deeply; move a part of it into a view");
        };
        // sqlparser reports the location only as a part of its message.
        let located = message.rsplit_once(" at Line: ").and_then(|(cause, place)| {
            let (line, column) = place.split_once(", Column: ")?;
            Some((cause, Location::new(line.parse().ok()?, column.parse().ok()?)))
        });
        let (cause, location) = located.unwrap_or((&message, Location::empty()));
        let cause = cause.replace("Expected:", "expected").replace("found: EOF", "found the end of the statement");
        Self::invalid(format!("syntax error: {}", cause.replace("found:", "found"))).at(location)
    }
}
