//! The options of a connector. The engine only collects them; the server's [`Connectors`] know what they mean.

use std::collections::BTreeMap;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;

use super::options::{self, StreamOptions, cannot_be_secret, choice, must_be};
use crate::{
    error::{Error, Result},
    sql::PROPERTY_PREFIX,
    time::Time,
};

/// Whether a connector feeds a stream, or takes the results of a query.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// The connector is named by CREATE STREAM.
    Source,
    /// The connector is named by CREATE QUERY or CREATE SINK.
    Sink,
}

/// The connectors that a server has. The planner asks them about each statement, so that a wrong option is reported at
/// its place in the script. No method may open a connection or a file.
pub trait Connectors: Sync {
    /// Returns the values that the option `connector` can have.
    fn names(&self, direction: Direction) -> Vec<&'static str>;

    /// Returns the names of all options that any of those connectors takes.
    fn option_names(&self, direction: Direction) -> Vec<&'static str>;

    /// Refuses the options of a stream that has a connector, unless they fit together.
    fn check_source(&self, options: &StreamOptions) -> Result<()>;

    /// Refuses a column of `data_type` that is `METADATA FROM key`, unless the stream's connector can fill it.
    fn check_metadata(&self, options: &StreamOptions, key: &str, data_type: &DataType) -> Result<()>;

    /// Returns whether a stream's positions under the `old` options hold under the `new` ones.
    fn is_same_source(&self, old: &StreamOptions, new: &StreamOptions) -> bool;

    /// Refuses the options of a query's sink, unless they fit together.
    fn check_sink(&self, options: &ConnectorOptions) -> Result<()>;
}

/// The connectors of a catalog that is used without a server: there are none.
pub(super) struct NoConnectors;

impl Connectors for NoConnectors {
    fn names(&self, _: Direction) -> Vec<&'static str> {
        Vec::new()
    }

    fn option_names(&self, _: Direction) -> Vec<&'static str> {
        Vec::new()
    }

    fn check_source(&self, _: &StreamOptions) -> Result<()> {
        Err(Error::invalid("there are no connectors here"))
    }

    fn check_metadata(&self, _: &StreamOptions, _: &str, _: &DataType) -> Result<()> {
        Err(Error::invalid("a METADATA column needs a connector"))
    }

    fn is_same_source(&self, _: &StreamOptions, _: &StreamOptions) -> bool {
        true
    }

    fn check_sink(&self, _: &ConnectorOptions) -> Result<()> {
        Err(Error::invalid("there are no connectors here"))
    }
}

/// The value of an option that may be a secret.
#[derive(Clone, PartialEq, Eq)]
pub enum Setting {
    /// The statement has the value.
    Text(String),
    /// The server reads the secret with this name at each connection.
    Secret(String),
}

/// The options of one connector. Each method removes the option that it reads, so that [`Self::finish`] can refuse the
/// ones that were not understood.
#[derive(Clone, Default, PartialEq)]
pub struct ConnectorOptions {
    connector: &'static str,
    values: BTreeMap<String, ScalarValue>,
    /// The name of the secret that each further option refers to.
    secrets: BTreeMap<String, String>,
}

impl ConnectorOptions {
    pub(super) fn insert(&mut self, name: &str, value: &ScalarValue) {
        self.values.insert(name.into(), value.clone());
    }

    /// The name of a secret becomes that of a file, so it is kept to what is safe in one.
    pub(super) fn insert_secret(&mut self, name: &str, secret: String) -> Result<()> {
        let is_safe = |character: char| character.is_ascii_alphanumeric() || "._-".contains(character);
        if !secret.starts_with(|first: char| first.is_ascii_alphanumeric()) || !secret.chars().all(is_safe) {
            return Err(Error::invalid(
                "the name of a secret begins with a letter or a digit, and may also have points, underscores and hyphens",
            ));
        }
        self.secrets.insert(name.into(), secret);
        Ok(())
    }

    /// Finds the option `connector` among `names`. Returns `None` if the statement has no connector.
    pub(super) fn resolve(mut self, names: &[&'static str]) -> Result<Option<Self>> {
        // `connector = NULL` turns the other options off too, so that one variable can do it.
        if self.values.get("connector").is_some_and(ScalarValue::is_null) {
            return Ok(None);
        }
        self.values.retain(|_, value| !value.is_null());
        let choices: Vec<_> = names.iter().map(|&name| (name, name)).collect();
        match self.choice("connector", &choices)? {
            Some(connector) => Ok(Some(Self { connector, ..self })),
            None => self.finish(None),
        }
    }

    /// Returns the name of the connector, as [`Connectors::names`] spells it.
    pub fn connector(&self) -> &'static str {
        self.connector
    }

    /// Returns whether the option `name` is given and has not been read.
    pub fn contains(&self, name: &str) -> bool {
        self.values.contains_key(name) || self.secrets.contains_key(name)
    }

    /// Reads an option of any type as text.
    pub fn literal(&mut self, name: &str) -> Option<String> {
        self.values.remove(name).map(|value| value.to_string())
    }

    /// Reads an option that must be a text.
    pub fn text(&mut self, name: &str) -> Result<Option<String>> {
        let Some(value) = self.values.remove(name) else { return Ok(None) };
        match value.try_as_str().flatten() {
            Some(text) if !text.trim().is_empty() && !text.contains('\0') => Ok(Some(text.into())),
            _ => Err(must_be(name, "a text in quotes")),
        }
    }

    /// Reads a text that must be given.
    pub fn required(&mut self, name: &str) -> Result<String> {
        if self.secrets.contains_key(name) {
            return Err(cannot_be_secret(name));
        }
        self.text(name)?.ok_or_else(|| Error::invalid(format!("this connector needs the option {name}")))
    }

    /// Reads a text or a secret that must be given.
    pub fn required_setting(&mut self, name: &str) -> Result<Setting> {
        self.secrets.remove(name).map_or_else(|| self.required(name).map(Setting::Text), |it| Ok(Setting::Secret(it)))
    }

    /// Reads an option that must name one of `choices`, in any letter case.
    pub fn choice<T: Copy>(&mut self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let Some(value) = self.literal(name) else { return Ok(None) };
        let all: Vec<String> = choices.iter().map(|(choice, _)| format!("'{choice}'")).collect();
        choice(Some(&value), choices).map(Some).ok_or_else(|| must_be(name, &all.join(" or ")))
    }

    /// Reads an option only if it is a time. A bare number is not one, since its unit is unknown.
    pub fn time(&mut self, name: &str) -> Option<Time> {
        let time = options::time(self.values.get(name)?)?;
        self.values.remove(name);
        Some(time)
    }

    /// Reads all options that begin with `properties.`, and returns them without that prefix. They may be secret.
    pub fn properties(&mut self) -> BTreeMap<String, Setting> {
        let texts = self.values.extract_if(.., |name, _| name.starts_with(PROPERTY_PREFIX));
        let secrets = self.secrets.extract_if(.., |name, _| name.starts_with(PROPERTY_PREFIX));
        let texts = texts.map(|(name, value)| (name, Setting::Text(value.to_string())));
        let all = texts.chain(secrets.map(|(name, secret)| (name, Setting::Secret(secret))));
        all.map(|(name, setting)| (name[PROPERTY_PREFIX.len()..].into(), setting)).collect()
    }

    /// Returns `parsed`, unless an option was left unread.
    pub fn finish<T>(self, parsed: T) -> Result<T> {
        if let Some(name) = self.secrets.keys().next() {
            return Err(cannot_be_secret(name));
        }
        match self.values.keys().next() {
            Some(name) => Err(Error::invalid(format!(
                "the option {name} needs another connector or format; name that, or leave it out"
            ))),
            None => Ok(parsed),
        }
    }
}
