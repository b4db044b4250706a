//! The changes of a catalog, and the form in which a statement is stored.

use std::{fmt, sync::Arc};

use arrow::array::RecordBatch;

use super::{Amendments, Body, Definition};
use crate::{
    Error, Result, SqlVersion,
    sql::{self, Script, Statement, Variables},
};

/// A statement that changes definitions, with all that is needed to plan it again.
#[derive(Clone)]
pub struct StoredStatement {
    /// The statement, with the values of its variables.
    pub sql: String,
    /// The rules under which the statement was first planned.
    pub sql_version: SqlVersion,
    /// The rows of the static table that the statement creates, if it does.
    pub table_rows: Option<RecordBatch>,
    /// What later statements have done to the definition that this one creates.
    pub amendments: Amendments,
}

impl StoredStatement {
    /// Returns a [`Body::Unplannable`] that stands in for what this CREATE defines, which cannot run for this `reason`.
    pub fn unplannable(&self, reason: &str) -> Result<Arc<Definition>> {
        let mut unplannable = None;
        let script = Script { name: "", sql: &self.sql };
        sql::for_each_statement(script, self.sql_version, &mut Variables::new(&[])?, |parsed, text| {
            if let Statement::Create(create) = parsed {
                unplannable = Some(Definition::unplannable(create, text, self, reason));
            }
            Ok(())
        })?;
        unplannable.map(Arc::new).ok_or_else(|| Error::invalid(reason))
    }
}

/// What a CREATE, ALTER, DROP, PAUSE or RESUME does. `Display` shows the message for the user.
#[derive(Clone)]
pub enum Change {
    /// Start this definition.
    Create(Arc<Definition>),
    /// Start this definition in place of the one with its name.
    Replace(Arc<Definition>),
    /// Let a definition go on in a new form.
    Alter(Arc<Alteration>),
    /// Stop this definition.
    Drop(Arc<Definition>),
    /// Leave this definition as it is.
    Keep(Arc<Definition>),
    /// Do nothing, for this reason.
    Nothing(String),
}

/// A new form of a definition, which keeps its rows, its offsets and its positions.
pub struct Alteration {
    /// `alter`, `pause` or `resume`.
    pub(super) action: &'static str,
    /// The form before the statement.
    pub old: Arc<Definition>,
    /// The form after it.
    pub new: Arc<Definition>,
    /// The old and the new form of each definition that depends on this one, after those that it uses.
    pub(super) dependents: Vec<(Arc<Definition>, Arc<Definition>)>,
    /// Whether the queries among them keep any state of the right shape.
    pub keep_state: bool,
    /// Describes each difference between the two forms.
    pub changes: Vec<String>,
}

impl Alteration {
    /// Returns the old and the new form of the definition, and then those of all that depends on it.
    pub fn forms(&self) -> impl Iterator<Item = (&Arc<Definition>, &Arc<Definition>)> {
        [(&self.old, &self.new)].into_iter().chain(self.dependents.iter().map(|(old, new)| (old, new)))
    }
}

impl Change {
    /// Returns the definition that the change starts.
    pub fn made(&self) -> Option<&Arc<Definition>> {
        if let Self::Create(definition) | Self::Replace(definition) = self { Some(definition) } else { None }
    }

    /// Returns the definition that the statement names: as it is afterwards or, after a DROP, as it was.
    pub fn subject(&self) -> Option<&Arc<Definition>> {
        match self {
            Self::Create(subject) | Self::Replace(subject) | Self::Drop(subject) | Self::Keep(subject) => Some(subject),
            Self::Alter(alteration) => Some(&alteration.new),
            Self::Nothing(_) => None,
        }
    }

    /// Returns the new form of each definition that goes on through the change.
    pub fn altered(&self) -> Vec<&Arc<Definition>> {
        let Self::Alter(alteration) = self else { return Vec::new() };
        alteration.forms().map(|(_, new)| new).collect()
    }

    /// Returns the verb for the change, such as `create`, or `None` if it changes nothing.
    pub fn action(&self) -> Option<&'static str> {
        match self {
            Self::Create(_) => Some("create"),
            Self::Replace(_) => Some("replace"),
            Self::Alter(alteration) => Some(alteration.action),
            Self::Drop(_) => Some("drop"),
            Self::Keep(_) | Self::Nothing(_) => None,
        }
    }

    /// Returns a statement that makes the change, and that does nothing if the change has been made.
    pub fn statement(&self) -> Result<Option<StoredStatement>> {
        let Some((action, subject)) = self.action().zip(self.subject()) else { return Ok(None) };
        let (kind, name) = (subject.kind(), subject.name());
        let sql = match self {
            Self::Drop(_) => format!("DROP {kind} IF EXISTS `{name}`"),
            Self::Alter(_) if action == "alter" => sql::or_alter(&subject.sql, kind)?,
            Self::Alter(_) => format!("{action} {kind} `{name}`"),
            _ => subject.sql.clone(),
        };
        let table_rows = match self.made().map(|made| &made.body) {
            Some(Body::Table(rows)) => Some(rows.clone()),
            _ => None,
        };
        Ok(Some(StoredStatement {
            sql,
            sql_version: subject.sql_version,
            table_rows,
            amendments: Amendments::default(),
        }))
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Create(definition) => write!(f, "created {}", definition.title()),
            Self::Replace(definition) => write!(f, "replaced {}", definition.title()),
            Self::Alter(alteration) => {
                write!(f, "{}ed {}", alteration.action.trim_end_matches('e'), alteration.new.title())
            }
            Self::Drop(definition) => write!(f, "dropped {}", definition.title()),
            Self::Keep(table) if matches!(table.body, Body::Table(_)) => {
                write!(f, "{} is unchanged; its file was not read again, which takes a DROP", table.title())
            }
            Self::Keep(definition) => write!(f, "{} is unchanged", definition.title()),
            Self::Nothing(reason) => f.write_str(reason),
        }
    }
}
